"""What a run becomes under `grad`: the clock, in loops of a fixed length with checkpoints.

JAX cannot run a loop of unknown length backwards, and the event engine is made of those. So a run
has two forms, which `differentiable` ties together by a `custom_jvp`: the fast one, and one on the
clock that JAX takes whenever it needs a derivative. Both give the same values.

JAX would differentiate the second form as it stands, but wrongly in silence wherever a value passes
through a comparison. So `_differentiated` does four things:

1. It traces the run, with a surrogate derivative for the spikes that have one (`thresholds.py`).
2. It checks that this surrogate does not blow up (`runaway.py`).
3. It has JAX differentiate the traced run.
4. It finds the results whose derivative has lost something (`jumps.py`), and makes using those an
   error (`support/refusal.py`).

A *tangent* is the small change of a value that JAX follows to get a derivative. Here it is also
called a *slope*, and a value that has one is said to *move*. JAX marks the others with a
`SymbolicZero`, which is how the library knows what is being differentiated.
"""

import functools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import checkpointed_scan, feedback, jumps, thresholds
from plasticity_jax.engines.clock import Clock
from plasticity_jax.engines.contract import Engine
from plasticity_jax.engines.runaway import runs_away, unless_runaway
from plasticity_jax.engines.stepper import Circuit, Running, Stepper
from plasticity_jax.engines.thresholds import Followed
from plasticity_jax.network.blueprint import Blueprint
from plasticity_jax.network.record import Probe, SpikeLog, View
from plasticity_jax.network.state import State
from plasticity_jax.support.arrays import named_leaves, select
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.jaxprs import as_function
from plasticity_jax.support.refusal import is_float, of_rounding, refused
from plasticity_jax.support.types import Array, PyTree

M = TypeVar("M")
T = TypeVar("T")

Slopes = dict[int, Array]
"""The tangents of a tree, for the leaves that have one, under each leaf's number."""


class _Given(Protocol):
    """What a function under `grad` takes. It is a named tuple, so its leaves have paths."""

    network: Blueprint
    state: State


class _Job(_Given, Protocol):
    """The `Job` of `loop.py`, which imports this file."""

    recorders: dict[str, Probe | SpikeLog]
    until: Callable[[View], Array] | None
    restarts: dict[str, Array] | None


_Result = tuple[State, dict[str, PyTree]]
"""The last state of a run, and its records."""


def _survey(network: Blueprint, state: State, name: str) -> thresholds.Survey:
    tick = Tick(state.step, network.dt, state.seed)
    neuron, cell = feedback.fed(network.populations[name]), feedback.own(state.populations[name])
    return thresholds.survey(neuron, cell, tick)


def _follow(circuit: Circuit, soft: dict[str, thresholds.Changes]) -> dict[str, Followed]:
    """Replace a circuit's populations by their forms under `grad`, and return those."""
    cells = {k: Followed(k, x, soft.get(k, {})) for k, x in circuit.cells.items()}
    circuit.cells = cast(dict, cells)
    return cells


def _clocks(circuit: Circuit) -> dict[str, Engine]:
    return {name: Clock(link) for name, link in circuit.links.items()}


class _Differentiable(Stepper):
    """Steps on the clock, with floats for the spikes that have a surrogate derivative."""

    def __init__(self, circuit: Circuit, state: State) -> None:
        found = {name: _survey(circuit.network, state, name) for name in circuit.cells}
        self.soft = {name: x.changes for name, x in found.items() if x.changes}
        self.cells, circuit.soft = _follow(circuit, self.soft), bool(self.soft)
        for link in circuit.links.values():
            link.differentiated, link.soft = True, bool(self.soft)
            ends = dict(pre=link.projection.source, post=link.projection.target)
            link.soft_sides = tuple(side for side, name in ends.items() if name in self.soft)
        super().__init__(circuit, _clocks(circuit), state, forward_only=False)

    def start(self, state: State) -> Running:
        def floats(entries: dict[str, Array], soft: Callable[[str], bool]) -> dict[str, Array]:
            spikes = [k for k in entries if thresholds.is_spike(k) and soft(k)]
            return entries | {k: entries[k].astype(float) for k in spikes}

        cells, links = dict(state.populations), dict(state.projections)
        for name in self.soft:
            cells[name] = floats(cells[name], lambda _: True)
        for name, p in self.circuit.network.projections.items():
            ends = dict(pre=p.source, post=p.target, site=p.target)
            lines = floats(links[name].lines, lambda k, e=ends: e[k.partition(".")[0]] in self.soft)
            links[name] = links[name]._replace(lines=lines)
        return super().start(state._replace(populations=cells, projections=links))

    def settled(self, x: Running) -> State:
        return jax.tree.map(lambda x, first: x.astype(first.dtype), super().settled(x), self._first)


