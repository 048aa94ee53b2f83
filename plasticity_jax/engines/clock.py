"""The clock engine: every synapse in every step. It runs any rule and is the reference.

A step first moves the delay lines and the `synapse` on (`Link.present`), and then the signals that
the rule reads. The rest is a short list of actions, whose order is the tie convention:

    send             weight the synapses' output, and add it to the input of the targets
    on_pre, on_post  compute a hook at all synapses, and keep the result where a spike has arrived
    pre, post        from here on, hooks see that side's traces after their jump
    step             the change between spikes, and then any period that ends

Each action is a plain function here. The event engine calls them too whenever it has to pass over
all synapses, so the two cannot drift apart.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import SpikeFilter, is_named
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import Bus, Value
from plasticity_jax.engines.contract import Engine, Port, Shown
from plasticity_jax.engines.link import Link
from plasticity_jax.form import stages
from plasticity_jax.network.connectivity import Dense
from plasticity_jax.network.projection import DELIVERY
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.signals import delay
from plasticity_jax.support.arrays import add_small, like, select
from plasticity_jax.support.spikes import get, put
from plasticity_jax.support.surrogate import with_extra
from plasticity_jax.support.types import Array, Number, PyTree

MOST_REPEATS = 16  # Under `grad`, the spikes that one neuron may have in one step.
_OFTEN_SILENT = 256  # Under `grad`, a population up to this size skips its hook when silent.
_LEAST_DECAY = 1e-4  # In float32, a variable decays by at least this share at a time.

Seen = dict[str, Array]
"""The signals that the hooks see, by key, ready to broadcast against the weights."""


class Clock(Engine[ProjectionState]):
    """Works on the state itself."""

    def start(self, state: ProjectionState, step: Array) -> ProjectionState:
        return state

    def settled(self, work: ProjectionState, step: Array) -> ProjectionState:
        return work

    def lines(self, work: ProjectionState) -> dict[str, Array]:
        return work.lines

    def with_lines(
        self, work: ProjectionState, lines: dict[str, Array], step: Array, changed: int
    ) -> ProjectionState:
        return work._replace(lines=lines)

    def step(self, work: ProjectionState, port: Port, tick: Tick) -> tuple[ProjectionState, Shown]:
        return self.learn(*self.link.present(work, port.offer, tick), port, tick)

    def learn(
        self, state: ProjectionState, bus: Bus, port: Port | None, tick: Tick
    ) -> tuple[ProjectionState, Shown]:
        """Finish a step whose signals have reached the synapses."""
        link, filters, values, waiting = self.link, {}, {}, {}
        for key, source in link.reads.items():
            filters[key], values[key] = bus.step(source, state.filters[key], tick.child(key))
            if link.repeats and isinstance(source, SpikeFilter):
                waiting[key] = values[key].level, source.decay(state.filters[key][1], tick.dt)
        state, jumped = state._replace(filters=filters), set()
        for action in link.actions():
            seen = {key: bus.spread(x.level, visible(x, jumped)) for key, x in values.items()}
            if action == "send" and port is not None:
                state = state._replace(lines=transmit(link, state, bus, port, tick))
            elif action == "step":
                state = over_step(link, state, seen, link.synapses, tick)
                state = at_period(link, state, seen, link.synapses, tick)
            elif action.startswith("on_"):
                state = _at_spikes(link, state, action, bus, seen, waiting, tick)
            else:
                jumped.add(action)
        shown = {key: lambda x=x: x.now for key, x in values.items()}
        return state, shown | ({"out": lambda: bus.values["syn.out"].now} if link.transmits else {})


def transmit(
    link: Link,
    state: ProjectionState,
    bus: Bus,
    port: Port,
    tick: Tick,
    layout: Connectivity | None = None,
) -> dict[str, Array]:
    """Pass on the weighted output of all synapses, and return the lines."""
    out, synapses = bus.values["syn.out"], link.synapses if layout is None else layout
    w = jnp.broadcast_to(state.w, link.shape)
    if link.staggered("post"):
        ring = state.lines[DELIVERY]
        rows = link.due(ring, link.delays["post"][0], tick)
        each = w * bus.spread(out.level, out.now)
        ring = _scattered(link, ring, (rows, *link.places()), each, tick)
        return deliver(link, state.lines | {DELIVERY: ring}, None, port, tick)
    if link.placed:
        each = w * bus.spread(out.level, out.now)
        sent = _scattered(link, jnp.zeros_like(port.inbox), link.places(), each, tick)
    elif out.level == "pre":
        sent = synapses.deliver(w, out.now)
    elif out.terms and isinstance(synapses, Dense):
        each = (y * synapses.deliver(w, jnp.broadcast_to(x, w.shape[1:])) for x, y in out.terms)
        sent = jnp.asarray(sum(each))
    else:
        sent = synapses.to_post(w * bus.spread(out.level, out.now))
    return deliver(link, state.lines, sent, port, tick)


def _scattered(link: Link, sums: Array, places: tuple[Array, ...], x: Array, tick: Tick) -> Array:
    """Add one value per synapse at that synapse's place."""
    places = tuple(jnp.broadcast_to(index, link.shape) for index in places)
    x = link.per_place(x, sums.shape[-1]).astype(sums.dtype)

    def add(sums: Array) -> Array:
        return sums.at[places].add(x, mode="clip")

    return tick.unless(jnp.all(x == 0), add, sums) if link.placed and not link.soft else add(sums)


