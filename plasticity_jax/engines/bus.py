"""The signals on offer at a projection's synapses, and the evaluation of filters on them.

What a rule reads is a tree: `LowPass(Trace(pre.spike))` has two filters above a named signal. Its
state is a tree of the same form (`filter_state`), and a step goes from the leaves to the root.

Each node is computed at the coarsest *level* that will do. A trace of `pre.spike` needs one value
for each source, however many synapses read it. It is spread over the synapses only if it meets a
signal of the other side, a parameter for each synapse, or a delay that differs between them.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.module import owner_of, vouches
from plasticity_jax.core.signal import (
    Computed,
    Filter,
    Signal,
    Source,
    SpikeFilter,
    is_named,
    names_in,
    own_parameters,
    side_of,
    sleeps,
    stepped,
)
from plasticity_jax.core.tick import Tick
from plasticity_jax.form.mean_gate import MeanGate
from plasticity_jax.support.arrays import add_small, as_state, broadcasts_to, like
from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.spikes import take
from plasticity_jax.support.surrogate import with_extra, without_extra
from plasticity_jax.support.types import Array, Number, PyTree

_ROUNDING = 4e-7  # A few units in the last place of a float32.
_MOST_TERMS = 4  # Each costs a pass over the weights.

Terms = tuple[tuple[Number, Number], ...]
"""Pairs of factors: one of the source, and one of the target."""


class Value(NamedTuple):
    """A signal's value in this step.

    `level` is `pre` or `post` for one value per neuron, `global` for one in all, `compartment`
    for one in each compartment of each target, and `synapse` for an array that broadcasts against
    the weights. A spike filter also has a value from `before` this step's jump, and `side` is the
    side whose spikes make it jump.
    """

    level: str
    now: PyTree
    before: Array | None = None
    side: str = ""
    input: PyTree = None  # What a spike filter took in.
    terms: Terms = ()  # If known, a value at the level `synapse` is the sum of these products.


def level_of(source: Source, levels: Mapping[str, str]) -> str:
    """Return the level at which a source runs, given the levels of the named signals."""
    if isinstance(source, Signal):
        return levels[source.name]
    inner = {level_of(x, levels) for x in source.sources} - {"global"}
    if source.per_synapse or len(inner) > 1 or any(map(jnp.ndim, own_parameters(source))):
        return "synapse"
    return inner.pop() if inner else "global"


def check_offered(
    source: Source,
    offered: Collection[str],
    reader: str,
    withheld: Mapping[str, str] | None = None,
) -> None:
    """Refuse a source that is built from a signal which is not on offer.

    `withheld` gives the reason for each signal that exists, but that these synapses cannot use.
    """
    for name in (x for x in names_in(source) if x not in offered):
        if withheld and name in withheld:
            raise InputError(f"{reader} reads {name!r}, which {withheld[name]}.")
        hint = suggest(name, sorted(offered))
        raise InputError(f"{reader} reads {name!r}, which is not on offer here. {hint}")


def withheld(
    offer: Mapping[str, Mapping[str, Array]], source: str, target: str, targets: int
) -> dict[str, str]:
    """Say for the signals of all populations why a projection would not get them by that name."""
    reasons = {}
    for population, signals in offer.items():
        for name, x in signals.items():
            if jnp.ndim(x) > 1:
                reason = "has a value for each compartment. A synapse there reads it from `site`"
            elif population in (source, target):
                ends = dict(pre=source, post=target)
                names = " or ".join(f"'{k}.{name}'" for k in ends if ends[k] == population)
                reason = f"belongs to an end of the projection. Write {names}"
            else:
                reason = (
                    f"has {jnp.size(x)} values. A signal of a third population needs one value, or "
                    f"one for each of the {targets} neurons of {target!r}"
                )
            reasons[f"{population}.{name}"] = reason
    return reasons


class Bus:
    """The named signals of one step, from which it evaluates any source."""

    whose = "weights"  # What has the `shape`.

    def __init__(
        self,
        values: dict[str, Value],
        synapses: Connectivity,
        shape: tuple[int, ...],
        places: tuple[Array, ...] = (),
        soft: bool = False,
    ) -> None:
        self.values, self.synapses, self.shape = values, synapses, shape
        self.places = places  # The target and the compartment of each synapse, if it has one.
        self.soft = soft  # Whether spikes have a surrogate derivative.
        self.labelled: dict[str, Value] = {}  # The values of the labelled filters evaluated so far.
        self._stepped: dict[int, Value] = {}  # Those of all filters, by id, for a `MeanGate`.

    def spread(self, level: str, x: Array) -> Array:
        """Turn a value at any level into one that broadcasts against the weights."""
        if level == "pre":
            return self.synapses.from_pre(x)
        if level == "compartment":
            return take(x, self.places)
        return self.synapses.from_post(x) if level == "post" else x

    def _named(self, signal: Signal) -> Value:
        value = self.values[signal.name]
        return Value(value.level, jnp.asarray(value.now, float))

    def _input(self, node: Filter, inner: list[Value]) -> tuple[str, PyTree]:
        level = level_of(node, {name: value.level for name, value in self.values.items()})
        xs = [value.now for value in inner]
        if level == "synapse":
            xs = [self.spread(value.level, value.now) for value in inner]
            shapes = [jnp.shape(x) for x in own_parameters(node)]
            if wrong := [shape for shape in shapes if not broadcasts_to(shape, self.shape)]:
                raise InputError(
                    f"A parameter of {type(node).__name__} has shape {wrong[0]}, which does not "
                    f"broadcast to that of the {self.whose}, {self.shape}."
                )
            shapes += [self.shape] if node.per_synapse else [jnp.shape(x) for x in xs]
            xs = [jnp.broadcast_to(x, jnp.broadcast_shapes(*shapes)) for x in xs]
        else:
            xs = jnp.broadcast_arrays(*xs) if len(xs) > 1 else xs
        return level, tuple(xs) if isinstance(node.source, tuple) else xs[0]

    def at_rest(self, node: Filter, tick: Tick) -> PyTree:
        """Return what a filter takes in before the first step."""
        return self._input(node, [self.init(x, tick)[1] for x in node.sources])[1]

    def init(self, source: Source, tick: Tick, value: bool = True) -> tuple[PyTree, Value]:
        """Return the initial state of a source and, if `value` is set, its value at rest."""
        if isinstance(source, Signal):
            return (), self._named(source)
        inner = [self.init(x, tick.child(str(k))) for k, x in enumerate(source.sources)]
        level, x = self._input(source, [value for _, value in inner])
        own = as_state(source.init(x, tick))
        if source.pulsed and is_named(source.source, "pre.spike"):  # No spike, so nothing to draw.
            at_rest = Value(level, jnp.zeros_like(x))
        else:
            at_rest = Value(level, stepped(source, own, x, tick)[1] if value else None)
        if source.label:
            self.labelled[f"syn.{source.label}"] = at_rest
        states = tuple(() if isinstance(source, MeanGate) else state for state, _ in inner)
        return filter_state(source, states, own), at_rest

    def step(self, source: Source, state: PyTree, tick: Tick) -> tuple[PyTree, Value]:
        """Advance a source by one step; return its new state and its value."""
        if isinstance(source, Signal):
            return (), self._named(source)
        if not state:  # It is borrowed from a signal that has taken this step already.
            return (), self._stepped[id(source)]
        states, own, *rest = state
        inner = [
            self.step(x, old, tick.child(str(k)))
            for k, (x, old) in enumerate(zip(source.sources, states, strict=True))
        ]
        level, x = self._input(source, [value for _, value in inner])
        gated = self.soft and (source.pulsed or isinstance(source, SpikeFilter))
        new, y, *rest = (_advance_softly if gated else advanced)(source, own, rest, x, tick)
        value = Value(level, y)
        if source.label:
            self.labelled[f"syn.{source.label}"] = value
        if isinstance(source, SpikeFilter):
            value = Value(level, y, source.value(source.decay(own, tick.dt)), side_of(source), x)
        elif isinstance(source, Computed):
            value = self._with_before(source, value, [value for _, value in inner], tick)
            if level == "synapse":
                value = value._replace(terms=_multiplied_out(source, [x for _, x in inner]))
        self._stepped[id(source)] = value
        return (tuple(state for state, _ in inner), new, *rest), value

    def _with_before(self, node: Computed, value: Value, inner: list[Value], tick: Tick) -> Value:
        """Repeat some arithmetic on what its spike filters held before this step's jump."""
        sides = {x.side for x in inner} - {""}
        if len(sides) != 1:  # With two, `Link.levels` lets no hook of a spike read it.
            return value
        earlier = [x._replace(now=x.before) if x.side else x for x in inner]
        before = node.step((), self._input(node, earlier)[1], tick)[1]
        return value._replace(before=before, side=sides.pop())


