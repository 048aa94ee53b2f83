"""Izhikevich's simple spiking neuron."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from plasticity_jax.core.module import Presets, option, param
from plasticity_jax.core.neuron import NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.equations import Equations
from plasticity_jax.neurons.inputs import DISTRIBUTIONS
from plasticity_jax.neurons.integration import add_fairly
from plasticity_jax.neurons.membrane import Variables
from plasticity_jax.neurons.methods import System, Values
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.types import Array, Number, Truth

_SURROGATE_CENTRE = -60.0  # mV. About where v is slowest on its way to a spike.
_UPSWING = -50.0  # mV. Above this a spike is almost certain.


class Izhikevich(Equations):
    """A quadratic neuron with a recovery variable u, whose four parameters give many cell types.

        v' = 0.04 v^2 + 5 v + 140 - u + current
        u' = a (b v - u)

    It spikes when v passes `v_peak`; v is then set to `c`, and u grows by `d`. The model has no
    capacitance, so currents are in mV/ms, and the conductances of `receptors` in 1/ms. A spike at
    the site `exc` or `inh` is a current that lasts one step and moves v up or down by its weight,
    in mV. The site `current`, the field `current`, `noise` and `surrogate` act as in
    `ConductanceLIF`. The surrogate is centred on -60 mV, where v is slowest before a spike. With
    it, v has no gradient above -50 mV.

    The steps are those of the author's programs: two Euler half steps of v, and then one step of
    u. Where a half step would be unstable (below -112.5 mV at dt = 1 ms), it is shortened so that
    it cannot pass the resting voltage. No conductance takes v past its reversal potential.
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

    held: ClassVar[tuple[str, ...]] = ()
    signal_units: ClassVar[dict[str, str]] = dict(
        v="mV", exc="mV", inh="mV", g="1/ms"
    ) | dict.fromkeys(("u", "i", "current", "noise"), "mV/ms")
    presets: ClassVar[Presets] = {
        "regular_spiking": dict(a=0.02, b=0.2, c=-65.0, d=8.0),
        "bursting": dict(a=0.02, b=0.2, c=-55.0, d=4.0),
        "chattering": dict(a=0.02, b=0.2, c=-50.0, d=2.0),
        "fast_spiking": dict(a=0.1, b=0.2, c=-65.0, d=2.0),
        "low_threshold": dict(a=0.02, b=0.25, c=-65.0, d=2.0),
    }

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {
            "Izhikevich.c must lie below v_peak.": self.c < self.v_peak,
            "Izhikevich.a exceeds 1 / dt. Use a smaller dt.": self.a * dt <= 1,
        }

    @property
    def sites(self) -> tuple[str, ...]:
        """`exc`, `inh`, those of the receptors, and `current`."""
        return tuple(x for x in super().sites if x != "force")  # u must feel a protocol's spike.

    def start(self) -> dict[str, Number]:
        return dict(v=self.v_start, u=self.b * self.v_start)

    def synapses(self) -> dict[str, dict[str, Number]]:
        return dict(exc={}, inh={})

    def continuous(self, s: Variables) -> dict[str, Number]:
        drive = s.current + (s["exc.input"] - s["inh.input"]) / s.dt - s.u
        return dict(v=(0.04 * s.v + 5) * s.v + 140 + drive, u=self.a * (self.b * s.v - s.u))

    def threshold(self, s: Variables) -> Number:
        return self.v_peak

    def reset(self, s: Variables) -> dict[str, Number]:
        return dict(v=self.c, u=s.u + self.d)

    def _moved(self, system: System, tick: Tick) -> Values:
        """Take two half steps of v, and then one step of u."""
        x, half = dict(system.start), tick.dt / 2
        # Beyond 1, a step passes the voltage at which the currents cancel. Beyond 2 it is unstable.
        limit = 1 if self.conductances else 2
        for _ in range(2):
            damping = jnp.maximum(-0.08 * x["v"] - 5, 0) + self._conductance(x)
            change = half * system.rates(x)["v"]
            x["v"] += change / jnp.where(half * damping > limit, half * damping, 1)
        if self.surrogate:  # The upswing's huge gradient would enter u, and grow with each spike.
            x["v"] = jnp.where(x["v"] > _UPSWING, lax.stop_gradient(x["v"]), x["v"])
        u = add_fairly(x["u"], tick.dt * system.rates(x)["u"], tick, self.a * tick.dt)
        others = system.moved(system.changes("euler", tick.dt), tick)  # Such as the receptors'.
        return others | dict(v=sum(system.jumps, x["v"]), u=u)

    def _surrogate_centre(self, state: NeuronState, threshold: Array) -> Number:
        return _SURROGATE_CENTRE

    def _timer(self) -> NeuronState:
        return {}

    def _free(self, state: NeuronState, tick: Tick) -> bool:
        return True

    def _paused(
        self, old: NeuronState, new: NeuronState, crossed: Array, tick: Tick
    ) -> NeuronState:
        return {}