def deliver(
    link: Link, lines: dict[str, Array], sent: Array | None, port: Port, tick: Tick
) -> dict[str, Array]:
    """Hand each target its input, after the dendritic delay if there is one. Return the lines."""
    if DELIVERY in lines:
        ring = lines[DELIVERY]
        if sent is not None:
            row = link.due(ring, link.delays["post"][0], tick)
            ring = put(ring, row, get(ring, row) + sent)
        lines, sent = lines | {DELIVERY: ring}, get(ring, delay.slot(ring, 0, tick))
    port.inbox = port.inbox + jnp.asarray(sent, port.inbox.dtype)
    return lines


def visible(value: Value, jumped: set[str]) -> Array:
    """Return what a hook sees of a signal, given the sides whose filters have jumped so far."""
    waits = value.side and value.side not in jumped
    return value.before if waits and value.before is not None else value.now


def moved(rule: Rule, w: Array, remainder: PyTree, dw: Number) -> tuple[Array, PyTree]:
    """Return the bounded weight after a change between spikes, and what rounding has dropped."""
    if isinstance(remainder, tuple):
        return stages.bound(rule, w + dw), remainder
    free, remainder = add_small(w, remainder, dw)
    w = stages.bound(rule, free)
    return w, jnp.where(w == free, remainder, 0).astype(free.dtype)


def _with(link: Link, state: ProjectionState, rule: tuple, w: Array) -> ProjectionState:
    owner = f"The rule on projection {link.name!r}"
    w = like(state.w, link.synapses.only_existing(w), owner)
    return state._replace(w=w, rule=like(state.rule, rule, owner))


def _at_spikes(
    link: Link,
    state: ProjectionState,
    hook: str,
    bus: Bus,
    seen: Seen,
    waiting: dict[str, tuple[str, PyTree]],
    tick: Tick,
) -> ProjectionState:
    """Apply a hook once per spike. `waiting` holds spike filters' levels and unjumped states."""
    side = hook.removeprefix("on_")
    name = f"{side}.spike"
    spikes = bus.spread(bus.values[name].level, bus.values[name].now)

    def changed(state: ProjectionState, seen: Seen, pick: Callable) -> ProjectionState:
        rule, w = stages.at_spike(link.rule, hook, state.rule, state.w, seen, link.ties)
        rule = tuple(
            pick(new, old) if stages.having(stage, "absorb", "keeps") else old
            for stage, new, old in zip(link.rule.stages, rule, state.rule, strict=True)
        )
        return _with(link, state, rule, pick(w, state.w))

    def apply(count: Number, state: ProjectionState, seen: Seen) -> ProjectionState:
        return changed(state, seen, lambda new, old: select(spikes > count, new, old))

    def softly(new: PyTree, old: PyTree) -> PyTree:
        return with_extra(old if link.repeats else select(spikes > 0, new, old), new, spikes)

    if side in link.soft_sides:
        state = changed(state, seen, softly)
        if not link.repeats:
            return state
    elif not link.repeats:
        if link.differentiated and link.sizes[side] <= _OFTEN_SILENT:
            silent = ~jnp.any(bus.values[name].now > 0)
            return _unless(silent, lambda state: apply(0, state, seen), state, tick)
        return apply(0, state, seen)
    sources = {k: x for k, x in link.reads.items() if isinstance(x, SpikeFilter)}

    def repeat(count: Number, carry: tuple[ProjectionState, dict[str, PyTree]]) -> tuple:
        # Each spike of a neuron sees the jumps that its earlier ones in this step have caused.
        state, own = carry
        now = {k: bus.spread(waiting[k][0], sources[k].value(x)) for k, x in own.items()}
        jumped = {k: sources[k].jump(x, 1.0) for k, x in own.items()}
        return apply(count, state, seen | now), like(own, jumped, "A spike filter")

    own = {k: x for k, (_, x) in waiting.items() if is_named(sources[k].sources[0], name)}
    if link.most_spikes:
        return lax.fori_loop(0, link.most_spikes, repeat, (state, own))[0]
    most = jnp.ceil(jnp.max(spikes, initial=0)).astype(int)
    if not link.differentiated:
        return lax.fori_loop(0, most, repeat, (state, own))[0]

    def if_due(count: Number, carry: tuple) -> tuple:
        return lax.cond(count < most, lambda x: repeat(count, x), lambda x: x, carry)

    state = lax.fori_loop(0, MOST_REPEATS, if_due, (state, own))[0]
    return state._replace(w=state.w * jnp.where(most > MOST_REPEATS, jnp.nan, 1))


