"""`tune`: find the parameters with which a function or an experiment does what is wanted."""

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from plasticity_jax.core.experiment import Experiment
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.progress import carrying, progress_bar
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.sweeps.axes import SEED, Axis, describe, read_axis, read_seeds
from plasticity_jax.sweeps.cluster import connect
from plasticity_jax.sweeps.job import Job, check_store
from plasticity_jax.sweeps.results import DIVERGED
from plasticity_jax.sweeps.target import bind, load, takes_seed
from plasticity_jax.tuning.objective import Loss, Objective
from plasticity_jax.tuning.result import Tuning
from plasticity_jax.tuning.search import GENERATION, Search, Seeds
from plasticity_jax.tuning.space import is_number, read_range, starting_value
from plasticity_jax.tuning.strategy import Strategy
from plasticity_jax.tuning.trials import CANDIDATE, Trials

if TYPE_CHECKING:
    from distributed import Client

_Count = int | Iterable[int] | None  # Seeds: how many, or which.
_SEEDS = 4
_FEWEST_HELD_OUT = 8
_TAKEN = (SEED, GENERATION, CANDIDATE, DIVERGED, "loss")


def tune(
    target: Experiment | Callable[..., object] | str,
    values: Mapping[str, object] | None = None,
    /,
    *,
    free: Mapping[str, Sequence[float | str]],
    targets: Mapping[str, float | tuple[float, float]] | None = None,
    loss: Loss | None = None,
    tolerance: float = 0.05,
    seeds: int | Iterable[int] | None = None,
    held_out: int | Iterable[int] | None = None,
    generations: int | None = None,
    population: int | None = None,
    spread: float = 0.25,
    search_seed: int = 0,
    model: object = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | str | None" = None,
    precision: str | None = None,
    units: Mapping[str, str] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    vmap: int | None = None,
    **named: object,
) -> Tuning:
    """Search by CMA-ES for the parameters that meet targets or minimise a loss.

    The target is whatever `sweep` takes, and is compiled once. The result is measured on seeds
    that the search never saw. A missed target, a value on a bound and a diverged run of the result
    each give a warning. `model`, and the arguments from `client` to `vmap`, are those of `sweep`.

    The default of `generations` grows if there are only targets, no candidate is yet well within
    them, and the median loss of the latest generation is over twice the best. A search ends early
    once its candidates lie within 1e-6 of the ranges or, with targets alone, once half a generation
    is within a tenth of the tolerance. Seeds that are given as a count are the lowest that no other
    stage uses.

    A run with a NaN or infinite output or loss has diverged. Candidates are ranked by their number
    of such runs first, so diverging on the hard seeds never pays. Means leave those runs out. While
    all candidates diverge or tie, the search starts again at a random point. If every run diverged,
    it raises `DivergenceError`.

    A `store` holds `search.json`, in format 1, and a sweep's store for each generation, the choice
    and the held-out runs. Without `mirrors` in that file, a search keeps a margin at each bound,
    which can hide a value close to it.

    Args:
        target: A function that takes the parameters as keywords, an `Experiment`, or its name.
        values: As `**named`, for names that cannot be keywords.
        free: The range of each parameter to search: `(low, high)`, `(low, high, "log")` or
            `(low, high, "whole")`.
        targets: What each output's mean over the seeds should be: a value, or `(low, high)`.
        loss: The name of an output to minimise, or `"-name"` to maximise; or a function from the
            outputs of one run, as a dict, to a number. Its mean over the seeds is added to the
            misses of the targets. With neither, the only output is minimised.
        tolerance: The relative error allowed for a target value. For a value of 0 it is absolute.
        seeds: The seeds that each candidate runs on: a count or a list. By default 4, if the
            target takes a `seed`.
        held_out: The seeds for the result: a count or a list. By default twice `seeds`, at least 8.
        generations: The largest number to run. By default 20, plus 10 per free parameter, and up
            to three times that while the search is still closing in on its targets.
        population: The candidates in a generation. By default 8, and more from 6 parameters on.
        spread: The standard deviation of the first generation, as a share of each range. Use
            0.1 or less to refine a good start.
        search_seed: The seed of CMA-ES itself.
        store: A folder for finished runs. The same call resumes, and one with more generations
            goes on.
        **named: Fixed values or, for a free parameter, where the search starts. By default that is
            the model's own value if it lies in the range, or else the middle.

    Returns:
        A `Tuning`, with the `parameters` that were found, and whether the targets are `met`.

    Raises:
        KeyboardInterrupt: After Ctrl-C. Like any error that ends a search midway, it has the
            `history` so far and the best `parameters` in it, or None in the first generation.
            Its `result`, if it has one, holds the runs of the round that was under way.

    Example:
        >>> import jax.numpy as jnp
        >>> def change(lag, tau):
        ...     return dict(dw=0.01 * jnp.exp(-lag / tau))
        >>> found = tune(change, free=dict(tau=(5, 50)), targets=dict(dw=0.005), lag=10.0)
        >>> round(found.parameters["tau"], 1), found.met
        (14.4, True)
    """
    target = load(target)
    job = Job(target, model, client, precision, units, None, workers, vmap)
    check_store(store)
    objective, given = Objective(targets, loss, tolerance), _read_values(values, named, free)
    stages = _read_seeds(target, seeds, held_out)
    names = [*{**free, **given}, *[SEED] * (stages.search is not None)]
    declared = bind(target, model, names).declared()
    ranges = {name: read_range(name, x, declared.get(name)) for name, x in free.items()}
    start = {name: starting_value(name, x, given, declared.get(name)) for name, x in ranges.items()}
    fixed = {name: _fixed(name, value) for name, value in given.items() if name not in free}
    usual = max(4 + int(3 * math.log(len(free))), 8)
    population = _count("population", population, 4, usual)
    planned = _count("generations", generations, 1, 20 + 10 * len(free))
    generations = 3 * planned if generations is None else planned
    search_seed = _count("search_seed", search_seed, 0, 0)
    if not (is_number(spread) and 0 < spread <= 1):
        raise InputError(f"spread must be above 0 and at most 1, got {spread!r}.")
    require_room(64 * population * (len(free) + 1), f"{population:,} candidates", "Ask for fewer.")

    across = {name: x.at(np.linspace(0, 1, population)) for name, x in ranges.items()}
    trials = Trials(job, across, fixed, stages.search)
    for trace in trials.traces:
        objective.check({name: x.shape for name, x in trace.outputs.items()})
    mirrors = True
    if store is not None:
        settings = dict(
            target=trials.plan.target.name,
            free=[[name, *x] for name, x in ranges.items()],
            start=start,
            targets={name: str(goal) for name, goal in objective.goals.items()},
            loss=loss if isinstance(loss, str | None) else "a function",
            seeds=describe(stages.search),
            held_out=describe(stages.held_out),
            population=population,
            spread=float(spread),
            search_seed=search_seed,
        )
        mirrors = trials.use_store(store, settings)

    first = np.array([where.share(start[name]) for name, where in ranges.items()])
    strategy = Strategy(first, float(spread), population, search_seed, mirrors)
    search = Search(trials, objective, ranges, start, stages, strategy)
    so_far = carrying(
        history=lambda: search.history() if search.scores else None,
        parameters=lambda: search.best() if search.scores else None,
    )
    with so_far, contextlib.ExitStack() as stack:
        if isinstance(client, str):
            job.client = stack.enter_context(contextlib.closing(connect(client)))
        most = stages.runs(planned * population)
        advance = stack.enter_context(progress_bar(trials.plan.target.name, most, 0, progress))
        stopped = search.evolve(planned, generations, advance)
        winner = search.choose(advance)
        scores, runs = search.test(winner, advance)
        with trials.plan.context():
            tuned = trials.plan.target.build(trials.plan.grid.first(0) | winner)
    result = Tuning(
        parameters=winner,
        model=tuned,
        loss=float(scores.loss[1]),
        start_loss=float(scores.loss[0]),
        held_out=runs,
        history=search.history(),
        free=ranges,
        targets=objective.goals,
        seeds=[] if stages.search is None else stages.search.tolist(),
        runs=stages.runs(len(search.tried) * population),
        stopped=stopped,
        minimised=objective.loss is not None,
    )
    for message in result.warnings:
        warn(message)
    return result


