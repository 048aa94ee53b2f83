"""Compute in float64 inside a program that JAX runs in float32, or the other way round.

`jax.enable_x64` holds only while its block runs. But JAX comes back to a traced function later, to
batch, differentiate or compile it, and would do that in the program's precision. So `call` hides
the function in one operation of our own, whose every rule first enters the right precision.

A *rule*, here, is what JAX asks of each kind of operation (a `Primitive`). Ours carries the traced
function as its parameter `jaxpr`, and each rule has JAX transform that function, inside the right
precision, and wraps the result in the same operation again:

| JAX wants to | Rule |
|---|---|
| Evaluate it, or compile it | `_run`, `_compile` |
| Batch it, for `vmap` | `_batch` |
| Follow a small change forwards, for `jvp` and `grad` | `_differentiate` |
| Run that change backwards, for `grad` | `_transpose` |

A direct call needs none of this, since JAX does not come back to it.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from plasticity_jax.support.errors import unknown
from plasticity_jax.support.jaxprs import Computation, JaxprEqn, walk
from plasticity_jax.support.tracing import is_direct, is_traced
from plasticity_jax.support.two_precisions import keep_apart
from plasticity_jax.support.types import Array, PyTree

T = TypeVar("T")

Precision = Literal["float32", "float64"]
PRECISIONS = ("float32", "float64")

keep_apart()

_default = jax.make_user_context("float64")  # `jit` traces anew when this changes.

# JAX warns like this at each `w - 1` or `w.mean()` on a float64 array in a float32 program.
_PROMOTION = "Explicitly requested dtype (float|int)64 requested in"


def present() -> str:
    """Name the precision in which JAX computes at this moment."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float)).name


def chosen(precision: str | None) -> str:
    """Check a user's choice. None stands for float64, or for what `using_precision` has set."""
    if precision is not None and precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    return precision or ("float64" if present() == "float64" else _default.value)


def of(state: PyTree) -> str:
    """Name the precision that a state was made in. Some entries have 32 bits in either."""
    types = (getattr(x, "dtype", None) for x in jax.tree.leaves(state))
    return "float64" if any(x in (np.float64, np.int64) for x in types) else "float32"


@contextlib.contextmanager
def using_precision(precision: str) -> Iterator[None]:
    """Within the block and this thread, let JAX and the library compute in one precision.

    Without it, the library computes in float64 and your own JAX code in float32. A direct call then
    returns NumPy's float64 arrays. Under `jit` or `vmap`, records and weights are JAX's float64
    arrays: your arithmetic rounds them to float32, without JAX's warning, so return them as they
    are or use `np.asarray`. Under `grad` they are rounded to float32, as the last step.

    JAX also rounds the numbers that you pass into a float32 `jit` or `vmap`. What the function
    closes over keeps its digits, as does a state.

    >>> with using_precision("float64"):
    ...     print(jnp.ones(1).dtype)
    float64
    """
    with jax.enable_x64(chosen(precision) == "float64"), _default(precision):
        yield


def converted(tree: T) -> T:
    """Give a model's arrays of floats the present precision. Known values stay known.

    If nothing needs converting, the result is the same object, so what is remembered of it still
    holds.
    """
    wanted = present()

    def convert(x: object) -> object:
        if not isinstance(x, jax.Array | np.ndarray) or x.dtype not in PRECISIONS:
            return x
        if x.dtype == wanted or (isinstance(x, np.ndarray) and wanted == "float32"):
            return x  # JAX narrows NumPy's arrays by itself, after the checks that read them.
        if is_traced(x) or isinstance(x, np.ndarray):
            return x.astype(wanted)
        with jax.ensure_compile_time_eval():  # It stays JAX's, since a user may index it by a step.
            return jax.device_put(np.asarray(x, wanted))

    leaves, structure = jax.tree.flatten(tree)
    new = list(map(convert, leaves))
    return (
        tree if all(x is y for x, y in zip(leaves, new, strict=True)) else structure.unflatten(new)
    )


def readable(tree: T) -> T:
    """Give float64 results the form in which a float32 program can best use them.

    Known values become NumPy's arrays, whose arithmetic keeps every digit. Those that are being
    differentiated are rounded: JAX cannot differentiate all arithmetic that mixes precisions.
    """
    if present() == "float64":
        return tree

    def convert(x: object) -> object:
        if not isinstance(x, jax.Array) or x.dtype not in (np.float64, np.int64):
            return x
        if not is_traced(x):
            return np.asarray(x)
        return _as_one_operation("float64", lambda: x.astype(np.float32)) if _has_slope(x) else x

    return jax.tree.map(convert, tree)


def _has_slope(x: jax.Array) -> bool:
    """Whether an array is being differentiated, which JAX shows by asking for a derivative."""
    asked = []
    probe = jax.custom_jvp(lambda x: x)
    probe.defjvp(lambda values, slopes: (asked.append(True), values[0], slopes[0])[1:])
    probe(x)
    return bool(asked)


