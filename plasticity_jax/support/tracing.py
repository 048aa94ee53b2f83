"""Tell known values from the placeholders that `jit`, `vmap` and `grad` put in their place."""

from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from plasticity_jax.support.errors import InputError


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`, so has no value to check."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def require(condition: Any, message: str) -> None:
    """Raise an `InputError` unless the condition holds everywhere. A traced one is let through."""
    if not is_traced(condition) and not np.all(condition):
        raise InputError(message)
