"""Random numbers that are cheap enough to draw for every neuron in every step.

A number is a hash of the seed, the component's name, the step and the neuron. That takes a few
integer operations, which vectorise, and no state. Results are float32 at either precision.

Poisson counts are drawn by inversion: a uniform number u gives the count k if it is at most the
chance of k or more events, and above that of k + 1 or more. At a mean of 0.1 those chances are
0.095, 0.0047 and so on, so u = 0.03 gives 1.
"""

import hashlib
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.tick import Tick
from plasticity_jax.support.spikes import any_of
from plasticity_jax.support.types import Array

_PART = 1.5  # The largest mean that one draw of `poisson` covers.
_TERMS = 13  # A count beyond this has a chance below 1e-9 at that mean.
COMMON = 7  # Counts below this are read from a table. The others are rare at small means.


def mix(x: Array) -> Array:
    """Permute 32-bit words, so that each bit of the input flips half the bits of the output.

    The shifts and factors are those that Wellons' search for such permutations calls lowbias32.
    """
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def bits(tick: Tick, numbers: int | np.ndarray | Array, draw: int | Array = 0) -> Array:
    """Return a random 32-bit word for each of these neurons or synapses, or for the first so many.

    Each `draw`, a whole number, gives other words in the same step.
    """
    numbers = lax.iota(np.uint32, numbers) if isinstance(numbers, int) else jnp.asarray(numbers)
    salts = np.frombuffer(hashlib.blake2s(tick._name.encode(), digest_size=8).digest(), "<u4")
    seed, step, draw = (jnp.asarray(x).astype(np.uint32) for x in (tick._seed, tick.step, draw))
    # Two keys, since with one the neurons of some steps would repeat those of others.
    first, second = (mix(mix(mix(mix(seed[0] + x) ^ seed[1]) + draw) ^ step) for x in salts)
    return mix(mix(numbers.astype(np.uint32) + first) ^ second)


def _fraction(words: Array) -> Array:
    """Turn words into numbers in (0, 1], with the resolution near 0 that rare events need."""
    return ((words >> 1).astype(np.int32).astype(np.float32) + 0.5) * np.float32(2.0**-31)


def uniform(tick: Tick, n: int) -> Array:
    """Return `n` numbers that are uniform between -1 and 1, without either end."""
    odd = (bits(tick, n).astype(np.int32) >> 7) | 1
    return odd.astype(np.float32) * np.float32(2.0**-24)


def normal(tick: Tick, n: int) -> Array:
    """Return `n` standard normal numbers. None lies beyond 5.5 in size."""
    return np.float32(math.sqrt(2)) * lax.erf_inv(uniform(tick, n))


def bernoulli(tick: Tick, chance: Array, numbers: int | np.ndarray | Array | None = None) -> Array:
    """Return booleans for `numbers`, as in `bits`. By default there is one for each chance."""
    if numbers is None:
        numbers = lax.iota(np.uint32, jnp.size(chance)).reshape(jnp.shape(chance))
    return _fraction(bits(tick, numbers)) <= chance


def poisson(tick: Tick, mean: Array, n: int) -> Array:
    """Return `n` Poisson counts, as sums of counts with small means. Cost grows with the mean."""

    def add_part(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        draw, counts = loop
        part = jnp.clip(mean - _PART * draw.astype(np.float32), 0, _PART)
        return draw + 1, counts + _count(_fraction(bits(tick, n, draw)), _tails(part))

    def unfinished(loop: tuple[Array, Array]) -> Array:
        return jnp.any(mean > _PART * loop[0].astype(np.float32))

    return lax.while_loop(unfinished, add_part, (jnp.int32(0), jnp.zeros(n, np.float32)))[1]


def tabulated_poisson(tick: Tick, table: Array, n: int) -> tuple[Array, Array]:
    """Return the counts of `poisson` from a `poisson_table`, and whether that held them all."""
    counts = lax.optimization_barrier(_count(_fraction(bits(tick, n)), list(table)))
    return counts, ~any_of(counts, lambda x: x >= COMMON)


def poisson_table(mean: Array) -> Array:
    """Tabulate the chances of at least 1 to `COMMON` events. Large means count as certain."""
    return jnp.where(mean > _PART, 1, jnp.stack(_tails(mean)[:COMMON]))


def _tails(mean: Array) -> list[Array]:
    """List the chances of at least 1, 2, ... events. Summing from the far end keeps them exact."""
    none, series, tails = jnp.exp(-mean), jnp.zeros_like(mean), []
    for k in range(_TERMS, 0, -1):
        series = series * mean + np.float32(1 / math.factorial(k))
        tails.insert(0, none * mean**k * series)
    return tails


def _count(fraction: Array, tails: list[Array]) -> Array:
    count = jnp.zeros_like(fraction)
    for k, tail in enumerate(tails, start=1):
        count = jnp.where(fraction <= tail, np.float32(k), count)
    return count
