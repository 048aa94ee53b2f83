"""Izhikevich's simple spiking neuron."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.module import option, param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.inputs import (
    DISTRIBUTIONS,
    init_current,
    initial_zeros,
    injected_current,
)
from plasticity_jax.neurons.integration import euler_step, relax
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.errors import unknown
from plasticity_jax.support.types import Array, Number, Truth

_SURROGATE_CENTRE = -60.0  # mV. About where v is slowest on its way to a spike.
_UPSWING = -50.0  # mV. Above this a spike is almost certain.


class Izhikevich(Neuron):
    """A quadratic neuron with a recovery variable u, whose four parameters give many cell types.

        v' = 0.04 v^2 + 5 v + 140 - u + current
        u' = a (b v - u)

    It spikes when v reaches `v_peak`; v is then set to `c`, and u grows by `d`. The model has no
    capacitance, so currents are in mV/ms. A spike at the site `exc` or `inh` is a current that
    lasts one step and moves v up or down by its weight, in mV. The site `current`, the field
    `current`, `noise` and `surrogate` act as in `ConductanceLIF`. The surrogate is centred on
    -60 mV, where v is slowest before a spike. With it, v has no gradient above -50 mV.

    The steps are those of the author's programs: two Euler half steps of v, and then one step of
    u. Where a half step would be unstable (below -112.5 mV at dt = 1 ms), it is shortened so that
    it cannot pass the resting voltage.
    v starts at `v_start`, and u at b v. The defaults are the preset `regular_spiking`.

    Signals: `spike`, `v`, `u`, `v` at each site, and `noise` if there is any.

    Izhikevich (2003), IEEE Trans Neural Netw 14:1569.
    """

    a: Number = param(0.02, "1/ms", at_least=0)
    b: Number = param(0.2, "1/ms")
    c: Number = param(-65.0, "mV")
    d: Number = param(8.0, "mV/ms")
    v_peak: Number = param(30.0, "mV")
    v_start: Number = param(-65.0, "mV")
    current: Varying = varying(0.0, "mV/ms")
    noise: Number | None = param(None, "mV/ms", at_least=0)
    noise_distribution: str = option("normal", choices=DISTRIBUTIONS)
    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, "mV", at_least=0)

    sites: ClassVar[tuple[str, ...]] = ("exc", "inh", "current")
    signal_units: ClassVar[dict[str, str]] = dict(
        v="mV", exc="mV", inh="mV", u="mV/ms", current="mV/ms", noise="mV/ms"
    )
    presets: ClassVar[dict[str, dict[str, float]]] = {
        "regular_spiking": dict(a=0.02, b=0.2, c=-65.0, d=8.0),
        "bursting": dict(a=0.02, b=0.2, c=-55.0, d=4.0),
        "chattering": dict(a=0.02, b=0.2, c=-50.0, d=2.0),
        "fast_spiking": dict(a=0.1, b=0.2, c=-65.0, d=2.0),
        "low_threshold": dict(a=0.02, b=0.25, c=-65.0, d=2.0),
    }

    @classmethod
    def preset(cls, name: str, **changes: Varying | str) -> Self:
        """Build the neuron with a published parameter set, and any changes to it."""
        if name not in cls.presets:
            raise unknown("Izhikevich preset", name, cls.presets)
        return cls(**cls.presets[name] | changes)  # pyright: ignore[reportArgumentType]

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {
            "Izhikevich.c must lie below v_peak.": self.c < self.v_peak,
            "Izhikevich.a exceeds 1 / dt. Use a smaller dt.": self.a * dt <= 1,
        }

    def init(self, tick: Tick) -> NeuronState:
        v = initial_zeros(self, tick, arrays=6) + self.v_start
        return dict(v=v, u=self.b * v, spike=np.zeros(self.n, bool)) | init_current(self, tick)

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        current, noise = injected_current(self, state, inputs, tick)
        drive = current + (inputs["exc"] - inputs["inh"]) / tick.dt - state["u"]
        v = state["v"]
        for _ in range(2):
            change = (0.04 * v + 5) * v + 140 + drive
            v = euler_step(v, change, -0.08 * v - 5, tick.dt / 2, limit=2.0)
        if self.surrogate:  # The upswing's huge gradient would enter u, and grow with each spike.
            v = jnp.where(v > _UPSWING, lax.stop_gradient(v), v)
        u = relax(state["u"], self.b * v, self.a * tick.dt, tick)
        spike = tick.fires(v, _SURROGATE_CENTRE, self.surrogate, when=v >= self.v_peak)
        return dict(v=jnp.where(spike, self.c, v), u=u + spike * self.d, spike=spike) | noise

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return super().signals(state) | {f"{site}.v": state["v"] for site in self.sites}
