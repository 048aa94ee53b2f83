"""How the event engine keeps the signals that a rule reads."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from plasticity_jax.core.signal import Signal, Source, SpikeFilter
from plasticity_jax.engines.bus import Value, filter_state, side_of
from plasticity_jax.engines.clock import visible
from plasticity_jax.engines.event.work import Scale, Step, Visit, Work, add_in_place, unbroadcast
from plasticity_jax.engines.link import Link
from plasticity_jax.signals.linear import MidStep
from plasticity_jax.support.arrays import select
from plasticity_jax.support.spikes import get, put_shared, repeat
from plasticity_jax.support.types import Array, PyTree

_FOLD_BELOW = 1e-10
_FAST = 2.0**-8  # From this dt / tau on, a plain float32 sum converges to within 1e-5.


class Reading(abc.ABC):
    """One signal. `side` names the spikes that make it jump, if the engine has to see to that."""

    side = ""

    def __init__(self, link: Link, key: str, level: str, dt: float) -> None:
        self.link, self.key, self.level, self.dt = link, key, level, dt
        self.source: Any = link.reads[key]

    @abc.abstractmethod
    def start(self, work: Work, state: PyTree, step: Array) -> None:
        """Enter the signal's state."""

    @abc.abstractmethod
    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        """Return its state as the clock keeps it, in the shapes of `like`."""

    def begin(self, step: Step) -> None:  # noqa: B027
        """Act at the start of a step."""

    def end(self, step: Step) -> None:  # noqa: B027
        """Act at the end of a step."""

    @abc.abstractmethod
    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Any:
        """Return what a hook sees, given the sides that have jumped so far."""

    @abc.abstractmethod
    def shown(self, step: Step) -> Array:
        """Return the value at the end of the step, at its own level."""

    def jump(self, visit: Visit, step: Step) -> None:  # noqa: B027
        """Apply a spike to the entries of some synapses."""


def pulse_of(source: Source) -> str:
    """Name the signal that a spike filter takes in directly, if it is a spike or made of one."""
    inner = source.source if isinstance(source, SpikeFilter) else None
    name = inner.name if isinstance(inner, Signal) else ""
    return name if name in ("pre.spike", "post.spike") or name.startswith("syn.") else ""


class Stepped(Reading):
    """Computed in every step, as on the clock. That is cheap for one value per neuron."""

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        work.plain[self.key] = state

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        return work.plain[self.key]

    def begin(self, step: Step) -> None:
        plain, tick = step.work.plain, step.tick.child(self.key)
        plain[self.key], step.values[self.key] = step.bus.step(self.source, plain[self.key], tick)

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Any:
        return visit.group.pick(self.level, visible(step.values[self.key], jumped))

    def shown(self, step: Step) -> Array:
        return step.values[self.key].now


class Relaxing(Stepped):
    """A `LowPass` of each neuron in float32. A fast one needs no compensation for rounding."""

    def begin(self, step: Step) -> None:
        (inner,), y, rest = step.work.plain[self.key]
        tick, source = step.tick.child(self.key), self.source
        inner, x = step.bus.step(source.source, inner, tick.child("0"))

        def plainly(_: Any, y: Array) -> Array:
            return y + source.drift(y, x.now, tick)

        def compensated(_: Any, old: tuple[Array, Array]) -> tuple[Array, Array]:
            return add_in_place(*old, source.drift(old[0], x.now, tick))

        slow = jnp.asarray(self.dt / source.tau < _FAST)
        y = repeat(~slow, plainly, y)[0]
        y, rest = repeat(slow, compensated, (y, rest))[0]
        step.work.plain[self.key], step.values[self.key] = ((inner,), y, rest), Value(self.level, y)


class Remembered(Stepped):
    """A spike filter of each neuron that also stores its state at the last spike, for `recall`."""

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        super().start(work, state, step)
        stamps = jnp.full(self.link.sizes[self.level], step - 1)
        work.shared[f"{self.key}/latest"] = state[1], stamps

    def end(self, step: Step) -> None:
        shared, name = step.work.shared, f"{self.key}/latest"
        present = step.work.plain[self.key][1], step.tick.step
        shared[name] = select(step.values[self.key].input != 0, present, shared[name])

    def recall(self, visit: Visit) -> Callable[[Any], Any]:
        """Return the value as a function of the step, from the last spike on."""
        latest = visit.shared[f"{self.key}/latest"]
        state, stamp = jax.tree.map(lambda x: visit.group.pick(self.level, x), latest)
        return lambda step: self.source.value(self.source.decay(state, (step - stamp) * self.dt))