def call(precision: str, function: Callable[..., T], model: PyTree, *rest: PyTree) -> T:
    """Return `function(model, *rest)`, computed in a precision, also under `jit`, `vmap` or `grad`.

    The model is `converted`. Arguments that are not traced reach the function as known values.
    """
    if foreign := precision != present():
        _allow_promotion()
    with using_precision(precision):
        args = converted(model), *rest
        if not foreign or is_direct(args):
            return function(*args)
    return _as_one_operation(precision, lambda: function(*args))


def _allow_promotion() -> None:
    """Let a float32 program do its own arithmetic on our results, as it would on NumPy's."""
    if not any(x[1] is not None and x[1].pattern == _PROMOTION for x in warnings.filters):
        warnings.filterwarnings("ignore", _PROMOTION, UserWarning)


_Operands = Sequence[Array]
_operation = Primitive("in_precision")
_operation.multiple_results = True


def _as_one_operation(precision: str, function: Callable[[], T]) -> T:
    """Trace a function, and run it as our operation on all the arrays that it closes over."""
    with using_precision(precision):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)()
        operands = [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in closed.consts]
        jaxpr = jax.make_jaxpr(lambda *x: eval_jaxpr(closed.jaxpr, x))(*operands)
        results = _operation.bind(*operands, jaxpr=jaxpr, precision=precision)
    return jax.tree.structure(shapes).unflatten(results)


def _run(*operands: Array, jaxpr: Computation, precision: str) -> list[Array]:
    with using_precision(precision):
        operands = _typed(operands, jaxpr)
        return [jnp.asarray(x) for x in eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *operands)]


def _typed(operands: _Operands, jaxpr: Computation) -> tuple[Array, ...]:
    """`vmap` hands on NumPy's arrays as they came, though it traced them in its own precision."""
    pairs = zip(operands, jaxpr.in_avals, strict=True)
    return tuple(x.astype(a.dtype) if isinstance(x, np.ndarray) else x for x, a in pairs)


def _with_some(operands: _Operands, places: list[int], params: dict, *values: Array) -> list[Array]:
    """Run the operation with other values in some places."""
    changed = dict(zip(places, values, strict=True))
    return _run(*(changed.get(k, x) for k, x in enumerate(operands)), **params)


def _compile(context: mlir.LoweringRuleContext, *operands: object, **params: Any) -> Sequence:
    with using_precision(params["precision"]):
        return mlir.lower_fun(_run, multiple_results=True)(context, *operands, **params)


def _batch(
    axis: Any, operands: _Operands, axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int | None]]:
    if all(x is None for x in axes):
        results = _operation.bind(*operands, **params)
        return results, [None] * len(results)
    operands = _typed(operands, params["jaxpr"])
    batched = jax.vmap(functools.partial(_run, **params), tuple(axes), axis_size=axis.size)
    results = _as_one_operation(params["precision"], lambda: batched(*operands))
    return results, [0] * len(results)


def _differentiate(
    operands: _Operands, tangents: _Operands, **params: Any
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """Split the derivative in two operations, so that `grad` can run the linear one backwards."""
    moving = [k for k, x in enumerate(tangents) if not isinstance(x, ad.Zero)]
    function = functools.partial(_with_some, operands, moving, params)
    results, linear = _as_one_operation(
        params["precision"], lambda: jax.linearize(function, *(operands[k] for k in moving))
    )
    given = [tangents[k] for k in moving]
    with using_precision(params["precision"]):
        moved = _depend_on_inputs(jax.make_jaxpr(linear)(*given).jaxpr)
    slopes = _as_one_operation(
        params["precision"], lambda: {k: x for k, x in enumerate(linear(*given)) if moved[k]}
    )
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, [slopes.get(k, zero) for k, zero in enumerate(zeros)]


def _depend_on_inputs(jaxpr: Computation) -> list[bool]:
    """Tell which results do. The derivative of the others is known to be 0, and stays so."""

    def operation(equation: JaxprEqn, moved: list[bool]) -> list[bool]:
        return [any(moved)] * len(equation.outvars)

    return walk(jaxpr, [True] * len(jaxpr.invars), operation, lambda *_: False, calls=())


def _transpose(cotangents: _Operands, *operands: Any, **params: Any) -> list[Array | None]:
    """Pass derivatives back from the results to those operands in which the operation is linear."""
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    # A result that is not used must stay out of it: its derivative may be one that is refused.
    used = {k: x for k, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}

    def function(*values: Array) -> dict[int, Array]:
        results = _with_some(operands, linear, params, *values)
        return {k: results[k] for k in used}

    def backwards() -> tuple[Array, ...]:
        return jax.linear_transpose(function, *(operands[k].aval for k in linear))(used)

    found = dict(zip(linear, _as_one_operation(params["precision"], backwards), strict=True))
    return [found.get(k) for k in range(len(operands))]


# JAX expands some functions late, such as `searchsorted`. That too must wait for `_compile`.
_operation.is_high = lambda *_, **__: False
_operation.def_impl(_run)
_operation.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_operation, _compile)
batching.fancy_primitive_batchers[_operation] = _batch
ad.primitive_jvps[_operation] = _differentiate
ad.primitive_transposes[_operation] = _transpose
