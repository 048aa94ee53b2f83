"""What a run becomes under `grad`: the clock, in loops of a fixed length with checkpoints."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from plasticity_jax.core.arrays import named_leaves, select
from plasticity_jax.core.errors import DivergenceError, InputError, warn
from plasticity_jax.core.module import is_traced
from plasticity_jax.core.refusal import is_float, of_rounding, refused
from plasticity_jax.core.tick import Tick
from plasticity_jax.core.types import Array
from plasticity_jax.engines import checkpointed_scan, jumps, thresholds
from plasticity_jax.engines.clock import Clock
from plasticity_jax.engines.jaxprs import as_function
from plasticity_jax.engines.runaway import runs_away
from plasticity_jax.engines.stepper import Circuit, Running, Stepper
from plasticity_jax.network.network import Network
from plasticity_jax.network.record import Probe
from plasticity_jax.network.state import State


def _survey(network: Network, state: State, name: str) -> thresholds.Survey:
    tick = Tick(state.step, network.dt, state.seed)
    return thresholds.survey(network.populations[name], state.populations[name], tick)


def _follow(circuit: Circuit, soft: dict[str, Any]) -> dict[str, thresholds.Followed]:
    """Replace a circuit's populations by their forms under `grad`, and return those."""
    cells: Any = {k: thresholds.Followed(k, x, soft.get(k, {})) for k, x in circuit.cells.items()}
    circuit.cells = cells
    return cells


class _Differentiable(Stepper):
    """Steps on the clock, with floats for the spikes that have a surrogate derivative."""

    def __init__(self, circuit: Circuit, state: State) -> None:
        found = {name: _survey(circuit.network, state, name) for name in circuit.cells}
        self.soft = {name: x.changes for name, x in found.items() if x.changes}
        self.cells = _follow(circuit, self.soft)
        for link in circuit.links.values():
            link.differentiated, link.soft = True, bool(self.soft)
            ends = dict(pre=link.projection.source, post=link.projection.target)
            link.soft_sides = tuple(side for side, name in ends.items() if name in self.soft)
        clocks: dict[str, Any] = {name: Clock(link) for name, link in circuit.links.items()}
        super().__init__(circuit, clocks, state, forward_only=False)

    def start(self, state: State) -> Running:
        def floats(entries: dict[str, Any], soft: Callable[[str], bool]) -> dict[str, Any]:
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


class _Derivative:
    """A function of a network and a state, traced to find what its derivative would lose.

    `given` is a tuple with the fields `network` and `state`, and `tangents` is laid out alike.
    `slopes` holds the tangent of each leaf that has one, under the leaf's number.
    """

    def __init__(self, function: Callable, given: Any, tangents: Any) -> None:
        self.given, self.names = given, list(named_leaves(given))
        leaves = enumerate(jax.tree.structure(given).flatten_up_to(tangents))
        self.slopes = {k: x for k, x in leaves if not isinstance(x, SymbolicZero)}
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

    def evaluate(self, slopes: dict[int, Array]) -> tuple[list[Array], list[Any]]:
        """Return the leaves of the result, and their derivatives along these tangents."""
        leaves = jax.tree.leaves(self.given)

        def function(changed: dict[int, Array]) -> Any:
            return as_function(self.traced)(*(changed.get(k, x) for k, x in enumerate(leaves)))

        results, found = jax.jvp(function, [{k: leaves[k] for k in slopes}], [slopes])
        # An array of zeros would make a later run think that this part of the state moves.
        return results, [
            slope if self.smooth[node] else zero_from_primal(x, symbolic_zeros=True)
            for x, slope, node in zip(results, found, self.graph.outputs, strict=True)
        ]

    def refuse(
        self, results: list[Array], slopes: list[Any], fatal: list[bool], stepping: bool = False
    ) -> list[Any]:
        """Return the derivatives of the results, with those refused that leave something out."""
        names, slopes = self.names, list(slopes)
        own = ("state.populations.", "state.inputs.", "state.projections.")
        memory = [k for k, name in enumerate(names) if name.startswith(own)]
        explain = functools.cache(functools.partial(self._explain, stepping))
        for cause, inputs, k in jumps.losses(
            self.graph, self.smooth, names.index("state.step"), memory
        ):
            if is_float(results[k]):
                message, causes = explain(cause, inputs[0]), [self.slopes[j] for j in inputs]
                slopes[k] = refused(results[k], slopes[k], causes, message, fatal[k])
        return slopes

    def _explain(self, stepping: bool, cause: str, leaf: int) -> str:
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
    network: Network
    state: State


@jax.custom_jvp
def holding_spikes(network: Network, state: State) -> State:
    """Return the state that `Network.step` has reached, and refuse what its derivative loses."""
    return state


@functools.partial(holding_spikes.defjvp, symbolic_zeros=True)
def _refuse_in_steps(primals: tuple, tangents: tuple) -> tuple[State, State]:
    def step(given: _Stepped) -> State:
        circuit = Circuit(given.network)
        _follow(circuit, {})
        clocks: dict[str, Any] = {name: Clock(link) for name, link in circuit.links.items()}
        stepper = Stepper(circuit, clocks, given.state, forward_only=False)
        return stepper.settled(stepper.step(stepper.start(given.state))[0])

    derivative = _Derivative(step, _Stepped(*primals), _Stepped(*tangents))
    derivative.graph.repeat(len(jax.tree.leaves(primals[0])))
    results, structure = jax.tree.flatten(primals[1])
    slopes = structure.flatten_up_to(tangents[1])
    slopes = derivative.refuse(results, slopes, [True] * len(results), stepping=True)
    return primals[1], structure.unflatten(slopes)


