"""`simulate`: run a network, and keep what is asked for.

A call passes through four functions, each of which settles one question:

1. `simulate` checks the arguments, and enters the precision of the run.
2. `_simulate` finds the first state, and plans the trials. Afterwards it labels the records, and
   raises if the run has failed.
3. `_on_its_device` chooses between the CPU and an accelerator.
4. `_run` chooses the loop. A direct call goes in stretches (`direct.py`), between which Python can
   act. Under `jit`, `vmap` or `grad`, the run is one compiled loop (`loop.py`).
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.tick import seed_bits
from plasticity_jax.engines import direct, failures, loop, placement, start
from plasticity_jax.engines import trials as by_trial
from plasticity_jax.engines.closed_loop import History, Opening
from plasticity_jax.engines.labels import Legend
from plasticity_jax.engines.loop import Job, Outcome, RunPlan
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.recording import Recorders
from plasticity_jax.engines.result import Run, with_legend
from plasticity_jax.engines.setter import of_trial
from plasticity_jax.engines.state_check import checked_state
from plasticity_jax.engines.trials import Trials
from plasticity_jax.network.carry_over import check_clock
from plasticity_jax.network.connectivity import FanIn
from plasticity_jax.network.environment import Environment
from plasticity_jax.network.projection import site_of
from plasticity_jax.network.record import Probe, Record, SpikeLog, View, as_recorders
from plasticity_jax.network.state import State
from plasticity_jax.support import precision as precisions
from plasticity_jax.support.arrays import as_pytree
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.precision import Precision
from plasticity_jax.support.times import whole_steps
from plasticity_jax.support.tracing import is_direct, is_traced
from plasticity_jax.support.types import Array, Number, PyTree, Seed, Truth

_TRACED_CAPACITY = 1_000_000  # The spikes in a log that cannot grow and was given no capacity.


def simulate(
    network: Network,
    duration: float,
    seed: Seed | None = None,
    *,
    state: State | None = None,
    record: Record = None,
    every: float | None = None,
    until: Callable[[View], Array | bool] | None = None,
    trials: int | Mapping[str, PyTree] | None = None,
    environment: Environment | None = None,
    reset: str | Sequence[str] | None = None,
    keep: str | Sequence[str] = (),
    progress: bool | None = None,
    fuse: bool = True,
    precision: Precision | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Run:
    """Run a network for `duration` ms. Works under `jit`, `vmap` and `grad`.

    Args:
        network: What to run. It is not changed: what it learns is in the state of the result.
        duration: A whole number of the network's steps, in ms. With `trials`, that of each.
        seed: An integer or a JAX key, for a run from the start. The default is 0.
        state: The state to go on from, in place of a seed. Two runs then equal one long run.
        record: What to keep: a name such as `"cells.v"`, a list of names, `Probe`s and
            `SpikeLog`s, or a dict from labels to any of those or to functions of a `View`.
        every: The recording interval in ms, by default one step, unless a `Probe` has its own.
            Spikes are counted over it.
        until: A function of a `View`. The run stops as soon as it is true, and `state.step`
            tells when. A new function object compiles anew; a `Module` with a `__call__` does not.
        trials: Run this many trials of `duration` ms, one after the other; or give parameters one
            value for each trial, as in `{"inputs.rate": rates}`. Records get a leading trial axis.
        environment: An `Environment`, which chooses values for each trial from the records of the
            last. Its state goes on in that of the run.
        reset: What returns to its initial value before each trial: populations, projections, or
            names such as `"cells.v"`. A projection stands for its traces, decaying variables and
            spikes in transit. The default is every population and projection, except for
            variables with a time constant of 1 s or more (10 s for eligibility and short-term
            dynamics).
        keep: Names to leave out of the reset.
        progress: By default a long direct call shows a bar in a terminal or a notebook. True shows
            it at once, or writes lines to a log. False shows nothing.
        fuse: False leaves out what makes the loop fast on a CPU. Results are the same up to
            rounding, and a clock-driven batch under `vmap` is then always vectorised.
        precision: "float64", or "float32" for speed. The default is float64, whatever JAX's own
            setting, or the precision of `state`.
        checkpoint: A file in which a direct call saves its state and records as it goes. If the
            process is ended, the same call resumes from there, with the same result.

    Returns:
        A `Run`, with the last `state`, the `records` under their labels, and their `times` in ms.

    Raises:
        DivergenceError: The run reached NaN or infinity, and has stopped at that step. Under `jit`
            or `vmap` nothing can be raised, so `finite` is false, and the weights and the summed
            records are NaN.

    Whatever stops a direct call, Ctrl-C included, has the run so far as its `run`, or None if no
    step was taken.
    """
    if not isinstance(network, Network):
        raise InputError(f"simulate needs a Network, not a {type(network).__name__}.")
    if state is not None and seed is not None:
        raise InputError("Give a seed or a state, not both: a state carries its own seed.")
    if until is not None and not callable(until):
        raise InputError(f"until must be a function of a View, got {until!r}.")
    if not isinstance(environment, Environment | None):
        raise InputError(f"environment must be an Environment, got {environment!r}.")
    if trials is None and environment is not None:
        raise InputError("An environment acts between trials. Give their number, as trials=.")
    if trials is None and (reset is not None or keep):
        raise InputError("reset and keep act before each trial, so they need trials=.")
    if state is not None:
        check_clock(state, network.dt)
    steps, recorders = whole_steps(duration, network.dt, "duration"), as_recorders(record)
    intervals = _intervals(recorders, every, steps, network.dt)

    settings = _Settings(steps, intervals, reset, keep, progress, fuse, _path(checkpoint))
    model = network, recorders, as_pytree(until), trials, environment
    chosen = start.precision_for(network, state, precision)
    try:
        run = precisions.call(chosen, functools.partial(_simulate, settings), model, seed, state)
    except BaseException as error:
        if isinstance(done := getattr(error, "run", None), Run):
            error.run = _readable(done)  # pyright: ignore[reportAttributeAccessIssue]
        raise
    return _readable(run)


class _Settings(NamedTuple):
    """The arguments of `simulate` that are never traced. Durations are in steps."""

    steps: int
    intervals: dict[str, int]
    reset: str | Sequence[str] | None
    keep: str | Sequence[str]
    progress: bool | None
    fuse: bool
    checkpoint: Path | None


def _path(checkpoint: object) -> Path | None:
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the name of a file, got {checkpoint!r}.")
    return None if checkpoint is None else Path(checkpoint).expanduser()


def _readable(run: Run) -> Run:
    return run._replace(records=precisions.readable(run.records))


def _simulate(settings: _Settings, model: tuple, seed: Seed | None, state: State | None) -> Run:
    """Do the work of `simulate`, in the present precision."""
    network, recorders, until, trials, environment = model
    steps, intervals, reset, keep = settings[:4]
    seed = 0 if seed is None else seed

    # From here on, `network` is that of the first trial.
    varying, count, anew, opening = {}, 1, (), None
    if environment is not None:
        bits, held = (seed_bits(seed), {}) if state is None else (state.seed, state.environment)
        opening = Opening.of(environment, bits, held)
        network = opening.first_trial(network, trials)
    if trials is not None:
        network, varying, count = by_trial.varied(network, trials)
        anew = by_trial.restarted(network, reset, keep)
    # A direct call shares its compilation with those that go on from a state.
    fresh = state is None and trials is None and not is_direct((network, seed))
    if state is None:
        state = start.first_state(network, seed)
    else:
        state = start.with_memos(network, checked_state(network, state, anew))
    begin = state.step if is_traced(state.step) else int(state.step)
    if (0 if is_traced(begin) else begin) + count * steps >= 2**31 - 1:
        raise InputError("The clock holds 2**31 steps, and this run would go beyond them.")

    job, series = Job(network, start.bare(state), recorders, until), None
    if trials is not None:
        closed, job = opening.closed(job) if opening else (None, job)
        series = by_trial.planned(network, state, varying, count, reset, keep, closed)
    plan = RunPlan(steps, tuple(sorted(intervals.items())), settings.fuse, fresh)
    rows = sum(steps // x for x in set(intervals.values()))
    require_room(16 * rows, "The recording's times", "Record less often (every=).")
    outcome = _on_its_device(job, series, plan, settings)

    span = (0, steps) if series else (begin, outcome.position)
    times, others = _times(recorders, intervals, *span, network.dt)
    end = outcome.state._replace(origin=state.origin)
    legend = Legend.of(network, recorders, intervals, others, outcome, span[0])
    run = with_legend(Run(end, outcome.records, times, outcome.finite), legend)
    if is_traced(run):
        return failures.marked(run._replace(finite=run.finite & _wired_within(network)), recorders)
    if outcome.error is not None:
        reached, duration = outcome.position * network.dt, count * steps * network.dt
        raise failures.stopped(outcome.error, run, reached, duration)
    if not run.finite:
        _check_last_choice(network, run, outcome)
        raise failures.diverged(run, outcome.trial_steps)
    _warn_of_negative_conductances(network, end)
    return run


def _check_last_choice(network: Network, run: Run, outcome: Outcome) -> None:
    """If a run has failed because its environment chose a value that is refused, say which."""
    if outcome.history is not None and outcome.trial_steps is not None:
        values = jax.tree.map(lambda x: np.asarray(x)[-1], outcome.history.values)
        try:
            of_trial(len(outcome.trial_steps) - 1, network, values)
        except InputError as error:
            error.add_note("The environment chose that value. This exception's `run` ends there.")
            error.run = run  # pyright: ignore[reportAttributeAccessIssue]
            raise


def _intervals(recorders: Recorders, every: float | None, steps: int, dt: float) -> dict[str, int]:
    """Return the interval of each probe, in steps."""

    def checked(every: float | None, name: str) -> int:
        interval = 1 if every is None else whole_steps(every, dt, name)
        if interval == 0 or steps % interval:
            every, duration = interval * dt, steps * dt
            raise InputError(f"{name} ({every:g} ms) must divide the duration ({duration:g} ms).")
        return interval

    usual = checked(every, "every")
    return {
        label: usual if x.every is None else checked(x.every, f"The every of {label!r}")
        for label, x in recorders.items()
        if isinstance(x, Probe)
    }


def _times(
    recorders: Recorders, intervals: dict[str, int], begin: int | Array, steps: int, dt: float
) -> tuple[Number, dict[str, Number]]:
    """Return the run's times, and those of the probes that have others.

    A row has the time of the last step of its interval: with dt = 0.1 and every = 1, the first is
    0.9 ms.
    """

    def times(interval: int | None) -> Number:
        ends = [steps] if interval is None else np.arange(interval, steps + interval, interval)
        return (begin - 1 + np.minimum(ends, steps)) * dt  # Ctrl-C can cut the last one short.

    shared = [x for label, x in intervals.items() if cast(Probe, recorders[label]).every is None]
    usual = min(shared or intervals.values(), default=None)
    return times(usual), {label: times(x) for label, x in intervals.items() if x != usual}


def _on_its_device(job: Job, trials: Trials | None, plan: RunPlan, settings: _Settings) -> Outcome:
    """Run on the devices named, on the default one, or on the CPU if that is faster."""
    network, devices = job.network, job.network.devices
    if not (devices or placement.accelerator()) or not is_direct((job, trials)):
        return _run(job, trials, plan, settings)  # A traced run is placed by `loop.compiled`.
    if not devices and not placement.prefers_cpu(network, start.survey(network, job.state).choices):
        return _run(job, trials, plan._replace(plain=True), settings)
    here = (x for x in devices if x.process_index == jax.process_index())
    if placement.accelerator():  # From the host, results are free to meet arrays on any device.
        job, trials = jax.device_get((job, trials))
    with jax.default_device(next(here, placement.cpu())):
        return _run(job, trials, plan._replace(plain=bool(placement.accelerator())), settings)


def _run(job: Job, trials: Trials | None, plan: RunPlan, settings: _Settings) -> Outcome:
    """Run in stretches if the call is direct, and otherwise in one piece."""
    if plan.length and is_direct((job, trials)):
        outcome = direct.run(job, trials, plan, settings.progress, settings.checkpoint)
        if outcome is not None:
            return outcome
    if plan.length and len(job.network.devices) > 1:
        raise InputError(
            "A network on several devices cannot run under jit, vmap or grad, or in a sweep. "
            "Call simulate directly, or leave the devices out."
        )
    if plan.length and settings.checkpoint is not None:
        raise InputError(
            "Under jit, vmap or grad a run is one piece, and cannot write a checkpoint. Call "
            "simulate directly, or give a sweep a store."
        )
    logs = {k: _bounded(x, plan) for k, x in job.recorders.items() if isinstance(x, SpikeLog)}
    job = job._replace(recorders=job.recorders | logs)
    if trials is None:
        state, records = loop.compiled(job, plan)
        finite, steps, history = loop.healthy(job, state), None, None
    else:
        state, records, finite, steps, history = _all_trials(job, trials, plan)
    for label, log in logs.items():
        finite &= jnp.all(records[label].count <= log.capacity)
        records[label] = log.finish(records[label], job.network.dt)
    position = plan.length * (trials.count if trials else 1)
    return Outcome(state, records, jnp.asarray(finite), position, steps, history)


@functools.partial(jax.jit, static_argnames="plan")
def _all_trials(
    job: Job, trials: Trials, plan: RunPlan
) -> tuple[State, dict[str, PyTree], Array, Array, History | None]:
    """Run all trials in one loop. Also return if they are sound, their steps and history."""

    def trial(state: State, number: Array) -> tuple[State, tuple]:
        own = trials.job(job._replace(state=state), number, state.step)
        end, records = loop.compiled(own, plan)
        for label, log in job.recorders.items():
            if isinstance(log, SpikeLog):
                records[label] = records[label]._replace(times=records[label].times - state.step)
        steps, history = end.step - state.step, None
        if trials.closed:
            end = end._replace(environment=trials.closed.stepped(own, records, steps))
            history = trials.closed.history(state, end)
        return end, (records, trials.healthy(own, end), steps, history)

    numbers = jnp.arange(trials.count, dtype=np.int32)
    end, (records, finite, steps, history) = jax.lax.scan(jax.checkpoint(trial), job.state, numbers)
    return end, records, finite.all(), steps, history


def _bounded(log: SpikeLog, plan: RunPlan) -> SpikeLog:
    """Give a log the fixed capacity that a loop in one piece needs."""
    if log.capacity is None and plan.length:
        warn(
            f"The SpikeLog of {log.population!r} cannot grow under jit, vmap or grad. Give it a "
            f"capacity. It holds {_TRACED_CAPACITY:,} spikes, and a run with more is not finite."
        )
    return dataclasses.replace(
        log, capacity=log.capacity or (_TRACED_CAPACITY if plan.length else 1)
    )


def _warn_of_negative_conductances(network: Network, state: State) -> None:
    for name, p in network.projections.items():
        target = network.populations[p.target]
        site = site_of(p, target)
        if site in target.conductances and np.asarray(state.projections[name].w).min(initial=0) < 0:
            warn(
                f"Some weights of {name!r} are negative, which a conductance cannot be: they act "
                "with the opposite sign. End the rule with Clip."
            )


def _wired_within(network: Network) -> Truth:
    """Whether the traced tables of sources, which could not be checked, name only neurons."""
    valid = np.True_
    for p in network.projections.values():
        if isinstance(p.connectivity, FanIn) and is_traced(sources := p.connectivity.sources):
            valid &= jnp.all((sources >= 0) & (sources < network.populations[p.source].n))
    return valid
