"""Read a traced computation, which JAX calls a jaxpr: a list of operations on variables.

Tracing `lambda x: 2 * jnp.exp(x)` gives the input `a`, the result `c`, and two operations:

    b = exp(a)
    c = mul(2, b)

JAX calls an operation an *equation*, and its operands *atoms*: each is a variable, or a literal
such as the 2. Arrays that the function closes over are its *constants*. A loop, a branch or a call
is one operation, with computations of its own inside.

`walk` runs a computation on values of any kind. Every analysis in the library is such a walk, with
its own table of what each operation makes of its operands. To find the results that depend on an
input, for example, the values are booleans, and each operation gives `any(operands)`.
"""

import functools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr as Jaxpr
from jax.extend.core import JaxprEqn as JaxprEqn
from jax.extend.core import Literal as Literal
from jax.extend.core import Var, jaxprs_in_params
from jax.typing import ArrayLike

from plasticity_jax.support.types import Array

T = TypeVar("T")

Atom: TypeAlias = Var | Literal
Function = Callable[..., Sequence[jax.Array]]

Computation: TypeAlias = Any
"""What `jax.make_jaxpr` returns: a jaxpr with its constants, in a class that varies by version."""

PLAIN_CALLS = ("jit", "closed_call", "remat2")
CALLS = (*PLAIN_CALLS, "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "in_precision")
"""The operations that only call another computation. The later ones have their own derivative or
batching, which matters to some analyses."""


def walk(
    computation: Computation,
    inputs: Sequence[T],
    operation: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Atom, Any], T],
    calls: Collection[str] = CALLS,
) -> list[T]:
    """Follow some values through a computation, and return those of its results.

    Args:
        operation: Gives the values of an operation's results from those of its operands.
        constant: Gives the value for a constant, from its variable and its array. The array is
            None if the computation came without its constants.
        calls: The operations to step into. Loops and branches are left to `operation`.
    """
    jaxpr = getattr(computation, "jaxpr", computation)
    arrays = getattr(computation, "consts", None) or [None] * len(jaxpr.constvars)
    known = {x: constant(x, array) for x, array in zip(jaxpr.constvars, arrays, strict=True)}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Atom]) -> list[T]:
        return [constant(x, x.val) if isinstance(x, Literal) else known[x] for x in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name in calls:
            results = walk(called(equation), operands, operation, constant, calls)
        else:
            results = operation(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def called(equation: JaxprEqn) -> Computation:
    """Return the computation behind one of the `CALLS`."""
    return next(x for x in equation.params.values() if hasattr(x, "eqns"))


def type_of(atom: object) -> jax.ShapeDtypeStruct:
    """Return the shape and the type of an operand or a result."""
    return cast(jax.ShapeDtypeStruct, cast(Atom, atom).aval)


def apply(whole: Computation, equation: JaxprEqn, operands: Sequence[ArrayLike]) -> list[Array]:
    """Run one operation of a computation."""
    pairs = zip(equation.invars, operands, strict=True)
    known = {atom: x for atom, x in pairs if not isinstance(atom, Literal)}
    return evaluate(getattr(whole, "jaxpr", whole), [equation], known, list(equation.outvars))


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """List the variables among some operands, once each and without the literals."""
    return list(dict.fromkeys(x for x in atoms if not isinstance(x, Literal)))


def part(
    whole: Jaxpr, given: Sequence[Var], wanted: Sequence[Atom], equations: list[JaxprEqn]
) -> Jaxpr:
    """Return some operations of a computation as one of their own, from `given` to `wanted`."""
    about = whole.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], given, wanted, equations, {y for x in equations for y in x.effects}, about)


def evaluate(
    whole: Jaxpr, equations: list[JaxprEqn], known: Mapping[Var, ArrayLike], wanted: Sequence[Atom]
) -> list[Array]:
    """Run some operations of a computation on `known` values, and return the `wanted` ones."""
    return eval_jaxpr(part(whole, list(known), wanted, equations), [], *known.values())


