"""Initial values of the standard networks."""

import jax
import numpy as np

import plasticity_jax as pj
from plasticity_jax import Number


@pj.precise
def uniform(seed: pj.Seed, shape: tuple[int, ...], low: Number, high: Number) -> pj.Array:
    """Draw values between two limits. The draws have 32 bits, and so suit either precision."""
    share = jax.random.uniform(pj.random_key(seed), shape, np.float32).astype(float)
    return share * (high - low) + low
