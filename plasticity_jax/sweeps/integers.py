"""Decide whether whole numbers may be traced.

Python's integers never overflow, give a float for a negative power, and refuse to divide by zero.
Traced ones do none of this, and raise no error. So only a few operations are let through, for
which the size of the result is easy to bound. With any other, the axis is looped over in Python.

The check follows the trace with a bound in place of each value. If `k` is at most 1,000 in size,
`k * k` is at most 1e6 and `k * k + k` about the same, which int32 holds. `k**4` may reach 1e12,
which it does not. A value that is no Python int has None for its bound.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import Var

from plasticity_jax.support import jaxprs

_Atom = Var | jaxprs.Literal

# No result of these exceeds the sum of the operands' sizes by more than 1.
_WITHIN_SUM = {"add", "sub", "neg", "abs", "sign", "min", "max", "not", "and", "or", "xor"}
_WITHIN_SUM |= {"convert_element_type", "select_n", "_where", "clip"}
_DIVIDING = {"floor_divide", "remainder", "divmod"}


def exact(jaxpr: jaxprs.Computation, sizes: Sequence[float]) -> bool:
    """Whether the arithmetic is surely Python's, if the first inputs have at most these sizes."""
    overflows = []

    def constant(atom: _Atom, value: int) -> float | None:
        return 1 if _is_flag(atom) else abs(int(value)) if _is_int(atom) else None

    def operation(equation: jaxprs.JaxprEqn, given: list[float | None]) -> list[float | None]:
        bounds = [1.0 if _is_flag(x) else None for x in equation.outvars]
        if given and None not in given:  # With an array among them, a plain loop uses JAX too.
            for k, result in enumerate(equation.outvars):
                if _is_int(result):
                    size = bounds[k] = _size_of_result(equation, [x or 0 for x in given])
                    overflows.append(size > np.iinfo(getattr(result.aval, "dtype", int)).max)
        return bounds

    inputs = zip(jaxpr.jaxpr.invars, itertools.chain(sizes, itertools.repeat(None)), strict=False)
    first = [1 if _is_flag(x) else size if _is_int(x) else None for x, size in inputs]
    jaxprs.walk(jaxpr, first, operation, constant, calls=())
    return not any(overflows)


def _is_flag(atom: _Atom) -> bool:
    return getattr(atom.aval, "dtype", None) == np.bool_


def _is_int(atom: _Atom) -> bool:
    """Whether this is a traced Python int, which JAX represents as a weakly typed scalar."""
    aval = jaxprs.type_of(atom)
    return getattr(aval, "weak_type", False) and not aval.shape and aval.dtype.kind == "i"


def _size_of_result(equation: jaxprs.JaxprEqn, sizes: list[float]) -> float:
    """Bound an operation's result, given bounds on its operands. Infinity means unknown."""
    name = equation.params.get("name", equation.primitive.name)
    if name == "mul":
        return math.prod(sizes)
    if name == "integer_pow":
        return sizes[0] ** min(equation.params["y"], 64)
    by_a_constant = isinstance(equation.invars[-1], jaxprs.Literal) and sizes[-1] != 0
    return (
        sum(sizes) + 1 if name in _WITHIN_SUM or (name in _DIVIDING and by_a_constant) else np.inf
    )
