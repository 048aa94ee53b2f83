"""A loop of a fixed length with gradient checkpointing: it stores about 2 sqrt(steps) states.

`grad` runs a loop forwards and then backwards, and on the way back needs the state of each turn.
Storing them all would take a million copies of the weights for a million steps. So the loop is cut
into 1,000 blocks of 1,000 steps, and only the first state of each block is stored. On the way back,
each block is run forwards again to get its own 1,000 states. That trades time for memory.

The rest of the file makes one turn cheaper backwards. It goes through the turn's operations, and

- computes before the loop what is the same in each turn (`_prepared`),
- marks the results that are cheaper to store than to compute again (`_COSTLY`), and
- keeps XLA from computing a shared derivative once for each of its uses (`_stored`).
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from plasticity_jax.support.jaxprs import Atom, Jaxpr, JaxprEqn, Literal, apply, inner, type_of
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, PyTree

T = TypeVar("T")

_SHORT = 64  # A loop up to this length is not split into blocks.
_SLOW_SUM = 2**16  # Below this size, a parameter is broadcast before the loop. See `_hoisted`.
_BROADCASTING = ("add", "sub", "mul", "div", "max", "min")
_COSTLY = ("while", "dot_general", "scatter-add", "reduce_sum")  # Stored, and not computed again.
_MERGING = ("add", "custom_jvp_call")  # In the backward pass, their operands share a cotangent.
_LARGE = 128  # From this size on, storing such a derivative is cheaper than repeating it.
_VARIES = object()  # Stands for a value that depends on the carry, and so is not known yet.


def scan(turn: Callable[[T], tuple[T, PyTree]], carry: T, length: int) -> tuple[T, PyTree]:
    """Repeat `carry, result = turn(carry)`; return the last carry and the stacked results.

    A gradient keeps the carry at the start of each block, and of each turn of one block.
    """
    policy = jax.checkpoint_policies.save_only_these_names("costly")
    once = jax.checkpoint(_hoisted(turn, carry), prevent_cse=False, policy=policy)

    def repeat(function: Callable, carry: T, times: int) -> tuple[T, PyTree]:
        return lax.scan(lambda c, _: function(c), carry, length=times)

    if length <= _SHORT:
        return repeat(once, carry, length)
    size = _block_size(length)
    block = jax.checkpoint(lambda c: repeat(once, c, size), prevent_cse=False)
    carry, results = repeat(block, carry, length // size)
    results = jax.tree.map(lambda x: x.reshape(length - length % size, *x.shape[2:]), results)
    if length % size:
        carry, rest = repeat(once, carry, length % size)
        results = jax.tree.map(lambda *parts: jnp.concatenate(parts), results, rest)
    return carry, results


def _block_size(length: int) -> int:
    """Return about the square root, if possible a divisor: leftover steps need a second loop."""
    root = math.isqrt(length)
    return next((k for k in range(root, root // 3, -1) if length % k == 0), root)


def _hoisted(turn: Callable, carry: PyTree) -> Callable:
    """Return `turn`, with what does not depend on the carry computed now.

    That includes spreading a parameter over the small array that it acts on. Its gradient then adds
    up entry by entry and is summed once, where a sum in each step would take most of the time.
    """
    traced, shapes = jax.make_jaxpr(turn, return_shape=True)(carry)
    rest = _prepared(traced.jaxpr, [*traced.consts, *[_VARIES] * len(traced.in_avals)])
    structure = jax.tree.structure(shapes)
    return lambda carry: structure.unflatten(rest(*traced.consts, *jax.tree.leaves(carry)))


def _prepared(jaxpr: Jaxpr, given: Sequence[object]) -> Callable[..., list]:
    """Evaluate what depends on known inputs alone; return the rest as a function of all inputs."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    known, later = dict(zip(inputs, given, strict=True)), []
    for equation in jaxpr.eqns:
        values = _read(known, equation.invars)
        if equation.effects or any(x is _VARIES for x in values):
            later.append((equation, _operation(jaxpr, equation, values)))
            results = [_VARIES] * len(equation.outvars)
        else:
            results = _apply(jaxpr, equation, values)
        known.update(zip(equation.outvars, results, strict=True))

    def rest(*arguments: Array) -> list:
        found = known | dict(zip(inputs, arguments, strict=True))
        for equation, operation in later:
            results = operation(*_read(found, equation.invars))
            found.update(zip(equation.outvars, results, strict=True))
        return _read(found, jaxpr.outvars)

    return rest


def _operation(jaxpr: Jaxpr, equation: JaxprEqn, given: list) -> Callable[..., list]:
    """Return one operation as a function of its operands, of which some are `given` already."""
    name, spread = equation.primitive.name, {}
    if name == "jit" and not (body := inner(equation)[0]).constvars:
        return _prepared(body, given)
    if name == "cond" and given[0] is _VARIES and not any(x.constvars for x in inner(equation)):
        branches = [_prepared(x, given[1:]) for x in inner(equation)]
        return lambda index, *values: lax.switch(index, branches, *values)
    if name in _BROADCASTING:
        result = type_of(equation.outvars[0])
        if 1 < result.size < _SLOW_SUM and jnp.issubdtype(result.dtype, jnp.floating):
            fixed = (k for k, x in enumerate(given) if is_traced(x))
            spread = {k: jnp.broadcast_to(given[k], result.shape) for k in fixed}

    def operation(*values: Array) -> list:
        results = _apply(jaxpr, equation, [spread.get(k, x) for k, x in enumerate(values)])
        if name in _COSTLY:
            return checkpoint_name(results, "costly")
        return [_stored(x) if name in _MERGING and _is_large(x) else x for x in results]

    return operation


def _is_large(x: Array) -> bool:
    return jnp.size(x) >= _LARGE and jnp.issubdtype(jnp.result_type(x), jnp.floating)


@jax.custom_jvp
def _stored(x: Array) -> Array:
    """Return `x`. XLA must store its derivative, which it would compute anew for each use."""
    return x


_stored.defjvp(lambda primals, tangents: (primals[0], lax.optimization_barrier(tangents[0])))


def _read(known: dict, atoms: Sequence[Atom]) -> list:
    return [x.val if isinstance(x, Literal) else known[x] for x in atoms]


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, values: list) -> list:
    if equation.primitive.name in _BROADCASTING:  # An operand may have been spread since the trace.
        return [equation.primitive.bind(*values, **equation.params)]
    return apply(jaxpr, equation, values)