def stepper(circuit: Circuit, state: State) -> Stepper:
    """Return a stepper whose every part has a derivative."""
    return _Differentiable(circuit, state)


def _given(tree: PyTree, tangents: PyTree) -> Slopes:
    """Number the tangents of those leaves of a tree that move."""
    leaves = enumerate(jax.tree.structure(tree).flatten_up_to(tangents))
    return {k: x for k, x in leaves if not isinstance(x, SymbolicZero)}


class _Derivative:
    """A function of a network and a state, traced to find what its derivative would lose.

    `given` is its argument, and `slopes` are the tangents of that.
    """

    def __init__(self, function: Callable, given: _Given, slopes: Slopes) -> None:
        self.given, self.slopes = given, slopes
        self.names = list(named_leaves(given))
        self.traced, self.shapes = jax.make_jaxpr(function, return_shape=True)(given)
        self.graph = jumps.Graph(self.traced.jaxpr)

    @functools.cached_property
    def smooth(self) -> jumps.Marks:
        """The leaves by which each value has a derivative."""
        return self.graph.smooth(self.slopes)

    def moving_spikes(self) -> dict[str, list[int]]:
        """Name the populations whose spikes have a derivative, and list the leaves behind it."""
        found: dict[str, int] = {}
        for node, name in self.graph.labels.items():
            if self.smooth[node] and name in self.given.network.populations:
                found[name] = found.get(name, 0) | self.smooth[node]
        return {name: jumps.positions(bits) for name, bits in found.items()}

    def evaluate(self, along: Slopes) -> tuple[list[Array], Slopes]:
        """Return the leaves of the result, and their derivatives along these tangents."""
        leaves = jax.tree.leaves(self.given)

        def function(changed: Slopes) -> Sequence[Array]:
            return as_function(self.traced)(*(changed.get(k, x) for k, x in enumerate(leaves)))

        results, slopes = jax.jvp(function, [{k: leaves[k] for k in along}], [along])
        # An array of zeros would make a later run think that this part of the state moves.
        return results, {k: x for k, x in enumerate(slopes) if self.smooth[self.graph.outputs[k]]}

    def refuse(
        self, results: list[Array], slopes: Slopes, fatal: list[bool], stepping: bool = False
    ) -> Slopes:
        """Return the derivatives of the results, with those refused that leave something out.

        A result that is `fatal` raises in a forward derivative too. `stepping` says that the
        function is one step in a user's own loop, which changes the advice.
        """
        state = {name: k for k, name in enumerate(self.names) if name.startswith("state.")}
        clock, slopes = state.pop("state.step"), dict(slopes)
        del state["state.seed"]  # A random draw is a function of time alone.
        explain = functools.cache(functools.partial(self._explain, stepping))
        for cause, inputs, k in jumps.losses(self.graph, self.smooth, clock, state.values()):
            if is_float(results[k]):
                message, causes = explain(cause, inputs[0]), [self.slopes[j] for j in inputs]
                slopes[k] = refused(results[k], slopes.get(k), causes, message, fatal[k])
        return slopes

    def _explain(self, stepping: bool, cause: str, leaf: int) -> str:
        """Return the message for a derivative by this leaf that is lost to this cause."""
        if cause == jumps.ROUNDING:
            # A private field holds another form of the public ones, such as sorted spike times.
            name, private, _ = self.names[leaf].partition("._")
            name = re.sub(r"^network\.\w+\.", "", name)
            return of_rounding(f"The timing of {name!r}" if private else repr(name))
        if cause == jumps.STOP:
            return (
                "The step at which until stops the run depends on what is differentiated, and a "
                "gradient cannot follow it. Run for a fixed duration, or hold that step fixed "
                "with jax.lax.stop_gradient on what until reads."
            )
        found = _survey(self.given.network, self.given.state, cause)
        if stepping and (found.changes or found.asks):
            return (
                f"A gradient through Network.step cannot follow the spikes of {cause!r}. Use "
                "simulate and a surrogate to follow them, or surrogate=0 to hold them fixed."
            )
        return thresholds.refusal(cause, self.given.network.populations[cause], found)