def _multiplied_out(node: Computed, inner: list[Value]) -> Terms:
    """Write arithmetic on the two sides as a short sum of products, or give no terms.

    The weighted sum of `x * y`, with x of the source and y of the target, is `y * (w @ x)`.
    """
    if node.number is not None:
        number = Value("synapse" if jnp.ndim(node.number) else "global", node.number)
        inner = [number, *inner] if node.number_first else [*inner, number]
    a, b = (
        x.terms
        if x.level in ("synapse", "compartment")
        else ((x.now, 1.0) if x.level == "pre" else (1.0, x.now),)
        for x in inner
    )
    if not (a and b):
        return ()
    if node.operation in ("add", "sub"):
        terms = *a, *((x, y if node.operation == "add" else -y) for x, y in b)
    elif node.operation == "mul":
        terms = tuple((x * p, y * q) for x, y in a for p, q in b)
    elif node.operation == "truediv" and len(b) == 1:
        terms = tuple((x / p, y / q) for x, y in a for p, q in b)
    else:
        return ()
    return terms if len(terms) <= _MOST_TERMS else ()


def advanced(source: Filter, own: PyTree, rest: list, x: PyTree, tick: Tick) -> tuple:
    """Return a filter's next state, its value, and what rounding has dropped if that is kept."""
    new, y = stepped(source, own, x, tick)
    new = like(own, new, type(source).__name__)
    if rest:
        new, *rest = _without_bias(own, new, rest[0], source.drift(own, x, tick))
    return new, y, *rest


