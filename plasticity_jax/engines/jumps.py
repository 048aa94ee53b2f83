"""Find the results of a traced run whose derivative would leave something out.

A *jump* is an operation that passes a value on but not its derivative, such as a comparison. Most
are harmless: they choose between two formulas that agree where they meet. Four kinds lose an effect
that the model really has, and every result downstream of one is refused:

- rounding, which is how a time becomes a number of steps;
- a jump that decides a spike, if the spike has no derivative of its own and is not `held`;
- a jump that decides when the run stops;
- a jump against the clock, such as the edge of a pulse, if that is all that its parameter does.

The run is laid out as a graph of its values, in which a loop is an edge that leads back. Each
question about it is then answered by flooding the graph with marks.

Take the derivative of a spike count by a weight, in a neuron with no surrogate:

    weight -> conductance -> v -> (v > threshold) -> spike -> count

The first flood, `smooth`, marks what has a derivative by the weight, and ends at the comparison.
The second walks back from the spike, which carries a label, and finds that jump. The third goes
forwards from the jump, and reaches the count: that derivative is lost.
"""

import collections
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jax.ad_checkpoint import checkpoint_name

from plasticity_jax.support.jaxprs import PLAIN_CALLS, Atom, Jaxpr, JaxprEqn, inner, type_of, walk
from plasticity_jax.support.refusal import is_float
from plasticity_jax.support.types import Array

_MARK = "decides "
HELD, STOP = ".held", ".until"  # No population has a dot in its name.
ROUNDING = ".rounding"

_FLAT = ("stop_gradient", "floor", "ceil", "round", "sign")  # Floats without a derivative.

Marks = dict[int, int]
"""For each node, a set of the inputs, as the bits of a number."""


def marked(x: Array, label: str) -> Array:
    """Return `x`, labelled as the spikes of a population, as `HELD` spikes, or as the `STOP`."""
    return checkpoint_name(x, _MARK + label)


class Loss(NamedTuple):
    """A derivative by some `inputs` that is lost to an `output`; both are positions."""

    cause: str  # The name of a population, `STOP` or `ROUNDING`.
    inputs: list[int]
    output: int


class Graph:
    """Which values of a computation follow from which, through all of its calls and loops."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.made_by: list[str] = []  # For each node, the name of its operation.
        self.flat: set[int] = set()  # The nodes that have no derivative.
        self.labels: dict[int, str] = {}
        self.before: dict[int, list[int]] = collections.defaultdict(list)
        self.after: dict[int, list[int]] = collections.defaultdict(list)
        self.inputs = [self._node(x) for x in jaxpr.invars]
        self.outputs = self._call(jaxpr, self.inputs)

    def _node(self, variable: Atom, sources: Iterable[int] = (), operation: str = "") -> int:
        node = len(self.made_by)
        self.made_by.append(operation)
        if operation in _FLAT or not is_float(variable.aval):
            self.flat.add(node)
        for source in sources:
            self._join(source, node)
        return node

    def _join(self, source: int, node: int) -> None:
        self.before[node].append(source)
        self.after[source].append(node)

    def _call(self, jaxpr: Jaxpr, arguments: Sequence[int]) -> list[int]:
        """Add the operations of a computation, and return the nodes of its results."""
        return walk(jaxpr, arguments, self._operation, lambda x, _: self._node(x), PLAIN_CALLS)

    def _operation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        name, variables = equation.primitive.name, equation.outvars
        if name == "optimization_barrier":
            return operands
        if name == "scan":
            return self._scan(equation, operands)
        if name == "while":
            return self._while(equation, operands)
        if name == "cond":
            branches = [self._call(x, operands[1:]) for x in inner(equation)]
            results = zip(variables, *branches, strict=True)
            return [self._node(x, [operands[0], *sources]) for x, *sources in results]
        nodes = [self._node(x, operands, name) for x in variables]
        if name == "name" and (label := equation.params["name"]).startswith(_MARK):
            self.labels[nodes[0]] = label.removeprefix(_MARK)
        return nodes

    def _scan(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        # Its operands are constants, the carry, and stacked inputs. Only what is stacked has
        # another shape inside, which tells them apart in every version of JAX.
        def unstacked(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
            pairs = zip(outside, inside, strict=True)
            return sum(type_of(a).shape == type_of(b).shape for a, b in pairs)

        body = inner(equation)[0]
        size = unstacked(equation.outvars, body.outvars)  # Of the carry.
        end = unstacked(equation.invars, body.invars)
        arguments = [self._node(x, [k]) for x, k in zip(body.invars, operands, strict=True)]
        carry, results = arguments[end - size : end], self._call(body, arguments)
        for new, old in zip(results, carry, strict=False):
            self._join(new, old)
        return carry + results[size:]

    def _while(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        settings = equation.params
        a, b = itertools.accumulate((settings["cond_nconsts"], settings["body_nconsts"]))
        carry = [self._node(x, [k]) for x, k in zip(equation.outvars, operands[b:], strict=True)]
        (goes_on,) = self._call(settings["cond_jaxpr"].jaxpr, operands[:a] + carry)
        results = self._call(settings["body_jaxpr"].jaxpr, operands[a:b] + carry)
        for new, old in zip(results, carry, strict=True):
            self._join(new, old)
            self._join(goes_on, old)
        return carry

    def repeat(self, first: int) -> None:
        """Feed the outputs back to the inputs from number `first` on, as a caller's loop does."""
        for new, old in zip(self.outputs, self.inputs[first:], strict=True):
            self._join(new, old)

    def downstream(self, nodes: Iterable[int]) -> Marks:
        """Mark all that depends on some nodes, in any way."""
        return _flood(dict.fromkeys(nodes, 1), self.after, lambda node, bits: bits)

    def smooth(self, moving: Iterable[int]) -> Marks:
        """Mark each node with those of the `moving` inputs by which it has a derivative."""
        start = {self.inputs[k]: 1 << k for k in moving}
        return _flood(start, self.after, lambda node, bits: 0 if node in self.flat else bits)


