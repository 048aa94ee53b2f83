"""Random keys: named streams, and 64-bit draws that are the same on every version of JAX.

JAX's Philox generator makes four words for each draw. Up to JAX 0.11 a 64-bit draw was the first
two of them, and JAX 0.12 combines them in another way. That changes every float64 sample, and with
it the wiring of each subject. `version_stable` keeps the first way, and changes no other draw.
"""

import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from plasticity_jax import Array, Seed, random_key

# Salmon et al. (2011), Parallel random numbers: as easy as 1, 2, 3.
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)
_ROUNDS = 10
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)
_FIRST_WORD = np.array([1, 0], np.uint32)


def stream(seed: Seed, name: str, number: int | Array = 0) -> jax.Array:
    """Return the independent random key that has this name and number."""
    # Philox gives independent draws for any two distinct keys, so an offset is enough.
    offset = np.uint32(zlib.crc32(name.encode())) + jnp.asarray(number).astype(np.uint32)
    key = random_key(seed)
    words = jax.random.key_data(key) + offset * _FIRST_WORD
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def _philox(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="philox4x32")


def _bits(words: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    """Draw random bits. For 64, run Philox on each draw's number and keep its first two words."""
    if width < 64:
        return jax.random.bits(_philox(words), shape, f"uint{width}")
    number = jnp.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    a, b, c, d = number >> _HALF, number & _LOW, np.uint64(0), np.uint64(0)
    for _ in range(_ROUNDS):
        first, second, key = _MULTIPLIERS[0] * a, _MULTIPLIERS[1] * c, words.astype(np.uint64)
        a, b, c, d = (
            second >> _HALF ^ b ^ key[0],
            second & _LOW,
            first >> _HALF ^ d ^ key[1],
            first & _LOW,
        )
        words = words + _KEY_STEPS
    return a << _HALF | b


_GENERATOR: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="philox4x32")),
    split=lambda words, shape: jax.random.key_data(jax.random.split(_philox(words), shape)),
    fold_in=lambda words, data: jax.random.key_data(jax.random.fold_in(_philox(words), data)),
    random_bits=_bits,
    name="steady_philox4x32",
)


def version_stable(key: jax.Array) -> jax.Array:
    """Return the same Philox key, with 64-bit draws that do not depend on the version of JAX."""
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_GENERATOR)
