"""Gradient descent in a spiking network, from eligibility traces and an error for each neuron."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import Presets, Ranges, param
from plasticity_jax.core.rule import Change, Rule, Signals, Variable
from plasticity_jax.core.signal import Signal, Source, post, pre
from plasticity_jax.signals.traces import TimeSince, Trace
from plasticity_jax.support.types import Array, Number

_TIE = 1e-4  # ms; the tolerance for rounding in the time since a spike.


class EProp(Rule):
    """Eligibility propagation: a synapse tracks its effect on the target's spikes, times an error.

        psi = height / width [1 - |v - v_threshold - threshold_jump a| / width]+
        e = psi (x - threshold_jump adaptation)
        adaptation' = e - adaptation / tau_threshold
        tau_out eligibility' = e - eligibility
        w' = -eta error eligibility

    x is a trace of the pre spikes, with `tau_m`: the effect of the weight on the voltage v. a is a
    trace of the post spikes, with `tau_threshold`. psi stands for the slope of the target's rate
    against v. It is at its peak in the step of a spike, and 0 for the rest of `refractory`. So e is
    the effect of the weight on the rate, and `adaptation` is its effect on a.

    Args:
        eta: The learning rate. Weights are jumps of v, in mV, and may take either sign.
        error: The learning signal: the readouts less their targets, weighted for each neuron. By
            default it is the `rate` of a population called `error`.
        tau_out: The time constant of the readouts, in ms.
        height: The peak of psi times `width`: the paper's gamma, per ms.
        width: The distance from the threshold at which psi is 0. The paper takes that of the rest.
        threshold_jump: The paper's beta. It is 0 for a neuron whose threshold does not adapt.

    The defaults describe the default `AdaptiveLIF`, and the preset `current_lif` the default
    `CurrentLIF`. Change a neuron's parameters here too.

    >>> import plasticity_jax as pj
    >>> too_high = pj.Protocol([0.0], signals={"post.v": -60.0, "error.rate": 1.0})
    >>> round(float(pj.induce(EProp.preset("current_lif"), too_high)), 5)
    -0.00133

    The paper's equations are steps of 1 ms, and these are their limit for short steps. The weight
    moves all the time, by plain gradient descent. Adam, batches and the term that regularises the
    rate are left out.
    """

    eta: Number = param(0.01)
    tau_m: Number = param(10.0, "ms", above=0)
    tau_out: Number = param(20.0, "ms", above=0)
    v_threshold: Number = param(-55.0, "mV")
    threshold_jump: Number = param(2.0, "mV")
    tau_threshold: Number = param(200.0, "ms", above=0)
    height: Number = param(0.3, "1/ms", at_least=0)
    width: Number = param(15.0, "mV", above=0)
    refractory: Number = param(2.0, "ms", at_least=0)
    error: Source = Signal("error.rate")

    reference: ClassVar[str] = "Bellec et al. (2020), Nat Commun 11:3625"
    presets: ClassVar[Presets] = {
        "adaptive_lif": {},
        "current_lif": dict(threshold_jump=0.0),
    }
    amplitudes: ClassVar[tuple[str, ...]] = ("eta",)
    fit_ranges: ClassVar[Ranges] = dict(
        eta=(0.0, 10.0), tau_m=(2.0, 100.0), tau_out=(2.0, 1000.0), width=(1.0, 50.0)
    )

    def reads(self) -> dict[str, Source]:
        return dict(
            x=Trace(pre.spike, self.tau_m),
            a=Trace(post.spike, self.tau_threshold),
            since=TimeSince(post.spike),
            v=post.v,
            error=self.error,
        )

    def keeps(self) -> dict[str, Variable]:
        return dict(adaptation=Variable(self.tau_threshold), eligibility=Variable(self.tau_out))

    def _slope(self, s: Signals) -> Array:
        """Return psi. In the step of a spike, v has been reset already and tells nothing."""
        distance = abs(s.v - self.v_threshold - self.threshold_jump * s.a) / self.width
        near = jnp.where(s.since > self.refractory - _TIE, jnp.maximum(1 - distance, 0), 0)
        return jnp.where(s.since < _TIE, 1, near) * self.height / self.width

    def continuous(self, w: Array, s: Signals) -> Change:
        e = self._slope(s) * (s.x - self.threshold_jump * s.adaptation)
        dw = -self.eta * s.error * s.eligibility
        return dict(adaptation=e, eligibility=e / self.tau_out, w=dw)