def _advance_softly(source: Filter, own: PyTree, rest: list, x: PyTree, tick: Tick) -> tuple:
    """Advance a filter that acts at spikes, with the derivative that an extra spike gives it."""
    spikes, *others = x if isinstance(x, tuple) else (x,)

    def given(first: Array) -> tuple:
        return advanced(
            source, own, rest, (first, *others) if isinstance(x, tuple) else first, tick
        )

    plain = given(without_extra(spikes))
    return *with_extra(plain[:2], given(jnp.ones_like(spikes))[:2], spikes), *plain[2:]


def filter_state(source: Filter, inner: tuple, own: PyTree) -> tuple:
    """Lay out a filter's state: its sources', its own, and in float32 what rounding drops."""
    knows_drift = vouches(source, "drift", "step") and owner_of(type(source), "drift") is not Filter
    leaves = jax.tree.leaves(own)
    single = bool(leaves) and all(x.dtype == np.float32 for x in leaves)
    if single and (knows_drift or (sleeps(source) and source._compensated)):
        return inner, own, jax.tree.map(jnp.zeros_like, own)
    return inner, own


def _without_bias(old: PyTree, new: PyTree, rest: PyTree, drift: PyTree) -> tuple[PyTree, PyTree]:
    """Replace a step that changes little, and so rounds with a bias, by a compensated sum."""

    def correct(old: Array, new: Array, rest: Array, drift: Array) -> tuple[Array, Array]:
        summed, rest = add_small(old, rest, drift)
        agree = jnp.abs(summed - new) <= _ROUNDING * jnp.abs(new)
        return jnp.where(agree, summed, new), jnp.where(agree, rest, 0)

    pairs = jax.tree.map(correct, old, new, rest, drift)
    return jax.tree.transpose(jax.tree.structure(old), jax.tree.structure((0, 0)), pairs)
