"""A function traced once, and the rearrangements that make it fast as the body of a loop.

Tracing a network's step in Python takes longer than a short run, and the time loop needs that step
in several places. A `Program` holds the traced operations, which can be replayed at little cost,
or sorted: into those that need be done only once (`hoisted`), or first (`in_two_passes`).
"""

import copy
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr

from plasticity_jax.engines import xla
from plasticity_jax.support.jaxprs import Atom, Jaxpr, JaxprEqn, evaluate, part, type_of, variables
from plasticity_jax.support.types import Array, PyTree
from plasticity_jax.support.vector_math import with_vectors

S = TypeVar("S")
T = TypeVar("T")

_COMPARISONS = ("lt", "le", "gt", "ge")


class Program:
    """A function traced once, with everything that it closes over turned into an operand."""

    def __init__(self, function: Callable[..., PyTree], *args: PyTree) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        self.jaxpr, self._constants = closed.jaxpr, len(closed.consts)
        self.operands = [jnp.asarray(x) for x in (*closed.consts, *jax.tree.leaves(args))]
        self.shapes, self._result = shapes, jax.tree.structure(shapes)

    def on(self, *args: PyTree, fused: bool = False) -> PyTree:
        """Run it on other arguments of the same shapes."""
        return (self.fused if fused else self.plain)(
            *self.operands[: self._constants], *jax.tree.leaves(args)
        )

    def plain(self, *operands: Array) -> PyTree:
        """Run it as ordinary JAX operations."""
        held = len(self.jaxpr.constvars)
        return self._result.unflatten(eval_jaxpr(self.jaxpr, operands[:held], *operands[held:]))

    def fused(self, *operands: Array, batched: bool = False) -> PyTree:
        """Run it as one native function, as `xla.fused` does."""
        return self._result.unflatten(xla.fused(self.jaxpr, operands, batched))

    def hoisted(self) -> "Program":
        """Compute now all that does not depend on the arguments, such as a factor of decay.

        This is for the body of a loop: XLA cannot move such work out of a marked call. What makes
        a large array from a small one stays, since that is cheaper than reading the array. What
        stays is given the functions of `vector_math`.
        """
        jaxpr = self.jaxpr
        known = dict(zip(jaxpr.constvars, self.operands, strict=False))
        fixed, early, late = set(known), [], []
        for x in jaxpr.eqns:
            constant = not x.effects and fixed.issuperset(variables(x.invars))
            if constant and xla.size_of(x.outvars) <= max(8 * xla.size_of(x.invars), 16):
                fixed.update(x.outvars)
                early.append(x)
            else:
                late.append(x)
        used = variables([*(y for x in late for y in x.invars), *jaxpr.outvars])
        names = [x for x in used if x in fixed]
        new = copy.copy(self)
        new.operands = evaluate(jaxpr, early, known, names)
        new.operands += self.operands[self._constants :]
        new.jaxpr = with_vectors(part(jaxpr, [*names, *jaxpr.invars], jaxpr.outvars, late))
        new._constants = len(names)
        return new


