"""Checks of a user's tables and counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import InputError, Module, is_traced, require


def binary(values: ArrayLike, name: str) -> np.ndarray:
    """Return a table of 0s and 1s as booleans, or name the first entry that is something else."""
    try:
        table: Any = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length.") from None
    if table.ndim != 2 or not table.size:
        raise InputError(f"{name} must be a table with a row for each case: shape {table.shape}.")
    if table.dtype.kind not in "biufO":
        raise InputError(f"{name} must hold the numbers 0 and 1, not {table.flat[0].item()!r}.")
    if not is_traced(table) and len(wrong := np.argwhere((table != 0) & (table != 1))):
        row, column = wrong[0]
        raise InputError(
            f"{name} must be binary, but row {row}, column {column} holds {table[row, column]}. "
            "Threshold the values, or give each level a column of its own."
        )
    return table.astype(bool)


def require_whole(model: Module, *names: str) -> None:
    """Refuse a count that is not one whole number. Counts are params, to share a compilation."""
    for name in names:
        if (x := getattr(model, name)) is not None and not is_traced(x):
            whole = np.ndim(x) == 0 and abs(x) < 2**31 and x % 1 == 0
            require(whole, f"{type(model).__name__}.{name} must be a whole number, got {x}.")
