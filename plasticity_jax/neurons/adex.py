"""The adaptive exponential integrate-and-fire neuron."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import Presets, option, param
from plasticity_jax.core.neuron import NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.form.linear import mean_decay
from plasticity_jax.neurons.equations import Equations
from plasticity_jax.neurons.inputs import DISTRIBUTIONS
from plasticity_jax.neurons.membrane import Variables
from plasticity_jax.neurons.methods import System, Values
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.types import Array, Number, Truth

_MAX_EXPONENT = 30.0  # Prevents overflow. A spike is certain long before this is reached.


class AdEx(Equations):
    """An adaptive exponential integrate-and-fire neuron with conductance synapses.

        capacitance v' = g_leak (v_rest - v + slope exp((v - threshold) / slope))
                         + g_exc (e_exc - v) + g_inh (e_inh - v) + current + after - adaptation
        tau_adapt adaptation' = a (v - v_rest) - adaptation

    It spikes when v passes `v_peak`, or when any input arrives at the site `force`. v is then held
    at `v_spike` for `spike_width` ms, which is the spike that a voltage rule sees, and set to
    `v_reset`. The adaptation grows by `b`, the current `after` is set to `after_current`, and the
    threshold to `v_threshold + threshold_jump`; all three are frozen during the spike and then
    relax. Weights at `exc` and `inh` are in nS. The Euler steps of v, the site `current`, the field
    `current`, `noise`, `receptors` and `surrogate` are as in `ConductanceLIF`. The surrogate is
    centred on the threshold, where a spike is decided, and not on `v_peak`.

    The defaults are those of Brette & Gerstner (2005), J Neurophysiol 94:3637, whose spike has no
    width. The preset `clopath` follows the code of Clopath et al. (2010), ModelDB 144566, with
    the mean of its two spike values, and with b as that code applies it, in pA.

    Signals: `spike`, `v`, `adaptation`, `after`, `threshold`, `v` at each site, `exc.g`, `inh.g`,
    and `noise` if there is any.
    """

    capacitance: Number = param(281.0, "pF", above=0)
    g_leak: Number = param(30.0, "nS", above=0)
    v_rest: Number = param(-70.6, "mV")
    v_threshold: Number = param(-50.4, "mV")
    slope: Number = param(2.0, "mV", above=0)
    v_peak: Number = param(20.0, "mV")
    v_reset: Number = param(-70.6, "mV")
    a: Number = param(4.0, "nS")
    b: Number = param(80.5, "pA")
    tau_adapt: Number = param(144.0, "ms", above=0)
    v_spike: Number = param(20.0, "mV")
    spike_width: Number = param(0.0, "ms", at_least=0)
    after_current: Number = param(0.0, "pA")
    tau_after: Number = param(40.0, "ms", above=0)
    threshold_jump: Number = param(0.0, "mV")
    tau_threshold: Number = param(50.0, "ms", above=0)
    current: Varying = varying(0.0, "pA")
    tau_exc: Number = param(5.0, "ms", above=0)
    tau_inh: Number = param(10.0, "ms", above=0)
    e_exc: Number = param(0.0, "mV")
    e_inh: Number = param(-80.0, "mV")
    noise: Number | None = param(None, "pA", at_least=0)
    noise_distribution: str = option("normal", choices=DISTRIBUTIONS)

    _own_conductances: ClassVar[tuple[str, ...]] = ("exc", "inh")
    held: ClassVar[tuple[str, ...]] = ("v", "threshold", "adaptation", "after")
    signal_units: ClassVar[dict[str, str]] = dict(
        v="mV", threshold="mV", g="nS", exc="nS", inh="nS"
    ) | dict.fromkeys(("adaptation", "after", "i", "current", "noise"), "pA")
    presets: ClassVar[Presets] = {
        "clopath": dict(
            v_reset=-49.5,
            b=0.0805,
            v_spike=31.13,
            spike_width=2.0,
            after_current=400.0,
            threshold_jump=20.0,
        ),
    }

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {"AdEx.v_reset must lie below v_peak.": self.v_reset < self.v_peak}

    def start(self) -> dict[str, Number]:
        zeros = dict.fromkeys(("adaptation", "after", "exc.g", "inh.g"), 0.0)
        return dict(v=self.v_rest, threshold=self.v_threshold, **zeros)

    def synapses(self) -> dict[str, dict[str, Number]]:
        return dict(exc={"exc.g": 1}, inh={"inh.g": 1})

    def continuous(self, s: Variables) -> dict[str, Number]:
        exponent = jnp.minimum((s.v - s.threshold) * (1 / self.slope), _MAX_EXPONENT)
        own = self.g_leak * (self.v_rest - s.v + self.slope * jnp.exp(exponent))
        synaptic = s["exc.g"] * (self.e_exc - s.v) + s["inh.g"] * (self.e_inh - s.v)
        return {
            "v": (own + synaptic + (s.current + s.after - s.adaptation)) * (1 / self.capacitance),
            "adaptation": (self.a * (s.v - self.v_rest) - s.adaptation) * (1 / self.tau_adapt),
            "threshold": (self.v_threshold - s.threshold) * (1 / self.tau_threshold),
            "after": s.after * (-1 / self.tau_after),
            "exc.g": s["exc.g"] * (-1 / self.tau_exc),
            "inh.g": s["inh.g"] * (-1 / self.tau_inh),
        }

    def threshold(self, s: Variables) -> Number:
        return self.v_peak

    def reset(self, s: Variables) -> dict[str, Number]:
        return dict(
            v=self.v_reset,
            adaptation=s.adaptation + self.b,
            threshold=self.v_threshold + self.threshold_jump,
            after=self.after_current,
        )

    def _moved(self, system: System, tick: Tick) -> Values:
        """Take an Euler step of v, which only the conductances can shorten. The rest relaxes."""
        x, dt = system.start, tick.dt
        rates, g = system.rates(x), self.g_leak + x["exc.g"] + x["inh.g"] + self._conductance(x)
        changes = dict(
            v=rates["v"] * (dt / jnp.maximum(g * (dt / self.capacitance), 1)),
            adaptation=rates["adaptation"] * (dt * mean_decay(dt / self.tau_adapt)),
        )
        return system.moved(system.changes("exponential_euler", dt) | changes, tick)

    def _surrogate_centre(self, state: NeuronState, threshold: Array) -> Number:
        return state["threshold"]

    def _timer(self) -> NeuronState:
        return dict(_held=np.zeros(self.n, np.int32))  # The steps of the spike that are left.

    def _free(self, state: NeuronState, tick: Tick) -> Array:
        return state["_held"] == 0

    def _paused(
        self, old: NeuronState, new: NeuronState, crossed: Array, tick: Tick
    ) -> NeuronState:
        width = jnp.maximum(tick.steps(self.spike_width), self.spike_width > 0)
        # Only a real spike is held. The surrogate gradient treats a spike as a jump to `v_reset`.
        left = jnp.where(crossed, width, jnp.maximum(old["_held"] - 1, 0))
        v = jnp.where(self._free(old, tick), new["v"], self.v_reset)
        return dict(v=jnp.where(left > 0, self.v_spike, v), _held=left)
