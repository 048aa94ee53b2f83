"""Surrogate gradients: a neuron that does not fire emits an extra spike of size 0.

A spike is all or nothing, so its true derivative is 0, although a higher voltage does give more
spikes. A surrogate stands in for that: it lets each step hold a share of a spike, which grows the
faster with the voltage the nearer that is to the threshold.

No value changes, since the share is 0. But it has a derivative with respect to the voltage, and
each quantity that a spike would change gets that derivative times the change. If a spike would
reset v from -52 to -60 mV, then v gains -8 mV times the derivative of the share.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from plasticity_jax.support.types import Array, Number, PyTree

TIME_SCALE = 4.0  # ms. Chosen so that the slope of a rate has about its true size.


def share(distance: Array, width: Number, dt: float) -> Array:
    """Return 0, with the slope of a step's spike count at `distance` from the threshold."""
    slope = jnp.exp(-jnp.abs(distance) / width) / width * (dt / TIME_SCALE)
    return moving(jnp.zeros_like(distance), distance, jnp.where(width > 0, slope, 0))


def with_extra(without: PyTree, spiking: PyTree, spikes: Array) -> PyTree:
    """Return `without`, whose derivative gains `spiking - without` for each extra spike.

    The derivative of `spikes` counts as extra spikes where their value is 0.
    """

    def moved(x: Array, y: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(x), jnp.floating):
            return x
        return moving(jnp.asarray(x), spikes, jnp.where(spikes == 0, y - x, 0))

    return jax.tree.map(moved, without, spiking)


def without_extra(spikes: Array) -> Array:
    """Return the spikes, with a derivative only for the size of those that happened."""
    return jnp.where(spikes == 0, lax.stop_gradient(spikes), spikes)


@jax.custom_jvp
def moving(x: Array, cause: Array, slope: Array) -> Array:
    """Return `x`, with `slope` as its derivative with respect to `cause`."""
    return x


@functools.partial(moving.defjvp, symbolic_zeros=True)
def _moving_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, _, slope), (own, cause, _) = primals, tangents
    if isinstance(cause, jax.custom_derivatives.SymbolicZero):
        return x, own
    added = jnp.broadcast_to(cause * slope, x.shape).astype(x.dtype)
    return x, added if isinstance(own, jax.custom_derivatives.SymbolicZero) else own + added