def _flood(start: Marks, edges: dict[int, list[int]], admit: Callable[[int, int], int]) -> Marks:
    """Spread marks along the edges. `admit(node, bits)` gives the bits that may enter a node."""
    marks, waiting = collections.defaultdict(int, start), collections.deque(start)
    while waiting:
        node = waiting.popleft()
        for other in edges.get(node, ()):
            if new := admit(other, marks[node]) & ~marks[other]:
                marks[other] |= new
                waiting.append(other)
    return marks


def positions(bits: int) -> list[int]:
    """List the inputs in a set of them."""
    return [k for k in range(bits.bit_length()) if bits >> k & 1]


def losses(graph: Graph, smooth: Marks, clock: int, memory: Iterable[int]) -> Iterator[Loss]:
    """Find the harmful jumps. `clock` is the input that counts steps; `memory` is other state."""
    # A jump is a node without a derivative, whose operands have one.
    ending = {node: _union(smooth[k] for k in graph.before[node]) for node in graph.flat}
    jumps = {node: bits for node, bits in ending.items() if bits}

    harmful = {ROUNDING: _against_the_clock(graph, smooth, jumps, clock, memory)}
    harmful[ROUNDING] |= {k: bits for k, bits in jumps.items() if graph.made_by[k] == "round"}
    for label in sorted(set(graph.labels.values()) - {HELD}):
        harmful[label] = _deciding(graph, smooth, jumps, label)
    rounded = _union(harmful[ROUNDING].values())
    for cause, found in harmful.items():
        reached = _flood(found, graph.after, lambda node, bits: bits)
        for k, node in enumerate(graph.outputs):
            # A rounded time that moves spikes is reported as what it is.
            if bits := reached[node] & (rounded if cause == ROUNDING else ~rounded):
                yield Loss(cause, positions(bits), k)


def _union(sets: Iterable[int]) -> int:
    return functools.reduce(operator.or_, sets, 0)


def _deciding(graph: Graph, smooth: Marks, jumps: Marks, label: str) -> Marks:
    """Walk back from the values with a label, to the jumps at which their derivatives ended."""

    def admit(node: int, bits: int) -> int:
        on_purpose = label == STOP and graph.made_by[node] == "stop_gradient"
        return 0 if on_purpose or graph.labels.get(node, label) != label else bits & ~smooth[node]

    every = _union(jumps.values())
    start = {k: every & ~smooth[k] for k, x in graph.labels.items() if x == label}
    reached = _flood(start, graph.before, admit)
    return {node: bits & reached[node] for node, bits in jumps.items() if bits & reached[node]}


def _against_the_clock(
    graph: Graph, smooth: Marks, jumps: Marks, clock: int, memory: Iterable[int]
) -> Marks:
    """Return the jumps in functions of time alone, by inputs that have no derivative at all."""
    timed = graph.downstream([graph.inputs[clock]])
    remembering = graph.downstream(graph.inputs[k] for k in memory)
    followed = _union(smooth[node] for node in graph.outputs)
    return {k: bits & ~followed for k, bits in jumps.items() if timed[k] and not remembering[k]}
