"""The compiled time loop of a fixed length, which runs under `jit`, `vmap` and `grad`.

A run has three parts (`on_engines`): the engines take over the state, a loop steps their work, and
they settle it into a state again. Only the middle one is repeated, so only that is fused into one
native function. A direct call has the same three parts around another loop (`stretch.py`).

The `Job` is traced, and so can change without a new compilation. The `RunPlan` is static.
"""

import functools
import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.limits import legal
from plasticity_jax.engines import gradient as differentiation
from plasticity_jax.engines import memo, placement, xla
from plasticity_jax.engines.batching import run_program
from plasticity_jax.engines.clock import Clock
from plasticity_jax.engines.contract import Engine
from plasticity_jax.engines.exchange import Exchange
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.program import Program
from plasticity_jax.engines.recording import (
    Paged,
    Recorded,
    Recording,
    blank_pages,
    check_size,
    fill_pages,
)
from plasticity_jax.engines.start import bare, origin_of, survey
from plasticity_jax.engines.stepper import Circuit, Running, Stepper
from plasticity_jax.network.projection import site_of
from plasticity_jax.network.record import Probe, SpikeLog, View
from plasticity_jax.network.state import State
from plasticity_jax.support.spikes import ZERO
from plasticity_jax.support.times import to_steps
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, PyTree, Truth

T = TypeVar("T")


class Job(NamedTuple):
    """The traced inputs of a run. `restarts` is that of a `Circuit`."""

    network: Network
    state: State
    recorders: dict[str, Probe | SpikeLog]
    until: Callable[[View], Truth] | None
    restarts: dict[str, Array] | None = None


class RunPlan(NamedTuple):
    """The static inputs of a run or a trial: its `length` and each probe's interval, in steps.

    `fresh` says that the engines have nothing to resume. `plain` puts all on the clock. There is
    an `exchange` if the run is one device's part of a split one.
    """

    length: int
    intervals: tuple[tuple[str, int], ...]
    fuse: bool
    fresh: bool = False
    plain: bool = False
    exchange: Exchange | None = None


class Outcome(NamedTuple):
    """What a run has come to, after `position` steps of all its trials.

    `history` is that of a closed loop. `error` is what has stopped a direct call before its end.
    """

    state: State
    records: dict[str, PyTree]
    finite: Array
    position: int
    trial_steps: PyTree
    history: PyTree = None
    error: BaseException | None = None


def stepper_for(job: Job, plan: RunPlan, gradient: bool = False) -> tuple[Stepper, State, bool]:
    """Choose the engines. Also return the state to start from, and whether all are event-driven."""
    circuit, given = Circuit(job.network, job.restarts), job.state
    links = {
        k: x._replace(w=circuit.links[k].admissible(x.w)) for k, x in given.projections.items()
    }
    state = given._replace(projections=links, origin=origin_of(job.network))
    if gradient:
        return differentiation.stepper(circuit, state), state, False
    if plan.plain:
        clocks: dict[str, Engine] = {name: Clock(link) for name, link in circuit.links.items()}
        return Stepper(circuit, clocks, state, forward_only=False), state, False
    chosen = circuit.choices(state)
    engines = {name: x.engine for name, x in chosen.items()}
    stepper = Stepper(circuit, engines, state, forward_only=plan.fuse)
    return stepper, state, {x.name for x in chosen.values()} == {"event"}


def on_engines(
    job: Job,
    plan: RunPlan,
    loop: Callable[[Stepper, Running], tuple[Running, T]],
    gradient: bool = False,
) -> tuple[State, T]:
    """Hand the state to the engines, run a loop, and take the state back."""
    stepper, state, lockstep = stepper_for(job, plan, gradient)
    first, engines = stepper.start(state), stepper.engines
    if gradient or plan.plain:
        end, records = loop(stepper, first)
        return bare(stepper.settled(end)), records
    work = first.work if plan.fresh else memo.resumed(engines, first.work, state)
    program = Program(lambda x: loop(stepper, x), first._replace(work=work))
    fuse = plan.fuse and xla.available() and plan.exchange is None  # That fuses its own blocks.
    end, records = run_program(program, fuse, lockstep)
    state = stepper.settled(end)
    return bare(state)._replace(engine=memo.written(engines, end.work, state)), records


def going(job: Job, stepper: Stepper) -> Callable[[Running], Array] | None:
    """Return the condition under which the loop continues, or None if the job has no `until`."""
    if (until := job.until) is None:
        return None
    return lambda x: ~jnp.all(jnp.asarray(until(stepper.view(x)), bool))


