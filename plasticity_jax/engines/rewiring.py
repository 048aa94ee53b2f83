"""Run a projection with `Rewire`: prune and grow once a period, and use any engine in between.

Compiled code cannot change the size of an array. So the list of synapses becomes a list of *slots*:
each keeps its target for good, while its source is part of the state. Pruning sets the source to -1
and the weight to 0. Growth gives an empty slot a new source.

The engines know nothing of this. Within a period they see an ordinary list (`network/slots.py`). At
its end `Rewiring` takes the state back from the engine, changes it, and starts the engine again.

The random draws depend on the seed, the step and the slot alone, so all engines draw the same.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.signal import Filter, Source
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import Bus, level_of
from plasticity_jax.engines.clock import Clock
from plasticity_jax.engines.contract import Engine, Port, Shown
from plasticity_jax.engines.link import Offer
from plasticity_jax.form import stages
from plasticity_jax.network.connectivity import Sparse
from plasticity_jax.network.parts import part_of
from plasticity_jax.network.slots import Slots
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.rules.rewiring import Rewire
from plasticity_jax.support.arrays import like
from plasticity_jax.support.spikes import ZERO, repeat, take
from plasticity_jax.support.times import whole_steps
from plasticity_jax.support.types import Array, PyTree

_BROKEN = -2  # The source of a slot whose rate was NaN. Its weight is NaN, so the run fails.


class Wired(NamedTuple):
    """The work of the inner engine, and the present wiring."""

    work: PyTree
    slots: Slots


def with_rewiring(engine: Engine) -> Engine:
    """Return an engine that also prunes and grows synapses, if the rule does."""
    plain = engine.link.rewiring is None or isinstance(engine, Rewiring)
    return engine if plain else Rewiring(engine)


class Rewiring(Engine[Wired]):
    """Wraps an engine. At the end of each period it settles that, rewires, and starts it anew."""

    def __init__(self, inner: Engine) -> None:
        super().__init__(inner.link)
        self.inner, self.number = inner, inner.link.rewiring or 0
        self.stage = cast(Rewire, self.link.rule.stages[self.number])
        self.first = cast(Sparse, self.link.synapses)
        self.version = inner.version  # pyright: ignore[reportAttributeAccessIssue]

    @contextlib.contextmanager
    def _on(self, slots: Slots) -> Iterator[None]:
        """Replace the connectivity of the link while the inner engine is traced."""
        before, self.link.synapses = self.link.synapses, slots
        try:
            yield
        finally:
            self.link.synapses = before

    def _tidied(self, state: ProjectionState) -> ProjectionState:
        """Set to 0 the weights of empty slots. A source that is no neuron makes its weight NaN."""
        source = state.rule[self.number]["source"]
        w, rest = jax.tree.map(lambda x: jnp.where(source >= 0, x, 0), (state.w, state.remainder))
        valid = (source >= -1) & (source < self.link.sizes["pre"])
        return state._replace(w=jnp.where(valid, w, jnp.nan), remainder=rest)

    def start(self, state: ProjectionState, step: Array) -> Wired:
        source = state.rule[self.number]["source"]
        slots = Slots.of(self.first, source, indexed=not isinstance(self.inner, Clock))
        with self._on(slots):
            return Wired(self.inner.start(self._tidied(state), step), slots)

    def settled(self, work: Wired, step: Array) -> ProjectionState:
        with self._on(work.slots):
            state = self._tidied(self.inner.settled(work.work, step))
        return self._stages_reset(state, ~work.slots.mask, state.w)

    def lasting(self, work: Wired) -> PyTree:
        return self.inner.lasting(work.work)

    def depends_on(self, state: ProjectionState) -> PyTree:
        return self.inner.depends_on(self._tidied(state))

    def resumed(self, work: Wired, lasting: PyTree) -> Wired:
        return work._replace(work=self.inner.resumed(work.work, lasting))

    def step(self, work: Wired, port: Port, tick: Tick) -> tuple[Wired, Shown]:
        slots, offer = work.slots, dict(port.offer)
        with self._on(slots):
            inner, shown = self.inner.step(work.work, port, tick)

        def on_slots(read: Callable[[], Array]) -> Callable[[], Array]:
            return lambda: self._on(slots)(read)()

        shown = {key: on_slots(read) for key, read in shown.items()}

        def rewire(zero: Array, old: Wired) -> Wired:
            # A false dependence on the counter keeps XLA from computing all this in every step.
            now = dataclasses.replace(tick, step=tick.step + zero)
            given = {key: shown[key]() for key in self.link.reads}, offer
            read, given = jax.tree.map(lambda x: jnp.where(zero == 0, x, jnp.zeros_like(x)), given)
            state = self._rewired(self.settled(old, now.step + 1), old.slots, read, given, now)
            return like(old, self.start(state, now.step + 1), "Rewire")

        period = whole_steps(self.stage.period, tick.dt, "Rewire.period")
        due, work = (tick.step + 1) % period == 0, Wired(inner, slots)
        if isinstance(self.inner, Clock) and not tick._forward_only:
            return tick.unless(~due, functools.partial(rewire, ZERO), work), shown
        work, port.token = repeat(due, rewire, work, port.token)
        return work, shown

    def _rewired(
        self,
        state: ProjectionState,
        slots: Slots,
        values: Mapping[str, Array],
        offer: Offer,
        tick: Tick,
    ) -> ProjectionState:
        """Prune and grow, and give each new synapse its first state."""
        link, levels = self.link, self.link.levels(offer)
        with self._on(slots):
            bus = Bus({}, slots, link.shape, link.places() if link.placed else ())
        seen = {k: bus.spread(level_of(x, levels), values[k]) for k, x in link.reads.items()}
        source = self._drawn(state, slots, seen, tick.child(str(self.number)))
        born = (source >= 0) & ~slots.mask
        w = jnp.where(born, stages.bound(link.rule, self.stage.w_new + 0 * state.w), state.w)
        rule = (*state.rule[: self.number], dict(source=source), *state.rule[self.number + 1 :])
        state = self._stages_reset(state._replace(w=w, rule=rule), born, w)
        with self._on(Slots.of(self.first, source)):
            filters, synapse = link.at_rest(offer, state.lines, tick.child("new"))

        def renewed(node: Source, old: tuple, fresh: tuple) -> tuple:
            """Reset a filter at the new synapses. One that is kept for each neuron goes on."""
            if not isinstance(node, Filter) or not old or level_of(node, levels) != "synapse":
                return old
            inner = tuple(map(renewed, node.sources, old[0], fresh[0]))
            return inner, *self._where(born, fresh[1:], old[1:])

        return state._replace(
            filters={k: renewed(x, state.filters[k], filters[k]) for k, x in link.reads.items()},
            synapse=renewed(link.projection.synapse, state.synapse, synapse),
        )

    def _drawn(
        self, state: ProjectionState, slots: Slots, seen: dict[str, Array], tick: Tick
    ) -> Array:
        """Return the source of each slot after a pass."""
        link, stage, own = self.link, self.stage, state.rule[self.number]
        s = stages.signals(self.number, stage, own, seen, link.ties)
        members = part_of(link.given._pool, {link.given.source: link.sizes["pre"]}).members
        # Each slot draws two words: one picks a source to try, and one decides if anything happens.
        bits = jax.random.bits(tick.key, (2, *link.shape), np.uint32)
        pre = take(members, bits[0] % np.uint32(len(members)))
        post = cast(Array, slots.post)
        rate = jnp.where(slots.mask, stage.pruning(state.w, s), stage.growth(pre, post, s))
        gate = stages.over_period(link.rule, self.number, seen)
        rate = jnp.where(gate == 0, 0, rate * gate)  # A shut gate stops an infinite rate too.
        chance = -jnp.expm1(-rate * (stage.period / 1e3))
        happens = (bits[1] >> 8).astype(np.float32) * 2.0**-24 < chance
        free = ~slots.mask
        if link.projection.source == link.projection.target and not stage.autapses:
            free &= pre != post
        left = jnp.where(happens, -1, own["source"])
        source = slots.joined(left, jnp.where(happens & free, pre, -1))
        broken = (jnp.isnan(rate) & (slots.mask | free)) | (own["source"] == _BROKEN)
        return jnp.where(broken, _BROKEN, source)

    def _stages_reset(self, state: ProjectionState, flags: Array, w: Array) -> ProjectionState:
        """Give some slots the first state of each of the other stages."""
        rule = (
            old if k == self.number else self._where(flags, stage.init(w), old)
            for k, (stage, old) in enumerate(zip(self.link.rule.stages, state.rule, strict=True))
        )
        return state._replace(rule=tuple(rule))

    def _where(self, flags: Array, new: PyTree, old: PyTree) -> PyTree:
        """Choose between two states, in those arrays whose last axis is that of the slots."""

        def choose(new: Array, old: Array) -> Array:
            by_slot = old.shape[-1:] == self.link.shape
            return jnp.where(flags, new, old).astype(old.dtype) if by_slot else old

        return jax.tree.map(choose, new, old)
