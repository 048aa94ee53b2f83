"""Plasticity that is expressed on both sides of a synapse."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import Presets, Ranges, param
from plasticity_jax.core.rule import Change, Rule, Signals, Variable
from plasticity_jax.core.signal import Source, post, pre
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.types import Array, Number


class Costa(Rule):
    """The weight is a release probability P times a quantal size q, and each has its own rule.

        at a pre spike:   dP = y_plus (d_plus x - d_minus y_minus),   within 0 and 1
        at a post spike:  dq = c_plus y_minus (x - homeostasis mean(x)),   within 0 and q_max
        w = P q

    x is a trace of the pre spikes, and y_plus and y_minus are traces of the post spikes, all read
    before the present spike is added. P and q are the variables `release` and `quantal`. What other
    stages do to the weight counts as a change of q.

    Args:
        d_minus: Presynaptic depression. Set it to 0 to block endocannabinoids.
        d_plus: Presynaptic potentiation.
        c_plus: Postsynaptic potentiation, in the unit of the weight.
        release0: The first value of P, and then q starts at w / P. Where that would exceed `q_max`,
            P starts higher.
        q_max: The largest q, and so the largest weight.
        homeostasis: If given, the share of the mean potentiation that is taken from each q.

    The defaults are the preset `visual_cortex`, the paper's Table 1, for a weight of 0.5. They are
    so fast that the paper's own slice protocols drive the weight to its bounds. `savings` has the
    slower learning and the homeostasis of the authors' program for its Figure 3.

    >>> import plasticity_jax as pj
    >>> [round(float(pj.induce(Costa(), pj.pairing(lag, n=1))), 3) for lag in (-10.0, 10.0)]
    [-0.125, 0.0]

    The mean of x is over the source population, without delays. It is the paper's mean over a
    target's synapses if the target has one from every source. In the paper, P also sets the
    short-term dynamics; here a projection's `synapse` does not follow it.
    """

    d_minus: Number = param(0.1771, at_least=0)
    d_plus: Number = param(0.1548, at_least=0)
    c_plus: Number = param(0.0618, at_least=0)
    tau_x: Number = param(66.6, "ms", above=0)
    tau_minus: Number = param(32.7, "ms", above=0)
    tau_plus: Number = param(230.2, "ms", above=0)
    release0: Number = param(0.5, above=0, at_most=1)
    q_max: Number = param(2.0, above=0)
    homeostasis: Number | None = param(None, at_least=0)

    reference: ClassVar[str] = "Costa, Froemke, Sjöström & van Rossum (2015), eLife 4:e09457"
    presets: ClassVar[Presets] = {
        "visual_cortex": {},
        "savings": dict(d_minus=0.026565, d_plus=0.02322, c_plus=0.00927, homeostasis=0.5),
    }
    fit_w0: ClassVar[float] = 0.5
    fit_ranges: ClassVar[Ranges] = dict(
        d_minus=(0.0, 1.0),
        d_plus=(0.0, 1.0),
        c_plus=(0.0, 1.0),
        tau_x=(2.0, 500.0),
        tau_minus=(2.0, 500.0),
        tau_plus=(2.0, 1000.0),
    )

    def reads(self) -> dict[str, Source]:
        mean = Trace(pre.spike.mean(), self.tau_x)
        return dict(
            x=Trace(pre.spike, self.tau_x),
            y_minus=Trace(post.spike, self.tau_minus),
            y_plus=Trace(post.spike, self.tau_plus),
            **({} if self.homeostasis is None else dict(mean_x=mean)),
        )

    def keeps(self) -> dict[str, Variable]:
        return dict(release=Variable(), quantal=Variable())

    def init(self, w: Array) -> dict[str, Array]:
        release = jnp.maximum(self.release0, w / self.q_max)
        return dict(release=release, quantal=w / release)

    def on_pre(self, w: Array, s: Signals) -> Change:
        dp = s.y_plus * (self.d_plus * s.x - self.d_minus * s.y_minus)
        return _moved_to(jnp.clip(s.release + dp, 0, 1), _quantal(w, s), w, s)

    def on_post(self, w: Array, s: Signals) -> Change:
        x = s.x if self.homeostasis is None else s.x - self.homeostasis * s.mean_x
        q = jnp.clip(_quantal(w, s) + self.c_plus * s.y_minus * x, 0, self.q_max)
        return _moved_to(s.release, q, w, s)

    def bound(self, w: Array) -> Array:
        return jnp.clip(w, 0, self.q_max)


def _quantal(w: Array, s: Signals) -> Array:
    """Return q. It is read from the weight, which other stages may have changed, unless P is 0."""
    silent = s.release == 0
    return jnp.where(silent, s.quantal, w / jnp.where(silent, 1, s.release))


def _moved_to(p: Array, q: Array, w: Array, s: Signals) -> Change:
    return dict(release=p - s.release, quantal=q - s.quantal, w=p * q - w)
