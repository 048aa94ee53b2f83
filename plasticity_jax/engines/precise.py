"""`precise`: a function of your own, computed in the precision that `simulate` uses."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax

from plasticity_jax.network.state import State
from plasticity_jax.support import precision as precisions

P = ParamSpec("P")
T = TypeVar("T")


def _is_state(x: object) -> bool:
    return isinstance(x, State)


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function compute in float64, as `simulate` does, whatever JAX's own setting.

    Use it where your own JAX arithmetic or loop surrounds `init`, `step` or `simulate`. It works
    under `jit`, `vmap` and `grad`, and follows `using_precision`, or the precision of a `State`
    among the arguments. A direct call returns float64 results as NumPy's arrays, except within a
    `State`. Put it outside `jit`, which would first round the arguments to float32.

    >>> precise(lambda x: jax.numpy.exp(x) - 1)(1e-10).round(14).item()
    1e-10
    """

    @functools.wraps(function)
    def call(*args: P.args, **named: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, named), _is_state)
        # A state is handed on as it is, since some of its entries have 32 bits in either precision.
        states = {k: x for k, x in enumerate(leaves) if _is_state(x)}
        others = {k: x for k, x in enumerate(leaves) if k not in states}

        def joined(others: dict[int, object], states: dict[int, State]) -> T:
            args, named = structure.unflatten(x for _, x in sorted((others | states).items()))
            return cast(Callable[..., T], function)(*args, **named)

        precision = precisions.of(states) if states else precisions.chosen(None)
        result = precisions.call(precision, joined, others, states)
        if precisions.present() == "float64":
            return result
        return jax.tree.map(
            lambda x: x if _is_state(x) else precisions.readable(x), result, is_leaf=_is_state
        )

    return call
