"""Plasticity over seconds, set off by a plateau potential in the target's dendrite."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from plasticity_jax.core.module import Presets, Ranges, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.signal import Source, SpikeFilter, post, pre
from plasticity_jax.core.tick import Tick
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.types import Array, Number, PyTree

_CUTOFF = 1e-3  # An instructive signal below this counts as 0.


class _Plateau(SpikeFilter):
    """A square pulse of `duration` ms after each spike, low-pass filtered and with a peak of 1."""

    duration: Number = param(unit="ms", above=0)
    tau: Number = param(unit="ms", above=0)

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x), jnp.zeros_like(x)  # The plateau's remaining time; the value.

    def decay(self, state: PyTree, elapsed: Number) -> PyTree:
        left, y = state
        during = jnp.where(left < elapsed, left, elapsed)
        rise = jnp.expm1(-during / self.tau) / jnp.expm1(-self.duration / self.tau)
        y = y * jnp.exp(-elapsed / self.tau) + rise * jnp.exp((during - elapsed) / self.tau)
        return left - during, y

    def jump(self, state: PyTree, x: Number) -> PyTree:
        return jnp.zeros_like(state[0]) + self.duration, state[1]

    def value(self, state: PyTree) -> Array:
        return jnp.where(state[1] < _CUTOFF, 0, state[1])


class BTSP(Rule):
    """Behavioural-timescale plasticity: a plateau changes the inputs of the seconds around it.

        w' = k_plus q_plus(e i) (w_top - w) - k_minus q_minus(e i) w

    The eligibility e is the rate of the pre spikes, filtered with `tau_eligibility`, over
    `rate_max`. The instructive signal i is the plateau, filtered with `tau_instructive`, and is 1
    at the end of a single plateau. Each q is sigmoid(beta (e i - alpha)), shifted and scaled to
    run from 0 to 1 as e i does, and is 1 beyond that. So weak inputs grow and strong ones shrink.

    It is not event-driven, since it takes a sigmoid of the input's trace. It skips the steps in
    which no target's i is above 0.001: by default, from 3 s after the last plateau.

    Args:
        k_plus: The highest rate of potentiation, per ms; `k_minus` is that of depression.
        alpha_plus: The overlap e i at which potentiation sets in, and `beta_plus` how steeply.
        alpha_minus: With `beta_minus`, the same for depression.
        w_top: The weight at which potentiation ends. The paper's weights begin at 1 / 4.68 of it.
        rate_max: The filtered rate at which e is 1, in Hz.
        plateau_length: In ms. A spike within a plateau prolongs it.
        plateau: The spikes that start a plateau. By default, **every spike of the target** does,
            which suits a protocol. For a target that also fires ordinary spikes, name a population
            with one neuron for each target, as in `Signal("plateaus.spike")`.

    The defaults are the preset `place_field`, the authors' fit to a typical field. `cells` is the
    mean of their fits to 22 neurons. Each has the `rate_max` that an input reaches when its field,
    of 40 Hz and 90 cm, is crossed at 25 cm/s.

    >>> import plasticity_jax as pj
    >>> early = pj.Protocol(pre=range(0, 1000, 25), post=[2000.0], duration=6000.0)
    >>> [round(float(pj.induce(BTSP(), early, w0, dt=1.0)), 2) for w0 in (0.2, 0.9)]
    [0.06, -0.27]

    The authors' code uses rates, not spikes, scales e and i to their highest values in a run, and
    sums the changes of a lap before it applies them. Here, an i below 0.001 counts as 0.
    """

    k_plus: Number = param(1.1097e-3, "1/ms", at_least=0)
    k_minus: Number = param(0.4249e-3, "1/ms", at_least=0)
    alpha_plus: Number = param(0.415, at_least=0, at_most=1)
    beta_plus: Number = param(4.404, above=0)
    alpha_minus: Number = param(0.0262, at_least=0, at_most=1)
    beta_minus: Number = param(20.05, above=0)
    tau_eligibility: Number = param(1664.1, "ms", above=0)
    tau_instructive: Number = param(437.0, "ms", above=0)
    w_top: Number = param(1.0, above=0)
    rate_max: Number = param(20.3, "Hz", above=0)
    plateau_length: Number = param(300.0, "ms", above=0)
    plateau: Source = post.spike

    reference: ClassVar[str] = "Milstein et al. (2021), eLife 10:e73046"
    fit_w0: ClassVar[float] = 1 / 4.68
    fit_ranges: ClassVar[Ranges] = dict(
        k_plus=(1e-6, 1e-2),
        k_minus=(1e-6, 1e-2),
        alpha_plus=(0.0, 1.0),
        beta_plus=(2.0, 200.0),
        alpha_minus=(0.0, 1.0),
        beta_minus=(2.0, 5000.0),
        tau_eligibility=(100.0, 1750.0),
        tau_instructive=(100.0, 1750.0),
    )
    presets: ClassVar[Presets] = {
        "place_field": {},
        "cells": dict(
            k_plus=2.27e-3,
            k_minus=0.33e-3,
            alpha_plus=0.245,
            beta_plus=30.32,
            alpha_minus=0.091,
            beta_minus=2260.6,
            tau_eligibility=863.9,
            tau_instructive=542.8,
            rate_max=27.6,
        ),
    }

    def reads(self) -> dict[str, Source]:
        return dict(
            x=Trace(pre.spike, self.tau_eligibility),
            instructive=_Plateau(self.plateau, self.plateau_length, self.tau_instructive),
        )

    def continuous(self, w: Array, s: Signals) -> Number:
        eligibility = s.x * 1e3 / (self.tau_eligibility * self.rate_max)
        overlap = jnp.minimum(eligibility * s.instructive, 1)
        up = self.k_plus * _gain(overlap, self.alpha_plus, self.beta_plus)
        down = self.k_minus * _gain(overlap, self.alpha_minus, self.beta_minus)
        return up * (self.w_top - w) - down * w

    def idle(self, s: Signals) -> Array:
        return jnp.all(s.instructive == 0)


def _gain(x: Array, alpha: Number, beta: Number) -> Array:
    """A sigmoid through (0, 0) and (1, 1), in a form that is exactly 0 at 0."""
    ratio = jax.nn.sigmoid(beta * (x - alpha)) / jax.nn.sigmoid(beta * (1 - alpha))
    return ratio * jnp.expm1(-beta * x) / jnp.expm1(-beta)
