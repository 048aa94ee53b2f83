"""How the event engine keeps the signals that a rule reads.

The clock steps every entry of a signal in every step. That is cheap for one value per neuron, and
too dear for one per synapse. So `plan.py` picks for each signal the first of these that fits:

    Scaled     an exponential trace: one factor decays for all entries, and a spike touches its own
    Stepped    anything with a value per neuron, as on the clock
    Timed      another filter of spikes at each synapse, which sleeps from one spike to the next
    Combined   arithmetic on any of these, done at the visit
    Pulse      what the spike itself has brought

Behind delays that differ between synapses, `lagged.py` may keep a signal for each neuron instead.
The other classes vary these for a learner that has to look back over past steps.
"""

import abc
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from plasticity_jax.core.signal import Filter, Signal, Source, SpikeFilter, is_named, side_of
from plasticity_jax.engines.bus import Value, filter_state
from plasticity_jax.engines.clock import visible
from plasticity_jax.engines.event.work import (
    Pulses,
    Scale,
    Step,
    Visit,
    Work,
    add_in_place,
    unbroadcast,
)
from plasticity_jax.engines.link import Link
from plasticity_jax.form.kinds import adds_up, decay_rate
from plasticity_jax.support.arrays import select
from plasticity_jax.support.spikes import get, put_shared, repeat
from plasticity_jax.support.types import Array, PyTree

_FOLD_BELOW = 1e-10
_FAST = 2.0**-8  # From this dt / tau on, a plain float32 sum converges to within 1e-5.


class Place(NamedTuple):
    """A signal that a rule reads, or a part of one, with the key that names its state."""

    link: Link
    key: str
    source: Source
    level: str
    dt: float

    def part(self, name: str, source: Source, level: str = "") -> "Place":
        """Return the place of something within it."""
        return self._replace(key=f"{self.key}/{name}", source=source, level=level or self.level)


class Reading(abc.ABC):
    """One signal. `side` names the spikes that make it jump, if the engine has to see to that."""

    side = ""

    def __init__(self, place: Place) -> None:
        self.link, self.key, _, self.level, self.dt = place
        self.source: Any = place.source  # The plan has checked that it is of the right kind.

    @property
    def parts(self) -> tuple["Reading", ...]:
        """The readings that the scheduler steps for this one."""
        return (self,)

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
    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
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


def pulsed(source: Source) -> bool:
    """Whether a source is 0 except at the spikes of the projection's source."""
    while isinstance(source, Filter) and source.pulsed:
        source = source.sources[0]
    return is_named(source, "pre.spike")


class Stepped(Reading):
    """Computed in every step, as on the clock. That is cheap for one value per neuron."""

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        work.plain[self.key] = state

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        return work.plain[self.key]

    def begin(self, step: Step) -> None:
        plain, tick = step.work.plain, step.tick.child(self.key)
        plain[self.key], step.values[self.key] = step.bus.step(self.source, plain[self.key], tick)

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
        return visit.group.pick(self.level, visible(step.values[self.key], jumped))

    def shown(self, step: Step) -> Array:
        return step.values[self.key].now


