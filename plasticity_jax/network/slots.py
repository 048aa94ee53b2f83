"""The wiring of a projection that `Rewire` changes: slots, each with a fixed target.

A `Sparse` is indexed once, by NumPy. Here the sources change inside the compiled loop, so the index
by source is rebuilt there, by a counting sort. That by target never changes its order.
"""

import dataclasses
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.network.connectivity import Index, Sparse
from plasticity_jax.support.spikes import (
    ZERO,
    counting_order,
    each_spike,
    get,
    put,
    repeat,
    take,
    to_list,
)
from plasticity_jax.support.types import Array


class Slots(Sparse):
    """A `Sparse` with fixed targets, whose sources may be traced. An empty slot has -1."""

    mask: Array = eqx.field(default=None)

    @staticmethod
    def of(first: Sparse, source: Array, indexed: bool = False) -> "Slots":
        """Replace the sources of a list. The event engine needs it `indexed` by source."""
        # An empty slot counts as a synapse of neuron 0 whose weight stays 0.
        pre, by_target = jnp.clip(source, 0, first.n_pre - 1), first.grouped_by("post")
        narrow = by_target.partners.dtype
        partners = pre if by_target.synapses is None else take(pre, by_target.synapses)
        by_target = dataclasses.replace(by_target, partners=partners.astype(narrow), width=None)
        index = dict(post=by_target)
        if indexed:
            starts, order = _counting_sort(pre, first.n_pre)
            partners = take(first.post, order).astype(narrow)
            index["pre"] = Index(starts, partners, order, first.grouped_by("pre").block)
        slots = object.__new__(Slots)  # The checks of `Sparse` need concrete indices.
        vars(slots).update(vars(first), pre=pre, mask=source >= 0, _index=index)
        return slots

    def from_pre(self, x: Array) -> Array:
        return take(x, self.pre.astype(np.uint32))

    def only_existing(self, x: Array) -> Array:
        return jnp.where(self.mask, x, 0)

    def in_degree(self, w: Array) -> Array:
        return self.to_post(self.mask.astype(w.dtype))

    def joined(self, source: Array, offered: Array) -> Array:
        """Put `offered` sources in the empty slots of `source`, unless their targets have them.

        -1 is no offer. Of equal offers to one target, the first is taken.
        """
        post = jnp.asarray(self.post)
        if "pre" in self._index:
            return _joined_one_by_one(self.grouped_by("post"), post, source, offered)
        # Sorted by target and source, with old synapses first, a repeat follows its like.
        both, slots = jnp.maximum(source, offered), jnp.arange(len(source), dtype=np.int32)
        post, pre, _, order = lax.sort((post, both, offered >= 0, slots), num_keys=4)
        again = jnp.append(False, (post[1:] == post[:-1]) & (pre[1:] == pre[:-1]))
        return jnp.where(jnp.zeros_like(again).at[order].set(again), source, both)


def _joined_one_by_one(index: Index, post: Array, source: Array, offered: Array) -> Array:
    """Do `Slots.joined` by a loop over the offers, which are few, in place of a sort of all."""

    def join(slot: Array, joined: Array) -> Array:
        first, end = (get(index.starts, get(post, slot) + k) for k in (0, 1))

        def look(k: Array, found: Array) -> Array:
            other = first + k if index.synapses is None else get(index.synapses, first + k)
            earlier = (other.astype(np.int32) < slot) & (get(offered, other) == get(offered, slot))
            return found | earlier | (get(source, other) == get(offered, slot))

        found = repeat(end - first, look, cast(Array, np.False_))[0]
        return put(joined, slot, jnp.where(found, -1, get(offered, slot)))

    return each_spike(to_list(offered >= 0, jnp.zeros_like(offered)), join, source)[0]


def _counting_sort(keys: Array, n: int) -> tuple[Array, Array]:
    """Return where each key starts among the sorted ones, and their order. It takes linear time."""

    def count(k: Array, counts: Array) -> Array:
        return put(counts, get(keys, k) + 1, get(counts, get(keys, k) + 1) + 1)

    size = np.int32(len(keys))
    starts = jnp.cumsum(lax.fori_loop(ZERO, size, count, jnp.zeros(n + 1, np.int32)), dtype="i4")
    empty = jnp.zeros(len(keys), np.uint32)
    return starts, counting_order(keys, starts, empty, get(starts, keys[0]))
