"""Filters of spike trains that all three engines can run."""

import jax.numpy as jnp

from plasticity_jax.core.module import option, param
from plasticity_jax.core.signal import SpikeFilter
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.types import Array, Number, PyTree

_LONG_AGO = 1e9  # ms. Finite, so that a silent neuron does not look like a diverged run.


class Trace(SpikeFilter):
    """Jumps by 1 at each spike and decays with time constant `tau` (ms).

    With `nearest`, a spike sets the trace to 1, so that only the latest spike counts.
    """

    tau: Number = param(unit="ms", above=0)
    nearest: bool = option(False)

    def drift(self, state: Array, x: Array, tick: Tick) -> Array:
        return state * jnp.expm1(-tick.dt / self.tau) + (0 if self.nearest else x)

    def decay(self, state: Array, elapsed: Number) -> Array:
        return state * jnp.exp(elapsed * (-1 / self.tau))

    def jump(self, state: Array, x: Number) -> Array:
        return jnp.ones_like(state) if self.nearest else state + x


class TimeSince(SpikeFilter):
    """The time since the latest spike, in ms. Before the first spike it is 1e9.

    A hook sees it from before its own spike, so in `on_pre` that of the pre spikes is the last
    interval.
    """

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.full_like(x, _LONG_AGO)

    def decay(self, state: Array, elapsed: Number) -> Array:
        return state + elapsed

    def jump(self, state: Array, x: Number) -> Array:
        return jnp.zeros_like(state)
