"""Apply a rule's hooks, stage by stage. Every engine changes weights through this module.

A change travels down a chain. In `chain(PairSTDP(), SoftBounds(), Modulate(), Clip())`, the first
stage proposes one, the second scales it (`reshape`), and the third takes it into its eligibility
trace (`absorb`) and passes on 0. What reaches the end is added to the weight, and only then does
each stage `bound` that. A chain within a chain keeps its change apart until its own last stage.

`states` has one entry for each stage. `values` holds the signals of all stages, under the keys
that `reads` gives them.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import jax.numpy as jnp

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.rule import Rule, Signals, changes_by_name, defines, keeps, reaches
from plasticity_jax.core.signal import Scheduled, Source, check_source
from plasticity_jax.core.tick import Tick
from plasticity_jax.form import continuous, mean_gate
from plasticity_jax.form.kinds import Gating, gating
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.times import whole_steps
from plasticity_jax.support.types import Array, Number, PyTree

Values = Mapping[str, Array]
Elapsed = Callable[[Number], Number]
"""Gives the ms for which a variable is to decay, from its time constant."""

Own = tuple[PyTree, Number]
"""The new state of one stage, and the change of the weight that it proposes."""

# A tie convention is an order of four actions. "pre" and "post" make that side's filters jump.
TIES = {
    "pre_first": ("on_pre", "pre", "on_post", "post"),
    "post_first": ("on_post", "post", "on_pre", "pre"),
    "ignore": ("on_post", "on_pre", "pre", "post"),  # NEST's order, which matters with bounds.
}


def having(rule: Rule, *hooks: str) -> list[str]:
    """List which stages define which of the hooks, as `Stage.hook`."""
    return [f"{type(s).__name__}.{h}" for s in rule.stages for h in hooks if defines(s, h)]


def acting_on(rule: Rule, number: int, *hooks: str) -> dict[int, str]:
    """Find the later stages that act on one stage through these hooks, each as `Stage.hook`."""
    later = [k for k, first in enumerate(reaches(rule)) if first <= number < k]
    return {k: found[0] for k in later if (found := having(rule.stages[k], *hooks))}


def gates(rule: Rule, number: int) -> dict[int, Gating]:
    """Find the later stages that only multiply one stage's changes by a factor."""
    found = {k: gating(rule.stages[k]) for k in acting_on(rule, number, "reshape")}
    return {k: x for k, x in found.items() if x is not None}


def gate_factor(rule: Rule, gating: Mapping[int, Gating], values: Values) -> Number:
    """Return the product of the factors of some gates."""
    return math.prod(
        mean_gate.factor_of(rule.stages[k], {name: values[key_of(k, name)] for name in x.signals})
        for k, x in gating.items()
    )


def over_period(rule: Rule, number: int, values: Values) -> Number:
    """Return the factor by which gates scale what a stage does at the end of its period."""
    constant = {k: x for k, x in gates(rule, number).items() if not x.signals}
    return values.get(key_of(number, mean_gate.NAME), 1.0) * gate_factor(rule, constant, {})


def rewiring(rule: Rule) -> int | None:
    """Return the number of the stage that prunes and grows synapses, if there is one."""
    return next((k for k, stage in enumerate(rule.stages) if stage._rewires), None)


def key_of(number: int, name: str) -> str:
    """Return the key of a stage's signal. It names the signal's state and its random stream."""
    return f"{number}.{name}"


def split_key(key: str) -> tuple[int, str]:
    """Return the number of the stage that reads a signal, and the stage's name for it."""
    number, _, name = key.partition(".")
    return int(number), name


def reads(rule: Rule) -> dict[str, Source]:
    """Collect the signals of all stages, and then the mean gate of each periodic one."""
    found = {}
    for number, stage in enumerate(rule.stages):
        for name, source in stage.reads().items():
            check_source(source, f"{name!r} in {type(stage).__name__}.reads()")
            if name in ("ties", mean_gate.NAME, *keeps(stage)):
                raise InputError(f"{type(stage).__name__}.reads(): the name {name!r} is taken.")
            key = key_of(number, name)
            if isinstance(source, Scheduled):
                source = dataclasses.replace(source, name=f"schedule.{key}")
            found[key] = source
    for number, stage in enumerate(rule.stages):
        if (every := _interval(stage)) is None:
            continue
        if varying := {k: x for k, x in gates(rule, number).items() if x.signals}:
            found[key_of(number, mean_gate.NAME)] = mean_gate.MeanGate(
                tuple(found[key_of(k, name)] for k, x in varying.items() for name in x.signals),
                every,
                tuple(mean_gate.stripped(rule.stages[k], x) for k, x in varying.items()),
                tuple(x.signals for x in varying.values()),
            )
    return found


