"""Spike-timing-dependent plasticity. A lag is the post time minus the pre time, in ms."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import Presets, Ranges, option, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.signal import Source, post, pre
from plasticity_jax.signals.traces import TimeSince, Trace
from plasticity_jax.support.types import Array, Number

_TIE = 1e-6  # ms; closer spikes are simultaneous.


class PairSTDP(Rule):
    """Pair STDP: each pair of a pre and a post spike changes the weight according to its lag.

        dw = a_plus exp(-lag / tau_plus)        if the pre spike comes first
        dw = -a_minus exp(lag / tau_minus)      if the post spike comes first

    Alone it is additive and unbounded. Chain it with `Clip`, `SoftBounds` or `PowerLaw`.

    Args:
        a_plus: Potentiation at lag 0, in the unit of the weight. If negative, it depresses.
        a_minus: Depression at lag 0. If negative, it potentiates: two negatives reverse the window.
        tau_plus: Width of the potentiating side, in ms.
        tau_minus: Width of the depressing side, in ms.
        pairing: Which pairs count: `all`; `nearest`, each spike with the latest one on the other
            side; or `adjacent`, only pairs with no spike of either side between them.

    The defaults are round numbers. The preset `song` is published, for weights in [0, 1].

    >>> import plasticity_jax as pj
    >>> spikes = pj.Protocol(pre=[0.0, 5.0], post=[10.0, 15.0])
    >>> round(float(pj.induce(PairSTDP(pairing="nearest"), spikes)), 8)
    0.01385331
    """

    a_plus: Number = param(0.01)
    a_minus: Number = param(0.012)
    tau_plus: Number = param(20.0, "ms", above=0)
    tau_minus: Number = param(20.0, "ms", above=0)
    pairing: str = option("all", choices=("all", "nearest", "adjacent"))

    reference: ClassVar[str] = "Song, Miller & Abbott (2000), Nat Neurosci 3:919"
    amplitudes: ClassVar[tuple[str, ...]] = ("a_plus", "a_minus")
    fit_ranges: ClassVar[Ranges] = dict(
        a_plus=(-1.0, 1.0), a_minus=(-1.0, 1.0), tau_plus=(2.0, 300.0), tau_minus=(2.0, 300.0)
    )
    presets: ClassVar[Presets] = {
        "song": dict(a_plus=0.005, a_minus=0.00525, tau_plus=20.0, tau_minus=20.0),
    }

    def reads(self) -> dict[str, Source]:
        if self.pairing == "adjacent":
            return dict(since_pre=TimeSince(pre.spike), since_post=TimeSince(post.spike))
        nearest = self.pairing == "nearest"
        return dict(
            x=Trace(pre.spike, self.tau_plus, nearest), y=Trace(post.spike, self.tau_minus, nearest)
        )

    def on_pre(self, w: Array, s: Signals) -> Number:
        if self.pairing != "adjacent":
            return -self.a_minus * s.y
        follows = _came_last(s.since_post, s.since_pre, if_tied=s.ties != "post_first")
        return -self.a_minus * follows * jnp.exp(-s.since_post / self.tau_minus)

    def on_post(self, w: Array, s: Signals) -> Number:
        if self.pairing != "adjacent":
            return self.a_plus * s.x
        follows = _came_last(s.since_pre, s.since_post, if_tied=s.ties != "pre_first")
        return self.a_plus * follows * jnp.exp(-s.since_pre / self.tau_plus)


def _came_last(since: Array, since_other: Array, if_tied: bool) -> Array:
    """Whether one side's latest spike is more recent than the other side's."""
    return since_other - since > (-_TIE if if_tied else _TIE)


def _triplet_set(pairing: str, *values: float) -> dict[str, float | str]:
    names = ("a2_plus", "a3_plus", "a2_minus", "a3_minus", "tau_x", "tau_y")
    return dict(zip(names, values, strict=True), tau_plus=16.8, tau_minus=33.7, pairing=pairing)


class TripletSTDP(Rule):
    """Triplet STDP: a pair counts for more if its second spike follows another of its cell.

        at a post spike:  dw = r1 (a2_plus + a3_plus o2)
        at a pre spike:   dw = -o1 (a2_minus + a3_minus r2)

    r1 and r2 are traces of the pre spikes, with `tau_plus` and `tau_x`; o1 and o2 are traces of
    the post spikes, with `tau_minus` and `tau_y` (all in ms). r2 and o2 are read before the
    present spike is added. With `pairing="nearest"`, a spike sets its traces to 1. Negative
    amplitudes reverse the rule.

    The defaults are the preset `visual_minimal`. The presets are the paper's Tables 3 and 4,
    fitted to 60 evenly spaced repeats, and each includes the pairing that it was fitted with. The
    minimal sets have no `a3_minus`, so their `tau_x` has no effect.

    >>> import plasticity_jax as pj
    >>> rule = TripletSTDP.preset("visual_minimal")
    >>> round(float(pj.induce(rule, pj.Protocol(pre=[10.0], post=[0.0, 20.0]))), 8)
    -0.00226946
    """

    a2_plus: Number = param(0.0)
    a3_plus: Number = param(6.5e-3)
    a2_minus: Number = param(7.1e-3)
    a3_minus: Number = param(0.0)
    tau_plus: Number = param(16.8, "ms", above=0)
    tau_minus: Number = param(33.7, "ms", above=0)
    tau_x: Number = param(101.0, "ms", above=0)
    tau_y: Number = param(114.0, "ms", above=0)
    pairing: str = option("all", choices=("all", "nearest"))

    reference: ClassVar[str] = "Pfister & Gerstner (2006), J Neurosci 26:9673"
    amplitudes: ClassVar[tuple[str, ...]] = ("a2_plus", "a3_plus", "a2_minus", "a3_minus")
    fit_ranges: ClassVar[Ranges] = dict(
        **dict.fromkeys(amplitudes, (0.0, 1.0)),
        tau_plus=(2.0, 300.0),
        tau_minus=(2.0, 300.0),
        tau_x=(10.0, 1000.0),
        tau_y=(10.0, 1000.0),
    )
    presets: ClassVar[Presets] = {
        "visual_minimal": _triplet_set("all", 0.0, 6.5e-3, 7.1e-3, 0.0, 101.0, 114.0),
        "visual_full": _triplet_set("all", 5e-10, 6.2e-3, 7e-3, 2.3e-4, 101.0, 125.0),
        "visual_nearest": _triplet_set("nearest", 8.8e-11, 5.3e-2, 6.6e-3, 3.1e-3, 714.0, 40.0),
        "hippocampal_minimal": _triplet_set("all", 5.3e-3, 8e-3, 3.5e-3, 0.0, 946.0, 40.0),
        "hippocampal_full": _triplet_set("all", 6.1e-3, 6.7e-3, 1.6e-3, 1.4e-3, 946.0, 27.0),
        "hippocampal_nearest": _triplet_set("nearest", 4.6e-3, 9.1e-3, 3e-3, 7.5e-9, 575.0, 47.0),
    }

    def reads(self) -> dict[str, Source]:
        nearest = self.pairing == "nearest"
        return dict(
            r1=Trace(pre.spike, self.tau_plus, nearest),
            r2=Trace(pre.spike, self.tau_x, nearest),
            o1=Trace(post.spike, self.tau_minus, nearest),
            o2=Trace(post.spike, self.tau_y, nearest),
        )

    def on_pre(self, w: Array, s: Signals) -> Number:
        return -s.o1 * (self.a2_minus + self.a3_minus * s.r2)

    def on_post(self, w: Array, s: Signals) -> Number:
        return s.r1 * (self.a2_plus + self.a3_plus * s.o2)


class InhibitorySTDP(Rule):
    """Symmetric STDP at inhibitory synapses, which steers the target neuron to a set rate.

        at a pre spike:   dw = eta (y - alpha)
        at a post spike:  dw = eta x

    x and y are traces of the pre and post spikes. The weight is a magnitude: the site that the
    projection lands on makes it inhibitory. Chain the rule with `Clip` to keep it non-negative.

    Args:
        eta: The learning rate, in the unit of the weight.
        alpha: Depression per pre spike. The target rate is 1000 alpha / (2 tau) Hz.
        tau: Width of the window on either side, in ms.

    The defaults are the preset `network` (3 Hz). It and `single_cell` (6.25 Hz) are the values in
    the authors' two programs, ModelDB 143751.

    >>> import plasticity_jax as pj
    >>> round(float(pj.induce(InhibitorySTDP(), pj.pairing(-10.0, n=1))), 8)
    0.00486531
    """

    eta: Number = param(0.01)
    alpha: Number = param(0.12, at_least=0)
    tau: Number = param(20.0, "ms", above=0)

    reference: ClassVar[str] = "Vogels et al. (2011), Science 334:1569"
    amplitudes: ClassVar[tuple[str, ...]] = ("eta",)
    fit_ranges: ClassVar[Ranges] = dict(eta=(-1.0, 1.0), alpha=(0.0, 5.0), tau=(2.0, 300.0))
    presets: ClassVar[Presets] = {
        "network": dict(eta=0.01, alpha=0.12, tau=20.0),
        "single_cell": dict(eta=0.001, alpha=0.25, tau=20.0),
    }

    def reads(self) -> dict[str, Source]:
        return dict(x=Trace(pre.spike, self.tau), y=Trace(post.spike, self.tau))

    def on_pre(self, w: Array, s: Signals) -> Number:
        return self.eta * (s.y - self.alpha)

    def on_post(self, w: Array, s: Signals) -> Number:
        return self.eta * s.x
