"""A direct call whose stretches run on several devices, and look from outside as if on one."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from plasticity_jax.engines import start, stretch, xla
from plasticity_jax.engines.exchange import AXIS
from plasticity_jax.engines.loop import Job, RunPlan
from plasticity_jax.engines.partial_run import PartialRun, Stretch, zeros
from plasticity_jax.engines.split.parts import Devices, Lists, lists_of, numbered, unchecked
from plasticity_jax.engines.split.plan import check_rule, exchange_for, refusal, to_split
from plasticity_jax.engines.stepper import Circuit
from plasticity_jax.engines.trials import Trials
from plasticity_jax.network.by_synapse import by_synapse, synaptic_paths
from plasticity_jax.network.held import Held
from plasticity_jax.network.record import Probe, SpikeLog, Spikes
from plasticity_jax.network.state import State
from plasticity_jax.network.variables import Read
from plasticity_jax.support.arrays import broadcasts_to, from_host, key_as_words, named_leaves
from plasticity_jax.support.jaxprs import Computation
from plasticity_jax.support.processes import in_contact
from plasticity_jax.support.remembered import once_per_kind
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Array, PyTree


class Owners(NamedTuple):
    """The device that has the right value of each entry of an array. It broadcasts to that."""

    devices: np.ndarray


Kind = Lists | Owners | None
"""How an array is divided: by synapse, by its entries' owners, or not at all."""


