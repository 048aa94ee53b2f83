"""Tell from its equations what kind of part something is: an exponential trace, a clip, a gate.

No part has to declare this, so a user's own is treated exactly as the catalogue's. Each test
traces a method and looks at the form of the result:

    exponential trace   `decay` and `value` are the state times something else
    adds up             `jump` is the state plus the size of the spike times something else
    steps linearly      `step` gives the state and the input, each times a constant
    clip                `bound` is made of minima and maxima of the weight and fixed limits
    gate                `reshape` is the change times something that is not the synapse's own

A test that fails only costs speed, since the part then takes a more general way.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.rule import Rule, Signals, defines, keeps
from plasticity_jax.core.signal import Filter, Signal, Source, SpikeFilter, own_parameters, sleeps
from plasticity_jax.core.tick import Tick
from plasticity_jax.form.flows import flows
from plasticity_jax.form.polynomials import expand
from plasticity_jax.support import jaxprs
from plasticity_jax.support.errors import StructureError
from plasticity_jax.support.types import Array, Number, PyTree

T = TypeVar("T")
Part = TypeVar("Part")


def by_structure(function: Callable[[Part], T]) -> Callable[[Part], T]:
    """Call a function on the shapes of a part's arrays alone, and remember the answer."""

    @functools.lru_cache(512)
    def answer(structure: PyTree, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> T:
        return function(structure.unflatten(shapes))

    @functools.wraps(function)
    def call(part: Part) -> T:
        leaves, structure = jax.tree.flatten(part)
        shapes = (jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
        return answer(structure, tuple(shapes))

    return call


def like_parameters(arrays: Sequence[Number]) -> jax.ShapeDtypeStruct:
    """Return an array on which to trace a hook, shaped so that these parameters fit it."""
    shapes = [x for x in map(np.shape, arrays) if x]
    shape = (2, 2)
    if shapes:  # A parameter may also be a table of its own size, and then any shape will do.
        shape = tuple(map(max, zip(*((1,) * (2 - len(x)) + x[-2:] for x in shapes), strict=True)))
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def is_exponential(source: Source) -> bool:
    """Whether a source is a spike filter with one number, which only decays between spikes."""
    if not isinstance(source, SpikeFilter) or isinstance(source.source, tuple):
        return False
    return sleeps(source) and _is_linear(_alone(source))


def _alone(node: Part) -> Part:
    """Return a filter without its source, so that one answer serves for all sources."""
    return eqx.tree_at(lambda x: x.source, node, Signal(""))


def _is_like(state: PyTree, x: jax.ShapeDtypeStruct) -> bool:
    return isinstance(state, jax.ShapeDtypeStruct) and state.shape == x.shape


@by_structure
def _is_linear(node: SpikeFilter) -> bool:
    """A closed form that is linear in one number can only be an exponential."""
    x, tick = like_parameters(own_parameters(node)), Tick(0, 1.0, np.zeros(2, np.uint32))
    if not _is_like(jax.eval_shape(lambda node, x: node.init(x, tick), node, x), x):
        return False
    traced = jax.make_jaxpr(lambda x, node, time: (node.decay(x, time), node.value(x)))
    computation = traced(x, node, 1.0)
    results = expand(computation, ["x", *[0.0] * (len(computation.in_avals) - 1)])
    return all(not y.rest and y.whole().terms.keys() == {("x",)} for y in results)


def adds_up(source: Source) -> bool:
    """Whether a source is an exponential trace to which a spike adds in proportion to its size."""
    return is_exponential(source) and _adds(_alone(cast(SpikeFilter, source)))


@by_structure
def _adds(node: SpikeFilter) -> bool:
    x = like_parameters(own_parameters(node))
    computation = jax.make_jaxpr(lambda x, size, node: node.jump(x, size))(x, x, node)
    (new,) = expand(computation, ["x", "size", *[0.0] * (len(computation.in_avals) - 2)])
    return not new.rest and new.less("x").terms.keys() == {("size",)}


def steps_linearly(source: Filter, dt: float) -> bool:
    """Whether a filter has one number, and a step that is linear and the same at any time."""
    node, seed = _alone(source), np.zeros(2, np.uint32)
    x = like_parameters(own_parameters(node))

    def step(state: Array, x: Array, step: Array, seed: Array, node: Filter) -> PyTree:
        return node.step(state, x, Tick(step, dt, seed))

    try:
        state = jax.eval_shape(lambda x: node.init(x, Tick(0, dt, seed)), x)
    except (StructureError, jax.errors.JAXTypeError):  # A parameter sets the size of its state.
        return False
    if isinstance(node, SpikeFilter) or not _is_like(state, x):
        return False
    computation = jax.make_jaxpr(step)(x, x, np.int32(0), seed, node)
    inputs = ["state", "x", "step", "seed", *[0.0] * (len(computation.in_avals) - 4)]
    results, linear = expand(computation, inputs), {("state",), ("x",)}
    return all(not y.rest and y.whole().terms.keys() <= linear for y in results)


def decay_rate(trace: SpikeFilter) -> Array:
    """Return 1 / tau of an exponential trace."""
    one = jnp.ones(jnp.broadcast_shapes(*map(jnp.shape, own_parameters(trace))))
    return -jax.jvp(lambda time: trace.decay(one, time), (0.0,), (1.0,))[1]


class _Clipped(NamedTuple):
    """The weight after some clips. `steps` tells two of them apart."""

    steps: Hashable


class _Compared(NamedTuple):
    """Whether a clipped weight lies on one side of a limit."""

    sides: frozenset[Hashable]


def _clip_operation(equation: jaxprs.JaxprEqn, operands: list[Hashable]) -> list[Hashable]:
    """Class one result. A value that the weight does not enter is a string that spells it."""
    name, result = equation.primitive.name, jaxprs.type_of(equation.outvars[0])
    weights = [x for x in operands if not isinstance(x, str)]
    widened = name in ("copy", "broadcast_in_dim") or (
        name == "convert_element_type" and result.dtype == jnp.result_type(float)
    )
    if widened and not isinstance(operands[0], _Compared):
        return operands[:1]
    if not weights:
        return [f"{name}{operands}{equation.params}{k}" for k in range(len(equation.outvars))]
    found = None
    if len(weights) == 1 and isinstance(weights[0], _Clipped):
        if name in ("max", "min") or (name == "clamp" and operands[1] is weights[0]):
            found = _Clipped((name, *operands))
        elif name in ("lt", "le", "gt", "ge"):
            found = _Compared(frozenset(operands))
    elif name == "select_n" and operands[0] == _Compared(frozenset(operands[1:])):
        found = _Clipped((name, *operands))
    return [found] * len(equation.outvars)


def only_clips(stage: Rule) -> bool:
    """Whether a stage has no `bound`, or one that is made of minima and maxima of the weight."""
    return not defines(stage, "bound") or _clips(stage)


@by_structure
def _clips(stage: Rule) -> bool:
    leaves = jax.tree.leaves(stage)
    computation = jax.make_jaxpr(lambda w, x: x.bound(w))(like_parameters(leaves), stage)
    given: list[Hashable] = [_Clipped(()), *(f"leaf {k}" for k in range(len(leaves)))]

    def constant(atom: object, x: Array) -> str:
        return repr(float(x)) if np.ndim(x) == 0 else f"array {id(x)}"

    return isinstance(jaxprs.walk(computation, given, _clip_operation, constant)[0], _Clipped)


class Gating(NamedTuple):
    """What the factor of a gate is made of: some of the stage's signals, and some parameters."""

    signals: tuple[str, ...]
    parameters: tuple[bool, ...]  # A flag for each leaf of the stage.


def gating(stage: Rule) -> Gating | None:
    """Describe a stage's `reshape`, if that only multiplies, by no function of the synapse."""
    return _gating(stage) if defines(stage, "reshape") else None


@by_structure
def _gating(stage: Rule) -> Gating | None:
    leaves, names = jax.tree.leaves(stage), []

    def reshaped(given: tuple[Array, Array, Array, list[Array], Rule]) -> Number:
        dw, w, kept, signals, stage = given
        values = dict(zip(names, signals, strict=True)) | dict.fromkeys(keeps(stage), kept)
        return stage.reshape(dw, w, Signals(stage, values, "pre_first"))

    jax.eval_shape(lambda stage: names.extend(stage.reads()), stage)
    x = like_parameters(leaves)
    given = x, x, x, [x] * len(names), stage
    inputs = ["dw", "w", "kept", *[0.0] * (len(names) + len(leaves))]
    (result,) = expand(jax.make_jaxpr(reshaped)(given), inputs)
    if result.rest or result.whole().terms.keys() != {("dw",)}:
        return None
    used = flows(reshaped, given)[0].uses
    flags = [k in used for k in range(3, len(inputs))]
    signals = tuple(name for name, flag in zip(names, flags, strict=False) if flag)
    return Gating(signals, tuple(flags[len(names) :]))
