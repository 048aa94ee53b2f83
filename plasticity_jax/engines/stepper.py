"""One step of a whole network: the order of its parts, each on its engine.

First every population steps, on the input that it was sent in the step before. Then every
projection transmits and learns, on the spikes of this step. So a spike reaches its target one step
later, and the order among populations has no effect. Only an *instant* projection transmits
between the two, and its target steps after its source.

A `Circuit` holds what follows from the model alone, a `Stepper` adds the engines, and a
`NetworkStep` gathers the new arrays of one step while that is traced.
"""

import dataclasses
import functools
import graphlib
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.neuron import Inputs, NeuronState
from plasticity_jax.core.rule import keeps
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import clock, feedback, xla
from plasticity_jax.engines.bus import Bus
from plasticity_jax.engines.choice import Choice, choose
from plasticity_jax.engines.contract import Engine, Shown
from plasticity_jax.engines.link import Link
from plasticity_jax.engines.placement import full_precision
from plasticity_jax.engines.population import after_resets, before_resets
from plasticity_jax.engines.program import in_two_passes
from plasticity_jax.engines.rewiring import with_rewiring
from plasticity_jax.engines.thresholds import Followed
from plasticity_jax.network import variables
from plasticity_jax.network.blueprint import Blueprint
from plasticity_jax.network.record import View
from plasticity_jax.network.state import ProjectionState, State
from plasticity_jax.support.arrays import expecting, like
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.spikes import ZERO, SpikeList, to_list
from plasticity_jax.support.types import Array, PyTree

T = TypeVar("T")

_TWO_PASSES = 64  # From this many neurons on, storing a value is cheaper than recomputing it.


class Running(NamedTuple):
    """What the time loop carries: a `State`, with each engine's work in place of its projection."""

    step: Array
    seed: Array
    populations: dict[str, NeuronState]
    inputs: dict[str, dict[str, Array]]
    work: dict[str, PyTree]
    lists: dict[str, Array]  # Room to list the spikes of each population.


def restarted_seed(seed: Array, step: Array) -> Array:
    """Return the seed of a population that was reset at this step, so each trial draws anew."""
    return seed ^ jnp.stack([step, jnp.zeros_like(step)]).astype(np.uint32)


class Circuit:
    """A network's populations in the order of a step, and its projections placed between them.

    `restarts` gives, for some populations, the step at which their own time began anew.
    """

    soft = False  # Whether spikes in the network have a surrogate derivative.

    def __init__(self, network: Blueprint, restarts: Mapping[str, Array] | None = None) -> None:
        self.network, self.cells, self.restarts = network, network.populations, restarts or {}
        self.links = {
            name: Link(name, p, self.cells[p.source], self.cells[p.target])
            for name, p in sorted(network.projections.items())
        }
        order = graphlib.TopologicalSorter(dict.fromkeys(sorted(self.cells), ()))
        for link in self.links.values():
            if link.projection.instant:
                order.add(link.projection.target, link.projection.source)
        try:
            self.order = list(order.static_order())
        except graphlib.CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise InputError(f"Instant projections cannot form a loop: {cycle}.") from None

    def inboxes(self, population: str) -> list[str]:
        """List the sites of a population whose input waits in the state for the next step."""
        sites = {x.site for x in self.links.values() if x.projection.target == population}
        return sorted(s for s in sites if s and s not in self.cells[population].accumulates)

    def offer(
        self, population: str, cell: NeuronState, inputs: dict[str, Array]
    ) -> dict[str, Array]:
        """Return a population's signals, and the input that each site has received."""
        received = {f"{site}.input": x for site, x in inputs.items()}
        return received | self.cells[population].signals(feedback.own(cell))

    def offers(self, state: State | Running) -> dict[str, dict[str, Array]]:
        """Return the signals of all populations."""
        return {k: self.offer(k, state.populations[k], state.inputs[k]) for k in self.cells}

    def binary(self, population: str, state: State | Running, spikes: Array | None) -> bool:
        """Whether each spike of a population has the size 1."""
        listed = self.cells[population].listed(state.populations[population])
        return spikes is None or spikes.dtype == bool or listed is not None

    def choices(self, state: State) -> dict[str, Choice]:
        """Choose the engine of each projection, as on a CPU."""
        offer, network, chosen = self.offers(state), self.network, {}
        for name, link in self.links.items():
            p = link.projection
            ends = dict(pre=p.source, post=p.target)
            binary = {k: self.binary(x, state, offer[x].get("spike")) for k, x in ends.items()}
            asked = p.engine if network.engine == "auto" else network.engine
            with expecting(link.shape, link.rule, f"The rule on projection {name!r}"):
                chosen[name] = x = choose(link, asked, link.levels(offer), binary, network.dt)
            if link.rewiring is not None:
                chosen[name] = x._replace(engine=with_rewiring(x.engine), simple=False)
        return chosen


