"""Plasticity whose sign is set by whether the target fires a burst."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import Presets, Ranges, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.signal import Source, post, pre
from plasticity_jax.signals.bursts import BurstTrace, PlaceInBurst
from plasticity_jax.support.types import Array, Number

_EPSILON = 1e-18  # Avoids 0 / 0: p returns to `p0` once both averages decay below this.


class BurstDependent(Rule):
    """A burst of the target potentiates recent inputs, and each of its events depresses them.

        at a post event:  dw = -eta p x
        at a post burst:  dw = eta x

    An event is a single spike or the first of a burst, and a burst counts at its second spike.
    x is a trace of the pre events. p is the share of the target's events that were bursts, as the
    ratio of two running averages, and at most 1. So a weight follows changes of the burst
    probability, and not of the rate. The rule reads the spikes of both sides.

    Args:
        eta: The learning rate, in the unit of the weight.
        tau_pre: The time constant of x, in ms.
        tau_average: The time constant of the running averages, in ms.
        interval: The longest gap between two spikes of one burst, in ms.
        p0: The burst probability from which p starts.
        rate0: The initial average event rate, in Hz. The higher it is, the longer p is near `p0`.
        rate_min: If given, each pre event adds eta for each Hz by which the target's average
            event rate lies below this.
        rate_max: If given, each post event and burst also takes away eta x (1 - rate_max / rate)
            while that average lies above this.

    The defaults are the preset `periodic`, from the authors' program for periodic pairing. Their
    `burst_poisson` protocol starts from a higher `p0`, with `rate0` at the rate of its events.
    Their program for networks has the limits 2 and 12 Hz.

    >>> import plasticity_jax as pj
    >>> posts = [10.0], [10.0, 20.0]
    >>> [round(float(pj.induce(BurstDependent(), pj.Protocol([0.0], x))), 4) for x in posts]
    [-0.0123, 0.0548]

    The averages here begin to decay at the target's first spike, and the authors' at time 0.
    """

    eta: Number = param(0.1)
    tau_pre: Number = param(50.0, "ms", above=0)
    tau_average: Number = param(15000.0, "ms", above=0)
    interval: Number = param(16.0, "ms", at_least=0)
    p0: Number = param(0.15, at_least=0, at_most=1)
    rate0: Number = param(5.0, "Hz", at_least=0)
    rate_min: Number | None = param(None, "Hz", at_least=0)
    rate_max: Number | None = param(None, "Hz", above=0)

    reference: ClassVar[str] = (
        "Payeur, Guerguiev, Zenke, Richards & Naud (2021), Nat Neurosci 24:1010"
    )
    amplitudes: ClassVar[tuple[str, ...]] = ("eta",)
    fit_ranges: ClassVar[Ranges] = dict(
        eta=(0.0, 1.0), tau_pre=(2.0, 300.0), tau_average=(1e3, 1e6), p0=(0.0, 1.0)
    )
    presets: ClassVar[Presets] = dict(periodic={}, burst_poisson=dict(p0=0.2))

    def reads(self) -> dict[str, Source]:
        events = self.rate0 * self.tau_average / 1e3
        signals: dict[str, Source] = dict(
            x=BurstTrace(pre.spike, self.interval, self.tau_pre),
            place=PlaceInBurst(post.spike, self.interval),
            events=BurstTrace(post.spike, self.interval, self.tau_average, 1, events),
            bursts=BurstTrace(post.spike, self.interval, self.tau_average, 2, self.p0 * events),
        )
        if self.rate_min is not None:
            signals["pre_place"] = PlaceInBurst(pre.spike, self.interval)
        return signals

    def _rate(self, s: Signals) -> Array:
        return s.events * 1e3 / self.tau_average

    def on_pre(self, w: Array, s: Signals) -> Number:
        if self.rate_min is None:
            return 0.0
        return self.eta * (s.pre_place == 1) * jnp.maximum(self.rate_min - self._rate(s), 0)

    def on_post(self, w: Array, s: Signals) -> Number:
        event, burst = jnp.where(s.place == 1, 1.0, 0.0), jnp.where(s.place == 2, 1.0, 0.0)
        p = jnp.minimum((s.bursts + self.p0 * _EPSILON) / (s.events + _EPSILON), 1)
        error = burst - p * event
        if self.rate_max is not None:
            excess = 1 - self.rate_max / jnp.maximum(self._rate(s), self.rate_max)
            error = error - (event + burst) * excess
        return self.eta * s.x * error
