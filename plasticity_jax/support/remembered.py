"""Remember what depends only on the structure and the shapes of a model.

`jit` remembers compiled code, but not the Python around it, such as the choice of engines. In a
loop of short runs that Python would take most of the time. So it is done once for each *kind* of
model: all models that differ in nothing but the values of their numbers.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

from plasticity_jax.support.types import PyTree

T = TypeVar("T")

_MOST = 64  # Entries in one table.


@functools.cache
def _tables() -> defaultdict[Hashable, dict]:
    return defaultdict(dict)


register_backend_cache(_tables, "plasticity_jax")


def table(owner: Hashable) -> dict[Hashable, Any]:
    """Return a dict for remembering. It is emptied when full, and by `jax.clear_caches`."""
    found = _tables()[owner]
    if len(found) > _MOST:
        found.clear()
    return found


def kind_of(leaves: Sequence[object], structure: Hashable) -> Hashable:
    """Return a key for the structure, shapes and types of a tree, in the present precision."""
    kinds = [getattr(x, "aval", None) or _kind(x) for x in leaves]
    return structure, tuple(kinds), jax.dtypes.canonicalize_dtype(float)


def _kind(x: object) -> Hashable:
    return getattr(x, "shape", ()), getattr(x, "dtype", type(x))


def once_per_kind(function: Callable[..., T]) -> Callable[..., T]:
    """Remember a result that depends only on the `kind_of` the arguments, and holds no array.

    `eval_shape` remembers it too, but takes far longer to look it up.
    """

    @functools.wraps(function)
    def call(*args: PyTree, **static: Hashable) -> T:
        known, key = table(function), (kind_of(*jax.tree.flatten(args)), *static.items())
        if (found := known.get(key)) is None:
            found = known[key] = function(*args, **static)
        return found

    return call
