"""Voltage-based plasticity in which potentiation raises the threshold for depression."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import Ranges, param
from plasticity_jax.core.rule import Change, Rule, Signals, Variable
from plasticity_jax.core.signal import Source, pre, site
from plasticity_jax.signals.linear import LowPass
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.types import Array, Number


class MeissnerBernard(Rule):
    """Input depresses a mildly depolarised dendrite and potentiates a strongly depolarised one.

        ltp = a_ltp x [v_plus - v_rest - theta_plus]+
        ltd = a_ltd x [v_minus - v_rest - theta_0 - veto]+
        tau_theta veto' = b ltp - veto
        w' = ltp - ltd

    [ ]+ is the positive part. x is a trace of the pre spikes, with `tau_x`. v_plus and v_minus are
    the voltage, low-pass filtered with `tau_plus` and `tau_minus`. The rule needs no
    post spikes, so it suits voltages recorded in a dendrite.

    Args:
        b: How strongly potentiation raises the threshold of depression. With 0 there is no veto.
        v_rest: The resting potential, from which both thresholds are measured.
        voltage: The signal, in mV: by default that of the synapse's own site.

    The paper fits each preparation anew. The defaults are round numbers within the ranges that it
    searches, and those ranges are the default ones of `fit`, from a weight of 0.5.

    >>> import plasticity_jax as pj
    >>> [round(float(pj.induce(MeissnerBernard(), pj.voltage_clamp(v))), 3) for v in (-60.0, -40.0)]
    [-0.14, 0.312]
    """

    a_ltp: Number = param(1e-4, "1/(mV ms)", at_least=0)
    a_ltd: Number = param(1e-4, "1/(mV ms)", at_least=0)
    theta_plus: Number = param(15.0, "mV")
    theta_0: Number = param(5.0, "mV")
    tau_x: Number = param(10.0, "ms", above=0)
    tau_plus: Number = param(10.0, "ms", above=0)
    tau_minus: Number = param(20.0, "ms", above=0)
    tau_theta: Number = param(20.0, "ms", above=0)
    b: Number = param(3e4, "mV ms", at_least=0)
    v_rest: Number = param(-70.6, "mV")
    voltage: Source = site.v

    reference: ClassVar[str] = (
        "Meissner-Bernard, Tsai, Logiaco & Gerstner (2020), Front Synaptic Neurosci 12:585539"
    )
    amplitudes: ClassVar[tuple[str, ...]] = ("a_ltp", "a_ltd")
    fit_w0: ClassVar[float] = 0.5
    fit_ranges: ClassVar[Ranges] = dict(
        a_ltp=(1e-5, 1e-2),
        a_ltd=(1e-5, 1e-2),
        theta_plus=(5.0, 30.0),
        theta_0=(2.5, 15.0),
        tau_x=(2.0, 30.0),
        tau_plus=(2.0, 60.0),
        tau_minus=(2.0, 60.0),
        tau_theta=(2.0, 100.0),
        b=(50.0, 5e4),
    )

    def reads(self) -> dict[str, Source]:
        return dict(
            x=Trace(pre.spike, self.tau_x),
            v_plus=LowPass(self.voltage, self.tau_plus),
            v_minus=LowPass(self.voltage, self.tau_minus),
        )

    def keeps(self) -> dict[str, Variable]:
        return dict(veto=Variable(self.tau_theta))

    def continuous(self, w: Array, s: Signals) -> Change:
        ltp = self.a_ltp * s.x * jnp.maximum(s.v_plus - self.v_rest - self.theta_plus, 0)
        ltd = self.a_ltd * s.x * jnp.maximum(s.v_minus - self.v_rest - self.theta_0 - s.veto, 0)
        return dict(w=ltp - ltd, veto=self.b * ltp / self.tau_theta)
