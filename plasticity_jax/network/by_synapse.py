"""Tell which arrays of a state, and which signals, have an entry for each synapse.

Those are the arrays that must be rearranged when synapses are: to carry a state over to other
wiring, or to divide it among processes. The shape alone does not tell, since 100 synapses may join
100 neurons. So the answer for a filter comes from its `Level`.
"""

from collections.abc import Mapping

import jax
import numpy as np

from plasticity_jax.network import variables
from plasticity_jax.network.origin import Level, Parts
from plasticity_jax.network.record import Probe, SpikeLog
from plasticity_jax.network.state import ProjectionState, State
from plasticity_jax.support.arrays import broadcasts_to, named_leaves
from plasticity_jax.support.types import Array, PyTree


def axes_before(x: Array, parts: Parts) -> tuple[int, ...] | None:
    """Return the axes of an array that precede those of the synapses, or None if it has none."""
    extra = x.ndim - len(parts.shape)
    return x.shape[:extra] if extra >= 0 and broadcasts_to(x.shape[extra:], parts.shape) else None


def _flags(link: ProjectionState, parts: Parts) -> ProjectionState:
    """Return a state with a flag in place of each array: whether it is by synapse."""

    def of_filter(state: PyTree, level: Level) -> PyTree:
        def flag(x: Array) -> bool:
            return level.own == "synapse" and axes_before(x, parts) is not None

        return state and (
            tuple(map(of_filter, state[0], level.inner)),
            *jax.tree.map(flag, state[1:]),
        )

    levels = dict(zip(dict(parts.reads), parts.levels, strict=False))
    return jax.tree.map(lambda x: x.shape[-len(parts.shape) :] == parts.shape, link)._replace(
        filters={key: of_filter(x, levels[key]) for key, x in link.filters.items()},
        synapse=of_filter(link.synapse, parts.levels[-1]),
        lines={},
    )


def synaptic_paths(state: State) -> dict[str, str]:
    """Give the projection of each such array of a state, under its path in `named_leaves`."""
    found = {}
    for name, link in state.projections.items():
        flags = named_leaves(_flags(link, state.origin.projections[name]))
        found |= {f"projections.{name}.{path}": name for path, flag in flags.items() if flag}
        lags: Mapping[str, Array] = state.notes.lags.get(name, {})
        found |= {f"notes.lags.{name}.{side}": name for side, x in lags.items() if np.ndim(x)}
    return found


def level_of_signal(state: State, projection: str, signal: str) -> str:
    """Say whether a projection's signal is one for each `pre` or `post` neuron, or `synapse`."""
    parts = state.origin.projections[projection]
    if signal == "out":
        return parts.levels[-1].own
    place = variables.places(parts, state.projections[projection]).get(signal)
    return parts.level(place.key) if isinstance(place, variables.Read) else "synapse"


def by_synapse(probe: Probe | SpikeLog, state: State) -> str | None:
    """Name the projection, if a probe records a value for each of its synapses."""
    if not isinstance(probe, Probe) or probe.indices is not None:
        return None
    name, _, signal = probe.name.partition(".")
    each = name in state.projections and level_of_signal(state, name, signal) == "synapse"
    return name if each else None
