"""What a component knows about the present step: the clock and its own random stream.

JAX's random numbers are a pure function of a *key*. Most programs split one key into the next, so
that each draw depends on all draws before it. Here a key is computed from three things alone: the
run's seed, the component's name, and the step. A run can then be resumed from its seed and its
step, with no generator to save.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from plasticity_jax.support.errors import InputError
from plasticity_jax.support.hashing import number_of
from plasticity_jax.support.times import NEVER, to_steps
from plasticity_jax.support.types import Array, Indices, Number, Seed

T = TypeVar("T")

_GENERATOR = "philox4x32"  # On a CPU it draws about twice as fast as JAX's default.


def seed_bits(seed: Seed) -> jax.Array:
    """Turn an integer seed or a JAX key into the two words that a state stores."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if np.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32:
        return jnp.asarray(seed)
    if isinstance(seed, Tracer):
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return jnp.stack([jnp.zeros((), np.uint32), seed.astype(np.uint32)])
    elif np.ndim(seed) == 0 and np.asarray(seed).dtype.kind in "iu" and 0 <= int(seed) < 2**32:
        return jax.device_put(np.array([0, int(seed)], np.uint32))
    raise InputError(f"A seed is one whole number from 0 to 2**32 - 1, or one JAX key: {seed!r}.")


def random_key(seed: Seed) -> jax.Array:
    """Return a JAX key for a seed, for draws outside a simulation such as initial weights."""
    return jax.random.wrap_key_data(seed_bits(seed), impl=_GENERATOR)


@dataclasses.dataclass(frozen=True)
class Tick:
    """The present step, as one component sees it.

    `step` counts from 0 and `dt` is in ms. `key` depends only on the seed, the step and the
    component's name, so splitting a run, batching it or adding a population changes no draw.
    """

    step: Any  # An int32, usually traced.
    dt: float
    _seed: Indices
    _name: str = ""
    _forward_only: bool = False  # Whether loops may be used that have no gradient.
    _synapses: Indices | None = None  # The numbers of the synapses at hand, if not all of them.
    _fires: Callable[..., Array] | None = None  # Under `grad`, what `fires` reports to.

    @property
    def time(self) -> jax.Array:
        """The time of this step in ms."""
        return jnp.asarray(self.step, float) * self.dt

    @property
    def key(self) -> jax.Array:
        """A random key for this component and this step."""
        return self.key_for(self.step)

    @property
    def threefry_key(self) -> jax.Array:
        """Another key for this component and this step, of the kind `jax.random.poisson` needs."""
        words = jax.random.bits(self.child("threefry").key, (2,), np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def key_for(self, number: int | Array) -> jax.Array:
        """This component's key number `number`, for draws that are not made once a step."""
        stream = jax.random.fold_in(random_key(self._seed), number_of(self._name))
        return jax.random.fold_in(stream, number)

    def child(self, name: str) -> "Tick":
        """The same step with the independent random stream of a named part."""
        return dataclasses.replace(self, _name=f"{self._name}/{name}")

    def steps(self, duration: Number) -> Array:
        """Round a duration in ms to whole steps, but no more than the clock has left.

        So `tick.step + tick.steps(duration)` never overflows, even for an infinite duration.
        A gradient by the duration is refused, where it bears on the result.
        """
        steps = jnp.asarray(to_steps(duration, self.dt))
        return jnp.minimum(steps, np.int32(NEVER) - jnp.asarray(self.step, np.int32))

    def fires(
        self,
        v: Array,
        threshold: Number,
        surrogate: Number | None = None,
        *,
        when: Array | None = None,
        free: Array | bool = True,
    ) -> Array:
        """Return `v > threshold`, one boolean for each neuron, as a spike that `grad` can follow.

        The gradient then covers all that the neuron's `step` does with the result, such as a reset.

        Args:
            surrogate: The distance from the threshold, in the unit of v, at which the slope of a
                spike has fallen by e. With 0 a gradient holds the spikes fixed. With None, a
                gradient on which they bear is refused.
            when: The condition to return, if it is not `v > threshold`.
            free: False for the neurons that cannot fire in this step. It serves the gradient alone.
        """
        spike = v > threshold if when is None else when
        return spike if self._fires is None else self._fires(spike, v - threshold, surrogate, free)

    def unless(self, skip: Array | bool, function: Callable[[T], T], x: T) -> T:
        """Return `x` if `skip` is true, and otherwise `function(x)`."""
        if not self._forward_only:
            return jax.lax.cond(skip, lambda x: x, function, x)
        # A loop of at most one turn has no gradient, but unlike `cond` it does not copy `x`.
        first: tuple = skip, x
        return jax.lax.while_loop(lambda c: ~c[0], lambda c: (True, function(c[1])), first)[1]
