"""A passive patch of membrane."""

from typing import ClassVar

from plasticity_jax.core.module import param
from plasticity_jax.core.neuron import NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.membrane import Membrane, Variables
from plasticity_jax.neurons.methods import System, Values
from plasticity_jax.neurons.waveforms import Varying, check_waveform, varying
from plasticity_jax.support.types import Array, Number


class Compartment(Membrane):
    """A passive compartment with one synaptic conductance g (nS), its input at the site `soma`.

        capacitance v' = g (e_syn - v) + current + (v_rest - v) / resistance

    `current` is a number or a function of time, in pA. Each step is exact for the conductance and
    the mid-step current. It takes `receptors` too. Signals: `v`, and `v` at each site.
    """

    capacitance: Number = param(50.0, "pF", above=0)
    resistance: Number = param(100.0, "MΩ", above=0)
    v_rest: Number = param(-70.0, "mV")
    e_syn: Number = param(0.0, "mV")
    current: Varying = varying(0.0, "pA")

    _own_conductances: ClassVar[tuple[str, ...]] = ("soma",)
    signal_units: ClassVar[dict[str, str]] = dict(v="mV", soma="nS", g="nS", i="pA")

    def start(self) -> dict[str, Number]:
        return dict(v=self.v_rest)

    def synapses(self) -> dict[str, dict[str, Number]]:
        return dict(soma={})

    def continuous(self, s: Variables) -> dict[str, Number]:
        leak = (self.v_rest - s.v) * (1e3 / self.resistance)
        synaptic = s["soma.input"] * (self.e_syn - s.v)
        return dict(v=(synaptic + s.current + leak) * (1 / self.capacitance))

    def _moved(self, system: System, tick: Tick) -> Values:
        # Without receptors no factor changes within a step, and the simpler method is exact too.
        method = "exponential_midpoint" if self.receptors else "exponential_euler"
        return system.moved(system.changes(method, tick.dt), tick)

    def init(self, tick: Tick) -> NeuronState:
        check_waveform(self.current, self.n, tick.dt, "Compartment.current")
        return super().init(tick)

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        current = self.current(tick.time - tick.dt / 2) if callable(self.current) else self.current
        x = self._moved(self._system(state, inputs, self._given(current, inputs, tick), tick), tick)
        return {name: x[name] for name in state}
