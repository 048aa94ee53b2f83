"""Find out, before anything runs, which axes can be traced and whether their values are legal.

The planner hopes for the best, and falls back step by step:

1. It traces the target with a stand-in for every numeric axis. If `fidelity` accepts the trace,
   one compilation serves all values of those axes.
2. If not, the target needs some number in Python. `_narrow` finds out which, by tracing again
   with axes left out. Those are looped over, with a compilation for each of their values.
3. If nothing can be traced, or there would be too many compilations, the plan is eager.

So for `lambda n, rate: jnp.ones(n).sum() * rate`, step 1 fails, since a size cannot be a stand-in.
Leaving out `n` mends that, and the plan traces `rate` and loops over `n`.

A stand-in cannot be checked against a parameter's limits. So the model is also built, and the
target traced, with concrete values from the corners of the grid.
"""

import dataclasses
import functools
import math

import numpy as np

from plasticity_jax.engines import batching
from plasticity_jax.support.errors import InputError, StructureError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.sweeps import fidelity
from plasticity_jax.sweeps.axes import SEED
from plasticity_jax.sweeps.grid import Grid, Point
from plasticity_jax.sweeps.hashing import identify
from plasticity_jax.sweeps.plan import DEFAULTS, Plan, Trace
from plasticity_jax.sweeps.target import Target

_MANY_COMPILATIONS = 20
_TOO_MANY_COMPILATIONS = 1000
_MOST_VALUES_CHECKED = 256
_MOST_ROWS_CHECKED = 4096
_LEAST_BYTES_A_TRACE = 5000

Planned = tuple[Plan, list[Trace]]


@functools.lru_cache(8)
def _earlier(*key: object) -> list[Planned]:
    """Return the place where the plan of a recent sweep is kept. It is empty at first."""
    return []


def make_plan(
    target: Target,
    grid: Grid,
    precision: str,
    vmap: int | None,
    platform: str,
    threads: int,
) -> Planned:
    """Trace as many axes as the target allows. Return the plan and the trace of each group.

    A user's code may read values that have changed since the last sweep, so it is traced each
    time. The library's own experiments depend on their parameters alone, and are traced once.
    """
    axes = grid.axes
    found = identify(target, [axis.given for axis in axes.values()])
    plan = Plan(target, grid, precision, found, vmap)

    def make() -> Planned:
        try:
            return _in_lockstep(*_traced(plan), platform, threads)
        except fidelity.UnrepeatableError as error:
            return _eager(plan, str(error)), []

    if not found.bundled:
        return make()
    names = tuple(axes), grid.together, grid.table
    place = _earlier(found.digest, names, precision, vmap, platform, threads, plan.settings)
    if not place:
        place.append(make())
    kept, traces = place[0]
    labelled = {name: kept.grid.axes[name].relabelled(axis) for name, axis in axes.items()}
    grid = dataclasses.replace(kept.grid, axes=labelled)
    return dataclasses.replace(kept, target=target, grid=grid), traces


def _traced(plan: Plan) -> Planned:
    """Take the three steps above. A group that fails narrows the plan, and all begin again."""
    target, axes = plan.target, plan.grid.axes
    options = {name for name, parameter in target.declared().items() if parameter.static}
    numeric = [name for name, axis in axes.items() if axis.numeric and name not in options]
    # Sizes may come as floats, from `linspace` for example.
    for name in options:
        if type(target.declared()[name].value) is int and axes[name].numeric:
            values = [int(x) if x % 1 == 0 else x for x in np.array(axes[name].given, object)]
            axes = axes | {name: axes[name]._replace(values=values, mixed=None)}
    wanted = numeric + [DEFAULTS] * bool(target.defaults())
    plan = dataclasses.replace(plan, grid=dataclasses.replace(plan.grid, axes=axes))
    if looped := [name for name in plan.grid.together if name not in wanted]:
        _check_models(plan)
        return _eager(plan, f"{looped[0]} is an option, which shapes the computation."), []
    plan = plan.tracing(wanted)
    what = f"Compiling {target.name} for {plan.grid.groups:,} combinations of options"
    require_room(plan.grid.groups * _LEAST_BYTES_A_TRACE, what, "Sweep fewer.")
    _check_models(plan)
    traces: list[Trace] = []
    forced, compilations = [], 1
    while len(traces) < plan.grid.groups:
        point = plan.grid.first(len(traces))
        try:
            traces.append(_faithful(plan, point))
        except fidelity.UnrepeatableError:
            raise
        except Exception as error:
            failure = str(error).strip().partition("\n")[0] or type(error).__name__
        else:
            continue
        found = _narrow(plan, point, wanted)
        if found is None or (SEED in numeric and SEED not in found[0]):
            return _eager(plan, failure), []
        wanted, trace = found
        if looped := [name for name in plan.grid.together if name not in wanted]:
            return _eager(plan, f"It needs the value of {looped[0]} in Python."), []
        plan = plan.tracing(wanted)
        traces = [] if traces else [trace]  # The groups have changed.
        forced = [name for name in numeric if name not in wanted]
        compilations = math.prod(axes[name].size for name in forced)
        # With no operations, all of the work was done in Python.
        if not trace.jaxpr.eqns or compilations > _TOO_MANY_COMPILATIONS:
            return _eager(plan, failure), []
    if not plan.grid.traced and not traces[0].jaxpr.eqns:
        return _eager(plan, "It computes nothing with JAX."), []
    _check_extremes(plan)
    if compilations > _MANY_COMPILATIONS:
        warn(
            f"{target.name} needs the value of {' and '.join(forced)} in Python (for a size, an "
            "`if`, exact whole numbers, or a function of NumPy or math), so it is compiled "
            f"{plan.grid.groups} times."
        )
    return plan, traces


