"""Label the records of a run with their times, units, neurons and synapses, for xarray.

A record is a bare array, and a `Run` does not hold its network. So `simulate` notes in a `Legend`
what only the network knows, such as the units. The neurons of each synapse are in the state's
`origin`. From those two, `to_dataset` names the axes, as the table of `Probe` lists them.

Records of one population share the name of their axis, so xarray aligns them.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from plasticity_jax.core.signal import Filter, is_named
from plasticity_jax.engines.closed_loop import History
from plasticity_jax.engines.loop import Outcome
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.recording import Recorders
from plasticity_jax.network import variables
from plasticity_jax.network.by_synapse import level_of_signal
from plasticity_jax.network.connectivity import Dense, Sparse
from plasticity_jax.network.origin import Parts
from plasticity_jax.network.projection import site_of
from plasticity_jax.network.record import Probe, Spikes
from plasticity_jax.network.state import State
from plasticity_jax.support.arrays import named_leaves
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, Number, PyTree

if TYPE_CHECKING:
    import xarray

_MS = dict(units="ms")


class Entry(NamedTuple):
    """What a probe records. `signal` is empty for a function, and `unit` if it is not known."""

    label: str
    signal: str = ""
    unit: str = ""
    reduce: str = ""
    every: float = 0.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Legend:
    """What a run knows of its records: the `times` and `indices` of those that have their own.

    For plots it also has the step at which they `begin`, the population of each of the `logs`, the
    `sizes` of the populations, the `units` of the projections' weights, and the steps that each
    trial took. A closed loop adds its `history`.
    """

    times: dict[str, Number]
    indices: dict[str, Array]
    entries: tuple[Entry, ...] = eqx.field(static=True)
    trials: bool = eqx.field(static=True)
    begin: int | Array = 0
    logs: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    sizes: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    trial_steps: Array | None = None
    history: History | None = None

    @staticmethod
    def of(
        network: Network,
        recorders: Recorders,
        intervals: Mapping[str, int],
        times: dict[str, Number],
        outcome: Outcome,
        begin: int | Array,
    ) -> "Legend":
        """Describe the probes of a run, given their intervals in steps."""
        probes = {k: x for k, x in sorted(recorders.items()) if isinstance(x, Probe)}
        entries = tuple(
            Entry(k, x.name, _unit(network, x), str(x.reduce), intervals[k] * network.dt)
            for k, x in probes.items()
        )
        indices = {k: x.indices for k, x in probes.items() if x.indices is not None}
        logs = [(k, x.population) for k, x in recorders.items() if not isinstance(x, Probe)]
        sizes = [(k, x.n) for k, x in network.populations.items()]
        units = [(k, weight_unit(network, k)) for k in network.projections]
        known = tuple(sorted(logs)), tuple(sorted(sizes)), tuple(sorted(units))
        steps, history = outcome.trial_steps, outcome.history
        return Legend(times, indices, entries, steps is not None, begin, *known, steps, history)


def _unit(network: Network, probe: Probe) -> str:
    owner, _, signal = probe.name.partition(".")
    if owner in network.populations:
        if signal == "spike":
            return "spikes" if probe.reduce == "sum" else "spikes/step"
        name = signal.removesuffix(".input").rpartition(".")[2]
        return network.populations[owner].signal_units.get(name, "")
    return weight_unit(network, owner) if owner in network.projections and signal == "w" else ""


def weight_unit(network: Network, projection: str) -> str:
    """Return the unit of a projection's weights, or "" if it is not known.

    A site has a unit for the weight of a spike. Any other signal brings a unit of its own.
    """
    p = network.projections[projection]
    target, passed = network.populations[p.target], p.synapse
    while isinstance(passed, Filter) and passed.pulsed:
        passed = passed.sources[0]
    unit = target.signal_units.get(site_of(p, target) or "", "")
    return unit if is_named(passed, "pre.spike") else ""


class _Axes(NamedTuple):
    """The names of some axes, and their coordinates: values, or a pair of axes and values."""

    dims: tuple[str, ...]
    coords: dict


def _numbered(dims: tuple[str, ...], shape: tuple[int, ...]) -> _Axes:
    return _Axes(dims, {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)})


def _ends(parts: Parts) -> dict[str, np.ndarray]:
    """Return the two neurons of each weight, or -1 where it is no synapse. Empty if unknown."""
    if (pairs := parts.wiring.pairs()) is None:
        return {}
    post, pre = np.divmod(pairs, parts.wiring.sizes[0])
    moving = parts.rewiring is not None  # The sources are then a record of their own.
    ends = dict(post=post) if moving else dict(pre=pre, post=post)
    return {side: np.where(pairs < 0, -1, x) for side, x in ends.items()}


def _synapses(name: str, parts: Parts) -> _Axes:
    """Name the axes of a projection's weights: a matrix, a list, a table of sources, or other."""
    known, ends = parts.wiring.known, _ends(parts)
    if isinstance(known, Dense):
        axes = _numbered((f"{name}_post", f"{name}_pre"), parts.shape)
        exists = {} if known.mask is None else {f"{name}_exists": (axes.dims, ends["post"] >= 0)}
        return _Axes(axes.dims, axes.coords | exists)
    if isinstance(known, Sparse):
        axes = _numbered((f"{name}_synapse",), parts.shape)
    elif ends:
        axes = _numbered((f"{name}_post", f"{name}_slot"), parts.shape)
        del ends["post"]  # It is an axis already.
    else:
        axes = _numbered(tuple(f"{name}_{k}" for k in range(len(parts.shape))), parts.shape)
    return _Axes(axes.dims, axes.coords | {f"{name}_{k}": (axes.dims, x) for k, x in ends.items()})


