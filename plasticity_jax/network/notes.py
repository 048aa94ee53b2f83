"""Give a state its `Notes`: what was edited, and the delays that its spikes are under way with."""

import numpy as np

from plasticity_jax.form import mean_gate
from plasticity_jax.network import transit
from plasticity_jax.network.blueprint import Blueprint
from plasticity_jax.network.state import Notes, State
from plasticity_jax.support.arrays import as_state
from plasticity_jax.support.types import Array


def lags_of(network: Blueprint, state: State) -> dict[str, dict[str, Array]]:
    """Return a network's delays, as the notes of one of its states hold them."""
    found = {}
    for name, p in network.projections.items():
        sizes = dict(pre=network.populations[p.source].n, post=network.populations[p.target].n)
        found[name] = transit.lags(p, sizes, state.projections[name].lines, network.dt)
    return found


def with_notes(network: Blueprint, state: State) -> State:
    """Return a state with the delays of this network, and no edits."""
    edited = as_state(np.zeros(len(state._offered()), np.int32))
    return state._replace(notes=Notes(edited, lags_of(network, state)))


def may_be_blank(path: str) -> bool:
    """Whether zeros, which mean "not known", can stand for a leaf that a saved state lacks."""
    return path.startswith("notes.") or f".{mean_gate.NAME}." in path