class _Stepped(NamedTuple):
    network: PyTree  # Or whatever else stays the same from step to step.
    state: PyTree


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_losses(step: Callable[[M, T], T], model: M, state: T) -> T:
    """Return a state that a user's own loop has reached by `step(model, state)`.

    Its derivative is refused wherever further steps would leave something out.
    """
    return state


@functools.partial(refusing_losses.defjvp, symbolic_zeros=True)
def _refuse_in_steps(step: Callable, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    given = _Stepped(*primals)
    moving = _given(given, _Stepped(*tangents))
    derivative = _Derivative(lambda x: step(*x), cast(_Given, given), moving)
    derivative.graph.repeat(len(jax.tree.leaves(given.network)))
    results, structure = jax.tree.flatten(given.state)
    slopes = _given(given.state, tangents[1])
    slopes = derivative.refuse(results, slopes, [True] * len(results), stepping=True)
    before = structure.flatten_up_to(tangents[1])
    return given.state, structure.unflatten([slopes.get(k, x) for k, x in enumerate(before)])


def holding_spikes(network: Blueprint, state: State) -> State:
    """`refusing_losses` for `Network.step`, whose spikes are booleans and have no derivative."""
    return refusing_losses(_labelled_step, network, state)


def _labelled_step(network: Blueprint, state: State) -> State:
    """Take a step in which the spikes are labelled for `jumps.py`. It is traced, and never run."""
    circuit = Circuit(network)
    _follow(circuit, {})
    stepper = Stepper(circuit, _clocks(circuit), state, forward_only=False)
    return stepper.settled(stepper.step(stepper.start(state))[0])


def _check_transit(job: _Job, moving: Iterable[str]) -> None:
    """Refuse to go on from a state whose spikes in transit had a derivative: they are booleans."""
    for name, p in job.network.projections.items():
        for line in filter(thresholds.is_spike, job.state.projections[name].lines):
            end = p.source if line.startswith("pre.") else p.target
            moved = any(x.startswith(f"state.populations.{end}.") for x in moving)
            carried_on = moved and end not in (job.restarts or ())
            if carried_on and _survey(job.network, job.state, end).changes:
                raise InputError(
                    f"The spikes in transit on {name!r} would lose their gradient between two runs "
                    "or trials. Use one run, or cut the gradient there on purpose, with "
                    "state=jax.lax.stop_gradient(state)."
                )


def _as_forward(result: _Result, forward: _Result) -> _Result:
    """Give records the types of a forward run, in which spikes are booleans."""
    state, records = result
    for name, wanted in forward[1].items():
        kinds = [[x.dtype for x in jax.tree.leaves(tree)] for tree in (records[name], wanted)]
        if kinds[0] != kinds[1]:
            warn(f"The record {name!r} is not a float, so has no gradient. Use reduce='sum'.")
    return state, jax.tree.map(lambda x, y: x.astype(y.dtype), records, forward[1])


def _samples_spikes(recorder: Probe | SpikeLog) -> bool:
    if not isinstance(recorder, Probe) or recorder.reduce != "last":
        return False
    return not recorder.name or thresholds.is_spike(recorder.name)


def over_steps(step: Callable, going: Callable | None, carry: T, steps: int) -> T:
    """Take the steps of one interval, for as long as `going(carry)` holds.

    The loop cannot end early, so the steps after that are computed and thrown away.
    """

    def masked(carry: T) -> T:
        if going is None:
            return step(carry)
        return select(jumps.marked(going(carry), jumps.STOP), step(carry), carry)

    if steps == 1:
        return masked(carry)
    return checkpointed_scan.scan(lambda c: (masked(c), None), carry, steps)[0]


def over_intervals(interval: Callable, carry: T, intervals: int, steps: int) -> tuple[T, PyTree]:
    """Do what `lax.scan` does with the recording intervals, of `steps` steps each."""
    if steps == 1:
        return checkpointed_scan.scan(lambda c: interval(c, None), carry, intervals)
    body = interval if intervals == 1 else jax.checkpoint(interval, prevent_cse=False)
    return lax.scan(body, carry, length=intervals)


def differentiable(run: Callable) -> Callable:
    """Compile `run(job, plan)`, with the derivative of `run(job, plan, gradient=True)`."""

    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    @functools.partial(jax.jit, static_argnums=1)
    def compiled(job: _Job, plan: Hashable) -> _Result:
        return _batched_alike(job, run(job, plan))

    @functools.partial(compiled.defjvp, symbolic_zeros=True)
    def on_the_clock(plan: Hashable, primals: tuple, tangents: tuple) -> tuple[_Result, PyTree]:
        job = primals[0]
        (state, records), slopes, runaway = _differentiated(
            run, plan, job, _given(job, tangents[0])
        )
        result = state._replace(step=unless_runaway(state.step, runaway)), records
        leaves, structure = jax.tree.flatten(result)
        zeros = zero_from_primal(leaves, symbolic_zeros=True)
        return result, structure.unflatten([slopes.get(k, x) for k, x in enumerate(zeros)])

    return compiled


@functools.partial(jax.jit, static_argnums=(0, 1))
def _differentiated(
    run: Callable, plan: Any, job: _Job, along: Slopes
) -> tuple[_Result, Slopes, Array]:
    """Return the result of a run on the clock, its derivative, and whether that has run away."""

    def clocked(job: _Job) -> _Result:
        result = run(job, plan, gradient=True)
        if any(map(_samples_spikes, job.recorders.values())):
            return _as_forward(result, jax.eval_shape(lambda: run(job, plan)))
        return result

    derivative, runaway = _Derivative(clocked, job, along), jnp.zeros((), bool)
    if not plan.fresh:
        _check_transit(job, [derivative.names[k] for k in along])
    if moving := derivative.moving_spikes():
        fixed = lax.stop_gradient(job)
        probed = _Differentiable(Circuit(fixed.network, fixed.restarts), fixed.state)
        cells = [probed.cells[name] for name in sorted(moving)]
        runaway = runs_away(probed, probed.start(fixed.state), cells, plan.length, fixed.until)
        # Under `jit` nothing can be raised, so the inputs that move spikes get NaN as their slope.
        factor, spoilt = jnp.where(runaway, jnp.nan, 1), set().union(*moving.values())
        along = along | {k: along[k] * factor.astype(along[k].dtype) for k in spoilt}
    results, slopes = derivative.evaluate(along)
    # Records and weights are what a run is for, so a forward derivative of those raises too.
    state, records = derivative.shapes
    wanted = jax.tree.leaves((records, [x.w for x in state.projections.values()]))
    fatal = [any(x is y for y in wanted) for x in jax.tree.leaves(derivative.shapes)]
    result = _batched_alike(job, jax.tree.structure(derivative.shapes).unflatten(results))
    return result, derivative.refuse(results, slopes, fatal), runaway


@jax.custom_batching.custom_vmap
def _batched_alike(job: _Job, result: T) -> T:
    """Return the result. Under `vmap`, give all of it a leading batch axis.

    `custom_jvp` needs a function and its derivative to batch the same outputs, which the event
    engine and the clock would not do by themselves.
    """
    return result


@_batched_alike.def_vmap
def _lead_with_batch(
    size: int, batched: Sequence[PyTree], job: _Job, result: T
) -> tuple[T, PyTree]:
    def spread(x: Array, has_batch: bool) -> Array:
        return x if has_batch else jnp.broadcast_to(x, (size, *jnp.shape(x)))

    result = _batched_alike(job, jax.tree.map(spread, result, batched[1]))
    return result, jax.tree.map(lambda _: True, result)
