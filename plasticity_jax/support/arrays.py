"""The arrays of a state: keep their shapes and types fixed, name them, and store them."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from plasticity_jax.support.errors import InputError
from plasticity_jax.support.paths import parameters
from plasticity_jax.support.types import Array, Number, PyTree

T = TypeVar("T")


def as_state(tree: PyTree) -> PyTree:
    """Turn every leaf into a JAX array with a definite type.

    An array that was made from a Python number is *weakly typed*: it takes the type of whatever it
    meets. A state that began so would change its type in the first run, and the second would
    compile anew.
    """

    def convert(x: ArrayLike) -> jax.Array:
        if isinstance(x, jax.Array):
            return jax.lax.convert_element_type(x, x.dtype) if jax.typeof(x).weak_type else x
        x = np.asarray(x)
        return jax.device_put(x.astype(jax.dtypes.canonicalize_dtype(x.dtype)))

    return jax.tree.map(convert, tree)


def like(old: PyTree, new: PyTree, owner: str) -> PyTree:
    """Give a new state the shapes and types of the old one, or say why that cannot be done.

    A loop must hand on arrays of the shapes and types that it was given. This lets a user's `step`
    return a plain 0 for an array, and names the entry where JAX's own error would not.
    """
    if jax.tree.structure(old) != jax.tree.structure(new):
        raise InputError(
            f"{owner} must return a state laid out like its initial one: expected "
            f"{jax.tree.structure(old)}, got {jax.tree.structure(new)}."
        )

    def convert(path: tuple, before: jax.Array, after: ArrayLike) -> jax.Array:
        after, name = jnp.asarray(after), f"{owner}: state{jax.tree_util.keystr(path)}"
        if before.dtype.kind != "f" and after.dtype.kind == "f":
            raise InputError(f"{name} starts as {before.dtype} but becomes a float.")
        try:
            return jnp.broadcast_to(after.astype(before.dtype), before.shape)
        except ValueError:
            message = f"{name} starts with shape {before.shape} but becomes {after.shape}."
            raise InputError(message) from None

    return jax.tree.map_with_path(convert, old, new)


def select(condition: ArrayLike, new: PyTree, old: PyTree) -> PyTree:
    """`jnp.where` over the leaves of two states."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of one shape can be stretched to the other."""
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in sizes)


def as_pytree(x: PyTree) -> PyTree:
    """Wrap a plain function so that it can be an argument of a jitted one. All else is kept."""
    return jax.tree_util.Partial(x) if callable(x) and jax.tree_util.all_leaves([x]) else x


def layout(tree: PyTree) -> tuple[Hashable, list[tuple[int, ...]]]:
    """Return the structure and shapes of a state, for comparison with those of another."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [x.shape for x in leaves]


@contextlib.contextmanager
def expecting(shape: tuple[int, ...], model: object, owner: str) -> Iterator[None]:
    """If array arithmetic fails inside, name the model's parameter that has the wrong shape."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        for name, parameter in parameters(model).items() if "broadcast" in str(error) else ():
            if not broadcasts_to(found := getattr(parameter.value, "shape", ()), shape):
                raise InputError(
                    f"{owner}: {name} has shape {found}, which does not broadcast to {shape}."
                ) from error
        raise


def add_small(x: Array, rest: Array, change: Number) -> tuple[Array, Array]:
    """A compensated (Kahan) sum: return `x + rest + change`, and the part that rounding drops.

    Passing that part back in as `rest` lets changes add up that are each too small to move `x`.
    """
    change = cast(Array, change + rest)
    new = x + change
    return new, jax.lax.stop_gradient(change - (new - x))


def named_leaves(tree: PyTree, is_leaf: Callable[[object], bool] | None = None) -> dict[str, Any]:
    """Return the leaves of a tree under their dotted paths, in the order of `jax.tree.leaves`.

    >>> named_leaves(dict(a=[1, 2], b=3))
    {'a.0': 1, 'a.1': 2, 'b': 3}
    """
    found = jax.tree.leaves_with_path(tree, is_leaf)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in found}


def with_leaves(tree: T, new: Mapping[int, object]) -> T:
    """Replace some leaves of a tree. A leaf's *number* is its place in `jax.tree.leaves`.

    >>> with_leaves(dict(a=[1, 2], b=3), {1: 20})
    {'a': [1, 20], 'b': 3}
    """
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(new.get(k, x) for k, x in enumerate(leaves))


def _is_key(x: object) -> bool:
    return jnp.issubdtype(getattr(x, "dtype", bool), jax.dtypes.prng_key)


def key_as_words(x: Array) -> Array:
    """Return an array as it is, and a JAX key as the words that it holds."""
    return jax.random.key_data(x) if _is_key(x) else x


def on_host(x: np.ndarray | Array) -> np.ndarray:
    """Return a leaf as the NumPy array that a file can hold."""
    return np.asarray(key_as_words(cast(Array, x)))


def from_host(x: ArrayLike, like: Any) -> jax.Array:
    """Undo `on_host` for a leaf of this kind."""
    array = jnp.asarray(x)
    return jax.random.wrap_key_data(array, dtype=like.dtype) if _is_key(like) else array
