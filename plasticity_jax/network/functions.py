"""Call a user's function of pairs of neurons, so that each pair gets a number of its own.

A function is first called with arrays of many pairs, which is fast. One that was written for a
single pair shows that by raising an error, as `if` does, or by returning a single number, as
`np.random.rand()` and `np.linalg.norm(...)` do. It is then called for each pair in turn.
"""

import contextlib
import functools
import inspect
import random
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.network.pairs import Pairs, Space
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, PyTree
from plasticity_jax.support.units import plain

Function = Callable[..., object]
_UNSUITED = (TypeError, ValueError, IndexError, AttributeError)


class Generators:
    """The random generators that a function can reach by name, and their state at this moment.

    A trial call can be undone with them, so that it changes no later draw.
    """

    def __init__(self, function: Function) -> None:
        held: list = [np.random, random]
        with contextlib.suppress(TypeError, ValueError):  # It may be no plain function.
            named = inspect.getclosurevars(function)
            held += [*named.nonlocals.values(), *named.globals.values()]
            held += function.__defaults__ or ()
        self._states: list[tuple[Callable, PyTree]] = []
        for x in (getattr(x, "__self__", x) for x in held):  # `rng.random` stands for `rng`.
            if x is np.random or isinstance(x, np.random.RandomState):
                self._states.append((x.set_state, x.get_state(legacy=False)))
            elif x is random or type(x) is random.Random:
                self._states.append((x.setstate, x.getstate()))
            elif isinstance(x, np.random.Generator):
                assign = functools.partial(setattr, x.bit_generator, "state")
                self._states.append((assign, x.bit_generator.state))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Generators) and self._flat() == other._flat()

    def _flat(self) -> list[object]:
        return [np.asarray(x).tolist() for _, state in self._states for x in jax.tree.leaves(state)]

    def restore(self) -> None:
        """Put each generator back to where it was."""
        for assign, state in self._states:
            assign(state)


def evaluate(
    function: Function, pairs: Pairs, space: Space | None, name: str, unit: str = ""
) -> np.ndarray | Array:
    """Call a function of `(pre, post)`, or of the distance, and return a number for each pair."""
    pre, post = (np.asarray(x, np.int64) for x in pairs)  # So that their products cannot overflow.
    arguments: tuple[np.ndarray, ...] = (pre, post)
    if _takes(function, name) == 1:
        if space is None:
            raise InputError(
                f"{name} takes one argument, the distance, so it needs Connect(positions=...). "
                "A function of the two neurons takes (pre, post)."
            )
        arguments = (space.distance(pre, post),)
    if not len(pre):
        return np.zeros(0)
    with jax.ensure_compile_time_eval():
        result = _call(function, arguments, name, unit)
    if not is_traced(result):
        result = np.asarray(result)
        require(result.dtype.kind in "biuf", f"{name} must return numbers, not {result.dtype}.")
    if result.shape not in ((), pre.shape):
        raise InputError(f"{name} returned shape {result.shape} for {len(pre)} pairs.")
    return result + np.zeros(len(pre))


def _call(function: Function, arguments: tuple[np.ndarray, ...], name: str, unit: str) -> Any:
    """Call a function with all pairs and, if that gives no array, with each pair in turn."""
    before, together = Generators(function), None
    with contextlib.suppress(*_UNSUITED):
        together = function(*arguments)
    if np.ndim(together := plain(together, unit, name)):
        _refuse_shared_draws(function, arguments, before, name)
        return together
    if is_traced(together) and before == Generators(function):
        with contextlib.suppress(*_UNSUITED):  # A loop would trace an operation for each pair.
            return jax.vmap(function)(*arguments)
    before.restore()
    try:
        values = list(map(function, *(x.tolist() for x in arguments)))
    except _UNSUITED as error:
        if together is not None:  # It needs arrays and means one number, as `1 / len(pre)` does.
            return together
        raise InputError(
            f"{name} works neither for arrays of many pairs nor for one pair. Indices count from "
            f"the start of each population. It raised {type(error).__name__}: {error}"
        ) from error
    if set(map(type, values)) <= {float, int, bool, np.float64, np.bool_}:
        return values
    values = [plain(x, unit, name) for x in values]
    return jnp.asarray(values) if is_traced(values) else values


def _refuse_shared_draws(
    function: Function, arguments: tuple[np.ndarray, ...], before: Generators, name: str
) -> None:
    """Raise if a function has drawn no more for all pairs than it does for one."""
    if len(arguments[0]) == 1 or (after := Generators(function)) == before:
        return
    before.restore()
    shared = False
    with contextlib.suppress(Exception):
        function(*(x[:1] for x in arguments))
        shared = Generators(function) == after
    after.restore()
    if shared:
        raise InputError(
            f"{name} draws random numbers once, so its pairs would share them. For a draw for each "
            "pair, pass size=len(...) of its argument. To share a draw, make it beforehand."
        )


def _takes(function: Function, name: str) -> int:
    """Count the arguments that a function must be given."""
    if isinstance(function, np.ufunc):
        count = function.nin
    elif isinstance(function, np.vectorize):
        count = _takes(function.pyfunc, name)
    else:
        arguments = inspect.signature(function).parameters.values()
        named = [x for x in arguments if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
        count = sum(x.default is x.empty for x in named)
    require(count in (1, 2), f"{name} must take (pre, post) or a distance, not {count} arguments.")
    return count
