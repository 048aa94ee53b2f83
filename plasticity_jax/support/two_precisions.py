"""Let one NumPy array be used in float32 and in float64 within one process.

When JAX traces a function, it converts each NumPy array that it meets, and remembers the result so
that an array which is used twice is stored once. JAX 0.10 to 0.12 remember it without its
precision. An array that a simulation has read in float64 then stays float64 in the user's own
float32 code, or the other way round, and compiling fails.
"""

import weakref

import jax
import numpy as np
from jax.interpreters.xla import canonicalize_dtype_handlers as handlers


def keep_apart() -> None:
    """If JAX has that fault, give it a conversion that remembers each precision by itself."""
    convert, probe = handlers[np.ndarray], np.zeros(1)
    with jax.enable_x64(False):
        narrow = convert(probe)
    with jax.enable_x64(True):
        if convert(probe) is not narrow:
            return
    typed, known = type(narrow), weakref.WeakValueDictionary()

    def converted(x: np.ndarray) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(x.dtype)
        if (found := known.get((id(x), dtype))) is None:
            found = known[id(x), dtype] = typed(x.astype(dtype, copy=False))
            weakref.finalize(found, id, x)  # This holds x, so that no other array gets its id.
        return found

    handlers[np.ndarray] = converted
