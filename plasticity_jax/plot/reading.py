"""Find what a plot needs in a run, or in plain arrays.

A run keeps a *legend* of what it recorded. With that, a plot needs a name only if there are several
records of the right kind. Each function here gives one plain form, whatever it was handed.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.engines.labels import weight_unit
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.result import Run
from plasticity_jax.form.stages import rewiring
from plasticity_jax.network.matrices import stored, synapses_of, to_scipy
from plasticity_jax.network.parts import part_of
from plasticity_jax.network.record import Spikes
from plasticity_jax.network.slots import Slots
from plasticity_jax.network.specification import is_matrix
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.tracing import is_traced, require

if TYPE_CHECKING:
    from scipy.sparse import coo_array, sparray, spmatrix

Spiking: TypeAlias = Run | Spikes | tuple[ArrayLike, ArrayLike]
"""A run, one of its logs, or `(indices, times)`."""
Weights: TypeAlias = "Run | Network | ArrayLike | sparray | spmatrix"
"""A run for its final weights, a network for its first, or a matrix `[post, pre]`."""


class Activity(NamedTuple):
    """Neuron `indices[k]` spiked `counts[k]` times at `times[k]`, or in the interval from then on.

    The `neurons` were watched from `start` on, in each trial until its entry of `ends`. Times
    are resolved to `interval`, which is 0 if they lie on no grid.
    """

    indices: np.ndarray
    times: np.ndarray
    counts: np.ndarray
    neurons: np.ndarray
    start: float
    ends: np.ndarray
    interval: float = 0.0
    binned: bool = False

    @property
    def end(self) -> float:
        """The end of the longest trial."""
        return float(self.ends.max())

    def seconds(self, edges: np.ndarray) -> np.ndarray:
        """Return how long a neuron was watched between these edges, summed over the trials."""
        ends = np.sort(self.ends)
        over = np.searchsorted(ends, edges)  # The number of trials that have ended by each edge.
        return np.diff(np.append(0, ends.cumsum())[over] + (len(ends) - over) * edges) / 1e3


def _single(run: Run) -> Run:
    require(not is_traced(run), "A run cannot be plotted under jit, vmap or grad. Return it first.")
    if np.ndim(run.state.step):
        raise InputError("This is a batch of runs. Pick one: jax.tree.map(lambda x: x[0], runs).")
    return run


def _only(names: Iterable[str], what: str, advice: str) -> str:
    found = sorted(names)
    require(len(found) > 0, f"There is no {what} to plot. {advice}")
    require(len(found) == 1, f"Name the {what} to plot: {', '.join(found)}.")
    return found[0]


def _recorded(run: Run, signal: str, reductions: tuple[str, ...]) -> dict[str, str]:
    """Return the owner of each record of a signal, by the record's label."""
    split = {
        x.label: x.signal.partition(".") for x in run._legend.entries if x.reduce in reductions
    }
    return {label: owner for label, (owner, _, name) in split.items() if name == signal}


def _label(name: str | None, owners: dict[str, str], what: str, advice: str) -> str:
    """Find a record by its label, or by the name of its population or projection."""
    if name in owners:
        return name
    found = [label for label, owner in owners.items() if name in (None, owner)]
    return _only(found, what + (f" of {name!r}" if name else ""), advice)


def _ends(run: Run) -> np.ndarray:
    """Return the time at which the run ends, or each trial. `until` may have brought it forward."""
    require(np.size(run.times) > 0, "This run has no steps to plot.")
    steps = run._legend.trial_steps if run._legend.trials else run.state.step
    return np.asarray(steps) * run.state.origin.dt


def activity(
    spikes: Spiking, name: str | None, trial: int | None, n: int | None = None
) -> Activity:
    """Read a run's spikes, of one trial or of all, or a pair `(indices, times)`.

    A run has them either as a log, with a time for each spike, or as counts by interval and neuron.
    """
    if not isinstance(spikes, Run):
        require(name is None and trial is None, "A name or a trial needs a Run, not arrays.")
        return _plain_activity(spikes, n)
    require(n is None, "A Run knows its number of neurons, so leave out n.")
    run, legend = _single(spikes), spikes._legend
    owners = _recorded(run, "spike", ("sum",)) | dict(legend.logs)
    base = name and (name if name in owners else name.partition("[")[0])
    advice = 'Run with record=pj.SpikeLog("cells") or record="cells.spike".'
    label = _label(base, owners, "record of spikes", advice)
    members = part_of(name or label, {base or label: dict(legend.sizes)[owners[label]]}).members
    record, dt = run.records[label], run.state.origin.dt
    start, ends = int(legend.begin) * dt, _trials(run, _ends(run), trial)
    if isinstance(record, Spikes):
        indices, times, counts = (_trials(run, x, trial) for x in record)
        whole = np.isfinite(times).sum(-1) >= counts
        require(whole, "This SpikeLog overflowed, so spikes are missing. Raise its capacity.")
        kept = np.isfinite(times) & np.isin(indices, members)
        found = indices[kept], times[kept], np.ones(np.count_nonzero(kept))
        return Activity(*found, members, start, ends, dt)
    table = _trials(run, record, trial)
    every = next(x.every for x in legend.entries if x.label == label)
    require(not np.isnan(table).any(), "This run failed, so its spike counts are NaN.")
    watched = legend.indices[label] if label in legend.indices else np.arange(table.shape[-1])
    watched, columns = np.unique(watched, return_index=True)
    chosen = np.isin(watched, members)
    require(chosen.any(), f"None of {name!r} were recorded.")
    table = table.reshape(*table.shape[:2], -1).sum(0)[:, columns[chosen]]
    rows, places = np.nonzero(table)
    found = watched[chosen][places], start + rows * every, table[rows, places]
    return Activity(*found, watched[chosen], start, ends, every, every > 1.5 * dt)


