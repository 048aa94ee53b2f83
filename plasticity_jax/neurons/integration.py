"""Integration steps that stay accurate for very short and very long time constants.

In float32, a variable whose time constant is minutes changes in one step by less than the spacing
of the floats, so it would never move. Dithering prevents that: a small offset with zero mean makes
the change round up in some steps and down in others, in the right proportion. That needs no state,
and leaves float64 as it is.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.tick import Tick
from plasticity_jax.support.types import Array, Number

_SLOW = 2.0**-14  # A variable is slow if it relaxes by a smaller fraction than this in one step.
_VOLTAGE_ULP = 2.0**-17  # mV; the spacing of float32 values between 64 and 128 mV.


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


def add_fairly(x: Array, change: Array, tick: Tick) -> Array:
    """Return x + change, dithered in float32."""
    if not _is_float32():
        return x + change
    return x + (change + _dither(tick) * 2.0**-23 * _magnitude(x))


def relax(
    x: Array, goal: Number, fraction: Number, tick: Tick, plain: Array | None = None
) -> Array:
    """Return x + (goal - x) fraction, dithered if the variable is slow.

    `plain` is the caller's own form of that result, and is used wherever no dither is needed.
    """
    if not _is_float32():
        return x + (goal - x) * fraction if plain is None else plain
    slow = fraction < _SLOW
    nudge = jnp.where(slow, _dither(tick) * 2.0**-23, 0)  # Times the magnitude, up to half an ulp.
    dithered = x + ((goal - x) * fraction + nudge * _magnitude(x))
    return dithered if plain is None else jnp.where(slow, dithered, plain)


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


def dither_current(capacitance: Number, g_leak: Number, tick: Tick) -> Number:
    """Return the tiny current, 0 on average, that keeps a slow membrane moving in float32."""
    if not _is_float32():
        return 0.0
    size = lax.stop_gradient(_VOLTAGE_ULP / tick.dt * capacitance)
    return jnp.where(tick.dt * g_leak < _SLOW * capacitance, _dither(tick) * size, 0)


def euler_step(
    v: Array, current: Array, g: Array, gain: Number, free: Array | bool = True, limit: float = 1.0
) -> Array:
    """Return `v + gain * current` where `free` (not refractory), and v elsewhere.

    `gain` is dt / capacitance, and `g` is the total conductance. At `gain * g = 1` Euler's method
    lands on the voltage at which the currents cancel; beyond 1 it passes it, and beyond 2 it is
    unstable. So beyond the `limit`, v moves by `current / g`, to that voltage.
    """
    too_far = free & (gain * g > limit)
    moved = jnp.where(too_far, v * (gain * g), v) + gain * current
    return jnp.where(free, moved, v) / jnp.where(too_far, gain * g, 1)
