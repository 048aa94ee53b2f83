"""Tell known values from the placeholders that `jit`, `vmap` and `grad` put in their place.

JAX *traces* a function: it calls it with placeholders, which have a shape and a type but no value,
and notes the operations on them. Python cannot branch on such a value, so a check cannot raise. The
library therefore treats a wrong input in one of three ways:

- It is known: `require` raises an `InputError`.
- It is traced: `require` lets it through, and the result becomes NaN (`core/limits.py`).
- It is traced inside `postponing`: the condition is collected, and becomes part of the compiled
  code. That is how the values that an environment chooses are checked in each trial.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.pool import on_new_thread
from plasticity_jax.support.types import PyTree

_KNOWN = frozenset({float, int, bool, str, np.bool_, np.ndarray})


class Postponed(NamedTuple):
    """The traced conditions that `require` and `expect` have let through."""

    required: list[ArrayLike]
    expected: list[ArrayLike]


_postponed = contextvars.ContextVar[Postponed | None]("postponed", default=None)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`, so has no value to check."""
    if type(tree) in _KNOWN:
        return False
    return any(issubclass(kind, Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def numpy_for(*values: PyTree) -> ModuleType:
    """Return `jax.numpy` if any value is traced, and else NumPy, which keeps known values known.

    Inside `jit`, an operation of `jax.numpy` gives a placeholder even for known operands.
    """
    return jnp if is_traced(values) else np


@functools.cache
def _untraced() -> object:
    """Return JAX's state of tracing as it is when nothing is traced."""
    return on_new_thread(get_opaque_trace_state)


def outside_transformations() -> bool:
    """Whether this code runs under none of `jit`, `vmap` and `grad`."""
    return get_opaque_trace_state() == _untraced()


def is_direct(tree: PyTree) -> bool:
    """Whether a computation on a tree would give a value now: nothing is traced, or compiled."""
    return not is_traced(tree) and (outside_transformations() or not is_traced(jnp.zeros(())))


def require(condition: ArrayLike, message: str) -> None:
    """Raise an `InputError` unless the condition holds everywhere. A traced one is let through."""
    if condition is True:
        return
    if not is_traced(condition):
        if not np.asarray(condition).all():
            raise InputError(message)
    elif (postponed := _postponed.get()) is not None:
        postponed.required.append(condition)


def expect(condition: ArrayLike, message: str) -> None:
    """Warn unless the condition holds everywhere. A traced one is let through."""
    if not is_traced(condition):
        if not np.all(condition):
            warn(message)
    elif (postponed := _postponed.get()) is not None:
        postponed.expected.append(condition)


@contextlib.contextmanager
def postponing() -> Iterator[Postponed]:
    """Collect the traced conditions within the block, for compiled code to test."""
    token = _postponed.set(conditions := Postponed([], []))
    try:
        yield conditions
    finally:
        _postponed.reset(token)
