"""Point neurons with conductance synapses."""

import dataclasses
from typing import ClassVar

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
from plasticity_jax.neurons.integration import decay_factor, dither_current, euler_step
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.types import Array, Number, Truth


class ConductanceLIF(Neuron):
    """A leaky integrate-and-fire neuron with excitatory and inhibitory conductances.

        capacitance v' = g_leak (v_rest - v) + g_exc (e_exc - v) + g_inh (e_inh - v) + current

    A spike at the site `exc` or `inh` adds its weight (nS) to that conductance, which then decays.
    v takes forward Euler steps, and is held at `v_reset` while refractory. Conductances decay
    exactly, or by Euler steps with `decay="euler"`, as in most Brian2 scripts. v starts at
    `v_start`, or at rest. The defaults are those of Vogels et al. (2011).

    Under a conductance so large that Euler's method would overshoot (over capacitance / dt), v
    moves straight to the voltage at which the currents cancel. So no synapse takes v past its
    reversal potential, at any dt.

    Args:
        current: A number, one per neuron, or a function of time such as a `Schedule`. What
            arrives at the site `current` is added to it for one step.
        noise: Adds white noise to the current. This is the standard deviation of its mean over
            1 ms, so its effect does not depend on dt.
        noise_distribution: The distribution of each step's noise: `normal` or `uniform`.
        surrogate: The width of a surrogate gradient for spikes: the distance from the threshold at
            which it has fallen by a factor of e. Try 2 mV. With 0, `grad` treats spikes as fixed.
            With None, a gradient on which they bear is refused. It never affects the simulation.

    Signals: `spike`, `v`, `v` at each site, `exc.g`, `inh.g`, and `noise` if there is any.
    """

    capacitance: Number = param(200.0, "pF", above=0)
    g_leak: Number = param(10.0, "nS", at_least=0)
    v_rest: Number = param(-60.0, "mV")
    v_threshold: Number = param(-50.0, "mV")
    v_reset: Number = param(-60.0, "mV")
    v_start: Number | None = param(None, "mV")
    refractory: Number = param(5.0, "ms", at_least=0)
    current: Varying = varying(0.0, "pA")
    tau_exc: Number = param(5.0, "ms", above=0)
    tau_inh: Number = param(10.0, "ms", above=0)
    e_exc: Number = param(0.0, "mV")
    e_inh: Number = param(-80.0, "mV")
    decay: str = option("exact", choices=("exact", "euler"))
    noise: Number | None = param(None, "pA", at_least=0)
    noise_distribution: str = option("normal", choices=DISTRIBUTIONS)
    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, "mV", at_least=0)

    sites: ClassVar[tuple[str, ...]] = ("exc", "inh", "current")
    conductances: ClassVar[tuple[str, ...]] = ("exc", "inh")
    accumulates: ClassVar[dict[str, str]] = {"exc": "exc.g", "inh": "inh.g"}
    signal_units: ClassVar[dict[str, str]] = dict(
        v="mV", g="nS", exc="nS", inh="nS", current="pA", noise="pA"
    )

    def requirements(self, dt: float) -> dict[str, Truth]:
        found: dict = {"v_reset must lie below v_threshold.": self.v_reset < self.v_threshold}
        if self.decay == "euler":
            message = (
                "With decay='euler', a tau_exc or tau_inh below dt makes a conductance negative. "
                "Use a smaller dt, or decay='exact'."
            )
            found[message] = (self.tau_exc >= dt) & (self.tau_inh >= dt)
        return found

    def init(self, tick: Tick) -> NeuronState:
        zero = initial_zeros(self, tick, arrays=5)
        return {
            "v": zero + (self.v_rest if self.v_start is None else self.v_start),
            "spike": np.zeros(self.n, bool),
            "exc.g": zero,
            "inh.g": zero,
            "_free_at": np.zeros(self.n, np.int32),
            **init_current(self, tick),
        }

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        v, g_exc, g_inh = state["v"], state["exc.g"], state["inh.g"]
        current, noise = injected_current(self, state, inputs, tick)
        current = current + dither_current(self.capacitance, self.g_leak, tick)
        synaptic = g_exc * (self.e_exc - v) + g_inh * (self.e_inh - v)
        total = self.g_leak * (self.v_rest - v) + synaptic + current
        g, gain = self.g_leak + g_exc + g_inh, tick.dt / self.capacitance
        free = tick.step >= state["_free_at"]
        v = euler_step(v, total, g, gain, free)
        spike = tick.fires(v, self.v_threshold, self.surrogate, free=free)
        free_at = tick.step + tick.steps(self.refractory)
        return {
            "v": jnp.where(spike, self.v_reset, v),
            "spike": spike,
            "exc.g": g_exc * decay_factor(self.tau_exc, tick, self.decay == "euler"),
            "inh.g": g_inh * decay_factor(self.tau_inh, tick, self.decay == "euler"),
            "_free_at": jnp.maximum(state["_free_at"], spike * free_at),
            **noise,
        }

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return super().signals(state) | {f"{site}.v": state["v"] for site in self.sites}
