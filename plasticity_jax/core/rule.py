"""The contract of a plasticity rule, and how rules compose.

A *hook* is a method that the library calls. Those in `PROPOSING` return a change, and never the new
weight. That is what lets rules compose: the changes of several can be added, scaled or stored
before any of them is applied.

A composed rule is a tree of `Chain`s, whose leaves, in order, are its *stages*. A stage such as
`Modulate` acts on the changes of those before it, back to the start of its side of a `+`:

    chain(chain(a, Modulate(x)) + chain(b, Modulate(y)), Clip())

has the stages 0 to 4. Stage 1 acts on `a`, stage 3 on `b`, and stage 4 on all. `reaches` works that
out, and `form/stages.py` applies it.
"""

import difflib
import functools
from collections.abc import Mapping
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.module import Module, Presets, from_preset, owner_of, param
from plasticity_jax.core.signal import Source
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.arrays import broadcasts_to
from plasticity_jax.support.errors import InputError, suggest, warn
from plasticity_jax.support.types import Array, Number, PyTree

PROPOSING = ("on_pre", "on_post", "products", "continuous", "advance", "update")
HOOKS = (*PROPOSING, "reshape", "absorb", "bound")
_DECLARATIONS = ("keeps", "overshoot", "update_every", "idle")

Change: TypeAlias = Number | Mapping[str, Number]
"""The change of the weight, or changes by name: of `w`, and of the variables that a rule keeps."""


class Signals:
    """The `s` of a hook: what the rule `reads` and `keeps`, by name, and the tie convention."""

    ties: str

    def __init__(self, owner: "Rule", values: Mapping[str, Array], ties: str) -> None:
        self._owner, self._values, self.ties = type(owner).__name__, values, ties

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            hint = suggest(name, self._values)
            raise InputError(f"{self._owner} uses s.{name}, which its reads() lacks. {hint}")
        return self._values[name]


class Variable(Module):
    """A number that each synapse keeps. It begins at `start`, and decays to 0 if it has a `tau`."""

    tau: Number | None = param(None, "ms", above=0)
    start: Number = param(0.0)


class Rule(Module):
    """A local learning rule: parameters in its fields, signals in `reads`, and any of the hooks.

    Every hook is pure and optional. `w` is the weight, and `s` holds what `reads` and `keeps`
    name. All hooks but `update` act on each synapse alone.

    | To do this | Define |
    |---|---|
    | Change at a spike | `on_pre`, `on_post` |
    | Change between spikes | `continuous` |
    | Change between spikes, by a closed form of your own | `advance` and `overshoot` |
    | Change while seeing all weights, in each step or now and then | `update`, `update_every` |
    | Act on the stages before it in a chain | `reshape`, `absorb`, `bound` |

    The library reads from the hooks how they can be run. `network.engines()` says what it found.

    A class may also give its `reference` and published `presets`. For `fit` it may give the
    `fit_ranges` to search, the initial weight `fit_w0`, and its `amplitudes`: the names of the
    parameters that are in the unit of the weight.
    """

    reference: ClassVar[str] = ""
    presets: ClassVar[Presets] = {}
    _rewires: ClassVar[bool] = False  # Whether it is a `Rewire`, which acts through no hook.

    @classmethod
    def preset(cls, name: str, **changes: object) -> Self:
        """Build the rule with a published parameter set from `presets`, and any changes to it."""
        return from_preset(cls, cls.presets, name, changes)

    def reads(self) -> dict[str, Source]:
        """Name the signals that the hooks use."""
        return {}

    def keeps(self) -> dict[str, Variable]:
        """Name the variables of each synapse. Hooks read them from `s`, and return changes."""
        return {}

    def init(self, w: Array) -> PyTree:
        """Return the rule's own state for these initial weights: by default, what it `keeps`."""
        kept = self.keeps() if defines(self, "keeps") else {}
        return {name: jnp.zeros_like(w) + x.start for name, x in kept.items()} or ()

    def on_pre(self, w: Array, s: Signals, /) -> Change:
        """Return the change when a presynaptic spike reaches the synapse."""
        return 0.0

    def on_post(self, w: Array, s: Signals, /) -> Change:
        """Return the change when a postsynaptic spike reaches the synapse."""
        return 0.0

    def continuous(self, w: Array, s: Signals, /) -> Change:
        """Return the change per ms.

        The target's signals hold their values over a step, and the decay of variables and of the
        source's traces is integrated. An equation that is linear in those and in the weight is
        event-driven, however it depends on the target.
        """
        return 0.0

    def products(self, s: Signals, /) -> Mapping[str, Change]:
        """Return terms of `continuous` in short: `dict(x=gate)` stands for `s.x * gate`."""
        return {}

    def advance(
        self, state: PyTree, w: Array, s: Signals, elapsed: Number, /
    ) -> tuple[PyTree, Number]:
        """Return the state and the change after `elapsed` ms without a spike, in closed form.

        `s` holds the signals at the start of that time. Unless the rule has an `overshoot` too,
        `elapsed` is never more than one step.
        """
        return state, 0.0

    def overshoot(self, state: PyTree, w: Array, s: Signals, elapsed: Number, /) -> Number:
        """Limit how far the weight strays, during `advance`, beyond its first and last value.

        It is 0 for a weight that moves one way. Defining it declares that `advance` is exact over
        any time, which lets a run go from spike to spike. `induce` and `fit` check that against
        two half steps. Bounds are applied step by step only where the overshoot could reach them.
        """
        return jnp.inf

    def update(
        self, state: PyTree, w: Array, s: Signals, synapses: Connectivity, tick: Tick, /
    ) -> tuple[PyTree, Number]:
        """Return the state and any change in one step, given all weights and their layout.

        `w` includes the changes that earlier stages propose in this step.
        """
        return state, 0.0

    def update_every(self) -> float | None:
        """Return a period in ms, to have `update` called only at the end of each such period.

        It then acts by itself, on the weights as all stages and bounds have left them.
        """
        return None

    def reshape(self, dw: Array, w: Array, s: Signals, /) -> Number:
        """Return a new value for the change `dw` that earlier stages of a chain propose."""
        return dw

    def absorb(self, state: PyTree, dw: Array, /) -> PyTree:
        """Take over the change that earlier stages propose, which then leaves the weight alone."""
        return state

    def bound(self, w: Array, /) -> Array:
        """Return the weight within its bounds. This follows every change."""
        return w

    def idle(self, s: Signals, /) -> Array | bool:
        """Return one boolean, true if the rule would change nothing in this step.

        It serves speed alone: a step is skipped if all stages are idle or only bounds.
        """
        return False

    @property
    def stages(self) -> tuple["Rule", ...]:
        """The rules that this one is a chain of, or just itself."""
        return (self,)

    def __add__(self, other: "Rule") -> "Rule":
        """Put two rules side by side: their changes add up, and no stage acts on the other rule."""
        _check_type(other)
        sides = (x.rules if isinstance(x, Sum) else (x,) for x in (self, other))
        return Sum(tuple(rule for side in sides for rule in side))

    def __check_init__(self) -> None:
        _check_spelling(type(self))
        _check_override(type(self))
        acts = self._rewires or any(defines(self, hook) for hook in HOOKS)
        if not acts and not isinstance(self, Chain):
            name = type(self).__name__
            raise InputError(f"{name} does nothing. Define one of: {', '.join(HOOKS)}.")