def reader(rule: Rule, key: str) -> str:
    """Name the stage that a key of `reads` belongs to."""
    return type(rule.stages[split_key(key)[0]]).__name__


def variables(stage: Rule, state: PyTree) -> dict[str, Array]:
    """Return the values of a stage's variables. The state of a single one may be a bare array."""
    return {name: state[name] if isinstance(state, dict) else state for name in keeps(stage)}


def with_variables(state: PyTree, values: dict[str, Array]) -> PyTree:
    """Return a stage's state with new values for some of its variables."""
    return state | values if isinstance(state, dict) else next(iter(values.values()), state)


def _own(number: int, stage: Rule, state: PyTree, values: Values) -> dict[str, Array]:
    own = {split_key(key)[1]: x for key, x in values.items() if split_key(key)[0] == number}
    return own | variables(stage, state)


def signals(number: int, stage: Rule, state: PyTree, values: Values, ties: str) -> Signals:
    """Build the `s` of one stage."""
    return Signals(stage, _own(number, stage, state, values), ties)


def bound(rule: Rule, w: Number) -> Array:
    """Apply the bounds of every stage, to a number or an array."""
    w = cast(Array, w)
    for stage in rule.stages:
        if defines(stage, "bound"):
            w = stage.bound(w)
    return w


def _interval(stage: Any) -> float | None:
    """Return the ms between the acts of a stage that acts only now and then."""
    if stage._rewires:
        return stage.period
    return stage.update_every() if defines(stage, "update_every") else None


def period(stage: Rule, dt: float) -> int | None:
    """Return the steps between the calls of a stage's `update`, if it has a period."""
    if stage._rewires or (every := _interval(stage)) is None:
        return None
    name = f"The period of {type(stage).__name__}"
    if (steps := whole_steps(every, dt, name)) == 0:
        raise InputError(f"{name} must be at least one step.")
    return steps


def stepwise(stage: Rule) -> list[str]:
    """List the hooks through which a stage changes weights in every step."""
    periodic = defines(stage, "update_every") and stage.update_every() is not None
    hooks = (*continuous.HOOKS, "advance", *(() if periodic else ("update",)))
    return [hook for hook in hooks if defines(stage, hook)]


def idle(rule: Rule, states: tuple, values: Values, ties: str) -> Array | bool | None:
    """Whether this step can be skipped, or None unless every stage that acts in it can tell."""
    answer = None
    for number, (stage, state) in enumerate(zip(rule.stages, states, strict=True)):
        if defines(stage, "idle") and not keeps(stage):
            says = stage.idle(signals(number, stage, state, values, ties))
            answer = says if answer is None else answer & says
        elif stepwise(stage) or having(stage, "reshape", "absorb", "keeps"):
            return None
    return answer


def _added(stage: Rule, state: PyTree, changes: Mapping[str, Number]) -> PyTree:
    """Add to a stage's variables their changes. That of the weight is passed over."""
    kept = variables(stage, state)
    return with_variables(state, {k: kept[k] + x for k, x in changes.items() if k != "w"})


def _through(
    rule: Rule,
    states: tuple,
    w: Array,
    values: Values,
    ties: str,
    own: Callable[[int, Rule, PyTree, Signals, Array], Own],
    between: bool = False,
) -> tuple[tuple, Array]:
    """Pass a change down the chain: each stage may reshape or absorb it, and adds its `own`.

    `between` spikes, a stage has nothing to act on unless one within its reach is stepwise.
    """
    changes: dict[int, Number] = {}  # Of each chain that is still apart, by its first stage.
    new_states = []

    def gather(first: int) -> Array:
        parts = [changes.pop(k) for k in sorted(changes) if k >= first]
        return cast(Array, sum(parts[1:], parts[0]) if parts else 0.0)

    for number, (stage, first) in enumerate(zip(rule.stages, reaches(rule), strict=True)):
        state = states[number]
        dw = gather(first)
        acts = not between or any(map(stepwise, rule.stages[first:number]))
        if acts and defines(stage, "reshape"):
            dw = cast(Array, stage.reshape(dw, w, signals(number, stage, state, values, ties)))
        if acts and defines(stage, "absorb"):
            state, dw = stage.absorb(state, dw), cast(Array, 0.0)
        state, change = own(number, stage, state, signals(number, stage, state, values, ties), dw)
        changes[first] = dw + change
        new_states.append(state)
    return tuple(new_states), gather(0)


