"""The order in which the pairs are shown, and the pixel noise in tests.

A presentation shows one pair for 100 ms, in which each black pixel spikes every 10 ms. The spikes
of one such moment are a volley, and the 10 ms after it a cycle. A step of the protocol shows every
pair once. Phase 1 has ten steps in a fixed order, and phase 2 ten more in random orders.
"""

import zlib

import jax
import numpy as np

from plasticity_jax import Array, Number, Seed, numpy_for, random_key, require

PERIOD = 10.0  # ms between the spikes of a black pixel.
STEPS = 10  # In each phase of the protocol. A step shows every pair once.
_ORDER, _NOISE = 0, 1  # The numbers of the two random streams.


def stream(key: jax.Array, name: str, number: int | Array = 0) -> jax.Array:
    """Return the independent random key that has this name and number."""
    purpose = np.uint32(zlib.crc32(f"/{name}".encode()))
    return jax.random.fold_in(jax.random.fold_in(key, purpose), number)


def permutations(seed: Seed, number: int, count: int, n: int) -> np.ndarray:
    """Return `count` random orders of `n` items, from one of the seed's streams."""
    # Rounding the size up lets most calls share one compilation.
    draws = _uniform(random_key(seed), number, max(count * n, 4096))
    xp = numpy_for(draws)
    return xp.argsort(xp.asarray(draws)[: count * n].reshape(count, n), stable=True)


@jax.jit(static_argnames="size")
def _uniform(key: jax.Array, number: int | Array, size: int) -> Array:
    return jax.random.uniform(stream(key, "protocol", number), (size,), "float32")


def schedule(n_pairs: int, seed: Seed, fixed: int = STEPS, shuffled: int = STEPS) -> np.ndarray:
    """Return the order of the pairs in each step: first always the same, then random."""
    random = permutations(seed, _ORDER, shuffled, n_pairs)
    return numpy_for(random).concatenate([np.tile(np.arange(n_pairs), (fixed, 1)), random])


def by_pair(raster: np.ndarray | Array, order: np.ndarray | Array) -> np.ndarray | Array:
    """Sort the rasters of a schedule into the shape (steps, pairs, ms, cells)."""
    xp, raster = numpy_for(raster, order), raster.reshape(*order.shape, *raster.shape[1:])
    return xp.asarray(raster)[np.arange(len(order))[:, None], xp.argsort(order)]


def flipped(images: np.ndarray | Array, share: Number, seed: Seed) -> np.ndarray | Array:
    """Invert the same number of randomly chosen pixels, this `share` of them, in each row."""
    require((share >= 0) & (share <= 1), f"noise is a share between 0 and 1, got {share}.")
    ranks = permutations(seed, _NOISE, *images.shape)
    return (ranks + 0.5 < share * images.shape[1]) ^ images
