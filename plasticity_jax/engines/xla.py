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

import copy
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.experimental import xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Literal, get_opaque_trace_state, jaxprs_in_params

from plasticity_jax.core.pool import devices

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "Program", "eval_jaxpr", "jaxprs_in_params"]

_VERSION = tuple(map(int, jaxlib.version.__version__.split(".")[:3]))
_LARGE = 2**17  # Bytes. An operation that reads this much may, with its result, touch 256 kB.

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


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every operation of a program, those inside loops and calls included."""
    for equation in jaxpr.eqns:
        yield from _with_inner(equation)


def _with_inner(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    yield equation
    for inner in jaxprs_in_params(equation.params):
        yield from equations(inner)


def evaluate(
    whole: Jaxpr, equations: list[JaxprEqn], known: dict[Any, Any], wanted: list[Any], effects: Any
) -> list[Any]:
    """Run some operations of a program on `known` values, and return the `wanted` variables."""
    return eval_jaxpr(_part(whole, list(known), wanted, equations, effects), [], *known.values())


def _part(whole: Jaxpr, given: Any, wanted: Any, equations: list[JaxprEqn], effects: Any) -> Jaxpr:
    about = whole.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], given, wanted, equations, effects, about)


def _fits(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    operands: list[Any] = [variable.aval for variable in equation.invars]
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
    return sorted({e.primitive.name for e in equations(jaxpr) if needs_help() and not _fits(e)})


def _as_one_function(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function as a marked call."""
    if not needs_help():
        return xla_metadata.xla_metadata_call(function, **_MARK)(*args)

    # XLA aborts if it can drop an argument: touch each one, and hide constants behind a barrier.
    def touching(*used: Any) -> Any:
        rest = iter(used)
        whole = [next(rest) if np.size(x) else jnp.zeros_like(x, shape=x.shape) for x in args]
        return function(*whole), [jnp.ravel(x)[0] for x in used]

    out = jax.jit(touching)(*lax.optimization_barrier([x for x in args if np.size(x)]))
    marked = xla_metadata.set_xla_metadata(out, **_MARK)
    return lax.optimization_barrier(marked)[0]


def _bytes(atoms: Any) -> int:
    return sum(x.aval.size * x.aval.dtype.itemsize for x in atoms if hasattr(x.aval, "dtype"))


def _sealed(jaxpr: Any, large: int) -> Any:
    """Mark the body of each loop and branch that has two operations on `large` arrays."""

    def body(inner: Any) -> Any:
        inner = _sealed(inner, large)
        if sum(_bytes(x.invars) >= large for x in inner.eqns) < 2:
            return inner
        run = functools.partial(
            _as_one_function, functools.partial(eval_jaxpr, inner, inner.consts)
        )
        return jax.make_jaxpr(run)(*inner.in_avals)

    def within(equation: JaxprEqn, name: str, value: Any) -> Any:
        if name == "branches":
            return tuple(map(body, value))
        if not isinstance(value, Jaxpr):
            return value
        repeated = equation.primitive.name in ("while", "scan") and name != "cond_jaxpr"
        return body(value) if repeated else _sealed(value, large)

    def changed(x: JaxprEqn) -> JaxprEqn:
        if not any(y.primitive.name in ("while", "scan", "cond") for y in _with_inner(x)):
            return x
        return x.replace(params={k: within(x, k, value) for k, value in x.params.items()})

    return jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))


@functools.cache
def _probe() -> bool:
    def double_thrice(x: jax.Array) -> jax.Array:
        return lax.fori_loop(0, 3, lambda _, y: y + y + 0, x)

    def attempt() -> bool:
        program = Program(double_thrice, np.int32(1))
        return int(jax.jit(functools.partial(program.fused, batched=True))(np.int32(1))) == 8

    with ThreadPoolExecutor(1) as pool:  # A new thread is outside any trace in progress.
        future = pool.submit(attempt)
        return future.exception() is None and future.result()


def needs_help() -> bool:
    """Whether this JAX is older than 0.12, and so can fuse only some operations."""
    return _VERSION < (0, 12)


def available() -> bool:
    """Whether `Program.fused` is to be used. Setting PLASTICITY_JAX_FUSE=0 turns that off."""
    return (
        os.environ.get("PLASTICITY_JAX_FUSE") != "0"
        and devices()[0].platform == "cpu"
        and _VERSION not in ((0, 12, 0), (0, 12, 1))
        and _probe()
    )


@functools.cache
def _outside() -> Any:
    """Return what JAX reports as the state of tracing when nothing is being traced."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(get_opaque_trace_state).result()


@functools.cache
def options() -> dict[str, Any]:
    """Return the compiler's options for a whole program. A version that lacks one goes without.

    They allow the widest vectors that the CPU has, where XLA would stop at 256 bits, and keep each
    operation on one thread.
    """
    wanted = dict(
        xla_cpu_prefer_vector_width=512, xla_disable_hlo_passes="cpu-parallel-task-assigner"
    )
    with ThreadPoolExecutor(1) as pool:
        attempt = pool.submit(lambda: jax.jit(lambda: 0).lower().compile(wanted))
        return wanted if attempt.exception() is None else {}


def jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit`, with the compiler's options under which `simulate` and `sweep` run fastest.

    JAX accepts those only outside any other transformation, so use it for the outermost function.

    >>> int(jit(lambda x: x + 1)(1))
    2
    """
    inner = jax.jit(function, **settings)
    outer = functools.cache(lambda: jax.jit(function, compiler_options=options(), **settings))

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        return (outer() if get_opaque_trace_state() == _outside() else inner)(*args, **named)

    return call