class Stepper:
    """Steps a circuit on given engines. `forward_only` allows loops that have no gradient."""

    def __init__(
        self, circuit: Circuit, engines: dict[str, Engine], state: State, forward_only: bool
    ) -> None:
        self.circuit, self.forward_only = circuit, forward_only
        self.engines = {name: with_rewiring(engine) for name, engine in engines.items()}
        self._first = state
        # The projections whose engine follows lists of spikes.
        self.listing = [
            x.link.projection for x in self.engines.values() if type(x) is not clock.Clock
        ]

    def start(self, state: State) -> Running:
        """Hand a state to the engines."""
        work = {k: x.start(state.projections[k], state.step) for k, x in self.engines.items()}
        ends = {name for p in self.listing for name in (p.source, p.target)}
        lists = {name: jnp.zeros(self.circuit.cells[name].n, np.int32) for name in sorted(ends)}
        return Running(state.step, state.seed, state.populations, state.inputs, work, lists)

    def settled(self, x: Running) -> State:
        """Return the state that a run has reached, with the engines' memos as they first were."""
        links = {k: engine.settled(x.work[k], x.step) for k, engine in self.engines.items()}
        return self._first._replace(
            step=x.step, seed=x.seed, populations=x.populations, inputs=x.inputs, projections=links
        )

    def view(self, x: Running, current: "NetworkStep | None" = None) -> View:
        """Show a run to its recordings. `current` adds the signals that exist within a step."""
        signals = dict(current.shown) if current else {}
        for name, engine in self.engines.items():
            settled = functools.cache(functools.partial(engine.settled, x.work[name], x.step))
            for label, place in self._named(name).items():
                if isinstance(place, variables.Kept):
                    signals[f"{name}.{label}"] = functools.partial(_variable, settled, place)
                elif current:
                    signals.setdefault(f"{name}.{label}", current.read[name][place])
            signals[f"{name}.w"] = functools.partial(_weights, settled, engine.link.shape)
        for name, neuron in self.circuit.cells.items():
            found = neuron.signals(feedback.own(x.populations[name]))
            signals |= {f"{name}.{k}": lambda value=value: value for k, value in found.items()}
        return View(lambda: self.settled(x), signals, current.counted if current else {})

    def _named(self, projection: str) -> dict[str, variables.Kept | str]:
        """Name the variables of a projection's rule, and the keys of the signals that it reads."""
        link, states = self.circuit.links[projection], self._first.projections[projection].rule
        kept = variables.kept(map(keeps, link.rule.stages), states)
        named = variables.by_name([*kept, *((key, key) for key in link.reads)])
        return {
            k: x
            for k, x in named.items()
            if not (k == "out" and link.transmits and isinstance(x, str))
        }

    def step(self, x: Running) -> tuple[Running, "NetworkStep"]:
        """Return the run one step later, and the record of that step."""
        current, circuit = NetworkStep(self, x), self.circuit
        with full_precision():
            for name in circuit.order:
                neuron = circuit.cells[name]
                with expecting((neuron.n,), neuron, f"Population {name!r}"):
                    current.step_population(name)
            for name, link in circuit.links.items():
                with expecting(link.shape, link.rule, f"The rule on projection {name!r}"):
                    current.step_projection(name)
        return current.finish(), current


def _emptied(
    inboxes: dict[str, Array], cell: NeuronState, tick: Tick, large: bool
) -> dict[str, Array]:
    """Return zeros. For a large population they overwrite the inboxes, which saves two copies."""
    if not (large and tick._forward_only and inboxes):
        return {site: jnp.zeros_like(x) for site, x in inboxes.items()}
    inboxes = lax.optimization_barrier((inboxes, cell))[0]
    return {site: jnp.where(tick.step < 0, x, 0) for site, x in inboxes.items()}


