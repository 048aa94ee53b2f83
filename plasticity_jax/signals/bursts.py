"""Filters that tell the first spike of a burst from those that follow it."""

import jax.numpy as jnp

from plasticity_jax.core.module import option, param
from plasticity_jax.core.signal import SpikeFilter
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.types import Array, Number, PyTree

_TIE = 1e-4  # ms; the tolerance for rounding when a gap is compared with the interval.


class PlaceInBurst(SpikeFilter):
    """The place that a spike would now take in its burst: 1 if it is the first, or is alone.

    A spike continues a burst if it comes at most `interval` ms after the one before.
    """

    interval: Number = param(unit="ms", at_least=0)

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x), jnp.zeros_like(x)  # The latest spike's age, and its place.

    def decay(self, state: PyTree, elapsed: Number) -> PyTree:
        age, place = state
        return age + elapsed, place

    def jump(self, state: PyTree, x: Number) -> PyTree:
        return jnp.zeros_like(state[0]), self.value(state)

    def value(self, state: PyTree) -> Array:
        age, place = state
        return _next_place(age, place, self.interval)


class BurstTrace(SpikeFilter):
    """A trace, with time constant `tau`, of the spikes that take this `place` in their burst.

    Place 1 counts events, which are bursts and single spikes alike, and place 2 counts bursts.
    The trace stays at `start` until the first spike.
    """

    interval: Number = param(unit="ms", at_least=0)
    tau: Number = param(unit="ms", above=0)
    place: int = option(1, at_least=1)
    start: Number = param(0.0)

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros_like(x) + self.start

    def decay(self, state: PyTree, elapsed: Number) -> PyTree:
        age, place, trace = state
        return (
            age + elapsed,
            place,
            jnp.where(place > 0, trace * jnp.exp(-elapsed / self.tau), trace),
        )

    def jump(self, state: PyTree, x: Number) -> PyTree:
        age, place, trace = state
        place = _next_place(age, place, self.interval)
        return jnp.zeros_like(age), place, trace + (place == self.place)

    def value(self, state: PyTree) -> Array:
        return state[2]


def _next_place(age: Array, place: Array, interval: Number) -> Array:
    return jnp.where(age > interval + _TIE, 1, place + 1)
