"""Initial values of the standard networks."""

import jax
import numpy as np

from plasticity_jax.core.tick import random_key
from plasticity_jax.engines.precise import precise
from plasticity_jax.support.types import Array, Number, Seed


@precise
def uniform(seed: Seed, shape: tuple[int, ...], low: Number, high: Number) -> Array:
    """Draw values between two limits. The draws have 32 bits, and so suit either precision."""
    share = jax.random.uniform(random_key(seed), shape, np.float32).astype(float)
    return share * (high - low) + low
