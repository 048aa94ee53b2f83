"""The adaptive exponential integrate-and-fire neuron."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import option, param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.inputs import (
    DISTRIBUTIONS,
    init_current,
    initial_zeros,
    injected_current,
)
from plasticity_jax.neurons.integration import decay_factor, dither_current, euler_step, relax
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.errors import unknown
from plasticity_jax.support.types import Array, Number, Truth

_MAX_EXPONENT = 30.0  # Prevents overflow. A spike is certain long before this is reached.


class AdEx(Neuron):
    """An adaptive exponential integrate-and-fire neuron with conductance synapses.

        capacitance v' = g_leak (v_rest - v + slope exp((v - threshold) / slope))
                         + g_exc (e_exc - v) + g_inh (e_inh - v) + current + after - adaptation
        tau_adapt adaptation' = a (v - v_rest) - adaptation

    It spikes when v passes `v_peak`, or when any input arrives at the site `force`. v is then held
    at `v_spike` for `spike_width` ms, which is the spike that a voltage rule sees, and set to
    `v_reset`. The adaptation grows by `b`, the current `after` is set to `after_current`, and the
    threshold to `v_threshold + threshold_jump`; all three are frozen during the spike and then
    relax. Weights at `exc` and `inh` are in nS. The Euler steps of v, the site `current`, the field
    `current`, `noise` and `surrogate` are as in `ConductanceLIF`. The surrogate is centred on the
    threshold, where a spike is decided, and not on `v_peak`.

    The defaults are those of Brette & Gerstner (2005), J Neurophysiol 94:3637, whose spike has no
    width. The preset `clopath` follows the code of Clopath et al. (2010), ModelDB 144566, with
    the mean of its two spike values, and with b as that code applies it, in pA.

    Signals: `spike`, `v`, `adaptation`, `after`, `threshold`, `v` and `g` at `exc` and `inh`,
    `current.v`, and `noise` if there is any.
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
    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, "mV", at_least=0)

    sites: ClassVar[tuple[str, ...]] = ("exc", "inh", "force", "current")
    conductances: ClassVar[tuple[str, ...]] = ("exc", "inh")
    accumulates: ClassVar[dict[str, str]] = {"exc": "exc.g", "inh": "inh.g"}
    signal_units: ClassVar[dict[str, str]] = dict(
        v="mV", threshold="mV", g="nS", exc="nS", inh="nS"
    ) | dict.fromkeys(("adaptation", "after", "current", "noise"), "pA")
    presets: ClassVar[dict[str, dict[str, float]]] = {
        "clopath": dict(
            v_reset=-49.5,
            b=0.0805,
            v_spike=31.13,
            spike_width=2.0,
            after_current=400.0,
            threshold_jump=20.0,
        ),
    }

    @classmethod
    def preset(cls, name: str, **changes: Varying | str) -> Self:
        """Build the neuron with a published parameter set, and any changes to it."""
        if name not in cls.presets:
            raise unknown("AdEx preset", name, cls.presets)
        return cls(**cls.presets[name] | changes)  # pyright: ignore[reportArgumentType]

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {"AdEx.v_reset must lie below v_peak.": self.v_reset < self.v_peak}

    def init(self, tick: Tick) -> NeuronState:
        zero = initial_zeros(self, tick, arrays=8)
        return {
            "v": zero + self.v_rest,
            "spike": np.zeros(self.n, bool),
            "threshold": zero + self.v_threshold,
            **dict.fromkeys(("adaptation", "after", "exc.g", "inh.g"), zero),
            "_held": np.zeros(self.n, np.int32),  # The steps of the spike that are left.
            **init_current(self, tick),
        }

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        v, free = state["v"], state["_held"] == 0
        upswing = self.slope * jnp.exp(
            jnp.minimum((v - state["threshold"]) * (1 / self.slope), _MAX_EXPONENT)
        )
        synaptic = state["exc.g"] * (self.e_exc - v) + state["inh.g"] * (self.e_inh - v)
        current, noise = injected_current(self, state, inputs, tick)
        current = current + dither_current(self.capacitance, self.g_leak, tick)
        current = current + state["after"] - state["adaptation"]
        total = self.g_leak * (self.v_rest - v + upswing) + synaptic + current
        g = self.g_leak + state["exc.g"] + state["inh.g"]
        new_v = euler_step(v, total, g, tick.dt / self.capacitance, free)
        peaked = (free & (new_v > self.v_peak)) | (inputs["force"] > 0)
        spike = tick.fires(new_v, state["threshold"], self.surrogate, when=peaked, free=free)

        width = jnp.maximum(tick.steps(self.spike_width), self.spike_width > 0)
        # Only a real spike is held. The surrogate gradient treats a spike as a jump to `v_reset`.
        held = jnp.where(peaked, width, jnp.maximum(state["_held"] - 1, 0))
        new_v = jnp.where(free & ~spike, new_v, jnp.where(held > 0, self.v_spike, self.v_reset))

        def relaxed(name: str, goal: Number, tau: Number) -> Array:
            x = state[name]
            return jnp.where(free, relax(x, goal, -jnp.expm1(-tick.dt / tau), tick), x)

        adaptation = relaxed("adaptation", self.a * (v - self.v_rest), self.tau_adapt)
        threshold = relaxed("threshold", self.v_threshold, self.tau_threshold)
        return {
            "v": new_v,
            "spike": spike,
            "threshold": jnp.where(spike, self.v_threshold + self.threshold_jump, threshold),
            "adaptation": adaptation + spike * self.b,
            "after": jnp.where(spike, self.after_current, relaxed("after", 0, self.tau_after)),
            "exc.g": state["exc.g"] * decay_factor(self.tau_exc, tick),
            "inh.g": state["inh.g"] * decay_factor(self.tau_inh, tick),
            "_held": held,
            **noise,
        }

    def signals(self, state: NeuronState) -> dict[str, Array]:
        sites = (*self.accumulates, "current")
        return super().signals(state) | {f"{site}.v": state["v"] for site in sites}