def at_spike(
    rule: Rule, hook: str, states: tuple, w: Array, values: Values, ties: str
) -> tuple[tuple, Array]:
    """Return the states and the bounded weight after an `on_pre` or `on_post` event."""

    def own(number: int, stage: Rule, state: PyTree, s: Signals, _: Array) -> Own:
        if not defines(stage, hook):
            return state, 0.0
        changes = changes_by_name(stage, hook, getattr(stage, hook)(w, s), w)
        return _added(stage, state, changes), changes.get("w", 0.0)

    states, dw = _through(rule, states, w, values, ties, own)
    return states, bound(rule, w + dw)


def has_closed_form(stage: Rule) -> bool:
    """Whether all that a stage does between spikes is known over any time."""
    if stepwise(stage) == ["advance"]:
        return defines(stage, "overshoot")
    return "update" not in stepwise(stage) and continuous.is_relaxation(stage)


def advanced(
    number: int, stage: Rule, state: PyTree, w: Array, values: Values, ties: str, elapsed: Number
) -> tuple[PyTree, Number]:
    """Return the state and the change that a stage's closed form gives over `elapsed` ms."""
    own = _own(number, stage, state, values)
    if defines(stage, "advance"):
        return stage.advance(state, w, Signals(stage, own, ties), elapsed)
    return state, continuous.changes(stage, w, own, ties, elapsed)["w"]


def between_spikes(
    rule: Rule, states: tuple, w: Array, values: Values, ties: str, elapsed: Number
) -> tuple[tuple, Array]:
    """Return the states and the unbounded change that closed forms give over `elapsed` ms."""

    def own(number: int, stage: Rule, state: PyTree, s: Signals, _: Array) -> Own:
        if not stepwise(stage):
            return state, 0.0
        return advanced(number, stage, state, w, values, ties, elapsed)

    return _through(rule, states, w, values, ties, own, between=True)


def at_present_rates(
    rule: Rule, states: tuple, w: Array, values: Values, ties: str, elapsed: Number
) -> tuple[tuple, Array]:
    """Return the states and the unbounded change, if the equations' rates held for some time."""

    def own(number: int, stage: Rule, state: PyTree, s: Signals, _: Array) -> Own:
        rates = continuous.rates(stage, w, _own(number, stage, states[number], values), ties)
        changes = {name: elapsed * x for name, x in rates.items()}
        return _added(stage, state, changes), changes.get("w", 0.0)

    return _through(rule, states, w, values, ties, own, between=True)


def over_step(
    rule: Rule,
    states: tuple,
    w: Array,
    values: Values,
    ties: str,
    synapses: Connectivity,
    tick: Tick,
    elapsed: Elapsed | None = None,
    mean: continuous.Mean = continuous.mean_decay,
) -> tuple[tuple, Array]:
    """Return the states and the unbounded change of one step, apart from spikes and periods."""
    gained: list[dict[str, Number]] = []  # By the variables of each stage, beside their decay.

    def own(number: int, stage: Rule, state: PyTree, s: Signals, sofar: Array) -> Own:
        hooks, changes = stepwise(stage), {}
        if set(hooks) & set(continuous.HOOKS):
            changes = continuous.changes(
                stage, w, _own(number, stage, state, values), ties, tick.dt, mean
            )
        gained.append(changes)
        dw = changes.get("w", 0.0)
        if "advance" in hooks:
            state, change = stage.advance(state, w, s, tick.dt)
            dw = dw + change
        if "update" in hooks:
            proposed = synapses.only_existing(w + sofar + dw)
            state, change = stage.update(state, proposed, s, synapses, tick.child(str(number)))
            dw = dw + change
        return state, dw

    states, dw = _through(rule, states, w, values, ties, own, between=True)
    states = faded(rule, states, elapsed or (lambda _: tick.dt))
    return tuple(map(_added, rule.stages, states, gained)), dw


def decaying(rule: Rule) -> Iterator[tuple[int, str, Number]]:
    """Yield the stage, the name and the time constant of each variable that decays."""
    for number, stage in enumerate(rule.stages):
        yield from ((number, name, x.tau) for name, x in keeps(stage).items() if x.tau is not None)


def faded(rule: Rule, states: tuple, elapsed: Elapsed) -> tuple:
    """Let each variable decay for `elapsed(tau)` ms."""
    new = list(states)
    for number, name, tau in decaying(rule):
        x = variables(rule.stages[number], new[number])[name]
        new[number] = with_variables(new[number], {name: x + x * jnp.expm1(-elapsed(tau) / tau)})
    return tuple(new)
