"""A rule whose weight is held: its changes are added up, and never applied.

A weight that learns slowly hardly moves while the traces fill up and settle. So what a rule does at
a weight of 0.4 can be found with the weight kept at 0.4, by summing the changes that it proposes.
The whole theory rests on that limit. Both the equations and the simulations of this package are
those of `held(rule)`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.rule import (
    Chain,
    Change,
    Rule,
    Signals,
    changes_by_name,
    check_rule,
    defines,
    keeps,
)
from plasticity_jax.core.signal import Pooled, Scheduled, Source, is_named, signals_in
from plasticity_jax.core.tick import Tick
from plasticity_jax.form import stages
from plasticity_jax.form.flows import flows
from plasticity_jax.form.kinds import only_clips
from plasticity_jax.network.connectivity import Dense
from plasticity_jax.protocols.driven import RATE_WINDOW
from plasticity_jax.protocols.settling import parts_of
from plasticity_jax.protocols.spikewise import check_one_synapse
from plasticity_jax.rules.homeostasis import Normalise
from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, Number, PyTree

T = TypeVar("T")

TIES = "pre_first"
_SLOW = 1000.0  # ms. A variable that is updated no more often is as slow as the weight.


class Trains(NamedTuple):
    """Two Poisson trains, in Hz. The share `correlation` of the pre spikes has a post spike."""

    pre_rate: Number
    post_rate: Number
    correlation: Number
    lag: Number

    @property
    def pair_rate(self) -> Number:
        """The rate of the pairs, each of a pre spike and a post spike `lag` ms after it."""
        return self.correlation * self.pre_rate


class Situation(NamedTuple):
    """A rule at the weight `w0`, under some trains and any other, constant `signals`."""

    rule: Rule
    w0: Number
    trains: Trains
    signals: Mapping[str, Number]


class Tally(Rule):
    """A last stage, whose state is the sum of all the changes that the others propose."""

    def init(self, w: Array) -> Array:
        return jnp.zeros_like(w)

    def absorb(self, state: Array, dw: Array) -> Array:
        return state + dw


def parts_of_weight(stage: Rule) -> tuple[str, ...]:
    """Name the variables that a stage sets from the weight, as `Costa` does its two factors."""
    if not (names := sorted(keeps(stage))):
        return ()
    found = flows(lambda w: stages.variables(stage, stage.init(w)), jnp.zeros((1, 1)))
    return tuple(name for name, x in zip(names, found, strict=True) if x.uses)


@functools.cache
def _holding(kind: type, names: tuple[str, ...], hooks: tuple[str, ...]) -> type:
    """Return a subclass of a rule whose hooks leave some variables alone."""

    def without(hook: str) -> Callable[[Rule, Array, Signals], Change]:
        def call(self: Rule, w: Array, s: Signals) -> Change:
            changes = changes_by_name(self, hook, getattr(kind, hook)(self, w, s), w)
            return {name: x for name, x in changes.items() if name not in names}

        return call

    return type(kind)(kind.__name__, (kind,), {hook: without(hook) for hook in hooks})


def held(rule: Rule) -> Rule:
    """Return the rule with a `Tally` after it, and with the parts of its weight held too.

    A stage that has such parts is copied into a subclass whose hooks drop the changes to them.
    """

    def hold(stage: Rule) -> Rule:
        if not (names := parts_of_weight(stage)):
            return stage
        hooks = tuple(x for x in ("on_pre", "on_post", "continuous") if defines(stage, x))
        copy = object.__new__(_holding(type(stage), names, hooks))
        vars(copy).update(vars(stage))
        return copy

    rule = jax.tree.map(hold, rule, is_leaf=lambda x: not isinstance(x, Chain | tuple | dict))
    return Chain((rule, Tally()))


def known(tree: T) -> T:
    """Return the values of a tree, with NaN for those that `jit` or `vmap` hides.

    Those of `grad` are not hidden: without its derivative, such a value is a plain number again.
    """

    def value(x: Number) -> Number:
        x = jax.lax.stop_gradient(x) if is_traced(x) else x
        return np.full(np.shape(x), np.nan) if is_traced(x) else x

    return jax.tree.map(value, tree)


def constant_name(name: str) -> str:
    """Spell a signal as `signals` may: a rule reads the post signals as site signals too."""
    return "post." + name.removeprefix("site.") if name.startswith("site.") else name


def check(rule: Rule, signals: Mapping[str, Number]) -> None:
    """Refuse a rule that is not that of one synapse under steady conditions."""
    if not isinstance(rule, Rule) and hasattr(rule, "projections"):
        raise InputError("This takes the rule of one synapse, not a network.")
    check_rule(rule)
    check_one_synapse(rule)
    alone = "so one synapse alone says nothing about it. Leave it out, or simulate a network."
    for x in rule.stages:
        require(not isinstance(x, Normalise), f"Normalise compares synapses, {alone}")
        require(only_clips(x), f"{type(x).__name__}.bound must do no more than clip the weight.")
    read = set()
    for key, source in stages.reads(rule).items():
        for x in signals_in(source):
            stage = stages.reader(rule, key)
            require(not isinstance(x, Pooled), f"{stage} reads {x.name} of a population, {alone}")
            if isinstance(x, Scheduled):
                constant = not callable(x.waveform)
                require(constant, f"{stage} changes with time, so has no steady drift.")
                continue
            read.add(name := constant_name(x.name))
            if name.partition(".")[0] not in ("pre", "post", "syn") and name not in signals:
                raise InputError(f"{stage} reads {name}. Give it a constant value, in signals.")
    for name, value in signals.items():
        require(not name.endswith(".spike"), f"{name} cannot be constant. Give a rate.")
        require(name in read, f"This rule does not read {name}. {suggest(name, sorted(read))}")
        steady = not callable(value) and np.ndim(value) == 0 and abs(value) < np.inf
        require(steady, f"The signal {name} must be one finite number.")


def limits(rule: Rule) -> tuple[Number, Number]:
    """Return the lowest and the highest weight that a rule's bounds allow."""
    low, high = (jnp.reshape(stages.bound(rule, jnp.asarray(x)), ()) for x in (-np.inf, np.inf))
    return low, high