def _unless(
    skip: Array | bool | None,
    change: Callable[[ProjectionState], ProjectionState],
    state: ProjectionState,
    tick: Tick,
) -> ProjectionState:
    def busy(old: tuple) -> tuple:
        new = change(state._replace(w=old[0], rule=old[1], remainder=old[2]))
        return new.w, new.rule, new.remainder

    old = state.w, state.rule, state.remainder
    w, rule, remainder = busy(old) if skip is None else tick.unless(skip, busy, old)
    return state._replace(w=w, rule=rule, remainder=remainder)


def over_step(
    link: Link, state: ProjectionState, seen: Seen, synapses: Connectivity, tick: Tick
) -> ProjectionState:
    """Apply the hooks that act in every step, and let the variables decay."""
    time = fading_time(state.w.dtype, tick)

    def change(state: ProjectionState) -> ProjectionState:
        given = state.rule, state.w, seen, link.ties, synapses, tick
        rule, dw = stages.over_step(link.rule, *given, time)
        w, remainder = moved(link.rule, state.w, state.remainder, dw)
        return _with(link, state, rule, w)._replace(remainder=remainder)

    if not any(map(stages.stepwise, link.rule.stages)):
        return state._replace(rule=stages.faded(link.rule, state.rule, time))
    idle = None if link.soft else stages.idle(link.rule, state.rule, seen, link.ties)
    return _unless(idle, change, state, tick)


def fading_time(dtype: np.dtype, tick: Tick) -> stages.Elapsed:
    """Let a variable decay for one step or, if rounding would undo that, for several at once."""

    def elapsed(tau: Number) -> Number:
        if dtype != jnp.float32:
            return tick.dt
        steps = jnp.clip(lax.stop_gradient(_LEAST_DECAY * tau / tick.dt), 1, 2**30).astype(int)
        return jnp.where((tick.step + 1) % steps == 0, steps * tick.dt, 0)

    return elapsed


def periods_ending(link: Link, tick: Tick) -> dict[int, Array]:
    """Say for each stage with a period whether one ends with this step."""
    periods = {k: stages.period(stage, tick.dt) for k, stage in enumerate(link.rule.stages)}
    return {k: (tick.step + 1) % steps == 0 for k, steps in periods.items() if steps}


def at_period(
    link: Link, state: ProjectionState, seen: Seen, synapses: Connectivity, tick: Tick
) -> ProjectionState:
    """Apply the `update` of each stage whose period ends with this step."""
    for number, due in periods_ending(link, tick).items():

        def change(state: ProjectionState, number: int = number) -> ProjectionState:
            stage, rule = link.rule.stages[number], list(state.rule)
            s = stages.signals(number, stage, rule[number], seen, link.ties)
            own = tick.child(str(number))
            rule[number], dw = stage.update(rule[number], state.w, s, synapses, own)
            dw = dw * stages.over_period(link.rule, number, seen)
            return _with(link, state, tuple(rule), stages.bound(link.rule, state.w + dw))

        state = _unless(~due, change, state, tick)
    return state
