"""All that depends on a version of JAX or XLA. It serves speed alone: no result depends on it.

XLA's CPU runtime dispatches every operation of every step by itself, and may hand it to another
thread. That costs far more than the arithmetic of a step. So a time loop is *fused*: compiled into
one native function. Two undocumented attributes on a call, its *mark*, ask for that.

- JAX 0.10 and 0.11 fuse what is marked, but abort the process at an operation that they cannot
  fuse. So only programs made of the operations listed here are marked.
- JAX 0.12.0 and 0.12.1 fuse every loop by themselves.
- Later versions fuse by themselves only loops of up to some hundred operations. Given several
  cores, they also refuse even a marked loop if two operations of its body, each on 256 kB or more,
  could run side by side. They do not ask that of a marked call's own operations. So `_sealed` puts
  the body of each loop into a marked call too. Last, they refuse a loop in which they have split
  one large operation over threads. Only the compiler's `options` can prevent that.

Marks are used only after a small program has been seen to run with them.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.experimental import xla_metadata

from plasticity_jax.support.jaxprs import Computation, Jaxpr, JaxprEqn, operations, type_of
from plasticity_jax.support.pool import devices, on_new_thread
from plasticity_jax.support.tracing import outside_transformations
from plasticity_jax.support.types import Array

P = ParamSpec("P")
T = TypeVar("T")

_VERSION = tuple(map(int, jaxlib.version.__version__.split(".")[:3]))
_LARGE = 2**17  # Bytes. An operation that reads this much may, with its result, touch 256 kB.
_MERGED = 8  # One pass may read about so many arrays.

_MARK: Any = dict(xla_cpu_small_call="true", inlineable="false")

_FUSABLE = frozenset(
    """abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call clz concatenate cond convert_element_type copy cos custom_jvp_call
    custom_vmap_call div in_precision
    dynamic_slice dynamic_update_slice eq erf erf_inv exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max min mul mulhi ne neg
    not optimization_barrier or pad population_count pow random_bits random_fold_in random_seed
    random_split random_unwrap random_wrap rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack while xla_metadata_value xor
    reduce_and reduce_or""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset({"reduce_sum", "reduce_max", "reduce_min", "cumsum"})
_LIBRARY_REDUCTION = 4096  # From this size up XLA hands a reduction to a kernel library.


def _fits(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    operands = list(map(type_of, equation.invars))
    if name in _REDUCTIONS:
        return operands[0].size < _LIBRARY_REDUCTION
    if name == "dot_general":
        ranks = sorted(operand.ndim for operand in operands)
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        small = max(operand.size for operand in operands) < _LIBRARY_REDUCTION
        by_vector = ranks[0] == 1 and ranks[1] <= 2 and len(contracted) == 1 and not batch
        return by_vector and (small or all(min(operand.shape) > 1 for operand in operands))
    return name in _FUSABLE


def obstacles(jaxpr: Jaxpr) -> list[str]:
    """Name the operations that keep a program from being fused."""
    found = operations(jaxpr.eqns) if needs_help() else ()
    return sorted({x.name for x in found if not _fits(x.equation)})


def _as_one_function(function: Callable[..., T], *args: Array) -> T:
    """Call a function as a marked call."""
    if not needs_help():
        return cast(T, xla_metadata.xla_metadata_call(function, **_MARK)(*args))

    # XLA aborts if it can drop an argument: touch each one, and hide constants behind a barrier.
    def touching(*used: Array) -> tuple[T, list[Array]]:
        rest = iter(used)
        whole = [next(rest) if np.size(x) else jnp.zeros_like(x, shape=x.shape) for x in args]
        return function(*whole), [jnp.ravel(x)[0] for x in used]

    out = jax.jit(touching)(*lax.optimization_barrier([x for x in args if np.size(x)]))
    marked = xla_metadata.set_xla_metadata(out, **_MARK)
    return lax.optimization_barrier(marked)[0]


def size_of(atoms: Iterable[object]) -> int:
    """Return the bytes of some variables of a program."""
    arrays = (x for x in map(type_of, atoms) if hasattr(x, "dtype"))
    return sum(x.size * x.dtype.itemsize for x in arrays)


def _sealed(jaxpr: Computation, large: int) -> Computation:
    """Mark the body of each loop and branch that has two operations on `large` arrays."""

    def body(inner: Computation) -> Computation:
        inner = _sealed(inner, large)
        sizes = [size_of(x.invars) for x in inner.eqns]
        # XLA merges operations, so several of a middle size can make a large one.
        middle = sum(_MERGED * x >= large for x in sizes)
        merged = middle > 1 and size_of(inner.jaxpr.invars) >= large
        if not merged and sum(x >= large for x in sizes) < 2:
            return inner
        run = functools.partial(
            _as_one_function, functools.partial(eval_jaxpr, inner, inner.consts)
        )
        return jax.make_jaxpr(run)(*inner.in_avals)

    def within(equation: JaxprEqn, name: str, value: object) -> object:
        if name == "branches" and isinstance(value, tuple):
            return tuple(map(body, value))
        if not isinstance(value, Jaxpr):
            return value
        repeated = equation.primitive.name in ("while", "scan") and name != "cond_jaxpr"
        return body(value) if repeated else _sealed(value, large)

    def changed(x: JaxprEqn) -> JaxprEqn:
        if not any(y.name in ("while", "scan", "cond") for y in operations([x])):
            return x
        return x.replace(params={k: within(x, k, value) for k, value in x.params.items()})

    return jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))


