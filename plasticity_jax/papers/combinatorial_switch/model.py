"""Supervised networks: patterns, clusters, a teacher that forces spikes, and a reward.

They are simulated step by step, and are the reference for every faster path.
One step is one trial.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.parts.neurons import ClusterNeuron, Coincidence

_FIXED = pj.chain()


def each(function: Callable[[pj.PyTree], pj.PyTree], rows: pj.PyTree) -> pj.PyTree:
    """Apply a function to one row after another, and stack the results."""
    return pj.scan(lambda _, row: ((), function(row)), (), rows)[1]


def padded(wiring: Clusters, n_post: int, count: int, size: int) -> Clusters:
    """Pad a wiring with absent synapses and clusters, so that many share one compilation."""
    _, own_count, own_size = wiring.sources.shape
    sources, signs = np.zeros((2, n_post, count, size), np.int32)
    copies = np.zeros((n_post, count), np.int32)
    sources[:, :own_count, :own_size] = wiring.sources
    signs[:, :own_count, :own_size] = 1 if wiring.signs is None else wiring.signs
    copies[:, :own_count] = 1 if wiring.copies is None else wiring.copies
    return Clusters(sources, signs, copies)


class Rows(pj.Module):
    """A waveform for a `Clamp`: in trial t, row t of `table`, or its row `order[t]`."""

    table: np.ndarray | pj.Array
    order: np.ndarray | pj.Array | None = None

    def __call__(self, t: pj.Array) -> pj.Array:
        trial = t.astype(np.int32)
        return jnp.asarray(self.table)[trial if self.order is None else self.order[trial]]


def shown(table: np.ndarray | pj.Array, order: np.ndarray | pj.Array | None = None) -> pj.Clamp:
    """Return a population whose spikes are the rows of a table, one row in each trial."""
    return pj.Clamp(table.shape[1], dict(spike=Rows(table, order)))


def excited(wiring: Clusters, threshold: pj.Number | None = None) -> Coincidence:
    """Return the excitation of each cluster. By default it takes a complete match."""
    return Coincidence(pj.pre.spike, wiring.excitatory if threshold is None else threshold)


def dendrites(
    wiring: Clusters, w: pj.Number, threshold: pj.Number | None = None, rule: pj.Rule = _FIXED
) -> pj.Projection:
    """Return the clusters that the population `inputs` forms on the population `cells`."""
    synapse = excited(wiring, threshold)
    return pj.Projection("inputs", "cells", w, rule, wiring, synapse=synapse, instant=True)


def one_to_one(source: str, target: str, n: int, site: str, signal: pj.Source) -> pj.Projection:
    """Pass each neuron's signal to the neuron of the same number, within the trial."""
    wiring = pj.FanIn(sources=np.arange(n)[:, None])
    return pj.Projection(
        source, target, connectivity=wiring, site=site, synapse=signal, instant=True
    )


@pj.precise
@pj.jit
def teach(
    wiring: Clusters,
    rule: pj.Rule,
    patterns: np.ndarray | pj.Array,
    targets: np.ndarray | pj.Array,
    rewards: pj.Number = 1.0,
) -> pj.Array:
    """Show each pattern, force the spikes in its row of `targets`, and return the weights.

    Only the forced neurons fire. `rewards` is one number, or one for each pattern.

    `patterns` is `[trial, input]`, `targets` is `[trial, cell]`, and the result `[cell, cluster]`.
    """
    trials, n = targets.shape
    reward = Rows(jnp.broadcast_to(jnp.asarray(rewards, float), (trials,)))
    network = pj.Network(
        dict(
            inputs=shown(patterns),
            teacher=shown(targets),
            cells=ClusterNeuron(n, threshold=np.inf),
            reward=pj.Clamp(1, dict(rate=reward)),
        ),
        dict(
            clusters=dendrites(wiring, 0.0, rule=rule),
            forcing=one_to_one("teacher", "cells", n, "soma", pj.pre.spike),
        ),
        dt=1.0,
    )
    return pj.simulate(network, trials).weights("clusters")


@pj.precise
@pj.jit
def recall(
    wiring: Clusters,
    w: pj.Number,
    patterns: np.ndarray | pj.Array,
    cells: pj.Neuron,
    threshold: pj.Number | None = None,
) -> tuple[pj.Array, pj.Array]:
    """Show each pattern without learning. Return the drive and the spikes, as `[pattern, cell]`."""
    populations = dict(inputs=shown(patterns), cells=cells)
    network = pj.Network(populations, dict(clusters=dendrites(wiring, w, threshold)), dt=1.0)
    records = pj.simulate(network, len(patterns), record=["cells.drive", "cells.spike"]).records
    return records["cells.drive"], records["cells.spike"] > 0