def _run(job: Job, plan: RunPlan, gradient: bool = False) -> tuple[State, dict[str, PyTree]]:
    def run(job: Job, plain: bool) -> tuple[State, dict[str, PyTree]]:
        own = plan._replace(plain=plain)
        return on_engines(job, own, functools.partial(_loop, job, own, gradient), gradient)

    if gradient or plan.plain or not placement.accelerator():
        return run(job, plan.plain)
    choices = survey(job.network, job.state).choices
    return placement.placed(
        run, job, functools.partial(placement.prefers_cpu, job.network, choices)
    )


def _loop(
    job: Job, plan: RunPlan, gradient: bool, stepper: Stepper, first: Running
) -> tuple[Running, dict[str, PyTree]]:
    recording, intervals = Recording(stepper, job.recorders, first), dict(plan.intervals)
    recording.prepare()
    logs = {k: x.start() for k, x in recording.logs.items()}
    now, shapes = Recorded(first, recording.nothing_gathered(), logs), recording.row_shapes()
    if gradient:
        steps = math.gcd(*intervals.values()) or plan.length
        turns = plan.length // steps if intervals else 1
        check_size(shapes, dict.fromkeys(intervals, turns))
        now, records = _scan(recording, intervals, now, turns, steps, going(job, stepper))
        return now.run, records | now.logs
    rows = {k: plan.length // x for k, x in intervals.items()}
    check_size(shapes, rows)
    pages = {k: blank_pages(shapes[k], x) for k, x in rows.items()}
    if plan.length:
        paged, span = Paged(now, pages, jnp.int32(0)), (0, plan.length)
        now, pages, _ = fill_pages(
            recording, intervals, paged, span, -first.step, going(job, stepper)
        )
    return now.run, pages | {k: x._replace(times=x.times + first.step) for k, x in now.logs.items()}


def _scan(
    recording: Recording,
    intervals: dict[str, int],
    first: Recorded,
    turns: int,
    steps: int,
    going: Callable[[Running], Array] | None,
) -> tuple[Recorded, dict[str, PyTree]]:
    """Under `grad`, run `turns` blocks of `steps` steps, and record every probe after each block.

    The rows are a scan's outputs, since a gradient would store pages anew in each turn of a loop.
    Of a probe with a longer interval, only the rows that end an interval are returned.
    """
    strides = {label: interval // steps for label, interval in intervals.items()}
    rare = [label for label in first.gathered if strides[label] > 1]
    goes_on = going and (lambda now: going(now.run))

    def turn(carry: tuple[Recorded, dict[str, PyTree]], _: None) -> tuple[tuple, dict[str, PyTree]]:
        before, taken = carry[0], dict(carry[1])  # Each rare probe counts the turns.
        now = before._replace(gathered=recording.nothing_gathered() | before.gathered)
        now = differentiation.over_steps(recording.step, goes_on, now, steps)
        frequent = [label for label in strides if label not in rare]
        rows = recording.rows(frequent, now, now.run.step - before.run.step)
        for label in rare:
            row = taken[label] // strides[label]
            rows |= recording.rows(
                [label], now, now.run.step - first.run.step - row * intervals[label]
            )
            taken[label] += 1
            now = recording.emptied([label], now, taken[label] % strides[label] == 0)
        return (now._replace(gathered={k: now.gathered[k] for k in rare}), taken), rows

    carry = first._replace(gathered={k: first.gathered[k] for k in rare}), dict.fromkeys(rare, ZERO)
    (now, _), rows = differentiation.over_intervals(turn, carry, turns, steps)
    return now, {k: jax.tree.map(lambda x, n=n: x[n - 1 :: n], rows[k]) for k, n in strides.items()}


compiled = differentiation.differentiable(_run)
"""`compiled(job, plan)` returns the final state and the records."""


def healthy(job: Job, state: State) -> Truth:
    """Whether the state is finite and the parameters legal. Known values are checked in NumPy."""
    if is_traced((job, state)):
        return _traced_health(job.network, state)
    return healthy_on_host(job.network, state)


def _health(xp: ModuleType, network: Network, state: State) -> Truth:
    shared = state.populations, state.inputs, state.projections
    checks = [xp.isfinite(xp.asarray(x)) for x in jax.tree.leaves(shared) if x.dtype.kind == "f"]
    for p in network.projections.values():
        for delay, most in zip((p.axonal_delay, p.dendritic_delay), p.horizons, strict=True):
            for x in map(xp.asarray, jax.tree.leaves(delay)):
                fits = to_steps(x.max(initial=0), network.dt) <= to_steps(most, network.dt)
                checks += [x >= 0, fits]
        target = network.populations[p.target]
        if site_of(p, target) in target.conductances:
            checks += [xp.asarray(x) >= 0 for x in jax.tree.leaves(p.w)]
    if xp is jnp:  # Known values were checked when the model was built.
        checks.append(legal(network, network.dt))
    return functools.reduce(operator.and_, (x.all() for x in checks), np.True_)


healthy_on_host = functools.partial(_health, np)
_traced_health = jax.jit(functools.partial(_health, jnp))
