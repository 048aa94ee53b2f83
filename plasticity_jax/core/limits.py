"""Check the limits of traced parameters, which cannot raise an error and so give NaN.

`PairSTDP(tau_plus=-1.0)` is refused at once. Under `vmap` over `tau_plus`, the rule is built with a
placeholder, and only some runs of the batch may be wrong. `legal` turns the declared limits into
one traced boolean, and `flagged` makes NaN of a result where that is false.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from plasticity_jax.core.layout import Per
from plasticity_jax.core.module import LIMITS, Module
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, Number, PyTree, Truth

T = TypeVar("T")


def _conditions(model: PyTree, dt: float) -> Iterator[Truth]:
    """Yield what each traced parameter must meet. One without limits must only not be NaN."""
    for part in jax.tree.leaves(model, is_leaf=lambda x: isinstance(x, Module)):
        if not isinstance(part, Module):
            continue
        for field in dataclasses.fields(part):
            value, meta = getattr(part, field.name), field.metadata
            value = value.values if isinstance(value, Per) else value
            if "unit" in meta and isinstance(value, Tracer):
                limits = [(f, meta[k]) for k, (f, _) in LIMITS.items() if meta.get(k) is not None]
                yield from [holds(value, limit) for holds, limit in limits] or [value == value]
            else:
                yield from _conditions(value, dt)
        yield from part._require(dt)


def legal(model: PyTree, dt: float) -> Array | np.bool_:
    """Whether the traced parameters of a model keep to their limits and its `requirements`.

    Known values that fail a requirement raise an error.
    """
    traced = [jnp.all(x) for x in _conditions(model, dt) if is_traced(x)]
    return functools.reduce(operator.and_, traced, np.True_)


def flagged(x: T, valid: Number | np.bool_) -> T | Array:
    """Return `x`, or NaN where a traced condition fails."""
    return jnp.where(valid, jnp.asarray(x), jnp.nan) if is_traced(valid) else x


def checked(x: T, condition: Number | np.bool_, message: str) -> T | Array:
    """Return `x` if a condition holds everywhere. If not, raise; or return NaN, if it is traced."""
    require(condition, message)
    return flagged(x, jnp.all(condition)) if is_traced(condition) else x
