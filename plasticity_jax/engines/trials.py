"""Trials: runs that follow each other, with a reset and new parameters before each.

All trials share one compiled loop, so their networks may differ only in the values of leaves. From
`trials={"inputs.rate": [5, 10, 20]}`, `varied` makes the network of the first trial, and a table
with a row for each trial for every leaf that changes. `planned` adds what is to be reset
(`resets.py`). In the loop, `Trials.job` puts a trial's rows in their places, and resets the state.

The tables are filled in one of three ways. For a few trials, each network is built and the leaves
are stacked. For many, that would take longer than the run, so `replace` is compiled (`setter.py`)
and applied to all at once. Values that are traced go through `replace` under `vmap`.
"""

import contextlib
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.engines import loop, start
from plasticity_jax.engines.closed_loop import ClosedLoop
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.resets import UNCLEAR, Names, Resets, listed, shared
from plasticity_jax.engines.setter import Setter, of_trial
from plasticity_jax.engines.stepper import restarted_seed
from plasticity_jax.network import notes
from plasticity_jax.network.state import State
from plasticity_jax.support import precision
from plasticity_jax.support.arrays import named_leaves, with_leaves
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.paths import replace
from plasticity_jax.support.spikes import get
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, PyTree, Truth

_FEW = 8  # Up to this many trials, building each one's network is quicker than tracing that.


class Trials(eqx.Module):
    """`varying` holds, under its number, each leaf of the network that has a value per trial.

    `reset` flags the leaves of a state, and `restarted` names the populations whose time restarts.
    A leaf that has its number in `first` is reset only from that trial on. The leaves that an
    environment sets come from `closed`.
    """

    varying: dict[int, Array]
    first: dict[int, Array]
    count: int = eqx.field(static=True)
    reset: tuple[bool, ...] = eqx.field(static=True)
    restarted: tuple[str, ...] = eqx.field(static=True)
    closed: ClosedLoop | None = None

    def job(self, job: loop.Job, number: Array, begin: Array, due: Array | bool = True) -> loop.Job:
        """Return the job of a trial that began at the step `begin`, after its reset if `due`."""
        own = {k: get(x, number) for k, x in self.varying.items()}
        own |= self.closed.chosen(job.state)[0] if self.closed else {}
        network, state = with_leaves(job.network, own), job.state
        if any(self.reset):
            fresh = start.shared_part(network, restarted_seed(state.seed, begin))
            new, structure = jax.tree.flatten(shared(state))
            for k, value in enumerate(jax.tree.leaves(shared(fresh))):
                if not self.reset[k]:
                    continue
                first = self.first.get(k, 0)
                if k in self.first and new[k].dtype.kind == "f":
                    value = jnp.where(first == UNCLEAR, jnp.nan, value)
                new[k] = jnp.where(due & (number >= first), value, new[k]).astype(new[k].dtype)
            cells, inputs, links = structure.unflatten(new)
            state = state._replace(populations=cells, inputs=inputs, projections=links)
        paths = _paths(network)
        if any("_delay" in paths[k] for k in own):
            state = state._replace(notes=state.notes._replace(lags=notes.lags_of(network, state)))
        restarts = dict.fromkeys(self.restarted, begin)
        return job._replace(network=network, state=state, restarts=restarts)

    def healthy(self, job: loop.Job, end: State) -> Truth:
        """Whether the trial with this job, which has reached the state `end`, can be trusted."""
        return loop.healthy(job, end) & (self.closed.chosen(job.state)[1] if self.closed else True)


def varied(
    network: Network, trials: int | Mapping[str, PyTree]
) -> tuple[Network, dict[int, Array], int]:
    """Return the network of the first trial, the leaves that vary, and the number of trials."""
    if not isinstance(trials, Mapping):
        if isinstance(trials, bool) or not isinstance(trials, int | np.integer) or trials < 1:
            raise InputError(
                "trials must be a whole number from 1 up, or a dict that gives some parameters a "
                f"value for each trial, got {trials!r}."
            )
        return network, {}, int(trials)
    counts = {name: _length(values) for name, values in trials.items()}
    if len(set(counts.values())) != 1 or 0 in counts.values():
        found = ", ".join(f"{name} has {count}" for name, count in counts.items()) or "it is empty"
        raise InputError(f"trials needs a list for each name, with one value per trial: {found}.")
    count = max(counts.values())
    if is_traced(list(trials.values())):
        return *_stacked_under_trace(network, trials), count
    rows = {k: np.asarray(x) if isinstance(x, jax.Array) else x for k, x in trials.items()}
    if count > _FEW and (found := _all_at_once(network, rows)):
        return *found, count
    each = [
        of_trial(number, network, dict(zip(rows, values, strict=True)))
        for number, values in enumerate(zip(*rows.values(), strict=True))
    ]
    return each[0], _stacked(each), count


