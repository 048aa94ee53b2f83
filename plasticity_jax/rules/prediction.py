"""Plasticity by which a dendrite learns to predict the spikes of its soma."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from plasticity_jax.core.module import Ranges, param
from plasticity_jax.core.rule import Change, Rule, Signals, Variable
from plasticity_jax.core.signal import Source, post, pre, site
from plasticity_jax.signals.traces import TimeSince, Trace
from plasticity_jax.support.types import Array, Number, Truth

_TIE = 1e-4  # ms; the tolerance for rounding at the end of the refractory period.


class UrbanczikSenn(Rule):
    """Weights follow the difference between the target's spikes and the dendrite's prediction.

        rate = rate_max sigmoid((v_rest + attenuation (v - v_rest) - v_half) / width)
        tau_delta delta' = (spikes - rate) (1 - rate / rate_max) / width * (x_m - x_s) - delta
        w' = eta delta

    v is the dendrite's voltage, and `spikes` are the target's. x_m and x_s are traces of the pre
    spikes, whose difference has the shape of a postsynaptic potential. `delta` is the variable
    that each synapse keeps. Weights may take either sign.

    It is event-driven, the smoothing included. With `refractory=0` and NEST's delay as the
    `dendritic_delay`, it equals NEST's synapse away from NEST's bounds. `export` does not write it
    for NEST.

    Args:
        eta: The learning rate, in the unit of the weight times mV. NEST's `eta` is this times
            g_L (tau_m - tau_s) / (225 C_m tau_s), which by default is this over 964.3.
        tau_delta: The time over which changes are smoothed, in ms.
        tau_m: The time constant of the dendrite's membrane, in ms; `tau_s` is the synapse's.
        attenuation: The share of a dendritic depolarisation that reaches the soma.
        rate_max: With `v_half` and `width`, the target's rate as a function of its voltage.
        refractory: The time after a spike during which none is predicted, in ms.
        voltage: The signal v, in mV: by default that of the synapse's own site.

    The defaults are those of NEST's `urbanczik_synapse` and of its neuron, for weights in pA. They
    describe the default `TwoCompartment`: change the two together.

    >>> import plasticity_jax as pj
    >>> unexpected = pj.Protocol([0.0], [5.0], signals={"post.v": -70.0})
    >>> round(float(pj.induce(UrbanczikSenn(), unexpected, w0=90.0)), 2)
    9.02

    NEST goes on predicting spikes while the neuron is refractory, so that it learns too low a
    voltage. For that, set `refractory=0`.
    """

    eta: Number = param(67.5, "pA mV")
    tau_delta: Number = param(100.0, "ms", above=0)
    tau_m: Number = param(10.0, "ms", above=0)
    tau_s: Number = param(3.0, "ms", above=0)
    attenuation: Number = param(600 / 630, above=0, at_most=1)
    v_rest: Number = param(-70.0, "mV")
    rate_max: Number = param(150.0, "Hz", at_least=0)
    v_half: Number = param(-57.0794, "mV")
    width: Number = param(3.0, "mV", above=0)
    refractory: Number = param(3.0, "ms", at_least=0)
    voltage: Source = site.v

    reference: ClassVar[str] = "Urbanczik & Senn (2014), Neuron 81:521"
    fit_w0: ClassVar[float] = 90.0
    fit_ranges: ClassVar[Ranges] = dict(
        eta=(0.0, 500.0),
        tau_m=(5.0, 50.0),
        rate_max=(10.0, 300.0),
        v_half=(-70.0, -30.0),
        width=(1.0, 15.0),
    )

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {"UrbanczikSenn.tau_s must be shorter than tau_m.": self.tau_s < self.tau_m}

    def reads(self) -> dict[str, Source]:
        return dict(
            x_m=Trace(pre.spike, self.tau_m),
            x_s=Trace(pre.spike, self.tau_s),
            v=self.voltage,
            since=TimeSince(post.spike),
        )

    def keeps(self) -> dict[str, Variable]:
        return dict(delta=Variable(self.tau_delta))

    def _prediction(self, s: Signals) -> tuple[Array, Array]:
        """Return the predicted rate per ms, and the gain from prediction error to `delta`."""
        soma = self.v_rest + self.attenuation * (s.v - self.v_rest)
        share = jax.nn.sigmoid((soma - self.v_half) / self.width)
        return share * self.rate_max / 1e3, (1 - share) / self.width / self.tau_delta

    def on_post(self, w: Array, s: Signals) -> Change:
        _, gain = self._prediction(s)
        return dict(delta=gain * (s.x_m - s.x_s))

    def continuous(self, w: Array, s: Signals) -> Change:
        rate, gain = self._prediction(s)
        expected = jnp.where(s.since > self.refractory - _TIE, rate * gain, 0)
        return dict(delta=-expected * (s.x_m - s.x_s), w=self.eta * s.delta)
