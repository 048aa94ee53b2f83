"""The NMDA conductance."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import param
from plasticity_jax.core.signal import Filter, Source, pre, site
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.types import Array, Number, PyTree


class NMDA(Filter):
    """The normalised NMDA conductance, from the sources (spikes, voltage in mV).

        g(t) = (exp(-t / tau_decay) - exp(-t / tau_rise)) / (1 + kappa exp(-gamma v))

    t is the time since a spike, and spikes add up. The denominator is the magnesium block. The
    defaults are those of Saudargiene, Porr & Wörgötter, for 1 mM magnesium.
    """

    source: Source | tuple[Source, ...] = (pre.spike, site.v)
    tau_decay: Number = param(40.0, "ms", above=0)
    tau_rise: Number = param(0.33, "ms", above=0)
    kappa: Number = param(0.33, at_least=0)
    gamma: Number = param(0.06, "1/mV")

    linear: ClassVar[bool] = True

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x[0]), jnp.zeros_like(x[0])

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        spike, v = x
        slow, fast = (part + spike for part in self.decay(state, tick.dt))
        return (slow, fast), (slow - fast) / (1 + self.kappa * jnp.exp(-self.gamma * v))

    def decay(self, state: PyTree, elapsed: Number) -> PyTree:
        slow, fast = state
        return slow * jnp.exp(-elapsed / self.tau_decay), fast * jnp.exp(-elapsed / self.tau_rise)
