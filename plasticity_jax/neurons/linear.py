"""The linear rate neuron that Hebbian rules are usually studied on."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.inputs import initial_zeros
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
