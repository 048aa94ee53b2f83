"""The errors and warnings that the library raises. Importing this module does not import JAX."""

import contextlib
import difflib
import inspect
import os
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A parameter, name or file is wrong. The message names the cause."""


class StructureError(InputError):
    """A value that fixes an array shape or a loop length was traced by `jit` or `vmap`."""


class DivergenceError(ArithmeticError):
    """A run reached NaN or infinity. `run` holds what it had computed."""

    def __init__(self, message: str, run: object = None) -> None:
        super().__init__(message)
        self.run = run


class PlasticityWarning(UserWarning):
    """The input is legal, but the result may not be what was meant."""


def warn(message: str) -> None:
    """Issue a `PlasticityWarning`, attributed to the first caller outside the library and JAX."""
    loaded = (sys.modules.get(name) for name in ("plasticity_jax", "jax", "equinox"))
    homes = tuple(f"{path}{os.sep}" for x in loaded for path in getattr(x, "__path__", ()))
    homes += (contextlib.__file__,)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(homes):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, PlasticityWarning, stacklevel=level)


def suggest(name: object, valid: Iterable[str]) -> str:
    """Return the end of an error message: the nearest valid name, then all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{hint}On offer: {', '.join(names) or 'nothing'}."


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Build the error for a name that is not among the valid ones."""
    return InputError(f"Unknown {kind} {name!r}. {suggest(name, valid)}")
