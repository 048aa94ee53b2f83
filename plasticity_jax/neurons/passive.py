"""A passive patch of membrane."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.inputs import initial_zeros
from plasticity_jax.neurons.integration import relax
from plasticity_jax.neurons.waveforms import Varying, check_waveform, varying
from plasticity_jax.support.types import Array, Number


class Compartment(Neuron):
    """A passive compartment with one synaptic conductance g (nS), its input at the site `soma`.

        capacitance v' = g (e_syn - v) + current + (v_rest - v) / resistance

    `current` is a number or a function of time, in pA. Each step is exact for the conductance and
    the mid-step current. Signals: `v` and `soma.v`.
    """

    capacitance: Number = param(50.0, "pF", above=0)
    resistance: Number = param(100.0, "MΩ", above=0)
    v_rest: Number = param(-70.0, "mV")
    e_syn: Number = param(0.0, "mV")
    current: Varying = varying(0.0, "pA")

    sites: ClassVar[tuple[str, ...]] = ("soma",)
    conductances: ClassVar[tuple[str, ...]] = ("soma",)
    signal_units: ClassVar[dict[str, str]] = dict(v="mV", soma="nS")

    def init(self, tick: Tick) -> NeuronState:
        check_waveform(self.current, self.n, tick.dt, "Compartment.current")
        return dict(v=initial_zeros(self, tick, arrays=2) + self.v_rest)

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        current = self.current(tick.time - tick.dt / 2) if callable(self.current) else self.current
        leak, g = 1e3 / self.resistance, inputs["soma"]
        goal = (leak * self.v_rest + g * self.e_syn + current) / (leak + g)
        v, exponent = state["v"], -tick.dt * (leak + g) / self.capacitance
        plain = goal + (v - goal) * jnp.exp(exponent)
        return dict(v=relax(v, goal, -jnp.expm1(exponent), tick, plain))

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return state | {"soma.v": state["v"]}