def is_slow(stage: Rule) -> bool:
    """Whether a stage's `update` is rare and moves variables alone, which are then held too."""
    if not defines(stage, "update_every") or (stage.update_every() or 0.0) < _SLOW:
        return False
    found = []

    def look(w: Array) -> None:
        values = {stages.key_of(0, name): w for name in stage.reads()}
        state, tick = stage.init(w), Tick(0, 1.0, np.zeros(2, np.uint32))
        signals = stages.signals(0, stage, state, values, TIES)
        _, dw = stage.update(state, w, signals, Dense(), tick)
        found.append(not is_traced(dw) and not np.any(dw))  # Only a constant 0 is known here.

    jax.eval_shape(look, jnp.zeros((1, 1)))
    return found[0]


def unread_hooks(rule: Rule) -> list[str]:
    """List the hooks that give no equation: a closed form, or an update that is not slow."""
    updates = (stages.having(x, "update") for x in rule.stages if not is_slow(x))
    return [*stages.having(rule, "advance"), *(name for x in updates for name in x)]


def time_constants(sources: Iterable[Source]) -> list[float]:
    """List the known time constants of some filters and of those within them, in ms."""
    parts = list(parts_of(sources))
    taus = [x for part in parts for name, x in vars(part).items() if name.startswith("tau")]
    return _finite(taus + [RATE_WINDOW for x in parts if is_named(x, "pre.rate", "post.rate")])


def _finite(numbers: PyTree) -> list[float]:
    values = (float(np.max(x)) for x in jax.tree.leaves(known(numbers)))
    return [x for x in values if math.isfinite(x)]


def memory(rule: Rule) -> float:
    """Return the longest known time constant of a rule's signals and variables, in ms."""
    kept = _finite([x.tau for stage in rule.stages for x in keeps(stage).values()])
    return max([0.0, *kept, *time_constants(stages.reads(rule).values())])
