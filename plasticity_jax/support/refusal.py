"""Derivatives that are refused, but only if someone asks for them.

JAX gives whatever is rounded or compared a derivative of 0, in silence. Whether that spoils a
gradient depends on what the caller does with each result, which the library does not see. So the
result's derivative gains a term that is an error to compute. `jax.grad` works backwards from the
caller's result, and meets that term only if the result depends on it.

That term is an operation of our own, `_refuse`, applied to the tangent of the input that is to
blame. A *tangent* is the small change of a value that JAX follows to get a derivative. If the input
is not differentiated it has none, and nothing is refused.
"""

import functools
from collections.abc import Sequence
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from plasticity_jax.support.arrays import with_leaves
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, PyTree

T = TypeVar("T")


def _forwards(tangent: Array, *, message: str, fatal: bool) -> Array:
    if fatal:
        raise InputError(message)
    return jnp.where(tangent == 0, tangent, jnp.nan)


def _backwards(cotangent: Array, tangent: Array, *, message: str, fatal: bool) -> NoReturn:
    raise InputError(message)  # JAX does not call this for a result that is not used.


_refuse = Primitive("refused_derivative")
_refuse.def_impl(_forwards)
_refuse.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_refuse, mlir.lower_fun(_forwards, multiple_results=False))
ad.deflinear2(_refuse, _backwards)
batching.defvectorized(_refuse)


def refused(
    result: Array,
    slope: Array | SymbolicZero | None,
    causes: Sequence[Array],
    message: str,
    fatal: bool,
) -> Array:
    """Return the derivative `slope` of a result, spoilt by the tangents `causes`.

    Backwards, as in `jax.grad`, using it raises an `InputError`. Forwards, as in `jax.jvp`, the
    derivatives of all results may be computed, wanted or not. So only a `fatal` one raises, and
    any other is NaN.
    """
    spoilt = sum(_refuse.bind(x, message=message, fatal=fatal).sum() for x in causes)
    spoilt = jnp.broadcast_to(jnp.asarray(spoilt, result.dtype), result.shape)
    return spoilt if slope is None or isinstance(slope, SymbolicZero) else slope + spoilt


def is_float(x: object) -> bool:
    """Whether an array, or the type of one, can have a derivative."""
    return jnp.issubdtype(getattr(x, "dtype", bool), jnp.floating)


def of_rounding(what: str) -> str:
    """Say that a rounded number has no derivative, and what to do."""
    return (
        f"{what} cannot be differentiated: it acts only in whole steps or jumps, so its "
        "derivative would be 0. Differentiate by the other parameters alone (set them with "
        "replace, or wrap this one in jax.lax.stop_gradient). For its own slope, compare runs at "
        "two values that are well apart, or search with tune."
    )


def without_slope(result: T, times: PyTree, what: str) -> T:
    """Return a result that was computed from rounded `times`, and refuse its derivative by them."""
    if not is_traced(times):
        return result
    floats = {k: x for k, x in enumerate(jax.tree.leaves(result)) if is_float(x)}
    traced = [x for x in jax.tree.leaves(times) if is_traced(x)]
    return with_leaves(result, _guarded(floats, traced, what))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _guarded(results: dict[int, Array], times: list[Array], what: str) -> dict[int, Array]:
    return results


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _guarded_derivative(what: str, primals: tuple, tangents: tuple) -> tuple[dict, dict]:
    results, slopes = primals[0], tangents[0]
    if causes := [x for x in tangents[1] if not isinstance(x, SymbolicZero)]:
        message = of_rounding(what)
        slopes = {k: refused(x, slopes[k], causes, message, True) for k, x in results.items()}
    return _guarded(*primals, what), slopes
