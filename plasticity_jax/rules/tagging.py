"""Synaptic tagging and capture."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.module import Presets, Ranges, option, param
from plasticity_jax.core.rule import Rule, Signals, Variable
from plasticity_jax.core.signal import Filter, Source, post, pre
from plasticity_jax.core.tick import Tick
from plasticity_jax.rules.calcium import time_above
from plasticity_jax.signals.delay import Delay
from plasticity_jax.signals.traces import Trace
from plasticity_jax.signals.white_noise import WhiteNoise
from plasticity_jax.support.types import Array, Number, PyTree, Truth


class _Above(Filter):
    """The share of a step for which a level that decays with `tau` exceeds a threshold."""

    tau: Number
    threshold: Number

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        return state, time_above(x, self.threshold, self.tau, tick.dt) / tick.dt


class LuboeinskiTetzlaff(Rule):
    """Calcium changes a weight for hours. The change lasts if its tag captures protein.

        w = w0 (1 + h + z)
        tau_h h' = gamma_p (h_max - h) P - gamma_d (1 + h) D - relaxation h
                   + sigma sqrt(tau_h (P + D)) noise
        tau_protein p' = [sum of |h| over the target's synapses > theta_protein] - p
        tau_z z' = p (z_max - z) [h > theta_tag] + p (z_min - z) [h < -theta_tag]

    h and z are the early and the late change, as shares of the synapse's initial weight w0. [ ] is
    1 where its condition holds. P is [c > theta_p] and D is [c > theta_d]. The calcium c decays
    with `tau_ca`, and jumps by `c_pre`, `delay` ms after a pre spike, and by `c_post` at a post
    spike. The variables are `initial` (w0), `late` (z) and `protein` (p).

    Args:
        sigma: If given, each synapse has noise of its own while calcium is high. The paper's is
            0.6914, as in the preset `network`.
        period: The Euler step of p and z, in ms. It must be a whole number of steps.
        max_delay: The longest `delay` to make room for, in ms.

    The defaults are the preset `slice`: the authors' values for one synapse, without the noise.

    >>> import plasticity_jax as pj
    >>> tetanus = pj.Protocol(pre=range(0, 1000, 10), duration=2000.0)
    >>> round(float(pj.induce(LuboeinskiTetzlaff(), tetanus, w0=1.0)), 2)
    0.9

    The paper's h is the early weight itself, w0 (1 + h) here. The sum for the protein is over one
    projection. Time above a threshold is resolved within a step, so a step of up to 5 ms will do.
    """

    c_pre: Number = param(1.0, at_least=0)
    c_post: Number = param(0.2758, at_least=0)
    tau_ca: Number = param(48.8, "ms", above=0)
    delay: Number = param(18.8, "ms", at_least=0)
    theta_p: Number = param(3.0, above=0)
    theta_d: Number = param(1.2, above=0)
    gamma_p: Number = param(1645.6, at_least=0)
    gamma_d: Number = param(313.1, at_least=0)
    tau_h: Number = param(688.4e3, "ms", above=0)
    h_max: Number = param(1.380527, at_least=0)
    relaxation: Number = param(0.1, at_least=0)
    sigma: Number | None = param(None, at_least=0)
    theta_tag: Number = param(0.2, at_least=0)
    theta_protein: Number = param(0.5, at_least=0)
    tau_protein: Number = param(3.6e6, "ms", above=0)
    tau_z: Number = param(3.6e6, "ms", above=0)
    z_max: Number = param(1.0, at_least=0)
    z_min: Number = param(-0.5, at_most=0)
    period: float = option(100.0, "ms", above=0)
    max_delay: float = option(50.0, "ms", at_least=0)

    reference: ClassVar[str] = "Luboeinski & Tetzlaff (2021), Commun Biol 4:275"
    presets: ClassVar[Presets] = {
        "slice": {},
        "network": dict(c_pre=0.6, c_post=0.16548, sigma=0.691391),
    }
    # The thresholds set the unit of calcium, and tau_h only rescales the gammas.
    fit_ranges: ClassVar[Ranges] = dict(
        c_pre=(0.1, 5.0),
        c_post=(0.1, 5.0),
        tau_ca=(1.0, 100.0),
        gamma_p=(5.0, 5000.0),
        gamma_d=(5.0, 5000.0),
    )

    def requirements(self, dt: float) -> dict[str, Truth]:
        message = "LuboeinskiTetzlaff.period must be at most a tenth of {}. Shorten it."
        taus = dict(tau_protein=self.tau_protein, tau_z=self.tau_z)
        return {message.format(name): 10 * self.period <= tau for name, tau in taus.items()}

    def reads(self) -> dict[str, Source]:
        late = Delay(pre.spike, self.delay, self.max_delay)
        c = Trace(late, self.tau_ca) * self.c_pre + Trace(post.spike, self.tau_ca) * self.c_post
        return dict(
            above_p=_Above(c, self.tau_ca, self.theta_p),
            above_d=_Above(c, self.tau_ca, self.theta_d),
            **({} if self.sigma is None else dict(noise=WhiteNoise())),
        )

    def keeps(self) -> dict[str, Variable]:
        return dict(initial=Variable(), late=Variable(), protein=Variable())

    def init(self, w: Array) -> dict[str, Array]:
        return dict(initial=w, late=jnp.zeros_like(w), protein=jnp.zeros_like(w))

    def continuous(self, w: Array, s: Signals) -> Number:
        h, up, down = _early(w, s), s.above_p, s.above_d
        dh = self.gamma_p * (self.h_max - h) * up - self.gamma_d * (1 + h) * down
        if self.sigma is not None:
            root = jnp.sqrt(self.tau_h * jnp.where(up + down > 0, up + down, 1))
            dh += jnp.where(up + down > 0, self.sigma * root * s.noise, 0)
        return s.initial * (dh - self.relaxation * h) / self.tau_h

    def update_every(self) -> float:
        return self.period

    def update(
        self, state: PyTree, w: Array, s: Signals, synapses: Connectivity, tick: Tick
    ) -> tuple[PyTree, Number]:
        h, z = _early(w, s), s.late
        made = synapses.from_post(synapses.to_post(abs(h))) > self.theta_protein
        dp = (made - s.protein) * self.period / self.tau_protein
        way = (self.z_max - z) * (h > self.theta_tag) + (self.z_min - z) * (h < -self.theta_tag)
        dz = s.protein * way * self.period / self.tau_z
        return state | dict(late=z + dz, protein=s.protein + dp), s.initial * dz


def _early(w: Array, s: Signals) -> Array:
    """Return h: the part of the weight's change that is not late. It is 0 if w0 is."""
    return (w - s.initial) / jnp.where(s.initial == 0, jnp.inf, s.initial) - s.late