class SplitRun(PartialRun):
    """Keeps the devices' own states beside the whole one that it has `reached`."""

    def __init__(self, job: Job, trials: Trials | None, plan: RunPlan) -> None:
        if trials is not None:
            raise refusal("A run with trials=", "call simulate for each trial, with state=")
        network = job.network
        self.devices, cells = Devices(network.devices), network.populations
        self.first = job.state._replace(origin=start.origin_of(network))
        self.lists = {
            name: lists_of(p.connectivity, cells[p.source].n, cells[p.target].n, self.devices)
            for name in to_split(network)
            for p in [network.projections[name]]
        }
        self.probe_kinds: dict[str, Kind] = {}
        probes = {
            k: self._probes(k, x, job) for k, x in job.recorders.items() if isinstance(x, Probe)
        }
        # A process may hold fewer synapses than a probe's indices count.
        here = {k: x[self.devices.here[0]] for k, x in probes.items()}
        super().__init__(job._replace(recorders=job.recorders | here), trials, plan)
        self.recorders = job.recorders
        self.exchange = exchange_for(job, self.plan, self.lists)
        self.own_job = self._own_job(probes)
        self.kinds = self._state_kinds()
        # Whole states, each with the devices' parts of it. Those hold the engines' memos too.
        self._cache: list[tuple[State, State, stretch.Bookmark]] = []

    def _by_neuron(self, n: int) -> Owners:
        return Owners(np.arange(n) % len(self.devices.all))

    def _state_kinds(self) -> dict[str, Kind]:
        """Say how each array of the state is divided, under its path."""
        network, synaptic, kinds = self.job.network, synaptic_paths(self.first), {}
        for path, x in named_leaves(self.first).items():
            group, name, *_ = (*path.split("."), "")
            if path in synaptic:
                kinds[path] = self.lists.get(synaptic[path])
            elif group in ("populations", "inputs") and name in self.exchange.private:
                kinds[path] = self._along(x, network.populations[name].n)
            elif group == "projections":
                target = network.projections[name].target
                kinds[path] = self._along(x, network.populations[target].n)
        return kinds

    def _along(self, x: Array, n: int) -> Kind:
        """If an array may have an entry for each of `n` neurons, take those from their owners.

        That does no harm to an array that only happens to be as long, since all devices have it.
        """
        if n not in x.shape:
            return None
        return Owners(self._by_neuron(n).devices.reshape(n, *[1] * x.shape[::-1].index(n)))

    def _probes(self, label: str, probe: Probe, job: Job) -> dict[int, Probe]:
        """Return the probe of each device here, and note how its record is divided."""
        if type(probe) is not Probe:
            raise refusal(f"The record {label!r}", f"a {type(probe).__name__} needs all neurons")
        network, name = job.network, probe.name.partition(".")[0]
        p, same = network.projections.get(name), dict.fromkeys(self.devices.here, probe)
        if p is None and name not in network.populations:
            self.probe_kinds[label] = None
            return same
        if name not in self.lists or not by_synapse(unchecked(probe, indices=None), self.first):
            n = network.populations[p.target if p else name].n
            owners = self._by_neuron(n).devices
            owners = owners if probe.indices is None else owners[probe.indices % n]
            self.probe_kinds[label] = Owners(owners)
            return same
        layout, lists = network.projections[name].connectivity, self.lists[name]
        whole = layout.whole if isinstance(layout, Held) else lists.shape
        if len(whole) > 1 and probe.name not in self._kept_by_synapse():
            raise refusal(f"The record {label!r}", "a Dense offers only its weights and variables")
        if probe.indices is None:
            self.probe_kinds[label] = lists
            return same
        for index in probe.span:
            message = f"Cannot record index {index}: {probe.name} has {math.prod(whole)} entries."
            require(0 <= index < math.prod(whole), message)
        places = numbered(layout, lists, probe.indices)
        owners = np.full(probe.indices.shape, -1)
        for device, (found,) in self.devices.from_all({k: [x] for k, x in places.items()}).items():
            owners[found >= 0] = device
        self.probe_kinds[label] = Owners(owners)
        return {
            k: unchecked(probe, indices=np.maximum(x, 0), span=(0, 0)) for k, x in places.items()
        }

    def _kept_by_synapse(self) -> list[str]:
        return [k for k, place in self.first._offered().items() if not isinstance(place, Read)]

    def _own_job(self, probes: Mapping[str, dict[int, Probe]]) -> Job:
        """Put on the devices all of the job but its state and its logs."""
        network, devices = self.job.network, self.devices

        def own(device: int) -> Job:
            links = {k: x.projection(network.projections[k], device) for k, x in self.lists.items()}
            part = unchecked(network, projections=network.projections | links, devices=())
            return Job(part, None, {k: x[device] for k, x in probes.items()}, self.job.until)  # pyright: ignore[reportArgumentType]

        job = devices.stacked({device: own(device) for device in devices.here})
        links = job.network.projections
        links = links | {
            k: unchecked(links[k], connectivity=x.stacked) for k, x in self.lists.items()
        }
        return job._replace(network=unchecked(job.network, projections=links))

    def traced(self) -> Computation:
        if self.team.several:
            return super().traced()
        return PartialRun(self.job._replace(recorders=self.recorders), None, self.plan).traced()

    def keep_on_device(self) -> None:
        """The devices have their parts already."""

    def _cut(self, tree: PyTree, kinds: Mapping[str, Kind]) -> PyTree:
        """Stack each device's part of some arrays."""
        leaves = named_leaves(tree)
        lists = {k: x for k in leaves if isinstance(x := kinds.get(k), Lists)}
        parts = self.devices.each(
            lambda device: {k: x.cut(leaves[k], device) for k, x in lists.items()}
        )
        rebuilt = jax.tree.structure(tree).unflatten
        return self.devices.stacked({k: rebuilt((leaves | x).values()) for k, x in parts.items()})

    def _joined(self, stacked: PyTree, like: PyTree, kinds: Mapping[str, Kind]) -> PyTree:
        """Undo `_cut`, with the value that each entry has on its own device."""
        devices, like, joined = self.devices, named_leaves(like), {}
        rows = {path: devices.rows(key_as_words(x)) for path, x in named_leaves(stacked).items()}
        owned = {k: x for k in rows if isinstance(x := kinds.get(k), Owners)}
        everyone = devices.from_all({k: [rows[path][k] for path in owned] for k in devices.here})
        for number, (path, (owners,)) in enumerate(owned.items()):
            x = joined[path] = rows[path][devices.here[0]].copy()
            if broadcasts_to(owners.shape, x.shape):
                np.copyto(x, np.zeros_like(x), where=owners < 0)  # These stand for no synapse.
                for device, arrays in everyone.items():
                    np.copyto(x, arrays[number], where=owners == device)
        for path in rows.keys() - owned.keys():
            kind, own = kinds.get(path), rows[path]
            joined[path] = (
                kind.joined(own, like[path]) if isinstance(kind, Lists) else own[devices.here[0]]
            )
        leaves = (from_host(jax.device_put(joined[k]), like[k]) for k in rows)
        return jax.tree.structure(stacked).unflatten(leaves)

    def _of_records(self, tree: PyTree) -> dict[str, Kind]:
        """Say how each array is divided in a dict from the labels of probes."""
        return {path: self.probe_kinds[k] for k, x in tree.items() for path in named_leaves({k: x})}

    def _own_state(self) -> tuple[State, stretch.Bookmark]:
        """Return what the run has reached, as the devices have it."""
        state, mark = self.reached[:2]
        self._cache = [x for x in self._cache if x[0] is state]
        if not self._cache:
            own = self._cut(state._replace(engine={}), self.kinds)
            memos = zeros(_memos(self.own_job, own, split=tuple(self.lists)))
            own = own._replace(engine=self._cut(memos, {}))
            gathered = self._cut(mark.gathered, self._of_records(mark.gathered))
            mark = self._cut(mark._replace(gathered={}), {})._replace(gathered=gathered)
            self._cache = [(state, own, mark)]
        return self._cache[0][1:]

    def advance(self, stop: int) -> Stretch:
        state, mark = self._own_state()
        logs = {k: x for k, x in self.job.recorders.items() if isinstance(x, SpikeLog)}
        job = self.own_job._replace(state=state, recorders=self.own_job.recorders | logs)
        static = self.plan._replace(exchange=self.exchange), tuple(self.page_rows.items())
        with in_contact(), xla.partitioning():
            state, mark, notes = jax.block_until_ready(
                _advance(job, mark, np.int32(stop), self.devices.mesh, *static)
            )
        old = self.reached
        whole = self._joined(state._replace(engine={}), old.state, self.kinds)
        whole = whole._replace(engine=old.state.engine)
        self._cache.append((whole, state, mark))
        gathered = self._joined(mark.gathered, old.mark.gathered, self._of_records(mark.gathered))
        mark = self._joined(mark._replace(gathered={}), old.mark, {})._replace(gathered=gathered)
        blank = {k: zeros(self.shapes.rows[k], count) for k, count in self.page_rows.items()}
        pages = self._joined(notes.pages, blank, self._of_records(notes.pages))
        logs = {k: self._spikes(x) for k, x in notes.logs.items()}
        return whole, mark, stretch.Notes(pages, logs)

    def _spikes(self, log: Spikes) -> Spikes:
        """Gather from each device the spikes of its own neurons."""
        ids, steps, counts = map(self.devices.rows, log)  # pyright: ignore[reportArgumentType]
        most, own = self.team.most(max(map(int, counts.values()))), {}
        if most >= log.indices.shape[1]:  # An empty log with this count asks for more room.
            return Spikes(np.zeros(0), np.zeros(0), most)
        for device, count in counts.items():
            kept = np.flatnonzero(ids[device][:count] % len(self.devices.all) == device)
            own[device] = [ids[device][kept], steps[device][kept]]
        pieces = [*self.devices.from_all(own).values(), np.zeros((2, 1), np.int32)]  # One is spare.
        ids, steps = np.concatenate(pieces, axis=1)
        return Spikes(ids, steps, len(ids) - 1)