def _check_override(kind: type) -> None:
    """Refuse a hook that is meant to replace a catalogued equation, and would add to it."""
    base = owner_of(kind, "continuous")
    if not base.__module__.startswith("plasticity_jax.rules."):
        return
    for hook in ("products", "advance"):
        if (owner := owner_of(kind, hook)) is not base and issubclass(owner, base):
            raise InputError(
                f"{owner.__name__}.{hook} would add to {base.__name__}.continuous, and not replace "
                "it. Override continuous instead."
            )


def _check_spelling(kind: type) -> None:
    """Catch a method such as `onpre`, which would otherwise never be called, in silence."""
    for name in set(dir(kind)) - set(dir(Rule)):
        if name.startswith("_") or not callable(getattr(kind, name, None)):
            continue
        known = (*HOOKS, "reads", *_DECLARATIONS[:3])
        for near in difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.85):
            message = (
                f"{kind.__name__}.{name} would never be called. Did you mean {near!r}? "
                "If it is a helper, start its name with an underscore."
            )
            if near not in ("products", *_DECLARATIONS):
                raise InputError(message)
            warn(message)  # These are also natural names for helpers.


@functools.cache
def _defined(kind: type) -> frozenset[str]:
    """Name the hooks that a class has. An `overshoot` does not vouch for a later `advance`."""
    owners = {hook: owner_of(kind, hook) for hook in (*HOOKS, *_DECLARATIONS)}
    found = {k for k, owner in owners.items() if owner is not Rule and callable(getattr(kind, k))}
    if not issubclass(owners["overshoot"], owners["advance"]):
        found -= {"overshoot"}
    return frozenset(found)


def defines(stage: Rule, hook: str) -> bool:
    """Whether a stage has its own version of a hook, as a method or in a field."""
    return hook in _defined(type(stage)) or callable(vars(stage).get(hook))


def keeps(stage: Rule) -> dict[str, Variable]:
    """Return the variables that a stage declares."""
    kept = stage.keeps() if defines(stage, "keeps") else {}
    for name, variable in kept.items():
        if name in ("w", "ties") or not isinstance(variable, Variable):
            raise InputError(
                f"{type(stage).__name__}.keeps() must give a Variable for each name, and cannot "
                f"use the names w and ties. It gives {variable!r} for {name!r}."
            )
    return kept


