"""Times, which stay accurate in float32 however late, and their one conversion to steps.

Times in ms become steps only here, so that a spike, a delay and a refractory period round alike, on
the host and in compiled code, at either precision. `xp` is NumPy or `jax.numpy`.
"""

import math
from types import ModuleType
from typing import Any

import equinox as eqx
import numpy as np

from plasticity_jax.support.errors import InputError, StructureError
from plasticity_jax.support.tracing import is_traced, numpy_for
from plasticity_jax.support.types import Array, Number
from plasticity_jax.support.units import plain

_BLOCK = 1024.0  # ms. A power of two, so that multiples of it are exact.

NEVER = 2**31 - 1  # A step that the clock does not reach.
_LAST = NEVER - 256  # Clear of NEVER in float32 too.


def _nearest(xp: ModuleType, steps: Number, size: Number) -> Array:
    """Round to the nearest whole number, and a half to the even one.

    1.15 / 0.1 is just below 11.5 in float64, and 11.5 in float32. So whatever lies within the
    rounding error of a float32 quotient of this `size` counts as the half itself.
    """
    half = xp.floor(steps) + 0.5
    tied = xp.abs(steps - half) <= xp.minimum(4e-7 * xp.abs(size), 0.01)
    return xp.round(xp.where(tied, half, steps))


def to_steps(duration: Number, dt: float) -> Array:
    """Round ms to int32 steps, alike on the host and in compiled code. Too many give `NEVER`.

    >>> to_steps(np.array([1.15, 0.25, 1e30, np.inf]), 0.1).tolist()
    [12, 2, 2147483647, 2147483647]
    """
    xp = numpy_for(duration)
    steps = xp.maximum(xp.asarray(duration, float) / dt, -_LAST)
    reachable = steps < _LAST
    steps = xp.where(reachable, steps, 0)
    return xp.where(reachable, _nearest(xp, steps, steps).astype(np.int32), np.int32(NEVER))


def whole_steps(duration: Number, dt: float, name: str) -> int:
    """Return how many steps a duration is, or refuse one that is not a whole number of them."""
    if is_traced(duration):
        raise StructureError(f"{name} is traced, but it sets the length of a loop. Make it static.")
    duration = plain(duration, "ms", name)
    if np.ndim(duration) or np.asarray(duration).dtype.kind not in "iuf":
        raise InputError(f"{name} must be one number, in ms, got {duration!r}.")
    if not math.isfinite(dt):
        raise InputError(f"dt must be finite, got {dt}.")
    steps = float(duration) / dt
    if not 0 <= steps < NEVER:
        raise InputError(f"{name} must be from 0 to {NEVER * dt:g} ms at this dt, got {duration}.")
    if abs(steps - round(steps)) > 1e-6 * max(steps, 1) ** 0.5 + 1e-7 * steps:
        raise InputError(f"{name} ({duration:g} ms) must be a whole number of steps of {dt:g} ms.")
    return round(steps)


class Times(eqx.Module):
    """Times in ms as `coarse + fine`. Infinite times have an infinite `fine` part.

    An hour in float32 is resolved to 0.25 ms only. The difference of two times, taken part by
    part, keeps the accuracy of the fine parts. In float64, `coarse` may be None.

    >>> late = Times.of(np.array(3_600_000.1))
    >>> float(late.coarse), round(float(late.fine), 6)
    (3599360.0, 640.1)
    """

    coarse: Any
    fine: Any

    @staticmethod
    def of(times: Number) -> "Times":
        """Split times into whole blocks and the rest."""
        xp = numpy_for(times)
        coarse = xp.floor(xp.where(xp.isfinite(times), times, 0) / _BLOCK) * _BLOCK
        return Times(coarse, times - coarse)

    def since(self, other: "Times") -> Array:
        """Return `self - other` in ms."""
        fine = self.fine - other.fine
        return fine if self.coarse is None else (self.coarse - other.coarse) + fine

    @property
    def total(self) -> Array:
        """The times as one number each."""
        return self.fine if self.coarse is None else self.coarse + self.fine

    @property
    def size(self) -> int:
        """The number of times."""
        return np.size(self.fine)

    def to_steps(self, dt: float) -> Array:
        """Round times made by `of` to the nearest step; those beyond the clock give `NEVER`."""
        xp = numpy_for(self)
        # A block is some whole steps and a rest. The whole ones are counted as integers, which are
        # exact, so only a small number is left to round.
        whole = 2 * math.floor(_BLOCK / dt / 2)  # Even, so that a half rounds as in `to_steps`.
        blocks = self.coarse / _BLOCK
        within = blocks * (_BLOCK / dt - whole) + self.fine / dt
        total = blocks * whole + within
        reachable = xp.abs(total) < _LAST
        blocks, within = (xp.where(reachable, x, 0) for x in (blocks, within))
        steps = blocks.astype(np.int32) * np.int32(min(whole, _LAST))
        steps += _nearest(xp, within, total).astype(np.int32)
        return xp.where(reachable, steps, xp.where(total < 0, -np.int32(_LAST), np.int32(NEVER)))


class Regular(eqx.Module):
    """`size` times, `period` ms apart. It stands for a train without storing one."""

    first: Times
    period: Any
    size: int = eqx.field(static=True)


Train = Times | Regular
