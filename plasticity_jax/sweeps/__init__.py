"""Run a function or an experiment over a grid of parameters and seeds.

Take `sweep(f, tau=[10.0, 20.0], side=["pre", "post"], seeds=3)`, which is 12 runs. `tau` and the
seed are numbers, so they can be arguments of one compiled program. `side` is text, which only
Python can read, so `f` is compiled once for each side. That makes two groups of six runs. The runs
are numbered from 0 to 11, group by group, and from then on a piece of work is just a range of those
numbers: that is all that a worker is told, and it is the name of a file in a store.

| Step | Files |
|---|---|
| Read the call | `target`, `axes` and `points`, which give a `grid` |
| Decide what to compile | `planner` makes a `plan`, which `fidelity` and `integers` check |
| Hand out the runs | `job` and `schedule`; for Dask, `cluster` and `shipping` |
| Compute them | `runner` and `program` |
| Collect them | `results`, with the attributes from `provenance` |
| Keep them | `store`, `resume` and `hashing`; `files` and `netcdf` for the finished result |

`measure` (with `tally`) sums a network up in numbers that suit a sweep, and `inference` hands a
result to `sbi`.

Terms:
    target: The function or experiment that is swept.
    run: One call of the target, at one point of the grid with one seed.
    trace: The operations that JAX records when it calls the target with stand-ins for numbers.
    traced axis: One whose values are arguments of the compiled program. The others are looped.
    group: The runs that agree in all looped axes, and so share one compilation.
    lockstep: Vectorising runs that have the same input spikes, which are then drawn only once.
    block: The runs of a group that may be vectorised together.
    turn: The runs that are vectorised together. Each takes a lane, and their number is the width.
    batch: Consecutive runs that one worker computes, and that are stored as one file.
    eager: Not compiled: the target is called from Python for each run.
"""
