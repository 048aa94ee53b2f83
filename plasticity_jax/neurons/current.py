"""The textbook integrate-and-fire neuron, whose synapses inject current."""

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
from plasticity_jax.neurons.integration import decay_factor, dither_current
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.types import Array, Number, Truth


def _mean_decay(x: Number) -> Array:
    """Return (1 - exp(-x)) / x, the mean of a decay over x time constants. At 0 it is 1."""
    small = x < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
    return jnp.where(small, series, -jnp.expm1(-safe) / safe)


class CurrentLIF(Neuron):
    """A leaky integrate-and-fire neuron with current-based synapses, integrated exactly.

        v' = (v_rest - v) / tau_m + (i_exc - i_inh + current) / capacitance

    With a `tau_exc`, a spike at the site `exc` adds its weight (pA) to `i_exc`, which decays with
    that time constant. Without one the synapse is a delta: v jumps by the weight (mV) at the end of
    the next step, before it is compared with the threshold. The site `inh` does the same downwards.
    v is held at `v_reset` while refractory: delta inputs are then lost, and currents keep evolving.

    v starts at `v_start`, or at rest. An infinite `tau_m` gives a perfect integrator. The site
    `current`, the field `current`, `noise` and `surrogate` are as in `ConductanceLIF`. The
    defaults are those of NEST's `iaf_psc_delta`.

    Signals: `spike`, `v`, `v` at each site, `exc.i` and `inh.i` if they decay, and `noise` if there
    is any.
    """

    tau_m: Number = param(10.0, "ms", above=0)
    capacitance: Number = param(250.0, "pF", above=0)
    v_rest: Number = param(-70.0, "mV")
    v_threshold: Number = param(-55.0, "mV")
    v_reset: Number = param(-70.0, "mV")
    v_start: Number | None = param(None, "mV")
    refractory: Number = param(2.0, "ms", at_least=0)
    current: Varying = varying(0.0, "pA")
    tau_exc: Number | None = param(None, "ms", above=0)
    tau_inh: Number | None = param(None, "ms", above=0)
    noise: Number | None = param(None, "pA", at_least=0)
    noise_distribution: str = option("normal", choices=DISTRIBUTIONS)
    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, "mV", at_least=0)

    sites: ClassVar[tuple[str, ...]] = ("exc", "inh", "current")

    @property
    def _taus(self) -> dict[str, Number]:
        """The time constant of each site that is not a delta synapse."""
        given = dict(exc=self.tau_exc, inh=self.tau_inh)
        return {site: tau for site, tau in given.items() if tau is not None}

    @property
    def accumulates(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return {site: f"{site}.i" for site in self._taus}

    @property
    def signal_units(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        currents = ("i", "current", "noise", *self._taus)
        return dict(v="mV", exc="mV", inh="mV") | dict.fromkeys(currents, "pA")

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {"v_reset must lie below v_threshold.": self.v_reset < self.v_threshold}

    def init(self, tick: Tick) -> NeuronState:
        zero = initial_zeros(self, tick, arrays=5)
        return {
            "v": zero + (self.v_rest if self.v_start is None else self.v_start),
            "spike": np.zeros(self.n, bool),
            "_free_at": np.zeros(self.n, np.int32),
            **dict.fromkeys(self.accumulates.values(), zero),
            **init_current(self, tick),
        }

    def _per_synaptic_current(self, tau: Number, dt: float) -> Number:
        """Return how far 1 pA that decays with `tau` moves v in a step, also if `tau = tau_m`."""
        a, b = dt / self.tau_m, dt / tau
        slow, fast = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
        return dt / self.capacitance * jnp.exp(-slow) * _mean_decay(fast - slow)

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        v, dt, g_leak = state["v"], tick.dt, self.capacitance / self.tau_m
        current, noise = injected_current(self, state, inputs, tick)
        current = current + dither_current(self.capacitance, g_leak, tick)
        per_current = dt / self.capacitance * _mean_decay(dt / self.tau_m)
        change, synaptic = per_current * (g_leak * (self.v_rest - v) + current), {}
        for site, sign in (("exc", 1), ("inh", -1)):
            if site in self._taus:
                i, tau = state[f"{site}.i"], self._taus[site]
                change = change + sign * self._per_synaptic_current(tau, dt) * i
                synaptic[f"{site}.i"] = i * decay_factor(tau, tick)
            else:
                change = change + sign * inputs[site]
        free = tick.step >= state["_free_at"]
        v = jnp.where(free, v + change, v)
        spike = tick.fires(v, self.v_threshold, self.surrogate, free=free)
        free_at = tick.step + tick.steps(self.refractory)
        return {
            "v": jnp.where(spike, self.v_reset, v),
            "spike": spike,
            "_free_at": jnp.maximum(state["_free_at"], spike * free_at),
            **synaptic,
            **noise,
        }

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return super().signals(state) | {f"{site}.v": state["v"] for site in self.sites}
