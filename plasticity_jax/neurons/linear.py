"""The linear neurons that Hebbian rules are usually studied on."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.inputs import initial_zeros
from plasticity_jax.signals import noise
from plasticity_jax.support.types import Array, Number


class LinearRate(Neuron):
    """A neuron whose `rate` is its summed input, or `floor` if that is given and greater.

    Feed it through a projection with `synapse=pre.rate` and `instant=True`, so that a rule sees
    an input together with the output that it causes.
    """

    floor: Number | None = param(None, "Hz")

    sites: ClassVar[tuple[str, ...]] = ("soma",)
    signal_units: ClassVar[dict[str, str]] = dict(rate="Hz")

    def init(self, tick: Tick) -> NeuronState:
        return dict(rate=initial_zeros(self, tick, arrays=2))

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        total = inputs["soma"]
        return dict(rate=total if self.floor is None else jnp.maximum(total, self.floor))


class LinearPoisson(Neuron):
    """A neuron that spikes at random, at a `rate` of `baseline` plus its summed input, or at 0.

    So its rate follows any signal that a projection has as its `synapse`. With
    `Trace(pre.spike, tau)`, an input spike raises it by the weight, in Hz, for about tau. A rate
    above one spike a step ends the run with a `DivergenceError`.
    """

    baseline: Number = param(0.0, "Hz")

    sites: ClassVar[tuple[str, ...]] = ("soma",)
    signal_units: ClassVar[dict[str, str]] = dict(rate="Hz", soma="Hz")

    def init(self, tick: Tick) -> NeuronState:
        return dict(rate=initial_zeros(self, tick, arrays=3), spike=np.zeros(self.n, bool))

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        rate = jnp.maximum(self.baseline + inputs["soma"], 0)
        chance = rate * (tick.dt / 1e3)
        failed = (chance > 1) | jnp.isnan(state["rate"])  # It must last, to be noticed.
        return dict(rate=jnp.where(failed, jnp.nan, rate), spike=noise.bernoulli(tick, chance))
