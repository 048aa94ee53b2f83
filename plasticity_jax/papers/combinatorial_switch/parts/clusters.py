"""Wiring in which a weight belongs to a cluster of synapses on one stretch of dendrite."""

import functools
import itertools
import math
import zlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import plasticity_jax as pj

_BYTES_PER_ENTRY = 16  # An index or a weight, and the working copies that a step makes of it.
_UNROLLED = 16  # Up to this many synapses are added one by one, and more as one sum.


def _array(x: ArrayLike | None) -> object:
    return x if x is None or pj.is_traced(x) else np.asarray(x)


def check_room(n_post: int, count: int, size: int) -> None:
    """Refuse a wiring of `count` clusters of `size` synapses per neuron that would not fit."""
    power = math.log10(count)
    clusters = f"{count:,}" if power < 15 else f"about 10^{power:.0f}"
    what = (
        f"The wiring is too large for memory: {clusters} clusters of {size} synapses on each of "
        f"{n_post} neurons"
    )
    advice = "Use fewer or smaller clusters, or a random sample of them."
    pj.require(power < 15, f"{what} would take over 10,000,000 GB. {advice}")
    pj.require_room(_BYTES_PER_ENTRY * n_post * count * (size + 1), what, advice)


def _check_sizes(n_pre: int, n_post: int, size: int, repeats: bool, count: int = 1) -> None:
    for name, value in dict(n_pre=n_pre, n_post=n_post, size=size, count=count).items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise pj.InputError(
                f"Clusters: {name} must be a whole number, at least 1, got {value!r}."
            )
    pj.require(
        repeats or size <= n_pre, f"A cluster cannot hold {size} distinct inputs of {n_pre}."
    )


@functools.partial(jax.jit, static_argnums=(2, 3))
def _draw(
    key: jax.Array, n_pre: pj.Array, shape: tuple[int, int], size: int, repeats: pj.Array
) -> pj.Array:
    """Draw `size` inputs for each cluster, as `[post, cluster, synapse]`.

    Without repeats, the pick for slot k is an index among the n_pre - k inputs that are left. Going
    from the last slot to the first, each later pick moves up by one if it is at or above this
    slot's. So the picks 2, 2, 0 become the inputs 2, 3, 0. Each slot has its own key, and the
    clusters are the outer axis of a draw, which makes a small wiring the leading part of a large
    one.
    """
    key = jax.random.fold_in(key, np.uint32(zlib.crc32(b"clusters")))
    slots = jnp.arange(size, dtype=np.uint32)

    def draw(slot: pj.Array) -> pj.Array:
        bits = jax.random.bits(jax.random.fold_in(key, slot), shape, np.uint32)
        return (bits % jnp.where(repeats, n_pre, n_pre - slot)).astype(np.int32)

    def skip_earlier(step: pj.Array, picks: pj.Array) -> pj.Array:
        slot = size - 2 - step
        return picks + ((slots[:, None, None] > slot) & (picks >= picks[slot]))

    picks = jax.lax.map(draw, slots)
    return jax.lax.fori_loop(0, jnp.where(repeats, 0, size - 1), skip_earlier, picks).T


