"""Delays, as a filter and as the ring buffer that projections use too.

A *ring* has a row for each step of the longest delay, and one more. Step t writes to row t modulo
their number, so nothing is ever shifted. A delay of 3 steps reads the row of step t - 3.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from plasticity_jax.core.layout import Per
from plasticity_jax.core.module import option, param
from plasticity_jax.core.signal import Filter, Signal, Source, SpikeFilter
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.errors import InputError, StructureError
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.spikes import get, put
from plasticity_jax.support.surrogate import moving
from plasticity_jax.support.times import NEVER, to_steps
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, Number, PyTree

_COPIES = 3  # A run holds its first state, its present one and its result.


def longest(delay: Number | Per, max_delay: float | None, owner: str) -> float:
    """Return the longest delay that a buffer must hold, in ms."""
    delay = delay.values if isinstance(delay, Per) else delay
    delay = delay if is_traced(delay) else np.asarray(delay)
    if max_delay is not None:
        require(delay <= max_delay, f"{owner} exceeds max_delay, which is {max_delay:g} ms.")
        return max_delay
    if is_traced(delay):
        raise StructureError(f"{owner} is traced, so give max_delay to size its buffer.")
    if not np.isfinite(np.asarray(delay)).all():
        raise InputError(f"{owner} must be finite.")
    return float(np.max(delay, initial=0))


def new_ring(x: ArrayLike, horizon: float, dt: float) -> jax.Array:
    """Return a buffer of the past `horizon` ms, in which the signal has always been `x`."""
    shape = (int(to_steps(horizon, dt)) + 1, *jnp.shape(x))
    what = f"The buffer for a delay of {horizon:g} ms"
    require(math.prod(shape) < NEVER, f"{what} would have more than 2**31 entries.")
    require_room(_COPIES * math.prod(shape) * jnp.result_type(x).itemsize, what, "Shorten it.")
    return jnp.broadcast_to(x, shape)


def write(ring: jax.Array, x: ArrayLike, tick: Tick) -> jax.Array:
    """Store this step's value."""
    return put(ring, lax.rem(tick.step, np.int32(len(ring))), jnp.broadcast_to(x, ring.shape[1:]))


def lag(ring: jax.Array, delay: Number, dt: float) -> jax.Array:
    """Return a delay in steps, within what the buffer holds."""
    return jnp.clip(to_steps(delay, dt), 0, len(ring) - 1)


def slot(ring: jax.Array, steps: Array | int, tick: Tick) -> jax.Array:
    """Return the place of the step that lies `steps` behind this one, or ahead if negative."""
    depth = np.int32(len(ring))
    place = lax.rem(tick.step, depth) - steps
    return jnp.where(place < 0, place + depth, jnp.where(place >= depth, place - depth, place))


class Delay(Filter):
    """The source as it was `delay` ms ago, rounded to the step. The exact engine does not round.

    A delay that is traced (swept, fitted or passed through `jit`) needs `max_delay` to size the
    buffer. If it then exceeds `max_delay`, the value is NaN and the run is reported as diverged.

    The derivative by the delay is the source's slope over one step. Spikes have none, so for a
    source that is made of spikes it is refused.
    """

    delay: Number = param(unit="ms", at_least=0)
    max_delay: float | None = option(None, "ms", at_least=0)

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return new_ring(x, longest(self.delay, self.max_delay, "Delay.delay"), tick.dt)

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        sloped = is_traced(self.delay) and not tick._forward_only and not _spiky(self)
        delay = lax.stop_gradient(self.delay) if sloped else self.delay
        steps = lag(state, delay, tick.dt)
        ring = write(state, x, tick) if len(state) > 1 or sloped else state
        y = _read(ring, steps, tick) if len(ring) > 1 else jnp.broadcast_to(x, ring.shape[1:])
        if sloped:  # Before this step's value was stored, the buffer reached one step further back.
            earlier = _read(state, (steps + 1) % len(state), tick)
            y = moving(y, self.delay, lax.stop_gradient(earlier - y) / tick.dt)
        fits = (delay >= 0) & (to_steps(delay, tick.dt) < len(ring))
        return ring, jnp.where(fits, y, jnp.nan)


def _read(ring: jax.Array, steps: Array, tick: Tick) -> jax.Array:
    where = slot(ring, steps, tick)
    if not where.ndim:
        return get(ring, where)
    index = jnp.broadcast_to(where, ring.shape[1:])[None]
    return jnp.take_along_axis(ring, index, 0, mode="clip")[0]


def _spiky(source: Source) -> bool:
    """Whether a source may be made of pulses that last one step."""
    if isinstance(source, Signal):
        return source.name.startswith("syn.") or source.name.endswith((".spike", ".input"))
    return not isinstance(source, SpikeFilter) and any(map(_spiky, source.sources))
