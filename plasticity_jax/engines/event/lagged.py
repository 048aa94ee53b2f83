"""Signals behind delays that differ between synapses, kept once for each neuron.

A synapse with a delay of L steps sees what its neuron offered L steps ago. The delay line has that,
so `Delayed` looks it up at the visit. A linear filter of such a signal is the neuron's own filter,
L steps ago. So `Lagged` runs one for each neuron, and keeps its past in a ring. No synapse is
then touched to keep the filter up to date.

The clock keeps the filter at each synapse, where it may hold anything when a run begins: the user
may have edited it, or changed its time constant. What it holds beyond the ring's entry is its
*residue*. That only decays, by a factor that all synapses share:

    the filter at a synapse = the ring's entry for its neuron and delay + its residue * the factor
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.signal import SpikeFilter, names_in, side_of, stepped
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import advanced, filter_state
from plasticity_jax.engines.event.groups import Whole
from plasticity_jax.engines.event.readings import Place, Reading
from plasticity_jax.engines.event.work import Step, Visit, Work, for_visits
from plasticity_jax.support.spikes import ZERO, get, put_shared
from plasticity_jax.support.types import Array, PyTree


class Delayed(Reading):
    """A signal of the neurons `behind` the delay, read from the delay line with that `name`."""

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self.behind, (self.name,) = side_of(self.source), names_in(self.source)

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        pass

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        return ()

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
        line = visit.plain["lines"][self.name]
        return visit.lagging(self.behind, line, step.tick.step).astype(float)

    def shown(self, step: Step) -> Array:
        return self.seen(Visit(Whole(self.link), step.work, step.tick.step), step, {self.behind})


class Lagged(Delayed):
    """A linear filter of that signal. The factor is one more copy of it: from 1, with no input."""

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self._factor, self._residue = f"{self.key}/factor", f"{self.key}/residue"
        self._tick = Tick(0, self.dt, np.zeros(2, np.uint32))  # The filter uses only its step.

    def start(self, work: Work, state: PyTree, step: Array) -> None:
        depth, n = work.plain["lines"][self.name].shape
        work.shared[self.key] = filter_state(self.source, (), jnp.zeros((depth + 1, n)))[1:]
        self.replay(work, step, depth)
        residue = state[1] - self._entry(Visit(Whole(self.link), work, step), step - 1)
        work.shared[self._residue] = for_visits(self.link, self.behind, residue)
        factor = filter_state(self.source, (), jnp.ones(()))[1:]
        work.shared[self._factor] = factor, factor[0]  # The present one, and that before this step.

    def _advanced(self, state: tuple, x: Array) -> tuple:
        """Step some copies of the filter, with what rounding has dropped from them."""
        new, _, *rest = advanced(self.source, state[0], list(state[1:]), x, self._tick)
        return new, *rest

    def _written(self, rings: PyTree, line: Array, step: Array) -> PyTree:
        """Return the rings with the row of one step."""
        row = jax.tree.map(lambda x: get(x, (step - 1) % len(x)), rings)
        row = self._advanced(row, get(line, step % len(line)).astype(float))
        row, rings = lax.optimization_barrier((row, rings))  # That keeps the rings in place.
        return jax.tree.map(lambda x, new: put_shared(x, step % len(x), new), rings, row)

    def replay(self, work: Work, step: Array, steps: int) -> None:
        """Compute the rows of some steps before this one from what the delay line holds."""
        line = work.plain["lines"][self.name]

        def turn(k: Array, rings: PyTree) -> PyTree:
            return self._written(rings, line, step - steps + k)

        work.shared[self.key] = lax.fori_loop(ZERO, np.int32(steps), turn, work.shared[self.key])

    def begin(self, step: Step) -> None:
        shared, line = step.work.shared, step.work.plain["lines"][self.name]
        shared[self.key] = self._written(shared[self.key], line, step.tick.step)
        factor = shared[self._factor][0]
        shared[self._factor] = self._advanced(factor, jnp.zeros(())), factor[0]

    def _entry(self, visit: Visit, step: Array) -> Array:
        return visit.lagging(self.behind, visit.shared[self.key][0], step)

    def _state(self, visit: Visit, step: Array, factor: Array) -> Array:
        """Return the filter at some synapses as it was after a step."""
        residue = visit.fixed(self.behind, visit.shared[self._residue])
        return self._entry(visit, step) + residue * factor

    def settled(self, work: Work, like: PyTree, step: Array) -> PyTree:
        visit = Visit(Whole(self.link), work, step)
        state = self._state(visit, step - 1, work.shared[self._factor][0][0])
        return filter_state(self.source, ((),), state)

    def seen(self, visit: Visit, step: Step, jumped: set[str]) -> Array:
        source, ((present, *_), earlier) = self.source, visit.shared[self._factor]
        if isinstance(source, SpikeFilter) and self.behind in jumped:
            return source.value(self._state(visit, step.tick.step, present))
        state = self._state(visit, step.tick.step - 1, earlier)
        if isinstance(source, SpikeFilter):
            return source.value(source.decay(state, self.dt))
        return stepped(source, state, super().seen(visit, step, jumped), self._tick)[1]