class Program:
    """A function traced once, with everything that it closes over turned into an operand."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        self.jaxpr, self._constants = closed.jaxpr, len(closed.consts)
        self.operands = [jnp.asarray(x) for x in (*closed.consts, *jax.tree.leaves(args))]
        self.shapes, self._result = shapes, jax.tree.structure(shapes)

    def on(self, *args: Any) -> Any:
        """Run it as ordinary JAX operations, on other arguments of the same shapes."""
        return self.plain(*self.operands[: self._constants], *jax.tree.leaves(args))

    def plain(self, *operands: Any) -> Any:
        """Run it as ordinary JAX operations."""
        held = len(self.jaxpr.constvars)
        return self._result.unflatten(eval_jaxpr(self.jaxpr, operands[:held], *operands[held:]))

    def fused(self, *operands: Any, batched: bool = False) -> Any:
        """Run it as one native function. Check `available` and `obstacles` first.

        `batched` says that `vmap` may yet make its small arrays large.
        """
        if needs_help():
            return _as_one_function(self.plain, *operands)
        sealed = copy.copy(self)
        sealed.jaxpr = _sealed(self.jaxpr, 0 if batched else _LARGE)
        return _as_one_function(sealed.plain, *operands)

    def hoisted(self) -> "Program":
        """Compute now all that does not depend on the arguments, such as a factor of decay.

        This is for the body of a loop: XLA cannot move such work out of a marked call. What makes
        a large array from a small one stays, since that is cheaper than reading the array.
        """
        jaxpr: Any = self.jaxpr
        known = dict(zip(jaxpr.constvars, self.operands, strict=False))
        fixed, early, late = set(known), [], []
        for x in jaxpr.eqns:
            constant = not x.effects and fixed.issuperset(variables(x.invars))
            if constant and _bytes(x.outvars) <= max(8 * _bytes(x.invars), 16):
                fixed.update(x.outvars)
                early.append(x)
            else:
                late.append(x)
        used = variables([*(y for x in late for y in x.invars), *jaxpr.outvars])
        names = [x for x in used if x in fixed]
        new = copy.copy(self)
        new.operands = evaluate(jaxpr, early, known, names, frozenset())
        new.operands += self.operands[self._constants :]
        new.jaxpr = _part(jaxpr, [*names, *jaxpr.invars], jaxpr.outvars, late, jaxpr.effects)
        new._constants = len(names)
        return new


def in_two_passes(function: Callable[[Any], Any], state: Any, token: Any) -> Any:
    """Return `function(state)`, a state like the one given, with no value computed twice.

    XLA computes each result in a pass of its own. It repeats whatever several results share, such
    as a neuron's new voltage, and copies each array that one pass reads and another overwrites.
    Here the shared values are computed first, and stored. `token` is a 0 that XLA cannot foresee.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(state)
    jaxpr, leaves = closed.jaxpr, jax.tree.leaves(state)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *leaves], strict=True))
    early = _shared(jaxpr)
    late = [x for x in jaxpr.eqns if not any(x is y for y in early)]

    def run(equations: list[JaxprEqn], known: dict[Any, Any], wanted: list[Any]) -> list[Any]:
        return evaluate(jaxpr, equations, known, wanted, jaxpr.effects)

    used = {x for e in late for x in variables(e.invars)} | set(variables(jaxpr.outvars))
    names = [x for e in early for x in e.outvars if x in used]
    first, values = Program(lambda: run(early, known, names)), []
    if names and not needs_help():
        values, leaves = lax.optimization_barrier((first.on(), leaves))
    elif names and available() and not obstacles(first.jaxpr):
        # There a barrier vanishes too early. A call stores the values, and a condition that is
        # always true makes the old state wait for them.
        values = first.fused(*first.operands)
        ready = ~jnp.isnan(jnp.ravel(values[0])[0].astype(float)) | (token == 0)
        leaves = [jnp.where(ready, x, jnp.zeros_like(x)) if x.size > 1 else x for x in leaves]
    elif names:
        values = first.on()
    known |= dict(zip([*jaxpr.invars, *names], [*leaves, *values], strict=True))
    return jax.tree.structure(shapes).unflatten(run(late, known, list(jaxpr.outvars)))


def variables(atoms: Any) -> list[Any]:
    """List the variables among some operands, once each and without the literals."""
    return list(dict.fromkeys(x for x in atoms if not isinstance(x, Literal)))


def _shared(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """List the operations behind the arrays of floats that more than one result depends on."""
    serves: dict[Any, set[int]] = {}
    for number, result in enumerate(jaxpr.outvars):
        for x in variables([result]):
            serves.setdefault(x, set()).add(number)
    needed, found = set(), []
    for equation in reversed(jaxpr.eqns):
        results = set().union(*(serves.get(x, ()) for x in equation.outvars))
        for x in variables(equation.invars):
            serves.setdefault(x, set()).update(results)
        aval: Any = equation.outvars[0].aval if equation.outvars else None
        shared = len(results) > 1 and aval.ndim > 0 and jnp.issubdtype(aval.dtype, jnp.floating)
        if (shared and equation.primitive.name != "broadcast_in_dim") or needed & {
            *equation.outvars
        }:
            needed.update(variables(equation.invars))
            found.append(equation)
    return found[::-1] if len(found) > 2 else []