class Clusters(pj.Connectivity):
    """Each weight `w[post, cluster]` belongs to the synapses from `sources[post, cluster, :]`.

    A `pre` signal reaches a weight as the signed sum over its cluster's synapses. Give the
    projection a `Coincidence` as its `synapse`, to turn that sum into the cluster's excitation.
    Every array may be traced, and a first dimension of 1 gives all targets the same clusters.

    Args:
        sources: The source neuron of each synapse. One may occur several times in a cluster.
        signs: For each synapse, 1 if excitatory, -1 if inhibitory, 0 if absent. By default all 1.
        copies: How many clusters each one stands for, as `[post, cluster]`. Clusters that are
            always excited together keep equal weights, so they can be pooled into one.

    >>> xor = Clusters.from_counts([[2, -1], [-1, 2]])
    >>> xor.from_pre(np.array([1, 0])).tolist(), xor.excitatory.tolist()
    ([[2, -1]], [[2, 2]])
    """

    sources: Any = eqx.field(converter=_array)
    signs: Any = eqx.field(default=None, converter=_array)
    copies: Any = eqx.field(default=None, converter=_array)

    def __check_init__(self) -> None:
        shape = self.sources.shape
        if len(shape) != 3 or self.sources.dtype.kind not in "iu":
            raise pj.InputError(
                "Clusters.sources must hold whole numbers as [target, cluster, synapse], got "
                f"{self.sources.dtype} of shape {shape}."
            )
        if self.signs is not None:
            pj.require(self.signs.shape == shape, f"Clusters.signs must have the shape {shape}.")
            pj.require((self.signs == 0) | (abs(self.signs) == 1), "Clusters.signs are 1, -1 or 0.")
        if self.copies is not None:
            fits = self.copies.shape[1:] == shape[1:2]
            pj.require(fits, f"Clusters.copies must have the shape (targets, {shape[1]}).")
            pj.require(self.copies >= 0, "Clusters.copies cannot be negative.")

    @property
    def excitatory(self) -> int | np.ndarray | pj.Array:
        """The number of excitatory synapses: a cluster's sum reaches it only on its own pattern."""
        return self.sources.shape[-1] if self.signs is None else (self.signs > 0).sum(-1)

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        for name, table in dict(sources=self.sources, copies=self.copies).items():
            if table is not None and len(table) not in (1, n_post):
                raise pj.InputError(f"Clusters.{name} has {len(table)} rows, for {n_post} targets.")
        inside = (self.sources >= 0) & (self.sources < n_pre)
        pj.require(inside, f"Clusters.sources must lie from 0 to {n_pre - 1}.")
        return n_post, self.sources.shape[1]

    def from_pre(self, x: pj.Array) -> pj.Array:
        picked = jnp.asarray(x).at[self.sources]
        x = picked.get(mode="promise_in_bounds", wrap_negative_indices=False)
        x = x if self.signs is None else x * self.signs
        few = x.shape[-1] <= _UNROLLED
        return jnp.asarray(sum(jnp.unstack(x, axis=-1))) if few else x.sum(-1)

    def to_post(self, x: pj.Array) -> pj.Array:
        return (x if self.copies is None else x * self.copies).sum(-1)

    @staticmethod
    def random(
        n_pre: int, n_post: int, count: int, size: int, seed: pj.Seed = 0, *, repeats: bool = False
    ) -> "Clusters":
        """Give each target its own `count` clusters of `size` excitatory synapses, drawn uniformly.

        With `repeats`, an input may occur more than once in a cluster. For one seed, a wiring
        with fewer or smaller clusters is the leading part of one with more or larger ones.
        """
        _check_sizes(n_pre, n_post, size, repeats, count)
        check_room(n_post, count, size)
        return Clusters(
            _draw(pj.random_key(seed), np.uint32(n_pre), (count, n_post), size, repeats)
        )

    @staticmethod
    def complete(n_pre: int, n_post: int, size: int, *, repeats: bool = False) -> "Clusters":
        """Give every target all ordered tuples of `size` inputs, with reorderings as `copies`.

        >>> pairs = Clusters.complete(2, 1, size=2, repeats=True)
        >>> pairs.sources.tolist(), pairs.copies.tolist()
        ([[[0, 0], [0, 1], [1, 1]]], [[1.0, 2.0, 1.0]])
        """
        _check_sizes(n_pre, n_post, size, repeats)
        count = math.comb(n_pre + size - 1 if repeats else n_pre, size)
        check_room(n_post, count, size)
        choose = itertools.combinations_with_replacement if repeats else itertools.combinations
        flat = itertools.chain.from_iterable(choose(range(n_pre), size))
        sources = np.fromiter(flat, np.int32, count * size).reshape(count, size)
        # The reorderings of a tuple: size! over the factorial of each run of equal inputs.
        copies, run = np.ones(count), np.ones(count)
        for slot in range(1, size):
            run = np.where(sources[:, slot] == sources[:, slot - 1], run + 1, 1)
            copies = copies * (slot + 1) / run
        return Clusters(sources[None], copies=copies[None])

    @staticmethod
    def from_counts(counts: ArrayLike) -> "Clusters":
        """Wire by signed numbers of synapses, as `[cluster, input]` or `[post, cluster, input]`."""
        counts = np.asarray(counts)
        if counts.ndim not in (2, 3) or counts.dtype.kind not in "biuf" or not counts.size:
            raise pj.InputError(
                f"Synapse counts must be numbers as [cluster, input]: {counts.shape}."
            )
        pj.require(
            np.isfinite(counts) & (counts == np.round(counts)), "Synapse counts must be whole."
        )
        counts = np.asarray(counts, np.intp).reshape(-1, *counts.shape[-2:])
        totals = abs(counts).sum(-1, keepdims=True)
        check_room(len(counts), counts.shape[1], size := max(int(totals.max()), 1))
        used = np.arange(size) < totals
        inputs = np.broadcast_to(np.arange(counts.shape[-1]), counts.shape)
        sources, signs = np.zeros(used.shape, np.int32), np.zeros(used.shape, np.int32)
        sources[used] = np.repeat(inputs, abs(counts).ravel())
        signs[used] = np.repeat(np.sign(counts), abs(counts).ravel())
        return Clusters(sources, signs)

    @staticmethod
    def lookup(n_pre: int) -> "Clusters":
        """One cluster for each binary pattern: cluster j is excited by the bits of j alone."""
        _check_sizes(n_pre, 1, n_pre, repeats=False)
        check_room(1, 2**n_pre, 2 * n_pre)
        return Clusters.from_counts(2 * (np.arange(2**n_pre)[:, None] >> np.arange(n_pre) & 1) - 1)