def fused(jaxpr: Jaxpr, operands: Sequence[Array], batched: bool) -> list[Array]:
    """Run a program as one native function. Check `available` and `obstacles` first.

    The operands begin with its constants. `batched` says that `vmap` may yet make small arrays
    large.
    """
    jaxpr = jaxpr if needs_help() else _sealed(jaxpr, 0 if batched else _LARGE)
    held = len(jaxpr.constvars)
    return _as_one_function(lambda *x: eval_jaxpr(jaxpr, x[:held], *x[held:]), *operands)


@functools.cache
def _probe() -> bool:
    def double_thrice(x: jax.Array) -> jax.Array:
        return lax.fori_loop(0, 3, lambda _, y: y + y + 0, x)

    def attempt() -> bool:
        jaxpr = jax.make_jaxpr(double_thrice)(np.int32(1)).jaxpr
        return int(jax.jit(lambda x: fused(jaxpr, [x], batched=True))(np.int32(1))[0]) == 8

    return on_new_thread(attempt) is True


def needs_help() -> bool:
    """Whether this JAX is older than 0.12, and so can fuse only some operations."""
    return _VERSION < (0, 12)


def available() -> bool:
    """Whether `fused` is to be used. Setting PLASTICITY_JAX_FUSE=0 turns that off."""
    return (
        os.environ.get("PLASTICITY_JAX_FUSE") != "0"
        and devices()[0].platform == "cpu"
        and _VERSION not in ((0, 12, 0), (0, 12, 1))
        and _probe()
    )


@functools.cache
def options() -> dict[str, int | str]:
    """Return the compiler's options for a whole program. A version that lacks one goes without.

    They allow the widest vectors that the CPU has, where XLA would stop at 256 bits, and keep each
    operation on one thread. A GPU is asked to take the turns of a loop without the host.
    """
    wanted: dict[str, int | str] = dict(
        xla_cpu_prefer_vector_width=512, xla_disable_hlo_passes="cpu-parallel-task-assigner"
    )
    if jax.default_backend() == "gpu":
        wanted["xla_gpu_enable_command_buffer"] = "FUSION,CUBLAS,WHILE,CONDITIONAL"
    attempt = on_new_thread(lambda: jax.jit(lambda: 0).lower().compile(wanted))
    return {} if isinstance(attempt, BaseException) else wanted


@contextlib.contextmanager
def partitioning() -> Iterator[None]:
    """Let `shard_map` compile our random draws, which before JAX 0.12 needs the old partitioner."""
    name = "jax_use_shardy_partitioner"
    if not (needs_help() and getattr(jax.config, name)):
        yield
        return
    jax.config.update(name, False)
    try:
        yield
    finally:
        jax.config.update(name, True)


def jit(function: Callable[P, T], **settings: Any) -> Callable[P, T]:
    """`jax.jit`, with the compiler's options under which `simulate` and `sweep` run fastest.

    JAX accepts those only outside any other transformation, so use it for the outermost function.

    >>> int(jit(lambda x: x + 1)(1))
    2
    """
    inner = jax.jit(function, **settings)
    outer = functools.cache(lambda: jax.jit(function, compiler_options=options(), **settings))

    @functools.wraps(function)
    def call(*args: P.args, **named: P.kwargs) -> T:
        return (outer() if outside_transformations() else inner)(*args, **named)

    return call