def _check_transit(job: Any, moving: Iterable[str]) -> None:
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


def _as_forward(result: Any, forward: Any) -> Any:
    """Give records the types of a forward run, in which spikes are booleans."""
    state, records = result
    for name, wanted in forward[1].items():
        kinds = [[x.dtype for x in jax.tree.leaves(tree)] for tree in (records[name], wanted)]
        if kinds[0] != kinds[1]:
            warn(f"The record {name!r} is not a float, so has no gradient. Use reduce='sum'.")
    return state, jax.tree.map(lambda x, y: x.astype(y.dtype), records, forward[1])


def _samples_spikes(recorder: Any) -> bool:
    sampled = isinstance(recorder, Probe) and recorder.reduce == "last"
    return sampled and (not recorder.name or thresholds.is_spike(recorder.name))


def over_steps(step: Callable, going: Callable | None, carry: Any, steps: int) -> Any:
    """Take the steps of one interval, for as long as `going(carry)` holds."""

    def masked(carry: Any) -> Any:
        if going is None:
            return step(carry)
        return select(jumps.marked(going(carry), jumps.STOP), step(carry), carry)

    if steps == 1:
        return masked(carry)
    return checkpointed_scan.scan(lambda c: (masked(c), None), carry, steps)[0]


def over_intervals(interval: Callable, carry: Any, intervals: int, steps: int) -> tuple[Any, Any]:
    """Do what `lax.scan` does with the recording intervals, of `steps` steps each."""
    if steps == 1:
        return checkpointed_scan.scan(lambda c: interval(c, None), carry, intervals)
    body = interval if intervals == 1 else jax.checkpoint(interval, prevent_cse=False)
    return lax.scan(body, carry, length=intervals)


def differentiable(run: Callable) -> Callable:
    """Compile `run(job, plan)`, with the derivative of `run(job, plan, gradient=True)`."""

    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    def fast(job: Any, plan: Any) -> Any:
        return _batched_alike(job, (run(job, plan), jnp.zeros((), bool)))

    @functools.partial(fast.defjvp, symbolic_zeros=True)
    def on_the_clock(plan: Any, primals: tuple, tangents: tuple) -> Any:
        def clocked(job: Any) -> Any:
            result = run(job, plan, gradient=True)
            if any(map(_samples_spikes, job.recorders.values())):
                return _as_forward(result, jax.eval_shape(lambda: run(job, plan)))
            return result

        job, runaway = primals[0], jnp.zeros((), bool)
        derivative = _Derivative(clocked, job, tangents[0])
        along = dict(derivative.slopes)
        if not plan.fresh:
            _check_transit(job, [derivative.names[k] for k in along])
        if moving := derivative.moving_spikes():
            fixed = lax.stop_gradient(job)
            probed = _Differentiable(Circuit(fixed.network, fixed.restarts), fixed.state)
            cells = [probed.cells[name] for name in sorted(moving)]
            runaway = runs_away(probed, probed.start(fixed.state), cells, plan.length, fixed.until)
            for k in set().union(*moving.values()):
                along[k] = along[k] * jnp.where(runaway, jnp.nan, 1).astype(along[k].dtype)
        results, slopes = derivative.evaluate(along)
        state, records = derivative.shapes
        # Records and weights are what a run is for, so a forward derivative of those raises too.
        wanted = jax.tree.leaves((records, [x.w for x in state.projections.values()]))
        fatal = [any(x is y for y in wanted) for x in jax.tree.leaves(derivative.shapes)]
        slopes = derivative.refuse(results, slopes, fatal)
        result, slope = map(jax.tree.structure(derivative.shapes).unflatten, (results, slopes))
        none = zero_from_primal(runaway, symbolic_zeros=True)
        return _batched_alike(job, (result, runaway)), (slope, none)

    compiled = jax.jit(fast, static_argnums=1)

    def checked(job: Any, plan: Any) -> Any:
        result, runaway = compiled(job, plan)
        if is_traced(job) and not is_traced(runaway) and runaway:
            raise DivergenceError(
                "The surrogate gradient runs away: each extra spike breeds more of them, through "
                "recurrent synapses or a reset above the threshold. Try a narrower surrogate in a "
                "recurrent network (0.7 mV), a wider one for a bursting cell (20 mV), or a shorter "
                "run. Or search with tune, which needs no gradient."
            )
        return result

    return checked


@jax.custom_batching.custom_vmap
def _batched_alike(job: Any, result: Any) -> Any:
    """Return the result. Under `vmap`, give all of it a leading batch axis.

    `custom_jvp` needs a function and its derivative to batch the same outputs, which the event
    engine and the clock would not do by themselves.
    """
    return result


@_batched_alike.def_vmap
def _lead_with_batch(size: int, batched: Any, job: Any, result: Any) -> tuple[Any, Any]:
    def spread(x: Any, has_batch: bool) -> Any:
        return x if has_batch else jnp.broadcast_to(x, (size, *jnp.shape(x)))

    result = _batched_alike(job, jax.tree.map(spread, result, batched[1]))
    return result, jax.tree.map(lambda _: True, result)