def as_function(jaxpr: Computation) -> Function:
    """Return the function that takes a computation's inputs and gives a list of its outputs."""
    return functools.partial(eval_jaxpr, jaxpr.jaxpr, jaxpr.consts)


def inner(equation: JaxprEqn) -> list[Jaxpr]:
    """Return the computations inside a loop, a branch or a call."""
    return list(jaxprs_in_params(equation.params))


def rewritten(computation: Computation, change: Callable[[JaxprEqn], JaxprEqn]) -> Computation:
    """Pass each operation through `change`, also within loops, branches and calls."""
    if (jaxpr := getattr(computation, "jaxpr", computation)) is not computation:
        new = rewritten(jaxpr, change)
        return computation if new is jaxpr else computation.replace(jaxpr=new)

    def within(value: object) -> object:
        if type(value) is tuple:
            new = tuple(map(within, value))
            return value if all(map(operator.is_, new, value)) else new
        return rewritten(value, change) if hasattr(value, "eqns") else value

    def changed(equation: JaxprEqn) -> JaxprEqn:
        params = {k: within(x) for k, x in equation.params.items()}
        same = all(map(operator.is_, params.values(), equation.params.values()))
        return change(equation if same else equation.replace(params=params))

    equations = list(map(changed, jaxpr.eqns))
    return jaxpr if all(map(operator.is_, equations, jaxpr.eqns)) else jaxpr.replace(eqns=equations)


class Operation(NamedTuple):
    """An operation, how often it runs, and the elements of its largest array."""

    equation: JaxprEqn
    repeats: int
    size: int

    @property
    def name(self) -> str:
        """The name of its primitive."""
        return self.equation.primitive.name


def operations(equations: Sequence[JaxprEqn], repeats: int = 1) -> Iterator[Operation]:
    """Yield every operation, however nested. A loop of unknown length counts as one turn."""
    for equation in equations:
        name = equation.primitive.name
        arrays = equation.outvars if "slice" in name else [*equation.invars, *equation.outvars]
        sizes = [math.prod(getattr(variable.aval, "shape", ())) for variable in arrays]
        yield Operation(equation, repeats, max(sizes, default=1))
        length = equation.params["length"] if name == "scan" else 1
        for body in inner(equation):
            yield from operations(body.eqns, repeats * length)


def calls_python(jaxpr: Computation) -> bool:
    """Whether a computation calls back into Python, where nothing can see what it does."""
    return any("callback" in operation.name for operation in operations(jaxpr.eqns))


def staged(
    jaxpr: Computation, apart: Callable[[JaxprEqn], bool], wrap: Callable[[Function], Function]
) -> Function:
    """Like `as_function`, but `wrap` each stretch of operations between those that are `apart`."""
    whole, stages = jaxpr.jaxpr, []
    for equation in whole.eqns:
        if (alone := apart(equation)) or not stages or stages[-1][0]:
            stages.append((alone, []))
        stages[-1][1].append(equation)

    def run(*arguments: jax.Array) -> list[jax.Array]:
        # Each stretch takes the variables that it reads, and gives those that later ones read.
        known = dict(
            zip([*whole.constvars, *whole.invars], [*jaxpr.consts, *arguments], strict=True)
        )
        for index, (alone, equations) in enumerate(stages):
            later = [x for _, rest in stages[index + 1 :] for e in rest for x in e.invars]
            wanted = set(variables([*later, *whole.outvars]))
            inputs = [x for x in variables(x for e in equations for x in e.invars) if x in known]
            outputs = [x for e in equations for x in e.outvars if x in wanted]
            stage = functools.partial(eval_jaxpr, part(whole, inputs, outputs, equations), [])
            values = (stage if alone else wrap(stage))(*(known[x] for x in inputs))
            known.update(zip(outputs, values, strict=True))
        return [jnp.asarray(x.val) if isinstance(x, Literal) else known[x] for x in whole.outvars]

    return run