def _weights(settled: Callable[[], ProjectionState], shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(settled().w, shape)


def _variable(settled: Callable[[], ProjectionState], place: variables.Kept) -> Array:
    return place.get(settled())


class NetworkStep:
    """The bookkeeping of one step, while it is traced. It is the `Port` of each engine."""

    def __init__(self, stepper: Stepper, old: Running) -> None:
        self.circuit, self.engines, self.old = stepper.circuit, stepper.engines, old
        self.tick = Tick(old.step, self.circuit.network.dt, old.seed, "", stepper.forward_only)
        self.earlier, self.listing = self.circuit.offers(old), stepper.listing
        self.offer = dict(self.earlier)
        self.cells, self.inputs = dict(old.populations), dict(old.inputs)
        self.work, self.lists = dict(old.work), dict(old.lists)
        self.buses: dict[str, Bus] = {}
        self.listed: dict[str, SpikeList] = {}
        self.counted: dict[str, SpikeList] = {}  # The lists with one entry for each spike.
        self.shown: dict[str, Callable[[], Array]] = {}
        self.read: dict[str, Shown] = {}  # The signals of each projection's rule, by key.
        self.token: Array = ZERO
        self.inbox: Array = ZERO  # That of the projection whose turn it is.

    def spikes(self, population: str) -> SpikeList:
        """List the neurons of a population that spiked in this step."""
        if population not in self.listed:
            spikes = self.offer[population]["spike"]
            listed = self.listed[population] = to_list(spikes.astype(bool), self.lists[population])
            self.lists[population] = listed.ids
            if spikes.dtype == bool:
                self.counted[population] = listed
        return self.listed[population]

    def _sending(self, link: Link, send: Callable[[], T]) -> T:
        """Call `send` with `inbox` set to the input of its target, and store what it adds there."""
        if not link.sends:
            return send()
        target, site = link.projection.target, str(link.site)
        entry = self.circuit.cells[target].accumulates.get(site)
        owner, key = (self.cells, entry) if entry else (self.inputs, site)
        self.inbox = owner[target][key]
        result = send()
        owner[target] = owner[target] | {key: self.inbox}
        return result

    def _send_at_once(self, link: Link) -> None:
        tick = self.tick.child(link.name)
        state, bus = link.present(self.work[link.name], self.offer, tick)
        self.work[link.name], self.buses[link.name] = state, bus
        if link.sends:
            self._sending(link, lambda: clock.transmit(link, state, bus, self, tick))

    def step_population(self, name: str) -> None:
        """Step a population, after the instant projections that lead to it."""
        neuron, tick = self.circuit.cells[name], self.tick.child(name)
        if (since := self.circuit.restarts.get(name)) is not None:
            seed = restarted_seed(self.old.seed, since)
            tick = dataclasses.replace(tick, step=tick.step - since, _seed=seed)
        for link in self.circuit.links.values():
            if link.projection.instant and link.projection.target == name:
                self._send_at_once(link)
        received, cell, filters = self.inputs[name], feedback.own(self.cells[name]), {}
        if feedback.KEY in self.cells[name]:
            given = self.circuit.network.populations[name]
            listener = feedback.Listener(name, given, self.earlier, self.circuit.soft)
            now, filters = listener.advance(self.cells[name], tick)
            neuron = neuron.standing_for(now) if isinstance(neuron, Followed) else now

        def step(old: NeuronState) -> NeuronState:
            inputs = Inputs(neuron, received)
            return like(old, neuron.step(dict(old), inputs, tick), f"{type(neuron).__name__}.step")

        if tick._forward_only and neuron.n >= _TWO_PASSES and neuron.listed(cell) is None:
            self.cells[name] = self._in_few_passes(name, step, cell) | filters
        else:
            self.cells[name] = step(cell) | filters
        self.offer[name] = self.circuit.offer(name, self.cells[name], received)
        self.inputs[name] = _emptied(received, self.cells[name], tick, neuron.n >= _TWO_PASSES)
        self.shown |= {f"{name}.{site}.input": lambda x=x: x for site, x in received.items()}
        if (spikes := neuron.listed(self.cells[name])) is not None:
            self.listed[name] = self.counted[name] = spikes

    def _in_few_passes(
        self, name: str, step: Callable[[NeuronState], NeuronState], cell: NeuronState
    ) -> NeuronState:
        """Return `step(cell)`, arranged for a large population."""
        token = jnp.minimum(self.tick.step, 0)
        listed = any(p.source == name or (p.target == name and p.rule.stages) for p in self.listing)
        if not listed or xla.needs_help():
            return in_two_passes(step, cell, token)
        new, resets = in_two_passes(functools.partial(before_resets, step), cell, token)
        if not resets:
            return new
        spikes = to_list(new["spike"], self.lists[name])
        new = after_resets(new, resets, spikes)
        self.lists[name] = spikes.ids
        if self.circuit.cells[name].signals(new).get("spike") is new["spike"]:
            self.listed[name] = self.counted[name] = spikes
        return new

    def step_projection(self, name: str) -> None:
        """Let a projection transmit and learn."""
        engine, tick, work = self.engines[name], self.tick.child(name), self.work[name]
        if name in self.buses and isinstance(engine, clock.Clock):
            bus = self.buses[name]  # Its synapses have already seen the source, not yet the target.
            fresh = engine.link.offered(self.offer)
            bus.values |= {key: x for key, x in fresh.items() if not key.startswith("pre.")}
            self.work[name], shown = engine.learn(work, bus, None, tick)
        else:
            self.work[name], shown = self._sending(
                engine.link, lambda: engine.step(work, self, tick)
            )
        self.read[name] = shown
        if "out" in shown:
            self.shown[f"{name}.out"] = shown["out"]

    def finish(self) -> Running:
        """Return the run after this step."""
        old = self.old
        return Running(old.step + 1, old.seed, self.cells, self.inputs, self.work, self.lists)
