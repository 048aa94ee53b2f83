"""Calcium-based plasticity.

Between spikes the calcium only decays, so the time that it spends above a threshold is a logarithm
(`time_above`). While it is above the same thresholds, the efficacy rho obeys a linear equation with
constant factors, and relaxes exponentially. An interval without spikes thus has at most two phases,
above both thresholds and above the lower one, and each has a closed form (`_effects`).

With noise, a linear equation keeps a Gaussian distribution Gaussian. So two means and one variance
describe a whole population of synapses, and no random numbers are needed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from plasticity_jax.core.module import Presets, Ranges, option, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.signal import Source, SpikeFilter, post, pre
from plasticity_jax.core.tick import Tick
from plasticity_jax.form.linear import mean_decay
from plasticity_jax.signals.delay import Delay
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Array, Number, PyTree

# fmt: off
_COLUMNS = (
    "tau_ca", "c_pre", "c_post", "theta_p", "gamma_d", "gamma_p", "sigma", "tau_rho", "delay",
    "beta", "b",
)
_PUBLISHED = {
    "dp":       (20, 1.0, 2.0, 1.3, 200, 321.808, 2.8284, 150e3, 13.7, 0.5, 5),
    "dpd":      (20, 0.9, 0.9, 1.3, 250, 550,     2.8284, 150e3,  4.6, 0.5, 5),
    "dpd_prime": (20, 1.0, 2.0, 2.5, 50, 600,     2.8284, 150e3,  2.2, 0.5, 5),
    "p":        (20, 2.0, 2.0, 1.3, 160, 257.447, 2.8284, 150e3,  0.0, 0.5, 5),
    "d":        (20, 0.6, 0.6, 1.3, 500, 550,     5.6568, 150e3,  0.0, 0.5, 5),
    "d_prime":  (20, 1.0, 2.0, 3.5,  60, 600,     2.8284, 150e3,  0.0, 0.5, 5),
    "hippocampal_slices":
        (48.8373, 1.0, 0.275865, 1.3, 313.0965, 1645.59, 9.1844, 688355, 18.8008, 0.7, 5.28145),
    "hippocampal_cultures":
        (11.9536, 0.58156, 1.76444, 1.3, 61.141, 113.6545, 2.5654, 33759.6, 10, 0.5, 36.0263),
    "cortical_slices":
        (22.6936, 0.5617539, 1.23964, 1.3, 331.909, 725.085, 3.3501, 346361.5, 4.6098, 0.5,
         5.40988),
}
# fmt: on


def time_above(calcium: Number, threshold: Number, tau: Number, elapsed: Number) -> Array:
    """Return for how much of the next `elapsed` ms a decaying level stays above a threshold.

    >>> round(float(time_above(2.0, 1.3, 20.0, 100.0)), 4)
    8.6157
    """
    crossing = tau * jnp.log(jnp.maximum(calcium / threshold, 1.0))
    return jnp.where(crossing < elapsed, crossing, elapsed)


class _Population(NamedTuple):
    """The Gaussian distributions of the efficacy, for synapses that began at 0 and at 1."""

    from_down: Array
    from_up: Array
    variance: Array
    strength: Number  # The mean weight that they will settle to, relative to the initial one.


class _Effect(NamedTuple):
    """Over some time, rho changes by gain - loss * rho, plus noise of this variance."""

    gain: Array
    loss: Array
    noise: Array


class _Weighted(NamedTuple):
    """The pre spikes' calcium, scaled by the weight at each spike, and the same unscaled."""

    scaled: Number
    unscaled: Number


class _Depleting(SpikeFilter):
    """A trace that jumps by what each spike releases from a store that recovers slowly."""

    tau: Number
    use: Number
    tau_rec: Number

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x), jnp.zeros_like(x)  # The trace, and the share that is spent.

    def decay(self, state: PyTree, elapsed: Number) -> PyTree:
        return state[0] * jnp.exp(-elapsed / self.tau), state[1] * jnp.exp(-elapsed / self.tau_rec)

    def jump(self, state: PyTree, x: Number) -> PyTree:
        released = (1 - state[1]) * jnp.where(
            x == 1, self.use, 1 - (1 - self.use) ** jnp.maximum(x, 1)
        )
        return state[0] + released, state[1] + released

    def value(self, state: PyTree) -> Array:
        return state[0]