def changes_by_name(stage: Rule, hook: str, change: Change, w: Number) -> dict[str, Number]:
    """Check what a hook has returned for these weights, and put each change under its name."""
    where = f"{type(stage).__name__}.{hook}"
    changes: dict[str, Number] = dict(change) if isinstance(change, Mapping) else dict(w=change)
    for name, x in changes.items():
        if name not in (known := ["w", *keeps(stage)]):
            hint = suggest(name, known)
            raise InputError(f"{where} changes {name!r}, which keeps() lacks. {hint}")
        if x is None or isinstance(x, tuple | list | str):
            raise InputError(f"{where} must give a number as the change of {name}, got {x!r}.")
        if np.ndim(w) and np.size(x) > 1 and not broadcasts_to(np.shape(x), np.shape(w)):
            raise InputError(
                f"{where}: the change of {name} has shape {np.shape(x)}, for weights of shape "
                f"{np.shape(w)}."
            )
    return changes


class Chain(Rule):
    """Rules applied in order, as made by `chain`."""

    rules: tuple[Rule, ...] = ()

    @property
    def parts(self) -> dict[str, Rule]:
        """Its rules, each under the key that it has in a parameter's path."""
        return {str(number): rule for number, rule in enumerate(self.rules)}

    @property
    def stages(self) -> tuple[Rule, ...]:
        return tuple(stage for rule in self.parts.values() for stage in rule.stages)


class Named(Chain):
    """One rule under a name, which then appears in the paths of its parameters."""

    rules: dict[str, Rule] = eqx.field(default_factory=dict)  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def parts(self) -> dict[str, Rule]:
        return self.rules


class Sum(Chain):
    """Rules side by side, as made by `+`. The stages of each act within it alone."""


def reaches(rule: Rule, at: int = 0, reach: int = 0) -> list[int]:
    """Return for each stage the number of the first stage whose changes it acts on.

    Within a larger rule, this one begins with stage number `at`, and its chain with `reach`.
    """
    if not isinstance(rule, Chain):
        return [reach] * len(rule.stages)
    found: list[int] = []
    for part in rule.parts.values():
        here = at + len(found)
        found += reaches(part, here, here if isinstance(rule, Sum) else reach)
    return found


def _check_type(rule: object) -> None:
    if isinstance(rule, type) and issubclass(rule, Rule):
        raise InputError(f"{rule.__name__} is a class. Write {rule.__name__}() to make the rule.")
    if not isinstance(rule, Rule):
        raise InputError(f"Expected a rule, got {rule!r}.")


def check_rule(rule: Rule) -> None:
    """Refuse anything but a `Rule`, and a chain in which a stage has nothing to act on."""
    _check_type(rule)
    names = [type(stage).__name__ for stage in rule.stages]
    proposing = [x._rewires or any(defines(x, hook) for hook in PROPOSING) for x in rule.stages]
    if sum(stage._rewires for stage in rule.stages) > 1:
        raise InputError("A rule can have only one Rewire.")
    absorbing = [k for k, stage in enumerate(rule.stages) if defines(stage, "absorb")]
    for number, (stage, first) in enumerate(zip(rule.stages, reaches(rule), strict=True)):
        name = names[number]
        wraps = number in absorbing or (defines(stage, "reshape") and not proposing[number])
        if wraps and not any(proposing[first:number]):
            message = f"{name} acts on the stages before it in a chain, but none of them learns."
            if any(proposing[:first] + proposing[number + 1 :]):
                raise InputError(f"{message} Put it after the rule: chain(rule, {name}()).")
            if number in absorbing:
                warn(message)
        if number in absorbing and (earlier := [k for k in absorbing if first <= k < number]):
            other = names[earlier[0]]
            warn(
                f"{name} takes over all that precedes it, the output of the first {other} "
                f"included. To give each its own rule, write chain(a, {other}()) + "
                f"chain(b, {name}())."
            )


def _in_series(rule: Rule) -> tuple[Rule, ...]:
    """Flatten nested chains. A sum and a named rule stay whole, since their borders matter."""
    if isinstance(rule, Sum | Named):
        return (rule,)
    if isinstance(rule, Chain):
        return tuple(part for inner in rule.rules for part in _in_series(inner))
    return rule.stages


def chain(*rules: Rule, **named: Rule) -> Rule:
    """Compose rules: their changes add up, a modulator acts on what precedes it, bounds go last.

    A chain within a chain is the same as its stages in a row. To keep a stage to some rules
    alone, add chains: `chain(chain(a, Modulate(x)) + chain(b, Modulate(y)), Clip())`.
    After `chain(a, reward=Modulate(x))`, that stage's gain can be called `reward.gain`.

    A stage such as `Modulate` or `SoftBounds` that stands before the rule is refused.

    Args:
        rules: The stages, in order.
        named: Further stages, which follow those, each under a name for its parameters.
    """
    for rule in (*rules, *named.values()):
        _check_type(rule)
    for name in (x for x in named if not x.isidentifier()):
        raise InputError(f"{name!r} cannot name a stage: use letters, digits and _ alone.")
    rules += tuple(Named({name: rule}) for name, rule in named.items())
    return Chain(tuple(part for rule in rules for part in _in_series(rule)))