def _read_values(values: object, named: dict[str, object], free: object) -> dict[str, object]:
    """Check the names of the parameters, and join the two ways of giving their values."""
    if not isinstance(free, Mapping) or not free:
        raise InputError(f"free must be a dict of ranges, such as dict(tau=(5, 50)), got {free!r}.")
    if taken := [name for name in free if name in _TAKEN or not isinstance(name, str)]:
        raise InputError(f"A free parameter cannot be called {taken[0]!r}.")
    if not isinstance(values, Mapping | None):
        raise InputError(f"Give fixed values as keywords or in a dict, got {values!r}.")
    if twice := sorted(set(values or {}) & set(named)):
        raise InputError(f"{twice[0]} is given twice.")
    given = {**(values or {}), **named}
    if SEED in given:
        raise InputError("Give seeds for the runs, or search_seed for the search, and not seed.")
    if is_traced(list(given.values())):
        raise InputError("tune cannot be called under jit, vmap or grad.")
    return given


def _fixed(name: str, value: object) -> Axis:
    """A list or an array is one value here, and not the axis that it is in a sweep."""
    several = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    if several and not isinstance(value, str | bytes):
        return Axis([value], np.zeros(1, int), fixed=True)
    return read_axis(name, value)


def _count(name: str, value: object, least: int, default: int) -> int:
    if value is None:
        return default
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) < 2**31):
        raise InputError(f"{name} must be a whole number from {least} to 2³¹ − 1, got {value!r}.")
    return int(value)


def _read_seeds(target: Callable[..., object], seeds: _Count, held_out: _Count) -> Seeds:
    """Seeds that are given by a count are the lowest that no other stage uses."""
    if seeds is None and held_out is None and not takes_seed(target):
        return Seeds()
    used: set[int] = set()

    def take(given: int | Iterable[int]) -> np.ndarray:
        found = np.asarray(read_seeds(given).values)
        if not isinstance(given, Iterable):
            unused = itertools.filterfalse(used.__contains__, itertools.count())
            found = np.fromiter(unused, int, len(found))
        if shared := used.intersection(found.tolist()):
            raise InputError(f"The seed {min(shared)} is both searched on and held out.")
        used.update(found.tolist())
        return found

    listed = take(held_out) if isinstance(held_out, Iterable) else None
    search = take(_SEEDS if seeds is None else seeds)
    if listed is None:
        listed = take(max(2 * len(search), _FEWEST_HELD_OUT) if held_out is None else held_out)
    return Seeds(search, take(2 * len(search)), listed)