@once_per_kind
def _memos(job: Job, state: State, split: tuple[str, ...]) -> PyTree:
    """Return the shapes of one device's memos, after checking that its part can run by itself."""
    found = {}

    def look(job: Job, state: State) -> None:
        job, state = _unstacked((job, state))
        links = Circuit(job.network).links
        for name in split:
            check_rule(links[name], state.projections[name], job.network.dt)
        found.update(start.survey(job.network, state).memos)

    jax.eval_shape(look, job, state)
    return found


def _unstacked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0] if x.ndim else x, tree)


@functools.partial(xla.jit, static_argnums=(3, 4, 5))
def _advance(
    job: Job,
    mark: stretch.Bookmark,
    stop: np.int32,
    mesh: Mesh,
    plan: RunPlan,
    rows: tuple[tuple[str, int], ...],
) -> Stretch:
    def on_one_device(given: tuple[Job, stretch.Bookmark, np.int32]) -> Stretch:
        job, mark, stop = _unstacked(given)
        result = stretch.advance(job, None, mark, stop, plan, stretch.shapes_of(job, plan), rows)
        return jax.tree.map(lambda x: x[None], result)

    given = job, mark, stop
    specs = jax.tree.map(lambda x: jax.P(AXIS) if x.ndim else jax.P(), given)
    on_all = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(specs,), out_specs=jax.P(AXIS), check_vma=False
    )
    return on_all(given)