class Relaxing(Stepped):
    """A `LowPass` of each neuron in float32. A fast one needs no compensation for rounding."""

    def begin(self, step: Step) -> None:
        (inner,), y, rest = step.work.plain[self.key]
        tick, source = step.tick.child(self.key), self.source
        inner, x = step.bus.step(source.source, inner, tick.child("0"))

        def plainly(_: Array, y: Array) -> Array:
            return y + source.drift(y, x.now, tick)

        def compensated(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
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

    def recall(self, visit: Visit) -> Callable[[Array], Array]:
        """Return the value as a function of the step, from the last spike on."""
        latest = visit.shared[f"{self.key}/latest"]
        state, stamp = jax.tree.map(lambda x: visit.group.pick(self.level, x), latest)
        return lambda step: self.source.value(self.source.decay(state, (step - stamp) * self.dt))


class Timed(Reading):
    """A spike filter of each synapse, which is brought up to date only when a spike reaches it."""

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self.side = side_of(self.source)

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        both = state[1], step - 1
        work.synaptic[self.key] = jax.tree.map(lambda x: jnp.broadcast_to(x, self.link.shape), both)

    def _at(self, source: SpikeFilter, latest: tuple, step: Array) -> PyTree:
        state, stamp = latest
        return select(step > stamp, source.decay(state, (step - stamp) * self.dt), state)

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        state = self._at(self.source, work.synaptic[self.key], step - 1)
        return filter_state(self.source, like[0], unbroadcast(state, like[1]))

    def recall(self, visit: Visit) -> Callable[[Array], Array]:
        """Return the value as a function of the step, from the last spike on."""
        source, latest = jax.tree.map(visit.own, self.source), visit[self.key]
        return lambda step: source.value(self._at(source, latest, step))

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
        return self.recall(visit)(step.tick.step)

    def shown(self, step: Step) -> Array:
        state = self._at(self.source, step.work.synaptic[self.key], step.tick.step)
        return self.source.value(state)

    def jump(self, visit: Visit, step: Step) -> None:
        source, size = jax.tree.map(visit.own, self.source), visit.pulses[pulse_of(self.source)]
        state = self._at(source, visit[self.key], step.tick.step)
        visit[self.key] = select(size != 0, source.jump(state, size), state), step.tick.step


class Scaled(Reading):
    """An exponential trace whose entries all decay through one shared scale.

    Now and then the scale is folded into the entries: by the scheduler or, if the trace drives a
    continuous change, by the learner, which must settle the weights first.
    """

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self.side, self._scale = side_of(self.source), f"{self.key}/scale"

    def _holder(self, work: Work) -> dict[str, PyTree]:
        return work.synaptic if self.level == "synapse" else work.shared

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        own = jnp.broadcast_to(state[1], self.link.shape) if self.level == "synapse" else state[1]
        self._holder(work)[self.key], work.shared[self._scale] = own, Scale.one()

    def scale_in(self, shared: dict[str, PyTree], ahead: bool = False) -> Array:
        """Return the present scale, or that one step `ahead`."""
        return (self._decayed(shared) if ahead else shared[self._scale]).value

    def _decayed(self, shared: dict[str, PyTree]) -> Scale:
        return shared[self._scale].decayed(self.dt * decay_rate(self.source))

    def _present(self, work: Work) -> Array:
        return self._holder(work)[self.key] * self.scale_in(work.shared)

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        return filter_state(self.source, ((),), unbroadcast(self._present(work), like[1]))

    def begin(self, step: Step) -> None:
        step.work.shared[self._scale] = self._decayed(step.work.shared)

    def faint(self, work: Work) -> Array:
        """Whether the scale is so small that it must be folded into the entries."""
        return self.scale_in(work.shared) < _FOLD_BELOW

    def fold(self, work: Work, due: Array | bool = True) -> None:
        """Bring all entries up to date, if that is due."""
        holder, scale = self._holder(work), work.shared[self._scale]
        holder[self.key] = holder[self.key] * jnp.where(due, scale.value, 1)
        work.shared[self._scale] = select(due, Scale.one(), scale)

    def unscaled(self, visit: Visit, jumped: Collection[Reading] = ()) -> Array:
        """Return the value at some synapses before the scale, once some readings have jumped."""
        if self.level == "synapse":
            return self.source.value(visit[self.key])
        stored = visit.group.pick(self.level, visit.shared[self.key])
        if self in jumped:  # A neuron's entry changes only after all its synapses are visited.
            stored = self._jumped(stored, visit.pulses, visit.shared)
        return self.source.value(stored)

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
        return self.unscaled(visit) * self.scale_in(visit.shared)

    def shown(self, step: Step) -> Array:
        return self.source.value(self._present(step.work))

    def _jumped(self, stored: Array, pulses: Pulses, shared: dict[str, PyTree]) -> Array:
        scale, size = self.scale_in(shared), pulses[pulse_of(self.source)]
        if adds_up(self.source):
            return stored + self.source.jump(jnp.zeros(()), size) / scale
        return jnp.where(size != 0, self.source.jump(stored * scale, size) / scale, stored)

    def jump(self, visit: Visit, step: Step) -> None:
        if self.level == "synapse":
            visit[self.key] = self._jumped(visit[self.key], visit.pulses, visit.shared)

    def jump_neuron(self, shared: dict[str, PyTree], neuron: Array, pulses: Pulses) -> Array:
        """Return the entries of all neurons after the spike of one."""
        stored = shared[self.key]
        return put_shared(stored, neuron, self._jumped(get(stored, neuron), pulses, shared))


class Late(Scaled):
    """A trace as it was one step ago: it decays and jumps at the end of each step."""

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self.side = "late"

    def begin(self, step: Step) -> None:
        step.values[self.key] = Value(self.level, self.shown(step))

    def end(self, step: Step) -> None:
        super().begin(step)


class Halfway(Reading):
    """The `MidStep` of a trace, for a continuous change: the mean of two `parts`, one `Late`."""

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        trace = self.source.source
        self._parts = Scaled(place.part("now", trace)), Late(place.part("late", trace))

    @property
    def parts(self) -> tuple[Scaled, Late]:
        return self._parts

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        for part in self.parts:
            part.start(work, state[0][0], step)

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        trace = self.parts[0].settled(work, like[0][0], step)
        return filter_state(self.source, (trace,), self.source.source.value(trace[1]))

    def scale_in(self, shared: dict[str, PyTree], ahead: bool = False) -> Array:
        """Return the mean of the two scales."""
        now, late = self.parts
        return (now.scale_in(shared, ahead) + late.scale_in(shared)) / 2

    def unscaled(self, visit: Visit, jumped: Collection[Reading] = ()) -> Array:
        """Return the value before that scale. The two parts differ only in a step with a spike."""
        now, late = (x.unscaled(visit, jumped) for x in self.parts)
        return late + (now - late) * jax.nn.sigmoid(-self.dt * decay_rate(self.source.source))

    def fold(self, work: Work) -> None:
        """Bring all entries up to date."""
        for part in self.parts:
            part.fold(work)

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
        return self.unscaled(visit) * self.scale_in(visit.shared)

    def shown(self, step: Step) -> Array:
        return (self.parts[0].shown(step) + step.values[self.parts[1].key].now) / 2


class Combined(Reading):
    """Arithmetic on signals, such as a difference of two traces. Each is kept in its own way."""

    def __init__(self, place: Place, operands: tuple[Reading, ...]) -> None:
        super().__init__(place)
        self.operands = operands

    @property
    def parts(self) -> tuple[Reading, ...]:
        return tuple(part for x in self.operands for part in x.parts)

    def _result(self, operands: Iterable[Array]) -> Array:
        return self.source.step((), tuple(operands), None)[1]

    def value(self, named: Mapping[str, Array]) -> Array:
        """Return the result, given those of its innermost operands by key."""
        own = (x.value(named) if isinstance(x, Combined) else named[x.key] for x in self.operands)
        return self._result(own)

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        for x, own in zip(self.operands, state[0], strict=True):
            x.start(work, own, step)

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        pairs = zip(self.operands, like[0], strict=True)
        return tuple(x.settled(work, own, step) for x, own in pairs), ()

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
        return self._result(x.seen(visit, step, jumped) for x in self.operands)

    def shown(self, step: Step) -> Array:
        spread = step.bus.spread if self.level == "synapse" else lambda _, x: x
        return self._result(spread(x.level, x.shown(step)) for x in self.operands)


class Pulse(Reading):
    """What a spike has just brought to a synapse, such as `syn.out`. Only `on_pre` reads it."""

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        pass

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        return ()

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
        return jnp.asarray(visit.pulses[self.source.name], float)

    def shown(self, step: Step) -> Array:
        return jnp.asarray(step.everywhere()[self.source.name].now, float)