def _trials(run: Run, record: ArrayLike, trial: int | None) -> np.ndarray:
    """Return a record with a leading axis for the chosen trials."""
    record = np.asarray(record)
    if not run._legend.trials:
        require(trial is None, "This run has no trials.")
        return record[None]
    if trial is None:
        return record
    require(-len(record) <= trial < len(record), f"There are {len(record)} trials: no {trial}.")
    return record[trial][None]


def _plain_activity(spikes: object, n: int | None) -> Activity:
    if not isinstance(spikes, Spikes) and not (isinstance(spikes, tuple) and len(spikes) == 2):
        raise InputError("Give a Run, or spikes as a tuple (indices, times), with times in ms.")
    indices, times = np.asarray(spikes[0]), np.asarray(spikes[1], float)
    require(indices.ndim == 1 and indices.shape == times.shape, "Give one index for each time.")
    require(not np.isnan(times).any(), "Some spike times are NaN.")
    indices, times = indices[times < np.inf], times[times < np.inf]  # A log's padding.
    whole = (indices >= 0) & (indices % 1 == 0)
    require(whole, "Give (indices, times): indices are whole numbers.")
    indices = indices.astype(int)
    needed = int(indices.max(initial=0)) + 1
    require(n is None or n >= needed, f"n is {n}, but neuron {needed - 1} has a spike.")
    start, end = float(times.min(initial=0)), float(times.max(initial=0))
    neurons, ends = np.arange(n or needed), np.array([max(end, start + 1)])
    return Activity(indices, times, np.ones(len(times)), neurons, start, ends)


def matrix(weights: Weights, name: str | None) -> "tuple[coo_array, str]":
    """Return weights as a `coo_array` `[post, pre]` with an entry per synapse, and their unit."""
    from scipy.sparse import coo_array

    if isinstance(weights, Network):
        name = name or _only(weights.projections, "projection", "")
        link = weights.projections.get(name)  # `to_scipy` refuses an unknown name.
        state = None if link is None or rewiring(link.rule) is None else weights.init()
        return weights.to_scipy(name, state=state), weight_unit(weights, name)
    if isinstance(weights, Run):
        projections = _single(weights).state.origin.projections
        name = name or _only(projections, "projection", "")
        w, wiring = weights.weights(name), projections[name].wiring
        if wiring.known is None:
            raise InputError(
                "This run's wiring was traced. Plot network.to_scipy(name, run.weights(name))."
            )
        layout, sources = wiring.known, projections[name].sources(weights.state.projections[name])
        layout = layout if sources is None else Slots.of(layout, sources)
        return to_scipy(layout, *wiring.sizes, w), dict(weights._legend.units).get(name, "")
    require(name is None, "A name needs a Run or a Network, not an array.")
    if is_matrix(weights):
        return coo_array(stored(cast(coo_array, weights))), ""
    w = np.asarray(weights)
    if w.ndim != 2 or w.dtype.kind not in "biuf":
        raise InputError(
            f"Give a Run, a Network or a matrix [post, pre], not an array of shape {w.shape}. "
            "The weights of a Sparse need their run."
        )
    return coo_array((w.ravel(), tuple(np.indices(w.shape).reshape(2, -1))), shape=w.shape), ""


def history(
    weights: Run | ArrayLike, name: str | None, times: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the weights of the synapses, one row for each time; those times; and the unit."""
    if not isinstance(weights, Run):
        require(name is None, "A name needs a Run, not an array.")
        w, at = np.asarray(weights, float), np.asarray(times, float)
        fits = w.ndim > 1 and at.shape == w.shape[:1]
        require(fits, "Give a Run, or weights with a row for each of times=, in ms.")
        require(np.diff(at) > 0, "The times must rise.")
        return w.reshape(len(w), -1), at, ""
    require(times is None, "A Run knows its times, so leave out times.")
    run, owners = _single(weights), _recorded(weights, "w", ("last", "mean", "max"))
    if name is not None and name not in owners and name not in run.state.projections:
        raise unknown("projection", name, run.state.projections)
    advice = 'Run with record=pj.Probe("plastic.w", every=...).'
    label = _label(name, owners, "record of weights", advice)
    w, at = _trials(run, run.records[label], None), np.asarray(run.times_of(label), float)
    ends, dt = _trials(run, _ends(run), None)[:, None], run.state.origin.dt
    ran = (at < ends).ravel()
    if run._legend.trials:  # One trial follows the other.
        at = (at + int(run.state.step) * dt - ends[::-1].cumsum(0)[::-1]).ravel()
    w = w.reshape(len(at), -1)
    if (wiring := run.state.origin.projections[owners[label]].wiring).known is not None:
        exists = synapses_of(wiring.known, *wiring.sizes)[2].ravel()
        if label in run._legend.indices:
            exists = exists[np.ravel(run._legend.indices[label])]
        w = w if exists.all() else w[:, exists]
    return w[ran], at[ran], dict(run._legend.units).get(owners[label], "")
