"""What the synapses pass on: the projection's `synapse` signal, on the event engine."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from plasticity_jax.core.signal import Filter, Source, is_named, stepped
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import Value, filter_state
from plasticity_jax.engines.event.work import Step, Visit, Work, unbroadcast
from plasticity_jax.engines.link import Link
from plasticity_jax.support.arrays import select
from plasticity_jax.support.types import Array, PyTree


class Output:
    """The signal is computed in every step, as on the clock, and read where a spike arrives."""

    private_lines: tuple[str, ...] = ()  # The delay lines that differ from the clock's in a run.

    def __init__(self, link: Link, dt: float) -> None:
        self.link, self.dt = link, dt
        self.source: Any = link.projection.synapse

    def start(self, work: Work, state: PyTree, w: Array, step: Array) -> None:
        """Enter the state of the short-term dynamics."""
        work.plain["synapse"] = state

    def settled(self, work: Work, layout: PyTree, step: Array) -> PyTree:
        """Return that state as the clock keeps it."""
        return work.plain["synapse"]

    def lines(self, work: Work, step: Array) -> dict[str, Array]:
        """Return the delay lines as the clock keeps them."""
        return work.plain["lines"]

    def begin(self, step: Step) -> None:
        """Act at the start of a step."""
        if self.link.transmits:
            self._step(step, self.source, step.tick.child("syn"))

    def _step(self, step: Step, source: Source, tick: Tick) -> None:
        plain, bus = step.work.plain, step.bus
        plain["synapse"], out = bus.step(source, plain["synapse"], tick)
        bus.values |= bus.labelled | {"syn.out": Value(out.level, out.now, terms=out.terms)}

    def pulse(self, visit: Visit, step: Step, last: bool) -> None:
        """Enter in `visit.pulses` what some synapses pass on. `last` is the step's last visit."""
        for name, value in step.bus.values.items():
            if name.startswith("syn."):
                plain = name == "syn.out" and is_named(self.source, "pre.spike")
                spike = visit.pulses["pre.spike"]
                visit.pulses[name] = spike if plain else visit.group.pick(value.level, value.now)


def _inside(tick: Tick, depth: int) -> Tick:
    """Return the tick that the clock gives to the filter that lies `depth` inside the outermost."""
    for name in ("syn", *["0"] * depth):
        tick = tick.child(name)
    return tick


class Sleeping(Output):
    """The outer `filters` have a state per synapse, which is updated only when a spike arrives."""

    def __init__(self, link: Link, dt: float, filters: list[Filter]) -> None:
        super().__init__(link, dt)
        self.filters = filters  # From the outermost inwards.

    def start(self, work: Work, state: PyTree, w: Array, step: Array) -> None:
        own = []
        for _ in self.filters:
            own.append(state[1])
            state = state[0][0]
        both = own, step - 1 if jax.tree.leaves(own) else ()
        work.synaptic["synapse"] = jax.tree.map(
            lambda x: jnp.broadcast_to(x, self.link.shape), both
        )
        work.plain["synapse"] = state

    def _slept(self, node: Filter, state: PyTree, stamp: Array, step: Array) -> PyTree:
        if not jax.tree.leaves(state):
            return state
        return select(step > stamp, node.decay(state, (step - stamp) * self.dt), state)

    def settled(self, work: Work, layout: PyTree, step: Array) -> PyTree:
        layouts, (own, stamp), state = [], work.synaptic["synapse"], work.plain["synapse"]
        for _ in self.filters:
            layouts.append(layout[1])
            layout = layout[0][0]
        for node, x, shapes in reversed(list(zip(self.filters, own, layouts, strict=True))):
            x = unbroadcast(self._slept(node, x, stamp, step - 1), shapes)
            state = filter_state(node, (state,), x)
        return state

    def begin(self, step: Step) -> None:
        self._step(step, self.filters[-1].sources[0], _inside(step.tick, len(self.filters)))

    def pulse(self, visit: Visit, step: Step, last: bool) -> None:
        spike = visit.pulses["pre.spike"]
        for name, value in step.bus.values.items():
            if name.startswith("syn."):
                own = value.level != "synapse"
                visit.pulses[name] = visit.group.pick(value.level, value.now) if own else spike
        (states, stamp), numbers, new = visit["synapse"], visit.group.numbers(), []
        x = jnp.broadcast_to(jnp.asarray(visit.pulses["syn.out"], float), numbers.shape)
        for depth, node in reversed(list(enumerate(self.filters))):
            node = jax.tree.map(visit.own, node)
            tick = dataclasses.replace(_inside(step.tick, depth), _synapses=numbers)
            state = self._slept(node, states[depth], stamp, tick.step - 1)
            state, x = stepped(node, state, x, tick)
            new.insert(0, state)
            visit.pulses |= {f"syn.{name}": x for name in ("out", node.label) if name}
        if last and jax.tree.leaves(new):
            visit["synapse"] = new, step.tick.step
