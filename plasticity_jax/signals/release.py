"""Synaptic transmission: stochastic release, depletion, and an alpha-shaped response."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.module import option, param
from plasticity_jax.core.signal import Filter
from plasticity_jax.core.tick import Tick
from plasticity_jax.signals import noise
from plasticity_jax.support.errors import warn
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, Number, PyTree

_WORD = 32
_SLOW = 1e5  # Over this many steps, rounding a factor of decay to float32 adds up to 0.3%.
_DIGITS = 24  # A probability is resolved to 2**-24, as by a uniform number in float32.


class Release(Filter):
    """Lets each spike through with probability `p`, independently at each synapse.

    As part of a projection's `synapse`, it tells the rule which spikes got through: `syn.release`.
    There is no gradient with respect to `p`.

    By default it draws for every synapse in every step, which needs the clock. With `per_spike`
    it draws only for spikes that arrive, so it runs on the event engine. The two differ in their
    draws for the same seed.
    """

    p: Number = param(0.5, at_least=0, at_most=1)
    per_spike: bool = option(False)

    per_synapse: ClassVar[bool] = True
    pulsed: ClassVar[bool] = True
    label: ClassVar[str] = "release"

    @property
    def draws_in_every_step(self) -> bool:
        """Whether the draws are made for all synapses at once."""
        return not self.per_spike

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        p = jnp.asarray(self.p, np.float32)
        if self.per_spike:
            numbers = tick._synapses
            numbers = jnp.arange(x.size).reshape(x.shape) if numbers is None else numbers
            return state, jnp.where(noise.bernoulli(tick, p, numbers) & (p > 0), x, 0)
        if p.ndim:
            return state, jnp.where(jax.random.uniform(tick.key, x.shape, np.float32) < p, x, 0)
        # Draw 32 synapses at once, as the bits of a word, along the first axis that is long enough.
        axis = next((k for k, size in enumerate(x.shape) if size >= _WORD // 2), -1)
        length, *others = jnp.moveaxis(x, axis, 0).shape
        words = _biased_words(tick, p, (-(-length // _WORD), 1, *others))
        places = np.arange(min(length, _WORD), dtype=np.uint32).reshape(-1, *[1] * len(others))
        bits = ((words >> places) & 1).reshape(-1, *others)[:length]
        return state, jnp.where(jnp.moveaxis(bits, 0, axis) == 1, x, 0)

    def decay(self, state: PyTree, elapsed: Number) -> PyTree:
        return state


def _biased_words(tick: Tick, p: Array, shape: tuple[int, ...]) -> jax.Array:
    """Draw words whose bits are each set with probability `p`.

    Go through the binary digits of p from the last 1 to the first. OR with fair bits turns a
    probability q into (1 + q) / 2, and AND turns it into q / 2: each puts one digit in front.
    So 0.625, which is 0.101 in binary, takes three draws: OR gives 0.1, AND 0.01, and OR 0.101.
    """
    digits = jnp.round(p * 2**_DIGITS).astype(np.int32)
    last = jnp.minimum(lax.population_count(~digits & (digits - 1)), _DIGITS)

    def prepend(place: Array, words: jax.Array) -> jax.Array:
        fair = jax.random.bits(jax.random.fold_in(tick.key, place), shape, np.uint32)
        return jnp.where((digits >> place) & 1 == 1, words | fair, words & fair)

    start = jnp.where(digits >> _DIGITS == 1, ~np.uint32(0), np.uint32(0))
    return lax.fori_loop(last, np.int32(_DIGITS), prepend, jnp.full(shape, start))


class BalancedDepression(Filter):
    """Each spike uses up all transmitter, which recovers with time constant `tau_rec` (ms).

    A spike is scaled by 1 - exp(-interval / tau_rec), and the first one by 1. The depression is
    balanced if `tau_rec` equals the target's membrane time constant: each spike then restores
    just what has leaked away, so the peak potential tells that an input is active and not how
    fast it fires (Bugmann 2011, eq. 4).
    """

    tau_rec: Number = param(50.0, "ms", above=0)

    pulsed: ClassVar[bool] = True

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x)

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        spent = self.decay(state, tick.dt)
        return jnp.where(x != 0, 1, spent), x * (1 - spent)

    def decay(self, state: Array, elapsed: Number) -> Array:
        return state * jnp.exp(-elapsed / self.tau_rec)


class Alpha(Filter):
    """Turns each spike into (t / tau) exp(1 - t / tau), which peaks at 1 after `tau` ms.

    The values on the time grid are exact, and 0 in the step of the spike. Their sum times dt
    tends to the integral, e tau, as dt shrinks; at dt = tau it is 8% less.

    >>> import plasticity_jax as pj
    >>> current = pj.Projection("spike", "cell", synapse=Alpha(pj.pre.spike, tau=2.0))
    >>> cells = dict(spike=pj.SpikeTimes(1, [0.0]), cell=pj.ConductanceLIF())
    >>> run = pj.simulate(pj.Network(cells, dict(alpha=current), dt=1.0), 4.0, record="alpha.out")
    >>> [round(float(y), 2) for y in run.records["alpha.out"][:, 0]]
    [0.0, 0.82, 1.0, 0.91]
    """

    tau: Number = param(1.0, "ms", above=0)

    linear: ClassVar[bool] = True
    _compensated: ClassVar[bool] = False

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        single = jnp.result_type(x) == np.float32
        if single and not is_traced(self.tau) and np.max(self.tau) > _SLOW * tick.dt:
            warn("Alpha.tau is too long for float32 at this dt. Run it in float64.")
        return jnp.zeros_like(x), jnp.zeros_like(x)

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        (drive, y), elapsed = state, tick.dt / self.tau
        y = jnp.exp(-elapsed) * (y + np.e * elapsed * drive)
        return (jnp.exp(-elapsed) * drive + x, y), y

    def decay(self, state: PyTree, elapsed: Number) -> PyTree:
        (drive, y), elapsed = state, elapsed * (1 / self.tau)
        return jnp.exp(-elapsed) * drive, jnp.exp(-elapsed) * (y + np.e * elapsed * drive)
