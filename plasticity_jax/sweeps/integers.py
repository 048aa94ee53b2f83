"""Decide whether whole numbers may be traced.

Python's integers never overflow, give a float for a negative power, and refuse to divide by zero.
Traced ones do none of this, and raise no error. So only a few operations are let through, for
which the size of the result is easy to bound. With any other, the axis is looped over in Python.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from plasticity_jax.engines import jaxprs

# No result of these exceeds the sum of the operands' sizes by more than 1.
_WITHIN_SUM = {"add", "sub", "neg", "abs", "sign", "min", "max", "not", "and", "or", "xor"}
_WITHIN_SUM |= {"convert_element_type", "select_n", "_where", "clip"}
_DIVIDING = {"floor_divide", "remainder", "divmod"}


def exact(jaxpr: jaxprs.Computation, sizes: Sequence[float]) -> bool:
    """Whether the arithmetic is surely Python's, if the first inputs have at most these sizes."""
    bounds = {x: size for x, size in zip(jaxpr.jaxpr.invars, sizes, strict=False) if _is_int(x)}

    def bound(atom: Any) -> float | None:
        if getattr(atom.aval, "dtype", None) == np.bool_:
            return 1
        if isinstance(atom, jaxprs.Literal):
            return abs(int(atom.val)) if _is_int(atom) else None
        return bounds.get(atom)

    for equation in jaxpr.eqns:
        given: list[Any] = [bound(atom) for atom in equation.invars]
        if not given or None in given:  # With an array among them, a plain loop uses JAX too.
            continue
        for result in filter(_is_int, equation.outvars):
            bounds[result] = _size_of_result(equation, given)
            if bounds[result] > np.iinfo(getattr(result.aval, "dtype", int)).max:
                return False
    return True


def _is_int(atom: Any) -> bool:
    """Whether this is a traced Python int, which JAX represents as a weakly typed scalar."""
    aval = atom.aval
    return getattr(aval, "weak_type", False) and not aval.shape and aval.dtype.kind == "i"


def _size_of_result(equation: jaxprs.JaxprEqn, sizes: list[int]) -> float:
    name = equation.params.get("name", equation.primitive.name)
    if name == "mul":
        return math.prod(sizes)
    if name == "integer_pow":
        return sizes[0] ** min(equation.params["y"], 64)
    by_a_constant = isinstance(equation.invars[-1], jaxprs.Literal) and sizes[-1] != 0
    return (
        sum(sizes) + 1 if name in _WITHIN_SUM or (name in _DIVIDING and by_a_constant) else np.inf
    )
