"""Counting and recall for excitatory clusters, on 32 patterns at once.

`GatedCount` only adds, so the order of trials does not matter, and training is a sum. Here each
input holds its value in 32 patterns as the bits of one word. The results are the very integers
that `model.teach` and `model.recall` give.

With three patterns, and the first in the lowest bit:

    input 0   1 1 0
    input 4   0 1 1
    cluster   0 1 0     both are on in the second pattern alone

Counting the set bits of that word gives the cluster's weight. A cluster may also be excited by only
some of its inputs, so `_excited` adds the words up as binary numbers, where this example needs just
an AND.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from plasticity_jax import Array, Number
from plasticity_jax.papers.combinatorial_switch.model import each
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters

_BITS = np.arange(32, dtype=np.uint32)[:, None]
_ALL_BITS = np.uint32(2**32 - 1)
_WORDS_AT_ONCE = 32
_GROUP = 8  # This many clusters are added to the totals in one pass.


def count_excitations(wiring: Clusters, patterns: np.ndarray | Array, threshold: Number) -> Array:
    """Return how many of `patterns[neuron]` excite each of that neuron's clusters.

    An empty pattern excites nothing, so it can serve as padding.
    """

    def count(sources: Array, words: Array, threshold: Number) -> Array:
        def of_cluster(own: Array) -> Array:
            return lax.population_count(_excited(own, words, threshold)).sum(dtype=np.int32)

        return each(of_cluster, sources)

    sources, threshold = _sources(wiring, patterns), _int32(threshold)
    words = jax.vmap(lambda own: _pack(own, 4))(patterns)
    return lax.map(
        lambda k: count(sources[k % len(sources)], words[k], threshold),
        jnp.arange(len(patterns)),
    )


def total_drive(
    wiring: Clusters, w: np.ndarray | Array, patterns: np.ndarray | Array, threshold: Number
) -> Array:
    """Return the summed integer weights of each neuron's excited clusters, as `[pattern, neuron]`.

    The sums have 32 bits: see `fits`.
    """

    def add_up(sources: Array, weights: Array, words: Array, threshold: Number) -> Array:
        def list_if_used(j: Array, listed: tuple) -> tuple:
            used, n = listed
            return lax.dynamic_update_index_in_dim(used, _int32(j), n, 0), n + (weights[j] != 0)

        def add(group: Array, total: Array) -> Array:
            for k in range(_GROUP):
                place = group * _GROUP + k
                row, amount = _take(bits, used[place]), weights[used[place]] * (place < n_used)
                # An arithmetic shift turns each pattern's bit into a mask of all 0s or all 1s.
                total = total + ((row << _BITS[::-1]).astype(np.int32) >> 31 & amount)
            return total

        bits = _excited(sources.T, words, threshold)
        # Clusters with a weight of 0 add nothing, so first list the others.
        zero, indices = np.int32(0), jnp.zeros(len(sources) + _GROUP, np.int32)
        used, n_used = lax.fori_loop(zero, np.int32(len(sources)), list_if_used, (indices, zero))
        start = jnp.zeros((32, _WORDS_AT_ONCE), np.int32)
        return lax.fori_loop(zero, (n_used + _GROUP - 1) // _GROUP, add, start).T

    sources, threshold = _sources(wiring, patterns), _int32(threshold)
    weights = _int32(w) * (1 if wiring.copies is None else _int32(wiring.copies))
    words = _pack(patterns, _WORDS_AT_ONCE)
    blocks = words.reshape(len(words), -1, _WORDS_AT_ONCE).swapaxes(0, 1)

    def of_neuron(k: Array) -> Array:
        own = sources[k % len(sources)]
        return each(lambda block: add_up(own, weights[k], block, threshold), blocks)

    return lax.map(of_neuron, jnp.arange(len(w))).reshape(len(w), -1).T[: len(patterns)]


def fits(wiring: Clusters, w: np.ndarray | Array) -> Array:
    """Whether `total_drive` is sure not to overflow with these weights."""
    return jnp.all(wiring.to_post(jnp.asarray(w, float)) < 2e9)


def _int32(x: ArrayLike) -> Array:
    return jnp.asarray(x).astype(np.int32)


def _take(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sources(wiring: Clusters, patterns: np.ndarray | Array) -> Array:
    """Point each absent synapse at the silent input that `_pack` appends."""
    sources = _int32(wiring.sources)
    return sources if wiring.signs is None else jnp.where(wiring.signs, sources, patterns.shape[-1])


def _pack(patterns: np.ndarray | Array, multiple: int) -> Array:
    """Turn `[pattern, input]` into `[input, word]`, padded to a `multiple` of words."""
    padding = ((0, -len(patterns) % (32 * multiple)), (0, 1))
    bits = jnp.pad(jnp.asarray(patterns, np.uint32), padding)
    return (bits.reshape(-1, 32, bits.shape[1]) << _BITS).sum(1, dtype=np.uint32).T


def _excited(sources: Array, words: Array, threshold: Number) -> Array:
    """Set the bit of each pattern in which at least `threshold` of the sources are on.

    Each pattern has a binary counter, stored one digit to a word. It starts at 2**depth -
    `threshold`, so it overflows exactly when `threshold` sources have been added.

    Adding an input is then a row of half adders: XOR gives the new digit, and AND the carry.
    """
    depth = max(len(sources) - 1, 1).bit_length()
    start = 2**depth - threshold
    digits = [jnp.where(start >> d & 1, _ALL_BITS, np.uint32(0)) for d in range(depth)]
    reached = np.uint32(0)
    for source in sources:
        carry = _take(words, source)
        for d in range(depth):
            digits[d], carry = digits[d] ^ carry, digits[d] & carry
        reached = reached | carry
    return jnp.where(start >= 0, reached, np.uint32(0))
