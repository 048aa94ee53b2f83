"""Find out how a hook depends on its inputs, to tell whether it can run on a few synapses alone.

`w + rate * x` goes entry by entry, so any few synapses can be cut out and given to it. An array
`rate` must then be cut with them. `w - w.mean()` needs all synapses, and `table[0] * x` needs the
whole table, even if that happens to be as long as the weights.

So each traced value carries the names of the inputs that it stems from, and of those that have
reached it entry by entry. Any other operation marks its operands as needed whole. An input that is
needed in both ways is a `problem`, as is a sum, a slice or a reordering of the synapses.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from plasticity_jax.support.arrays import broadcasts_to, named_leaves
from plasticity_jax.support.jaxprs import JaxprEqn, type_of, walk
from plasticity_jax.support.types import PyTree

_ENTRYWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or pow
    rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
)
_REORDERING = ("rev", "sort", "cumsum", "cumprod", "cummax", "cummin", "transpose")
_COSTLY = ("pow", "log", "log1p", "exp", "expm1", "tanh", "logistic", "erf")
_TABLE = "an array of its own making"


class Dependence(NamedTuple):
    """What a function makes of its inputs, which are named by their paths."""

    used: frozenset[str]  # All that the results depend on.
    entrywise: frozenset[str]  # The arrays of which each synapse uses its own entry.
    problem: str  # Why the synapses cannot be taken a few at a time, if so.
    costly: bool  # Whether each synapse takes a power, a logarithm or the like.
    beyond: frozenset[str]  # The operations on `synaptic` arrays that do not go entry by entry.


class _Origin(NamedTuple):
    used: frozenset[str] = frozenset()
    entrywise: frozenset[str] = frozenset()
    synaptic: bool = False


def dependence(
    function: Callable[[PyTree, PyTree], PyTree], given: PyTree, synaptic: PyTree, shape: tuple
) -> Dependence:
    """Trace `function(given, synaptic)`, where each `synaptic` array has the weights' `shape`."""
    inputs = dict(given=given, synaptic=synaptic)
    jaxpr = jax.make_jaxpr(lambda x: function(x["given"], x["synaptic"]))(inputs).jaxpr
    reader = _Reader(shape)
    origins = []
    for path, x in zip(named_leaves(inputs), jaxpr.invars, strict=True):
        kind, _, name = path.partition(".")
        fits = kind == "given" and reader.fits(x)
        origins.append(_Origin(frozenset([name]), frozenset([name] * fits), kind == "synaptic"))
    result = _joined(walk(jaxpr, origins, reader.apply, lambda atom, _: reader.table(atom)))
    if _TABLE in result.entrywise:
        reader.problem = "makes an array with an entry for each synapse"
    elif both := result.entrywise & reader.whole:
        reader.problem = f"uses {min(both).rpartition('.')[2]} both by synapse and as a whole"
    return Dependence(
        result.used, result.entrywise, reader.problem, reader.costly, frozenset(reader.beyond)
    )


def _joined(origins: list[_Origin]) -> _Origin:
    used = frozenset().union(*(x.used for x in origins))
    entrywise = frozenset().union(*(x.entrywise for x in origins))
    return _Origin(used, entrywise, any(x.synaptic for x in origins))


def _shape(atom: object) -> tuple[int, ...]:
    return tuple(getattr(type_of(atom), "shape", ()))


class _Reader:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.whole, self.problem, self.costly = shape, set(), "", False
        self.beyond: set[str] = set()

    def fits(self, atom: object) -> bool:
        return math.prod(_shape(atom)) > 1 and broadcasts_to(_shape(atom), self.shape)

    def table(self, atom: object, used: frozenset[str] = frozenset()) -> _Origin:
        return _Origin(used, frozenset([_TABLE] * self.fits(atom)))

    def apply(self, equation: JaxprEqn, inputs: list[_Origin]) -> list[_Origin]:
        name, joined = equation.primitive.name, _joined(inputs)
        self.costly |= joined.synaptic and name in _COSTLY
        if self._entrywise(equation):
            return [joined]
        self.whole |= joined.entrywise
        if not joined.synaptic:
            return [self.table(x, joined.used) for x in equation.outvars]
        self.beyond.add(name)
        # A look-up or a stack of terms keeps an entry for each synapse. A sum or a slice does not.
        size = math.prod(self.shape)
        shrinks = all(math.prod(_shape(x)) < size for x in equation.outvars)
        if shrinks or (name in _REORDERING and _shape(equation.invars[0]) == self.shape):
            self.problem = "combines the values of different synapses"
        pairs = zip(equation.invars, inputs, strict=True)
        if any(_shape(x) == self.shape and not y.synaptic and y.entrywise for x, y in pairs):
            self.problem = "uses an array shaped like the weights as a whole"
        carried = _joined([x for x in inputs if x.synaptic]).entrywise
        self.whole -= carried
        return [_Origin(joined.used, carried, True)] * len(equation.outvars)

    def _entrywise(self, equation: JaxprEqn) -> bool:
        name, shape = equation.primitive.name, _shape(equation.outvars[0])
        if not broadcasts_to(shape, self.shape):
            return False
        if name == "broadcast_in_dim":
            axes = tuple(equation.params["broadcast_dimensions"])
            return axes == tuple(range(len(shape) - len(axes), len(shape)))
        return name in _ENTRYWISE
