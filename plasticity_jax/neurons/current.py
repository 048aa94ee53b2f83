"""The textbook integrate-and-fire neuron, whose synapses inject current."""

import dataclasses

from plasticity_jax.core.module import option, param
from plasticity_jax.neurons.equations import Equations
from plasticity_jax.neurons.inputs import DISTRIBUTIONS
from plasticity_jax.neurons.membrane import Variables
from plasticity_jax.neurons.methods import METHODS
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.types import Number, Truth

_SIGNS = dict(exc=1, inh=-1)


class CurrentLIF(Equations):
    """A leaky integrate-and-fire neuron with current-based synapses, integrated exactly.

        v' = (v_rest - v) / tau_m + (i_exc - i_inh + current) / capacitance

    With a `tau_exc`, a spike at the site `exc` adds its weight (pA) to `i_exc`, which decays with
    that time constant. Without one the synapse is a delta: v jumps by the weight (mV) at the end of
    the next step, before it is compared with the threshold. The site `inh` does the same downwards.
    v is held at `v_reset` while refractory: delta inputs are then lost, and currents keep evolving.

    v starts at `v_start`, or at rest. An infinite `tau_m` gives a perfect integrator. The site
    `current`, the field `current`, `noise`, `receptors` and `surrogate` are as in `ConductanceLIF`.
    A receptor with a reversal potential makes v nonlinear, which then moves by the `method`, as in
    `PointNeuron`. The defaults are those of NEST's `iaf_psc_delta`.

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
    method: str = option("exponential_midpoint", choices=tuple(METHODS))

    @property
    def _taus(self) -> dict[str, Number]:
        """The time constant of each site that is not a delta synapse."""
        given = dict(exc=self.tau_exc, inh=self.tau_inh)
        return {site: tau for site, tau in given.items() if tau is not None}

    @property
    def signal_units(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        currents = ("i", "current", "noise", *self._taus)
        return dict(v="mV", g="nS", exc="mV", inh="mV") | dict.fromkeys(currents, "pA")

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {"v_reset must lie below v_threshold.": self.v_reset < self.v_threshold}

    def start(self) -> dict[str, Number]:
        v = self.v_rest if self.v_start is None else self.v_start
        return dict(v=v) | {f"{site}.i": 0.0 for site in self._taus}

    def synapses(self) -> dict[str, dict[str, Number]]:
        return {x: {f"{x}.i": 1} if x in self._taus else dict(v=_SIGNS[x]) for x in _SIGNS}

    def continuous(self, s: Variables) -> dict[str, Number]:
        total = sum((_SIGNS[site] * s[f"{site}.i"] for site in self._taus), s.current)
        v = (self.v_rest - s.v) * (1 / self.tau_m) + total * (1 / self.capacitance)
        return dict(v=v, **{f"{x}.i": s[f"{x}.i"] * (-1 / tau) for x, tau in self._taus.items()})

    def threshold(self, s: Variables) -> Number:
        return self.v_threshold

    def reset(self, s: Variables) -> dict[str, Number]:
        return dict(v=self.v_reset)


class AdaptiveLIF(CurrentLIF):
    """A `CurrentLIF` whose threshold rises with each spike.

        tau_threshold theta' = -theta

    It spikes when v passes `v_threshold + theta`, and the signal `theta` then grows by
    `threshold_jump`. With a `tau_threshold` of a second or more, `theta` outlasts trials.
    """

    _: dataclasses.KW_ONLY
    threshold_jump: Number = param(2.0, "mV")
    tau_threshold: Number = param(200.0, "ms", above=0)

    @property
    def signal_units(self) -> dict[str, str]:
        return super().signal_units | dict(theta="mV")

    def start(self) -> dict[str, Number]:
        return super().start() | dict(theta=0.0)

    def continuous(self, s: Variables) -> dict[str, Number]:
        return super().continuous(s) | dict(theta=-s.theta / self.tau_threshold)

    def threshold(self, s: Variables) -> Number:
        return self.v_threshold + s.theta

    def reset(self, s: Variables) -> dict[str, Number]:
        return super().reset(s) | dict(theta=s.theta + self.threshold_jump)
