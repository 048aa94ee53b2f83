"""Integration steps that stay accurate for very short and very long time constants.

In float32, a variable whose time constant is minutes changes in one step by less than the spacing
of the floats, so it would never move. Dithering prevents that: a small offset with zero mean makes
the change round up in some steps and down in others, in the right proportion. That needs no state,
and leaves float64 as it is.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.tick import Tick
from plasticity_jax.support.types import Array, Number

_SLOW = 2.0**-14  # A variable is slow if it relaxes by a smaller fraction than this in one step.
_CERTAIN = 40.0  # After so many time constants, nothing is left.


def _is_float32() -> bool:
    return jnp.result_type(float) == np.float32


def _dither(tick: Tick) -> Array:
    """Return this step's term of a low-discrepancy sequence in [-1/2, 1/2)."""
    phase = jnp.asarray(tick.step).astype(np.uint32) * np.uint32(0x9E3779B9)  # The golden ratio.
    return (phase.astype(np.int32) >> 8).astype(np.float32) * 2.0**-24


def _magnitude(x: Array) -> Array:
    """Return the power of two just below the size of a float32, which is 2**23 of its spacings."""
    exponent = lax.bitcast_convert_type(lax.stop_gradient(x), np.int32) & 0x7F800000
    return lax.bitcast_convert_type(exponent, np.float32)


def add_fairly(x: Array, change: Array, tick: Tick, fraction: Number = 0.0) -> Array:
    """Return x + change, dithered in float32 unless x relaxes by a large `fraction` in a step."""
    if not _is_float32():
        return x + change
    nudge = jnp.where(fraction < _SLOW, _dither(tick) * 2.0**-23, 0)
    return x + (change + nudge * _magnitude(x))


def effective_step(damping: Array, dt: float) -> Array:
    """Return (1 - exp(-damping dt)) / damping, which is dt without damping.

    That times its derivative is how far a damped variable moves. It is needed for each neuron in
    each step, where `exp` would be the dearest part. With x = damping dt and q = (exp(x) - 1) / x,
    it is dt q / (1 + x q). A short series gives q at x / 8, and q(2 y) = q(y) (1 + y q(y) / 2)
    doubles that thrice. The error is under 1e-13 up to x = 1, and under 1e-8 for any x.
    """
    x = lax.optimization_barrier(damping * dt)  # A CPU overlaps the turns of shorter loops better.
    y = jnp.minimum(x, _CERTAIN) / 8
    q = functools.reduce(lambda q, k: q * y + 1 / math.factorial(k), range(8, 0, -1), 0.0)
    for half in (y / 2, y, 2 * y):
        q = q * (1 + half * q)
    return dt * q / (1 + x * q)


def decay_factor(tau: Number, tick: Tick) -> Number:
    """Return the factor of decay in this step, exp(-dt / tau)."""
    fraction = tick.dt / tau
    plain = jnp.exp(-fraction)
    if not _is_float32():
        return plain
    # A slow decay is applied as a larger one in a few of the steps, and keeps its gradient.
    lumped = jnp.where(_dither(tick) + 0.5 < fraction / _SLOW, np.float32(1 - _SLOW), 1)
    gradient = lax.stop_gradient(fraction) - fraction
    return jnp.where(fraction < _SLOW, lumped + gradient, plain)
