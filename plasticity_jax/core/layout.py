"""The contract of a connectivity: how the weights of a projection's synapses are laid out.

A rule is written for one synapse, as in `w * s.x`, and runs on all at once by broadcasting. The
connectivity makes that possible. For a matrix `w[post, pre]`, it turns a value for each source into
a row, and a value for each target into a column. For a list of synapses, it looks each one's neuron
up. So no rule needs to know the layout.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import Module, option, param
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.types import Array, Number, Truth

T = TypeVar("T")

# XLA hands a sum of this many numbers to a library, and then no longer compiles the time loop
# around it into one function. It does compile a product with a vector.
_LIBRARY_SUM = 4096


class Connectivity(Module):
    """The layout of a projection's synapses. Subclass it for a layout of your own.

    The defaults suit any layout whose weights have one row for each target neuron.
    """

    @abc.abstractmethod
    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        """Return the shape of the weights, after checking that the populations fit."""

    @abc.abstractmethod
    def from_pre(self, x: Array) -> Array:
        """Turn one value per source neuron into an array that broadcasts against the weights."""

    def from_post(self, x: Array) -> Array:
        """Turn one value per target neuron into an array that broadcasts against the weights."""
        return x[:, None]

    def to_post(self, x: Array) -> Array:
        """Sum one value per synapse over the synapses of each target neuron."""
        if x.size < _LIBRARY_SUM or x.ndim != 2 or min(x.shape) == 1 or x.dtype.kind != "f":
            return x.sum(-1)
        return x @ jnp.ones(x.shape[1], x.dtype)

    def deliver(self, w: Array, x: Array) -> Array:
        """Return each target's weighted input, from one value per source neuron."""
        return self.to_post(w * self.from_pre(x))

    def in_degree(self, w: Array) -> Array:
        """Count the synapses of each target neuron, given the weights."""
        return self.to_post(self.only_existing(jnp.ones_like(w)))

    def only_existing(self, x: Array) -> Array:
        """Set to 0 the entries that stand for no synapse."""
        return x


class Per(Module):
    """One value for each neuron on one side of a projection. See `per_source` and `per_target`."""

    values: Number = param()
    side: str = option(choices=("pre", "post"))

    def __check_init__(self) -> None:
        if np.ndim(self.values) != 1:
            raise InputError(f"Give one value for each neuron, not shape {np.shape(self.values)}.")

    def spread(self, synapses: Connectivity, sizes: Mapping[str, int]) -> Array:
        """Return the values in a form that broadcasts against the weights."""
        if (found := np.size(self.values)) != sizes[self.side]:
            kind = "source" if self.side == "pre" else "target"
            raise InputError(f"per_{kind} has {found} values, for {sizes[self.side]} {kind}s.")
        values = jnp.asarray(self.values)
        return synapses.from_pre(values) if self.side == "pre" else synapses.from_post(values)

    # These let a component check its parameters as if they were plain arrays.
    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(_table(self), dtype)

    def __abs__(self) -> Number:
        return abs(_table(self))

    def __lt__(self, other: "Number | Per") -> Truth:
        return _table(self) < _table(other)

    def __le__(self, other: "Number | Per") -> Truth:
        return _table(self) <= _table(other)

    def __gt__(self, other: "Number | Per") -> Truth:
        return _table(self) > _table(other)

    def __ge__(self, other: "Number | Per") -> Truth:
        return _table(self) >= _table(other)


def _table(x: Number | Per) -> Number:
    """Return values for each source as a row, and those for each target as a column."""
    if not isinstance(x, Per):
        return x
    return cast(Array, x.values)[:, None] if x.side == "post" else x.values


def per_source(values: Number | Sequence[float]) -> Any:
    """Give each source neuron its own value of a weight, a delay or a rule's parameter.

    `values` has one number for each neuron of the source population. It suits any connectivity.
    """
    return Per(values, "pre")  # pyright: ignore[reportArgumentType]


def per_target(values: Number | Sequence[float]) -> Any:
    """Give each target neuron its own value of a weight, a delay or a rule's parameter.

    `values` has one number for each neuron of the target population. It suits any connectivity.
    """
    return Per(values, "post")  # pyright: ignore[reportArgumentType]


def resolved(tree: T, resolve: Callable[[Per], object]) -> T:
    """Replace each `Per` in a model."""

    def is_per(x: object) -> bool:
        return isinstance(x, Per)

    return jax.tree.map(lambda x: resolve(x) if is_per(x) else x, tree, is_leaf=is_per)
