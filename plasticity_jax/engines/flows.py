"""Follow the leaves of a function's argument to its results, without running it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from plasticity_jax.core.types import PyTree
from plasticity_jax.engines.jaxprs import Literal, inner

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
    return _through(jaxpr, [Flow(x, x, k) for k, x in enumerate(own)])


def _through(jaxpr: Any, inputs: list[Flow]) -> list[Flow]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[Flow]:
        return [Flow() if isinstance(x, Literal) else known.get(x, Flow()) for x in atoms]

    for equation in jaxpr.eqns:
        name, given, bodies = equation.primitive.name, read(equation.invars), inner(equation)
        if bodies and name not in (*_OVERWRITING, "scan") and len(bodies[0].invars) == len(given):
            results = _through(bodies[0], given)  # A call.
            if len(results) == len(equation.outvars):
                known.update(zip(equation.outvars, results, strict=True))
                continue
        uses = frozenset().union(*(x.uses for x in given))
        carries = frozenset().union(*(x.carries for x in given))
        if name == "select_n":
            carries = frozenset.intersection(*(x.carries for x in given[1:]))
        for x in equation.outvars:
            lost = name in _OVERWRITING or getattr(x.aval, "dtype", None) == bool  # noqa: E721
            known[x] = Flow(uses, frozenset() if lost else carries)
    return read(jaxpr.outvars)
