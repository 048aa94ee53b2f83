"""Follow the leaves of a function's argument to its results, without running it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from plasticity_jax.support.jaxprs import JaxprEqn, walk
from plasticity_jax.support.types import PyTree

# These may put something else in the place of what they are given.
_OVERWRITING = ("while", "cond", "dynamic_update_slice", "scatter")


class Flow(NamedTuple):
    """Where one result comes from. The argument's leaves go by their numbers."""

    uses: frozenset[int] = frozenset()  # Those that it depends on in any way.
    carries: frozenset[int] = frozenset()  # Those that go into it whichever way a `where` turns.
    copies: int | None = None  # The one that it is, if it is passed on untouched.


def flows(function: Callable[[PyTree], PyTree], given: PyTree) -> list[Flow]:
    """Return the flow of each leaf of `function(given)`."""
    jaxpr = jax.make_jaxpr(function)(given).jaxpr
    own = [frozenset([k]) for k in range(len(jaxpr.invars))]
    inputs = [Flow(x, x, k) for k, x in enumerate(own)]
    return walk(jaxpr, inputs, _operation, lambda *_: Flow())


def _operation(equation: JaxprEqn, given: list[Flow]) -> list[Flow]:
    name = equation.primitive.name
    uses = frozenset().union(*(x.uses for x in given))
    carries = frozenset().union(*(x.carries for x in given))
    if name == "select_n":
        carries = frozenset.intersection(*(x.carries for x in given[1:]))
    flags = (getattr(x.aval, "dtype", None) == np.bool_ for x in equation.outvars)
    return [Flow(uses, frozenset() if flag or name in _OVERWRITING else carries) for flag in flags]
