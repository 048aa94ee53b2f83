"""Trials: runs that follow each other, with a reset and new parameters before each."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.tick import Tick, seed_bits
from plasticity_jax.engines import loop, start
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.resets import UNCLEAR, Names, Resets, listed, shared
from plasticity_jax.engines.stepper import restarted_seed
from plasticity_jax.network import notes
from plasticity_jax.network.state import State
from plasticity_jax.support.arrays import expecting, named_leaves
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.paths import replace
from plasticity_jax.support.spikes import ZERO, get
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, PyTree


class Trials(eqx.Module):
    """`varying` holds, under its number, each leaf of the network that has a value per trial.

    `reset` flags the leaves of a state, and `restarted` names the populations whose time restarts.
    A leaf that has its number in `first` is reset only from that trial on.
    """

    varying: dict[int, Array]
    first: dict[int, Array]
    count: int = eqx.field(static=True)
    reset: tuple[bool, ...] = eqx.field(static=True)
    restarted: tuple[str, ...] = eqx.field(static=True)

    def job(self, job: loop.Job, number: Array, begin: Array, due: Any = True) -> loop.Job:
        """Return the job of a trial that began at the step `begin`, after its reset if `due`."""
        leaves, structure = jax.tree.flatten(job.network)
        own = [
            get(self.varying[k], number) if k in self.varying else x for k, x in enumerate(leaves)
        ]
        network, state = structure.unflatten(own), job.state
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
        if any("_delay" in paths[k] for k in self.varying):
            state = state._replace(notes=state.notes._replace(lags=notes.lags_of(network, state)))
        restarts = dict.fromkeys(self.restarted, begin)
        return job._replace(network=network, state=state, restarts=restarts)


def varied(network: Network, trials: Any) -> tuple[Network, dict[int, Array], int]:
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
    each = []
    for number, values in enumerate(zip(*rows.values(), strict=True)):
        try:
            each.append(replace(network, dict(zip(rows, values, strict=True))))
            _check(each[-1], network)
        except InputError as error:
            raise type(error)(f"Trial {number}: {error}") from None
    return each[0], _stacked(each), count


def _length(values: Any) -> int:
    listed = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
    return len(values) if listed else 0


def _check(changed: Network, network: Network) -> None:
    """Make the checks that need the step, on the parts that a trial has changed."""
    projections = changed.projections.items()
    if any(p.w is not getattr(network.projections.get(k), "w", None) for k, p in projections):
        start.shared_part(changed)
    for name, neuron in changed.populations.items():
        if neuron is not network.populations.get(name):
            with expecting((neuron.n,), neuron, f"Population {name!r}"):
                neuron.init(Tick(ZERO, changed.dt, seed_bits(0)))


def _stacked(networks: list[Network]) -> dict[int, Array]:
    leaves, structures = zip(*map(jax.tree.flatten, networks), strict=True)
    for number, structure in enumerate(structures):
        if structure != structures[0]:
            raise InputError(
                f"Trials 0 and {number} differ in more than numbers: in a size, an option, a "
                "function or the longest delay. For delays, give the projection a max_delay."
            )
    varying = {}
    for k, (name, values) in enumerate(
        zip(_paths(networks[0]), zip(*leaves, strict=True), strict=True)
    ):
        if all(x is values[0] for x in values):
            continue
        if len(shapes := dict.fromkeys(map(np.shape, values))) > 1:
            raise InputError(
                f"{name} must have one shape in all trials, not {' and '.join(map(str, shapes))}. "
                "Lists of spike times can be padded with infinity."
            )
        if is_traced(values):
            varying[k] = jnp.stack(values)
        elif not all(np.array_equal(x, values[0]) for x in values):
            varying[k] = np.stack(values)
    return varying


def _stacked_under_trace(network: Network, trials: Mapping[str, Any]) -> tuple[Network, dict]:
    def stack(values: Any) -> PyTree:
        if not isinstance(values, list | tuple | range):
            return jnp.asarray(values)
        values = [jnp.asarray(x) if isinstance(x, list | tuple) else x for x in values]
        return jax.tree.map(lambda *x: jnp.stack(x), *values)

    stacked = {name: stack(values) for name, values in trials.items()}
    shared = jax.tree.leaves(network)

    def own_leaves(row: dict[str, Any]) -> dict[int, Array]:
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
) -> Trials:
    """Work out what is reset, and refuse a change by trial that would have no effect."""
    resets = Resets(network, state, list(varying), reset, keep)
    flags = tuple(k in resets.chosen for k in range(len(jax.tree.leaves(shared(state)))))
    return Trials(varying, resets.first, count, flags, resets.restarted)