class GraupnerBrunel(Rule):
    """Calcium above one threshold depresses a synapse, and above another potentiates it.

        c' = -c / tau_ca, with jumps of c_pre (`delay` after a pre spike) and c_post
        tau_rho rho' = gamma_p (1 - rho) P - gamma_d rho D + sigma sqrt(tau_rho (P + D)) noise

    P is 1 while c > theta_p, and D while c > theta_d. The times above threshold have a closed
    form, so the rule needs no clock and has a gradient with respect to both thresholds.

    Args:
        tau_ca: The decay time of calcium (ms). Calcium and its thresholds have no unit.
        tau_rho: The time constant of the efficacy rho (ms; the paper gives it in s).
        rho_star: After the protocol a synapse settles UP if rho is above this, and else DOWN.
        beta: The share of synapses that start DOWN.
        b: The strength of an UP synapse over that of a DOWN one.
        readout: With `population`, the weight is the expected strength of many bistable synapses
            once they have settled, as a slice experiment measures it; its relative change does not
            depend on the initial weight. With `efficacy`, the weight is the mean of rho itself,
            between 0 and 1, and sigma, rho_star, beta and b have no effect.
        max_delay: The longest delay that the clock engine makes room for (ms).
        use: If given, short-term depression is on: a pre spike releases this share of the
            resources that are left, and its calcium is c_pre times what it releases.
        tau_rec: The time constant with which those resources recover (ms).
        weight_dependent: Multiply each pre spike's calcium by the weight at that time. This
            needs the readout `efficacy`. `DeperroisGraupner` has both extensions switched on.

    The defaults are the set `dp`. The presets `dp`, `dpd`, `dpd_prime`, `p`, `d` and `d_prime`
    give the paper's six shapes of learning window; the other three are its fits to data.

    >>> import plasticity_jax as pj
    >>> [round(float(pj.induce(GraupnerBrunel(), pj.pairing(lag), 1.0)), 2) for lag in (-20, 10)]
    [-0.24, 0.21]

    Graupner & Brunel (2012), PNAS 109:3991, with the corrected noise term. As in the paper's
    analysis, the cubic term that makes rho bistable is left out during the protocol, where it
    is small, and decides only where rho settles. No random numbers are drawn.
    """

    tau_ca: Number = param(20.0, "ms", above=0)
    c_pre: Number = param(1.0, at_least=0)
    c_post: Number = param(2.0, at_least=0)
    theta_d: Number = param(1.0, above=0)
    theta_p: Number = param(1.3, above=0)
    gamma_d: Number = param(200.0, at_least=0)
    gamma_p: Number = param(321.808, at_least=0)
    sigma: Number = param(2.8284, at_least=0)
    tau_rho: Number = param(150e3, "ms", above=0)
    delay: Number = param(13.7, "ms", at_least=0)
    rho_star: Number = param(0.5, above=0, at_most=1)
    beta: Number = param(0.5, at_least=0, at_most=1)
    b: Number = param(5.0, at_least=1)
    readout: str = option("population", choices=("population", "efficacy"))
    max_delay: float = option(50.0, "ms", at_least=0)
    use: Number | None = param(None, above=0, at_most=1)
    tau_rec: Number = param(200.0, "ms", above=0)
    weight_dependent: bool = option(False)

    reference: ClassVar[str] = "Graupner & Brunel (2012), PNAS 109:3991"
    presets: ClassVar[Presets] = {
        name: dict(zip(_COLUMNS, row, strict=True)) for name, row in _PUBLISHED.items()
    }
    # The thresholds set the unit of calcium, and tau_rho only rescales the gammas and sigma.
    fit_ranges: ClassVar[Ranges] = dict(
        tau_ca=(1.0, 100.0),
        c_pre=(0.1, 5.0),
        c_post=(0.1, 5.0),
        gamma_d=(5.0, 5000.0),
        gamma_p=(5.0, 5000.0),
        delay=(0.0, 50.0),
        b=(1.0, 100.0),
    )

    def __check_init__(self) -> None:
        possible = self.readout == "efficacy" or not self.weight_dependent
        require(possible, "Weight-dependent calcium needs readout='efficacy'.")

    def reads(self) -> dict[str, Source]:
        late = Delay(pre.spike, self.delay, self.max_delay)
        trace = Trace(late, self.tau_ca)
        if self.use is not None:
            trace = _Depleting(late, self.tau_ca, self.use, self.tau_rec)
        return dict(pre=trace, post=Trace(post.spike, self.tau_ca))

    def init(self, w: Array) -> PyTree:
        zero = jnp.zeros_like(w)
        if self.weight_dependent:
            return _Weighted(zero, zero)
        return _Population(zero, zero + 1, zero, zero + 1) if self.readout == "population" else ()

    def advance(
        self, state: PyTree, w: Array, s: Signals, elapsed: Number
    ) -> tuple[PyTree, Number]:
        _, whole = self._effects(state, w, s, elapsed)
        if self.weight_dependent:
            kept = jnp.exp(-elapsed / self.tau_ca)
            state = _Weighted(kept * self._from_pre(state, w, s), kept * (s.pre + 0 * w))
        if self.readout == "efficacy":
            return state, whole.gain - whole.loss * w
        new = self._moved(state, whole)
        strength = self._strength(*self._scores(*new))
        return _Population(*new, strength), w * (strength - state.strength) / state.strength

    def overshoot(self, state: PyTree, w: Array, s: Signals, elapsed: Number) -> Number:
        # rho and its variance change direction at most once: when calcium falls below the upper
        # threshold. So their extremes lie at the start, at that time, or at the end.
        first, whole = self._effects(state, w, s, elapsed)
        if self.readout == "efficacy":
            middle, end = (x.gain - x.loss * w for x in (first, whole))
            return jnp.maximum(middle - jnp.maximum(end, 0), jnp.minimum(end, 0) - middle).clip(0)
        course = state[:3], self._moved(state, first), self._moved(state, whole)
        down, up, variances = (_extremes(x) for x in zip(*course, strict=True))

        # The strength rises with rho. For a given rho, each score is monotonic in the variance.
        def bound(pick: Callable[..., Array], from_down: Array, from_up: Array) -> Number:
            narrow, wide = (self._scores(from_down, from_up, x) for x in variances)
            return self._strength(pick(narrow[0], wide[0]), pick(narrow[1], wide[1]))

        low, high = bound(jnp.minimum, down[0], up[0]), bound(jnp.maximum, down[1], up[1])
        return jnp.abs(w) * (high - low) / state.strength

    def _from_pre(self, state: PyTree, w: Array, s: Signals) -> Number:
        """Return the pre spikes' calcium trace. Spikes since the last `advance` are scaled by w."""
        return state.scaled + w * (s.pre - state.unscaled) if self.weight_dependent else s.pre

    def _effects(self, state: PyTree, w: Array, s: Signals, elapsed: Number) -> list[_Effect]:
        """Return the effect until calcium falls below the upper threshold, and that in total."""
        calcium = self.c_pre * self._from_pre(state, w, s) + self.c_post * s.post
        above_d = time_above(calcium, self.theta_d, self.tau_ca, elapsed) / self.tau_rho
        above_p = time_above(calcium, self.theta_p, self.tau_ca, elapsed) / self.tau_rho
        # Calcium only falls: it is first above both thresholds, and then above the lower one.
        both = jnp.minimum(above_d, above_p)
        gain, loss, noise, effects = 0.0, 0.0, 0.0, []
        for d, p in ((both, both), (above_d - both, above_p - both)):
            # In a phase, rho goes the share 1 - exp(-rate) of the way to gamma_p p / rate.
            rate = self.gamma_d * d + self.gamma_p * p
            mean = mean_decay(rate)
            kept = 1 - rate * mean
            gain = gain * kept + self.gamma_p * p * mean
            loss = loss * kept + rate * mean
            noise = noise * kept**2 + self.sigma**2 * (d + p) * mean * (1 + kept) / 2
            effects.append(_Effect._make((gain, loss, noise)))
        return effects

    def _moved(self, state: _Population, effect: _Effect) -> tuple[Array, Array, Array]:
        gain, loss, noise = effect
        from_down, from_up = (rho + gain - loss * rho for rho in (state.from_down, state.from_up))
        return from_down, from_up, state.variance * (1 - loss) ** 2 + noise

    def _scores(self, from_down: Array, from_up: Array, variance: Array) -> tuple[Array, Array]:
        """Return how far both means lie above `rho_star`, in the unit that `erf` takes."""
        scale = 1 / jnp.sqrt(2 * variance + 1e-12)
        return (from_down - self.rho_star) * scale, (from_up - self.rho_star) * scale

    def _strength(self, from_down: Array, from_up: Array) -> Number:
        """Return the mean strength over the initial one, given the two `_scores`."""
        down, up = lax.erf(from_down) / 2, lax.erf(from_up) / 2  # The chances to end UP, less 1/2.
        more_up = self.beta * (0.5 + down) - (1 - self.beta) * (0.5 - up)
        return 1 + more_up * (self.b - 1) / (self.beta + (1 - self.beta) * self.b)