class Timed(Reading):
    """A spike filter of each synapse, which is brought up to date only when a spike reaches it."""

    def __init__(self, link: Link, key: str, level: str, dt: float) -> None:
        super().__init__(link, key, level, dt)
        self.side = side_of(self.source)

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        both = state[1], step - 1
        work.synaptic[self.key] = jax.tree.map(lambda x: jnp.broadcast_to(x, self.link.shape), both)

    def _at(self, source: Any, latest: tuple, step: Any) -> PyTree:
        state, stamp = latest
        return select(step > stamp, source.decay(state, (step - stamp) * self.dt), state)

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        state = self._at(self.source, work.synaptic[self.key], step - 1)
        return filter_state(self.source, like[0], unbroadcast(state, like[1]))

    def recall(self, visit: Visit) -> Callable[[Any], Any]:
        """Return the value as a function of the step, from the last spike on."""
        source, latest = jax.tree.map(visit.own, self.source), visit[self.key]
        return lambda step: source.value(self._at(source, latest, step))

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Any:
        return self.recall(visit)(step.tick.step)

    def shown(self, step: Step) -> Array:
        state = self._at(self.source, step.work.synaptic[self.key], step.tick.step)
        return self.source.value(state)

    def jump(self, visit: Visit, step: Step) -> None:
        source, size = jax.tree.map(visit.own, self.source), visit.pulses[pulse_of(self.source)]
        state = self._at(source, visit[self.key], step.tick.step)
        visit[self.key] = select(size != 0, source.jump(state, size), state), step.tick.step


class Scaled(Reading):
    """A trace whose entries all decay through one shared scale.

    Now and then the scale is folded into the entries. If the trace is a `factor` of a product,
    that is left to the engine, which must settle the weights first.
    """

    factor = False

    def __init__(self, link: Link, key: str, level: str, dt: float) -> None:
        super().__init__(link, key, level, dt)
        self.midstep = type(self.source) is MidStep
        self.trace: Any = self.source.source if self.midstep else self.source
        self.side, self.scale = side_of(self.trace), f"{key}/scale"

    def _holder(self, work: Work) -> dict[str, PyTree]:
        return work.synaptic if self.level == "synapse" else work.shared

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        values = (state[0][0] if self.midstep else state)[1]
        if self.level == "synapse":
            values = jnp.broadcast_to(values, self.link.shape)
        self._holder(work)[self.key], work.shared[self.scale] = values, Scale.one()

    def _present(self, work: Work) -> Array:
        return self._holder(work)[self.key] * work.shared[self.scale].value

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        values = unbroadcast(self._present(work), like[1])
        state = filter_state(self.trace, ((),), values)
        return filter_state(self.source, (state,), values) if self.midstep else state

    def begin(self, step: Step) -> None:
        work = step.work
        self.before = self._present(work) if self.midstep else None
        self.earlier_scale = work.shared[self.scale].value
        work.shared[self.scale] = work.shared[self.scale].decayed(self.trace.tau, self.dt)

    def faint(self, work: Work) -> Array:
        """Whether the scale is so small that it must be folded into the entries."""
        return work.shared[self.scale].value < _FOLD_BELOW

    def fold(self, work: Work, due: Any = True) -> None:
        """Bring all entries up to date, if that is due."""
        holder, scale = self._holder(work), work.shared[self.scale]
        holder[self.key] = holder[self.key] * jnp.where(due, scale.value, 1)
        work.shared[self.scale] = select(due, Scale.one(), scale)

    def stored(self, visit: Visit) -> Any:
        """Return the entries of some synapses, before the scale."""
        if self.level == "synapse":
            return visit[self.key]
        return visit.group.pick(self.level, visit.shared[self.key])

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Any:
        return self.stored(visit) * visit.shared[self.scale].value

    def shown(self, step: Step) -> Array:
        now = self._present(step.work)
        return now if self.before is None else (now + self.before) / 2

    def jumped(self, stored: Any, size: Any, shared: dict[str, PyTree]) -> Any:
        """Return stored entries after a spike of some size."""
        scale = shared[self.scale].value
        if not self.trace.nearest:
            return stored + size / scale
        return jnp.where(size != 0, 1 / scale, stored)

    def jump(self, visit: Visit, step: Step) -> None:
        if self.level == "synapse":
            size = visit.pulses[pulse_of(self.trace)]
            visit[self.key] = self.jumped(visit[self.key], size, visit.shared)

    def jump_neuron(self, shared: dict[str, PyTree], neuron: Any, pulses: dict[str, Any]) -> Array:
        """Return the entries of all neurons after the spike of one."""
        stored, size = shared[self.key], pulses[pulse_of(self.trace)]
        return put_shared(stored, neuron, self.jumped(get(stored, neuron), size, shared))


class Pulse(Reading):
    """What a spike has just brought to a synapse, such as `syn.out`. Only `on_pre` reads it."""

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        pass

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        return ()

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Any:
        return jnp.asarray(visit.pulses[self.source.name], float)

    def shown(self, step: Step) -> Array:
        return jnp.asarray(step.everywhere()[self.source.name].now, float)
