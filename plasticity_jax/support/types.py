"""The types that signatures use.

A value is *traced* while `jit`, `vmap` or `grad` has put a placeholder in its place, and *known*
otherwise. `tracing.py` says what follows from that.
"""

from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array
"""An array inside a run, possibly traced."""

Number: TypeAlias = float | np.ndarray | jax.Array
"""A parameter or a result: one number or an array of them, possibly traced."""

Truth: TypeAlias = bool | np.bool_ | np.ndarray | jax.Array
"""The outcome of a comparison of `Number`s: one boolean or an array of them, possibly traced."""

Indices: TypeAlias = np.ndarray | jax.Array
"""An array of whole numbers or booleans."""

Seed: TypeAlias = int | np.integer | np.ndarray | jax.Array
"""A whole number from 0 to 2**32 - 1, possibly traced, or a JAX key."""

PyTree: TypeAlias = Any
"""Arrays nested in tuples, dicts and modules, in a layout that their owner chooses."""