class DeperroisGraupner(GraupnerBrunel):
    """The calcium rule with short-term depression, in which a stronger synapse admits more calcium.

    This is `GraupnerBrunel` with the readout `efficacy`, so the weight lies between 0 and 1. A pre
    spike adds c_pre w use x to the calcium, where x is the share of the resources that is left.

    The defaults are the preset `visual_cortex`. It and `somatosensory_cortex` are the fits with
    linear calcium in the authors' code, made from a weight of 0.5. The paper's variant in which
    pre and post calcium add nonlinearly is not included.

    >>> import plasticity_jax as pj
    >>> trains = [pj.Protocol([0, gap], [10, gap + 10], 15, 1e4) for gap in (20, 100)]
    >>> [round(float(pj.induce(DeperroisGraupner(), x)), 3) for x in trains]
    [0.154, 0.016]
    """

    tau_ca: Number = 38.3492
    c_pre: Number = 3.99132
    c_post: Number = 1.12941
    theta_p: Number = 1.63070
    gamma_d: Number = 111.321
    gamma_p: Number = 564.393
    tau_rho: Number = 299877.8
    delay: Number = 9.23546
    readout: str = "efficacy"
    use: Number | None = 0.383753
    tau_rec: Number = 148.919
    weight_dependent: bool = True

    reference: ClassVar[str] = "Deperrois & Graupner (2020), PLoS Comput Biol 16:e1008265"
    presets: ClassVar[Presets] = {
        "visual_cortex": {},
        "somatosensory_cortex": dict(
            tau_ca=48.9774,
            c_pre=2.41619,
            c_post=1.38836,
            theta_p=1.38843,
            gamma_d=176.541,
            gamma_p=579.579,
            tau_rho=143096.3,
            delay=10.0701,
            use=0.46,
            tau_rec=525.0,
        ),
    }
    fit_w0: ClassVar[float] = 0.5
    # The short-term parameters are measured separately, as in the paper, and so stay fixed.
    fit_ranges: ClassVar[Ranges] = dict(
        tau_ca=(1.0, 100.0),
        c_pre=(0.1, 10.0),
        c_post=(0.1, 5.0),
        theta_p=(1.0, 4.1),
        gamma_d=(5.0, 5000.0),
        gamma_p=(5.0, 5000.0),
        delay=(0.0, 50.0),
    )


def _extremes(values: Sequence[Array]) -> tuple[Array, Array]:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)