def _faithful(plan: Plan, point: Point) -> Trace:
    trace = plan.trace_point(point)
    fidelity.check(plan, trace, point)
    return trace


def _narrow(plan: Plan, point: Point, wanted: list[str]) -> tuple[list[str], Trace] | None:
    """Find the axes that can be traced, given that not all can. `None` if nothing can."""

    def attempt(names: list[str]) -> tuple[list[str], Trace] | None:
        try:
            return names, _faithful(plan.tracing(names), point)
        except fidelity.UnrepeatableError:
            raise
        except Exception as error:
            refusal = isinstance(error, InputError) and not isinstance(error, StructureError)
            if refusal and not names:  # With nothing traced, tracing cannot be the cause.
                raise
            return None  # If this is a mistake in the target, its first run will raise it.

    # Usually one axis is the cause. A failed trace stops early, so it is cheap to try each.
    for suspect in sorted(wanted, key=lambda name: name != DEFAULTS):
        if found := attempt([name for name in wanted if name != suspect]):
            return found
    if (best := attempt([])) is None:
        return None
    # Several are the cause. Start from none, and add each axis that does no harm.
    for name in sorted(wanted, key=lambda name: name != SEED):
        best = attempt([*best[0], name]) or best
    return best


def _eager(plan: Plan, reason: str) -> Plan:
    grid = dataclasses.replace(plan.grid, looped=(), fastest=())
    return dataclasses.replace(plan, grid=grid, defaults=(), eager=reason)


def _check_models(plan: Plan) -> None:
    """Build the model with concrete values, because traced ones are not validated."""
    if plan.target.paths:
        with plan.context():
            first, listed = plan.grid.first(0), plan.grid.together * plan.grid.table
            rows = plan.grid.axes[listed[0]].size if listed else 0
            for row in range(0, rows, rows // _MOST_ROWS_CHECKED + 1):
                try:
                    plan.target.build(first | plan.grid.row(row))
                except InputError as error:
                    raise type(error)(f"Point {row} (counted from 0): {error}") from None
            for group in range(plan.grid.groups):
                for corner in plan.grid.corners(plan.grid.first(group)):
                    plan.target.build(corner)
            for name in (x for x in plan.grid.traced if x in plan.target.paths and x not in listed):
                axis = plan.grid.axes[name]  # Legal values need not be a range: some are whole.
                for index in range(0, axis.size, math.ceil(axis.size / _MOST_VALUES_CHECKED)):
                    plan.target.build(first | {name: axis.at(index)})


def _check_extremes(plan: Plan) -> None:
    """Trace the corners with concrete values, so that what the target builds is validated."""
    if set(plan.traced) <= {SEED}:
        return
    concrete = plan.tracing([SEED])
    for group in range(plan.grid.groups):
        for corner in plan.grid.corners(plan.grid.first(group)):
            try:
                concrete.trace_point(corner)
            except InputError:
                raise
            except Exception:  # Python refuses 1/0, but the compiled run is flagged as diverged.
                continue


def _in_lockstep(plan: Plan, traces: list[Trace], platform: str, threads: int) -> Planned:
    """Find the axes along which runs share their input spikes, and make those vary fastest.

    Runs with one seed that differ only in a learning rate get the same input spikes, which can then
    be drawn and looked up once for all of them. Runs that differ in the input's rate cannot.
    `engines.batching` tells the two apart from the trace.
    """
    grid = plan.grid
    free = [name for name in grid.traced if name != SEED and grid.axes[name].size > 1]
    if plan.vmap is not None or not free or SEED in grid.together:
        return plan, traces

    def width(trace: Trace, names: list[str], runs: int, most: int) -> int:
        varying = [name in names for name in grid.traced] + [False] * len(plan.defaults)
        with plan.context():
            return batching.lockstep_lanes(trace.jaxpr, varying, platform, runs, most)

    def sharing(trace: Trace) -> list[str]:
        if width(trace, free, 2, 2) > 1:
            return free
        apart = free if len(free) > 1 and not grid.together else []
        return [name for name in apart if width(trace, [name], 2, 2) > 1]

    if not (names := next(filter(None, map(sharing, traces)), None)):
        return plan, traces
    ordered = dataclasses.replace(grid, fastest=tuple(names))
    # Threads should not be left idle, but whether a run is in lockstep must not depend on them.
    most = max(grid.size // threads, 2)
    widths = tuple(width(trace, names, ordered.block, most) for trace in traces)
    return dataclasses.replace(plan, grid=ordered, lockstep=widths), traces