def _all_at_once(
    network: Network, rows: dict[str, PyTree]
) -> tuple[Network, dict[int, Array]] | None:
    """Do the work of `varied` with no Python for each trial, if the values are plain numbers.

    Only a few networks are built: of the first trial, of those with the least and the greatest
    values, and of the first that fails a traced check. They raise the errors, and show that the
    traced code gives the same leaves. If it does not, or cannot be traced, None is returned.
    """
    tables = {name: x for name, values in rows.items() if (x := _table(values)) is not None}
    if len(tables) < len(rows):
        return None

    def built(number: int) -> Network:
        return of_trial(number, network, {name: x[number] for name, x in rows.items()})

    first, known = built(0), not is_traced(network)
    # Known values keep all their digits until the run takes them, as they do in a single network.
    with precision.using_precision("float64" if known else precision.present()):
        try:
            setter = Setter.of(first, {name: x[0] for name, x in tables.items()}, strict=True)
            with jax.ensure_compile_time_eval() if known else contextlib.nullcontext():
                varying, valid = setter.for_all(tables)
        except Exception:  # A part's own code needs known values. It gets them one by one.
            return None
    flat = [x.reshape(len(x), -1) for x in tables.values()]
    extremes = {int(pick(x)) // x.shape[1] for x in flat for pick in (np.argmin, np.argmax)}
    if not known:
        list(map(built, sorted(extremes)))
        return first, varying
    varying, valid = jax.device_get((varying, valid))
    for number in sorted(extremes | {int(valid.argmin())}):
        leaves, structure = jax.tree.flatten(built(number))
        if structure != jax.tree.structure(first) or not all(
            np.array_equal(x, varying[k][number] if k in varying else y)
            for k, (x, y) in enumerate(zip(leaves, jax.tree.leaves(first), strict=True))
            if k in varying or x is not y
        ):
            return None
    varying = {k: x for k, x in varying.items() if (x != x[0]).any()}
    return (first, varying) if valid.all() else None


def _table(values: PyTree) -> np.ndarray | None:
    """Return some values as one array with a row for each, or None if they are not just numbers."""
    plain = int | float | list | tuple | np.number | np.bool_ | jax.Array
    if type(values) is not np.ndarray:
        kinds = set(map(type, values)) if isinstance(values, list | tuple | range) else {object}
        if not all(x is np.ndarray or issubclass(x, plain) for x in kinds):
            return None  # They may have units, which an array would drop.
    try:
        table = np.asarray(values)
    except (TypeError, ValueError):
        return None
    return table if table.dtype.kind in "biuf" and table.size else None


def _length(values: PyTree) -> int:
    listed = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
    return len(values) if listed else 0


def _stacked(networks: list[Network]) -> dict[int, Array]:
    """Stack the leaves that differ between the networks of all trials."""
    leaves, structures = zip(*map(jax.tree.flatten, networks), strict=True)
    for number, structure in enumerate(structures):
        if structure != structures[0]:
            raise InputError(
                f"Trials 0 and {number} differ in more than numbers: in a size, an option, a "
                "function or the longest delay. For delays, give the projection a max_delay."
            )
    varying, paths = {}, _paths(networks[0])
    for k, values in enumerate(zip(*leaves, strict=True)):
        if all(x is values[0] for x in values):
            continue
        if len(shapes := dict.fromkeys(map(np.shape, values))) > 1:
            raise InputError(
                f"{paths[k]} must have one shape in all trials, not "
                f"{' and '.join(map(str, shapes))}. Lists of spike times can be padded with "
                "infinity."
            )
        if is_traced(values):
            varying[k] = jnp.stack(values)
        elif not all(np.array_equal(x, values[0]) for x in values):
            varying[k] = np.stack(values)
    return varying


def _stacked_under_trace(network: Network, trials: Mapping[str, PyTree]) -> tuple[Network, dict]:
    """Do the work of `varied` for traced values. The leaves that vary are the newly traced ones."""

    def stack(values: PyTree) -> PyTree:
        if not isinstance(values, list | tuple | range):
            return jnp.asarray(values)
        values = [jnp.asarray(x) if isinstance(x, list | tuple) else x for x in values]
        return jax.tree.map(lambda *x: jnp.stack(x), *values)

    stacked = {name: stack(values) for name, values in trials.items()}
    shared = jax.tree.leaves(network)

    def own_leaves(row: dict[str, PyTree]) -> dict[int, Array]:
        leaves = enumerate(jax.tree.leaves(replace(network, row)))
        return {k: x for k, x in leaves if is_traced(x) and not any(x is y for y in shared)}

    first = replace(network, jax.tree.map(lambda x: x[0], stacked))
    return first, jax.vmap(own_leaves)(stacked)


def _paths(network: Network) -> list[str]:
    return list(named_leaves(network))


def restarted(network: Network, reset: Names | None, keep: Names) -> tuple[str, ...]:
    """Name the populations and the projections that are reset as a whole."""
    names = sorted([*network.populations, *network.projections])
    chosen = names if reset is None else listed(reset)
    return tuple(x for x in names if x in chosen and x not in listed(keep))


def planned(
    network: Network,
    state: State,
    varying: dict[int, Array],
    count: int,
    reset: Names | None,
    keep: Names,
    closed: ClosedLoop | None,
) -> Trials:
    """Work out what is reset, and refuse a change by trial that would have no effect."""
    chosen = closed.setter.numbers if closed else ()
    if both := varying.keys() & chosen:
        path = _paths(network)[min(both)].partition(".")[2]
        raise InputError(f"{path} depends on both trials and the environment. Let one set it.")
    resets = Resets(network, state, [*varying, *chosen], reset, keep)
    flags = tuple(k in resets.chosen for k in range(len(jax.tree.leaves(shared(state)))))
    return Trials(varying, resets.first, count, flags, resets.restarted, closed)
