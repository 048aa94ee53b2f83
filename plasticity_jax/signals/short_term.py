"""Short-term facilitation and depression."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import Ranges, param
from plasticity_jax.core.signal import Filter, Source, pre
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.types import Array, Number, PyTree


class TsodyksMarkram(Filter):
    """The share of a synapse's resources that each spike releases. Use it as a `synapse`.

        at a spike:      u += use (1 - u), then u x is released and taken from x
        between spikes:  u' = -u / tau_fac and x' = (1 - x) / tau_rec

    u starts at 0 and x at 1, so the first spike releases `use` (the paper's U) whenever it comes.
    `tau_fac=0` gives pure depression. Several spikes in one step release once, times their number.

    With an `increment`, facilitation no longer depends on the resting release: a spike releases
    p x, with p = use + (1 - use) u, and then u += increment (1 - u). That is the same as above
    when `increment` equals `use`. `fit` takes this filter, with trains of responses.

    Reference: Tsodyks, Pawelzik & Markram (1998), Neural Comput 10:821.

    >>> import plasticity_jax as pj
    >>> depressing = pj.Projection("inputs", "cells", synapse=TsodyksMarkram(use=0.5))
    >>> round(float(depressing.synapse.steady_state(20.0)), 4)
    0.1811
    """

    source: Source | tuple[Source, ...] = pre.spike
    use: Number = param(0.2, at_least=0, at_most=1)
    tau_rec: Number = param(200.0, "ms", at_least=0)
    tau_fac: Number = param(0.0, "ms", at_least=0)
    increment: Number | None = param(None, at_least=0, at_most=1)

    pulsed: ClassVar[bool] = True
    reference: ClassVar[str] = "Tsodyks, Pawelzik & Markram (1998), Neural Comput 10:821"
    fit_ranges: ClassVar[Ranges] = dict(
        use=(1e-3, 1.0), tau_rec=(1.0, 5000.0), tau_fac=(0.0, 5000.0), increment=(1e-3, 1.0)
    )

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x), jnp.zeros_like(x)  # u, and 1 - x, which decays more accurately.

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        u, spent = self.decay(state, tick.dt)
        share = u + self.use * (1 - u)
        raised = share if self.increment is None else u + self.increment * (1 - u)
        released = jnp.where(x != 0, share * (1 - spent), 0)
        return (jnp.where(x != 0, raised, u), spent + released), released * x

    def decay(self, state: PyTree, elapsed: Number) -> PyTree:
        u = state[0] * _decay_factor(elapsed, self.tau_fac)
        return u, state[1] * _decay_factor(elapsed, self.tau_rec)

    def steady_state(self, frequency: Number) -> Number:
        """Return what each spike releases late in a regular train at `frequency` Hz."""
        facilitation, depletion = (
            _decay_factor(1e3 / frequency, t) for t in (self.tau_fac, self.tau_rec)
        )
        increment = self.use if self.increment is None else self.increment
        denominator = 1 - (1 - increment) * facilitation
        u = self.use + (1 - self.use) * increment * facilitation / denominator
        return u * (1 - depletion) / (1 - (1 - u) * depletion)


def _decay_factor(elapsed: Number, tau: Number) -> Array:
    return jnp.where(tau > 0, jnp.exp(-elapsed / jnp.where(tau > 0, tau, 1)), 0)