def in_two_passes(function: Callable[[S], T], state: S, token: Array) -> T:
    """Return `function(state)`, a state like the one given, with no value computed twice.

    XLA computes each result in a pass of its own. It repeats whatever several results share, such
    as a neuron's new voltage, and copies each array that one pass reads and another overwrites.
    Here the shared values are computed first, and stored. `token` is a 0 that XLA cannot foresee.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(state)
    jaxpr, leaves = closed.jaxpr, jax.tree.leaves(state)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *leaves], strict=True))
    early = _shared(jaxpr)
    # To compare two arrays again costs less than to pack the result into bytes.
    stored = [x for x in early if x.primitive.name not in _COMPARISONS or not _of_state(x, jaxpr)]
    late = _needed([x for x in jaxpr.eqns if not any(x is y for y in stored)], jaxpr.outvars)
    used = {x for e in late for x in variables(e.invars)} | set(variables(jaxpr.outvars))
    names = [x for e in stored for x in e.outvars if x in used]
    first, values = Program(lambda: evaluate(jaxpr, early, known, names)), []
    if names and not xla.needs_help():
        waiting = {k: x for k, x in enumerate(leaves) if jaxpr.invars[k] in used}
        values, waiting = lax.optimization_barrier((first.on(), waiting))
        leaves = [waiting.get(k, x) for k, x in enumerate(leaves)]
    elif names and xla.available() and not xla.obstacles(first.jaxpr):
        # There a barrier vanishes too early. A call stores the values, and a condition that is
        # always true makes the old state wait for them.
        values = first.fused(*first.operands)
        ready = ~jnp.isnan(jnp.ravel(values[0])[0].astype(float)) | (token == 0)
        leaves = [jnp.where(ready, x, jnp.zeros_like(x)) if x.size > 1 else x for x in leaves]
    elif names:
        values = first.on()
    known |= dict(zip([*jaxpr.invars, *names], [*leaves, *values], strict=True))
    return jax.tree.structure(shapes).unflatten(_readers_first(jaxpr, late, known))


def _readers_first(jaxpr: Jaxpr, equations: list[JaxprEqn], known: dict) -> list[Array]:
    """Compute the results in rounds, so that no array is overwritten while a pass still needs it.

    The first results replace the arguments, in their order. Where two need each other, XLA copies.
    """
    results, found = list(jaxpr.outvars), {}
    old = dict(enumerate(x for x, _ in zip(jaxpr.invars, results, strict=False)))
    old = {k: x for k, x in old.items() if type_of(x).ndim and x is not results[k]}
    reads = [{x for e in _needed(equations, [y]) for x in variables(e.invars)} for y in results]
    while left := [k for k in range(len(results)) if k not in found]:
        waiting = [k for k in left if any(old.get(k) in reads[j] for j in left if j != k)]
        waiting = [] if waiting == left or jaxpr.effects or xla.needs_help() else waiting
        due = {k: results[k] for k in left if k not in waiting}
        wanted = list(due.values())
        values = evaluate(jaxpr, _needed(equations, wanted), known, wanted)
        found |= zip(due, values, strict=True)
        if waiting:
            readers = {k: found[k] for k in due if any(old[j] in reads[k] for j in waiting)}
            readers, held = lax.optimization_barrier((readers, [known[old[k]] for k in waiting]))
            found |= readers
            known = known | dict(zip(map(old.get, waiting), held, strict=True))
    return [found[k] for k in range(len(results))]


def _of_state(equation: JaxprEqn, jaxpr: Jaxpr) -> bool:
    """Whether an operation takes only arrays of the old state, and single numbers."""
    return all(x in jaxpr.invars or not type_of(x).ndim for x in variables(equation.invars))


def _needed(equations: list[JaxprEqn], results: Sequence[Atom]) -> list[JaxprEqn]:
    """Keep the operations that lead to a result, or have an effect."""
    wanted, kept = set(variables(results)), []
    for equation in reversed(equations):
        if equation.effects or wanted.intersection(equation.outvars):
            wanted.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _shared(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """List the operations behind the arrays of floats that more than one result depends on."""
    serves: dict[object, set[int]] = {}
    for number, result in enumerate(jaxpr.outvars):
        for x in variables([result]):
            serves.setdefault(x, set()).add(number)
    needed, found = set(), []
    for equation in reversed(jaxpr.eqns):
        results = set().union(*(serves.get(x, ()) for x in equation.outvars))
        for x in variables(equation.invars):
            serves.setdefault(x, set()).update(results)
        floats = (
            x.ndim and jnp.issubdtype(x.dtype, jnp.floating) for x in map(type_of, equation.outvars)
        )
        shared = (
            len(results) > 1
            and next(floats, False)
            and equation.primitive.name != "broadcast_in_dim"
        )
        if shared or needed.intersection(equation.outvars):
            needed.update(variables(equation.invars))
            found.append(equation)
    return found[::-1] if len(found) > 2 else []