def _is_like_weights(state: State, projection: str, name: str) -> bool:
    """Whether a signal is the weights, or a variable of the rule that has their shape."""
    parts, link = state.origin.projections[projection], state.projections[projection]
    if isinstance(place := variables.places(parts, link).get(name), variables.Kept):
        return place.get(link).shape[np.ndim(state.step) :] == parts.shape
    return name == "w"


def _axes(
    label: str, signal: str, shape: tuple[int, ...], indices: np.ndarray | None, state: State
) -> _Axes:
    """Name the axes of one row, which holds chosen entries, neurons, synapses, or other things."""
    owner, _, name = signal.partition(".")
    parts = state.origin.projections.get(owner)
    level = level_of_signal(state, owner, name) if parts else ""
    if indices is not None and len(shape) == 1:
        dim = f"{label}_index"
        ends = _ends(parts) if parts and _is_like_weights(state, owner, name) else {}
        picked = {f"{label}_{side}": (dim, x.ravel()[indices]) for side, x in ends.items()}
        return _Axes((dim,), {dim: indices} | picked)
    if indices is None and owner in state.populations and 0 < len(shape) <= 2:
        site = signal.rpartition(".")[0]
        return _numbered((f"{owner}_neuron", f"{site}_compartment")[: len(shape)], shape)
    if indices is None and parts and level == "synapse" and shape == parts.shape:
        return _synapses(owner, parts)
    if indices is None and parts and level != "synapse":
        side = level == "post"
        if shape == (parts.wiring.sizes[side],):
            return _numbered((f"{parts.ends[side]}_neuron",), shape)
    return _Axes(tuple(f"{label}_{k}" for k in range(len(shape))), {})


def _events(label: str, spikes: Spikes, leading: tuple[str, ...]) -> tuple[tuple, dict[str, tuple]]:
    """List the spikes of a log in order, without its padding."""
    times, ids, dim = np.asarray(spikes.times), np.asarray(spikes.indices), f"{label}_event"
    *outer, place = np.nonzero(np.isfinite(times))
    columns = dict(zip(leading, outer, strict=True)) | dict(neuron=ids[*outer, place])
    times = times[*outer, place]
    order = np.lexsort((columns["neuron"], times, *reversed(outer)))
    return (dim, times[order], _MS), {f"{label}_{k}": (dim, x[order]) for k, x in columns.items()}


def _same_in_batch(x: ArrayLike, batch: int, what: str) -> np.ndarray:
    x = np.asarray(x)
    first = x[(0,) * batch]
    if not (x == first).all():
        raise InputError(f"The runs of this batch differ in their {what}. Convert them one by one.")
    return first


def to_dataset(
    records: Mapping[str, PyTree], times: Number, state: State, legend: Legend
) -> "xarray.Dataset":
    """Return the records of a run, or of a batch of runs, as a dataset."""
    import xarray

    if is_traced((records, state)):
        raise InputError("A run cannot be converted under jit, vmap or grad. Return it first.")
    batch = np.ndim(state.step)
    leading = tuple("batch" if batch == 1 else f"batch_{k}" for k in range(batch))
    leading += ("trial",) * legend.trials
    entries, found, coords = {x.label: x for x in legend.entries}, {}, {}
    for label, record in records.items():
        if isinstance(record, Spikes):
            found[label], own = _events(label, record, leading)
            coords |= own
            continue
        entry, indices = entries.get(label, Entry(label)), legend.indices.get(label)
        indices = None if indices is None else _same_in_batch(indices, batch, "indices")
        time = f"time_{entry.every:g}ms" if label in legend.times else "time"
        coords[time] = time, _same_in_batch(legend.times.get(label, times), batch, "times"), _MS
        about = dict(signal=entry.signal, units=entry.unit, reduce=entry.reduce)
        for path, x in named_leaves(jax.device_get(record)).items():
            name = f"{label}.{path}" if path else label
            axes = _axes(name, entry.signal, x.shape[len(leading) + 1 :], indices, state)
            found[name] = (*leading, time, *axes.dims), x, {k: x for k, x in about.items() if x}
            coords |= _numbered(leading, x.shape[: len(leading)]).coords | axes.coords
    if legend.history is not None:
        values, states = jax.device_get(legend.history)
        for name, x in named_leaves(dict(trial_values=values, environment=states)).items():
            own = tuple(f"{name}_{k}" for k in range(x.ndim - len(leading)))
            found[name] = (*leading, *own), x
            coords |= _numbered((*leading, *own), x.shape).coords
    if clash := found.keys() & coords.keys():
        raise InputError(f"The label {min(clash)!r} is also the name of an axis. Use another.")
    return xarray.Dataset(found, coords, dict(dt=state.origin.dt))
