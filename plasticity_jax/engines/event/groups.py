"""Groups of synapses that are read, changed and written back together, in place.

A visit is written once, for any group. It `pick`s its entries out of whole arrays, computes on
them, and has the group `write` the results back. Only those two depend on where the synapses lie:

    Whole    all of them
    Line     a column or a row of a matrix
    Block    a window of fixed length into one neuron's part of a list
    Slab     a window into a list, whichever neurons it covers
    Listed   a handful from anywhere, by number
    Single   one synapse

Each group writes inside a loop. That makes the compiler finish all reads first, so that it need
not copy an array that one write changes and another still depends on.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.engines import xla
from plasticity_jax.engines.link import Link
from plasticity_jax.network.connectivity import LONG, Index, Sparse
from plasticity_jax.support.spikes import (
    ZERO,
    anywhere,
    each_index,
    get,
    put,
    put_shared,
    repeat,
    take,
    total,
)
from plasticity_jax.support.types import Array, Indices, PyTree

LISTED = 16  # The synapses that are taken from a list at a time.
_SLAB = 512
_CACHED = 2**22  # Up to so many weights mostly lie in the cache.


Written = tuple[list[Array], PyTree, Array]
"""The arrays after a write, the inbox or None, and a token."""


class Sent(NamedTuple):
    """The `amounts` that a group's synapses add to the arrays of an `inbox`, at their targets.

    If those are rings, with a row for each step to come, `rows` says where. All three go by name.
    """

    inbox: dict[str, PyTree]
    amounts: dict[str, PyTree]
    rows: dict[str, Array] | None = None


class Group(abc.ABC):
    """Some synapses of a projection."""

    def __init__(self, link: Link) -> None:
        self.link = link

    @abc.abstractmethod
    def pick(self, level: str, x: Array) -> Array:
        """Return these synapses' entries of a value at some level, such as `pre` or `synapse`."""

    @abc.abstractmethod
    def neurons(self, side: str) -> Array:
        """Return the neuron on one side of each synapse."""

    def numbers(self) -> Array:
        """Return the place of each synapse among the flattened weights."""
        return self.neurons("post") * self.link.sizes["pre"] + self.neurons("pre")

    def of_ring(self, side: str, ring: Array, rows: Array) -> Array:
        """Return from some rows of a ring the entry of each synapse's neuron on one side."""
        places = (rows * ring.shape[1] + self.neurons(side)).astype(np.uint32)
        return take(ring.ravel(), places) if places.ndim else get(ring.ravel(), places)

    def active(self) -> Array | bool:
        """Flag the places in the group that are to be changed."""
        return True

    @abc.abstractmethod
    def write(self, arrays: list[Array], values: list[Array], sent: Sent | None) -> Written:
        """Store new values and deliver. Return the arrays, the inbox, and a token."""


def _add(inbox: PyTree, sent: Sent, targets: Array, k: Array | int) -> PyTree:
    """Deliver the output of one synapse."""

    def add(name: str, inbox: Array, amounts: Array) -> Array:
        target, amount = _entry(targets, k), _entry(amounts, k).astype(inbox.dtype)
        if sent.rows is None:
            return put(inbox, target, get(inbox, target) + amount)
        place = [x.astype(np.uint32) for x in (_entry(sent.rows[name], k), target)]
        old = lax.dynamic_slice(inbox, place, (1, 1))
        return lax.dynamic_update_slice(inbox, old + amount, place)

    return {
        k: jax.tree.map(functools.partial(add, k), x, sent.amounts[k]) for k, x in inbox.items()
    }


def after(written: PyTree) -> Array:
    """Return a token that is known only once some arrays have been written."""
    firsts = (jnp.isnan(x[(0,) * x.ndim]) for x in jax.tree.leaves(written))
    return jnp.minimum(anywhere(functools.reduce(jnp.logical_or, firsts)).astype(np.int32), 0)


def _entry(x: Array, k: Array | int) -> Array:
    return jnp.reshape(x, ()) if jnp.size(x) == 1 else get(x, k)


def _window(x: Indices, start: Array, size: int) -> Array:
    return lax.dynamic_slice(x, [start.astype(np.uint32)], [size])


class Whole(Group):
    """All synapses."""

    def pick(self, level: str, x: Array) -> Array:
        synapses = self.link.synapses
        if level == "pre":
            return synapses.from_pre(x)
        return synapses.from_post(x) if level == "post" else x

    def neurons(self, side: str) -> Array:
        return self.link.neurons(side)

    def write(self, arrays: list[Array], values: list[Array], sent: Sent | None) -> Written:
        pairs = zip(arrays, values, strict=True)
        return [jnp.broadcast_to(new, x.shape).astype(x.dtype) for x, new in pairs], None, ZERO


class Line(Group):
    """The synapses of one neuron in a weight matrix: a column for `pre`, a row for `post`."""

    def __init__(self, link: Link, side: str, neuron: Array) -> None:
        self.link, self.side, self.neuron, self.axis = link, side, neuron, int(side == "pre")

    def pick(self, level: str, x: Array) -> Array:
        if level == self.side:
            return get(x, self.neuron)
        if level == "synapse" and jnp.size(x) > 1:
            x = jnp.reshape(x, (1,) * (2 - jnp.ndim(x)) + jnp.shape(x))
            return get(x, self.neuron if x.shape[self.axis] > 1 else ZERO, self.axis)
        if jnp.size(x) == 1:
            return jnp.reshape(x, ())
        # A false dependence on the neuron keeps XLA from moving this work out of the spike loop.
        return jnp.where(self.neuron >= 0, x, 0)

    def neurons(self, side: str) -> Array:
        return self.neuron if side == self.side else jnp.arange(self.link.sizes[side], dtype="i4")

    def write(self, arrays: list[Array], values: list[Array], sent: Sent | None) -> Written:
        length = self.link.shape[1 - self.axis]

        def add(inbox: Array, amounts: Array) -> Array:
            amounts = amounts.astype(inbox.dtype)
            if self.side == "pre":
                return inbox + amounts
            return put(inbox, self.neuron, get(inbox, self.neuron) + total(amounts))

        def store(k: Array, old: tuple) -> tuple:
            new = [
                put_shared(x, self.neuron + k, jnp.broadcast_to(y, (length,)), self.axis)
                for x, y in zip(old[0], values, strict=True)
            ]
            direct = sent is not None and sent.rows is None
            return new, jax.tree.map(add, old[1], sent.amounts) if sent and direct else old[1]

        if len(arrays) < 2 and (sent is None or sent.rows is None):  # One write needs no loop.
            inbox = sent and jax.tree.map(add, sent.inbox, sent.amounts)
            arrays = store(ZERO if inbox is None else after(inbox), (arrays, inbox))[0]
            return arrays, inbox, after(arrays[0]) if arrays else ZERO
        inbox, token = sent and sent.inbox, ZERO
        if sent is not None and sent.rows is not None:  # It reads the old weights, so goes first.
            targets = self.neurons("post")
            inbox = repeat(length, lambda k, x: _add(x, sent, targets, k), inbox)[0]
            token = after(inbox)
        (arrays, inbox), token = repeat(self.neuron >= 0, store, (arrays, inbox), token)
        return arrays, inbox, token


class Block(Group):
    """`index.block` consecutive entries of an index. Only those from `first` to `end` are active.

    A block has a fixed size, so it may cover synapses of other neurons, which it leaves unchanged.
    """

    def __init__(
        self, link: Link, index: Index, side: str, neuron: Array, first: Array, end: Array
    ) -> None:
        self.link, self.side, self.neuron, self.size = link, side, neuron, index.block
        self.start = jnp.minimum(first, len(index.partners) - self.size)
        self.offset, self.count = first - self.start, jnp.minimum(end - first, self.size)
        self.partners = _window(index.partners, self.start, self.size)
        self.places = None
        if index.synapses is not None:
            self.places = _window(index.synapses, self.start, self.size)
        self.index = index

    def pick(self, level: str, x: Array) -> Array:
        if jnp.size(x) == 1:
            return jnp.reshape(x, ())
        if level == "synapse":
            if self.places is None:
                return _window(x, self.start, self.size)
            return self._gathered(x, self.places)
        return get(x, self.neuron) if level == self.side else self._gathered(x, self.partners)

    def _gathered(self, x: Array, places: Array) -> Array:
        """Gather entries. The barrier lets XLA vectorise the arithmetic on a long block."""
        return lax.optimization_barrier(take(x, places)) if self.size >= LONG else take(x, places)

    def neurons(self, side: str) -> Array:
        return self.neuron if side == self.side else self.partners.astype(np.int32)

    def numbers(self) -> Array:
        return self.start + np.arange(self.size, dtype="i4") if self.places is None else self.places

    def active(self) -> Array:
        lanes = lax.iota(np.int32, self.size) - self.offset
        return lanes.astype(np.uint32) < jnp.asarray(self.count).astype(np.uint32)

    def write(self, arrays: list[Array], values: list[Array], sent: Sent | None) -> Written:
        inbox: PyTree = sent and sent.inbox
        token = ZERO
        scattered = self.places is not None
        targets = self.partners if self.side == "pre" else self.neuron

        def one(k: Array, old: tuple) -> tuple:
            new, inbox = old
            if scattered:
                place = get(self.index.synapses, self.start + k.astype(np.int32))
                new = [put(x, place, _entry(y, k)) for x, y in zip(new, values, strict=True)]
            return new, sent and _add(inbox, sent, targets, k)

        active = self.active()
        if sent and xla.needs_help() and not (scattered and arrays) and len(arrays) < 2:
            sent = sent._replace(
                amounts=jax.tree.map(lambda x: jnp.where(active, x, 0), sent.amounts)
            )
            for k in range(self.size):
                inbox = _add(inbox, sent, targets, k)
            token = after(inbox)
        elif scattered or sent:
            span = self.offset, self.offset + self.count, self.size
            (new, inbox), token = each_index(*span, one, (arrays if scattered else [], inbox))
            if scattered:
                return new, inbox, token
        if not arrays:
            return arrays, inbox, token
        blocks = [
            jnp.where(active, y, _window(x, self.start, self.size)).astype(x.dtype)
            for x, y in zip(arrays, values, strict=True)
        ]

        def store(k: Array, arrays: list[Array]) -> list[Array]:
            start = [(self.start + k).astype(np.uint32)]
            return [lax.dynamic_update_slice(*x, start) for x in zip(arrays, blocks, strict=True)]

        if len(arrays) == 1:  # One write needs no loop.
            return store(token, arrays), inbox, token
        arrays, token = repeat(self.count > 0, store, arrays, token)
        return arrays, inbox, token


class Slab(Block):
    """Consecutive synapses of the list, whichever neurons they belong to."""

    def __init__(self, link: Link, synapses: Sparse, first: Array, size: int) -> None:
        self.link, self.size, self.places = link, size, None
        self.side, self.neuron = "", ZERO
        self.start = jnp.minimum(first, len(synapses.pre) - size)
        self.offset = first - self.start
        self.count = size - self.offset
        ends = dict(pre=synapses.pre, post=synapses.post)
        self.ends = {side: _window(x, self.start, size) for side, x in ends.items()}

    def pick(self, level: str, x: Array) -> Array:
        if level in self.ends and jnp.size(x) > 1:
            return take(x, self.ends[level].astype(np.uint32))
        return super().pick(level, x)

    def neurons(self, side: str) -> Array:
        return self.ends[side]


class Single(Group):
    """One synapse. For light work on scattered entries, that is cheaper than a block."""

    def __init__(self, link: Link, place: Array, side: str, neuron: Array, partner: Array) -> None:
        self.link, self.place = link, place
        self.ends: dict[str, PyTree] = dict(pre=partner, post=partner) | {side: neuron}

    @staticmethod
    def numbered(link: Link, number: Array) -> "Single":
        """Return the synapse at some place among the flattened weights."""
        if isinstance(synapses := link.synapses, Sparse):
            return Single(
                link, number, "post", get(synapses.post, number), get(synapses.pre, number)
            )
        return Single(link, number, "post", *divmod(number.astype(np.uint32), link.sizes["pre"]))

    def _index(self, x: Array) -> list[Array]:
        """Return its place in an array. In an axis of one entry, XLA takes any index for 0."""
        index = [self.place] if len(self.link.shape) == 1 else [self.ends["post"], self.ends["pre"]]
        return [jnp.asarray(k).astype(np.uint32) for k in index[-x.ndim :]]

    def pick(self, level: str, x: Array) -> Array:
        if level in self.ends or jnp.size(x) == 1:
            return _entry(x, self.ends.get(level, 0))
        return lax.dynamic_slice(x, self._index(x), (1,) * x.ndim).reshape(())

    def neurons(self, side: str) -> Array:
        return self.ends[side].astype(np.int32)

    def numbers(self) -> Array:
        return self.place

    def write(self, arrays: list[Array], values: list[Array], sent: Sent | None) -> Written:
        if len(arrays) + bool(sent) > 1:  # All reads come before the first write.
            values, arrays, sent = lax.optimization_barrier((values, arrays, sent))
        new = [
            lax.dynamic_update_slice(x, jnp.full((1,) * x.ndim, y, x.dtype), self._index(x))
            for x, y in zip(arrays, values, strict=True)
        ]
        return new, sent and _add(sent.inbox, sent, self.ends["post"], ZERO), ZERO


class Listed(Group):
    """Synapses by number, of which only the first `count` are to be changed."""

    def __init__(self, link: Link, places: Array, count: Array) -> None:
        self.link, self.places, self.count = link, places, count
        if isinstance(link.synapses, Sparse):
            ends = take(link.synapses.post, places), take(link.synapses.pre, places)
            self.index: tuple[Array, ...] = (places,)
        else:
            rows = lax.optimization_barrier(places // (n := np.uint32(link.sizes["pre"])))
            ends = self.index = rows, places - rows * n
        self.ends = dict(post=ends[0].astype(np.uint32), pre=ends[1].astype(np.uint32))

    def pick(self, level: str, x: Array) -> Array:
        if jnp.size(x) == 1:
            return jnp.reshape(x, ())
        if level != "synapse":
            return take(x, self.ends[level])
        axes = zip(self.index[-jnp.ndim(x) :], jnp.shape(x), strict=True)
        return take(x, tuple(k if size > 1 else jnp.zeros_like(k) for k, size in axes))

    def neurons(self, side: str) -> Array:
        return self.ends[side].astype(np.int32)

    def numbers(self) -> Array:
        return self.places

    def active(self) -> Array:
        return lax.iota(np.int32, len(self.places)) < self.count

    def write(self, arrays: list[Array], values: list[Array], sent: Sent | None) -> Written:
        def one(k: Array, old: tuple) -> tuple:
            place = [get(x, k) for x in self.index]
            new = [
                lax.dynamic_update_slice(x, jnp.full((1,) * x.ndim, _entry(y, k), x.dtype), place)
                for x, y in zip(old[0], values, strict=True)
            ]
            return new, sent and _add(old[1], sent, self.ends["post"], k)

        (arrays, inbox), token = repeat(self.count, one, (arrays, sent and sent.inbox))
        return arrays, inbox, token


Body = Callable[[Group, PyTree], tuple[PyTree, Array]]
"""Takes a group and a carry, and returns the new carry and a token."""

Traversal = Callable[[Body, PyTree], PyTree]
"""Folds a body over some groups, from a carry to the new one."""


def of_neuron(
    link: Link, side: str, neuron: Array, body: Body, carry: PyTree, work: str = "heavy"
) -> tuple[PyTree, Array]:
    """Fold `body` over the synapses of one `pre` or `post` neuron. Also return a token.

    `work` says what the body costs: `none` if it only delivers, `light`, or `heavy`.
    """
    if not isinstance(link.synapses, Sparse):
        return body(Line(link, side, neuron), carry)
    index = link.synapses.grouped_by(side)
    if xla.needs_help():  # Blocks are unrolled there, so they must be short.
        index = dataclasses.replace(index, block=min(index.block, 8))
    first, end = get(index.starts, neuron), get(index.starts, neuron + 1)
    # Reading a block of scattered weights first lets their waits for the memory overlap.
    cached = index.synapses is not None and len(index.partners) < _CACHED
    singly = work == "none" or (work == "light" and (cached or index.block < LONG))

    def of_synapse(k: Array, carry: PyTree) -> PyTree:
        place = k if index.synapses is None else get(index.synapses, k)
        return body(Single(link, place, side, neuron, get(index.partners, k)), carry)[0]

    if singly and not xla.needs_help():
        return each_index(first, end, len(index.partners), of_synapse, carry)

    def turn(loop: tuple[Array, PyTree]) -> tuple[PyTree, Array]:
        block = Block(link, index, side, neuron, loop[0], end)
        return loop[0] + index.block, body(block, loop[1])[0]

    last, carry = lax.while_loop(lambda loop: loop[0] < end, turn, (first, carry))
    return carry, jnp.minimum(last, 0)


def of_all(link: Link, body: Body, carry: PyTree) -> PyTree:
    """Fold `body` over all synapses: those of a list a slab at a time, which stays in the cache."""
    synapses = link.synapses
    if not isinstance(synapses, Sparse):
        return body(Whole(link), carry)[0]
    size = min(len(synapses.pre), _SLAB)

    def turn(k: Array, carry: PyTree) -> PyTree:
        return body(Slab(link, synapses, k * size, size), carry)[0]

    return repeat(-(-len(synapses.pre) // size), turn, carry)[0]


def of_list(
    link: Link, places: Array, count: Array, body: Body, carry: PyTree, token: Array, work: str
) -> tuple[PyTree, Array]:
    """Fold `body` over the first `count` synapses of a list that has `LISTED` spare entries."""

    def of_synapse(k: Array, carry: PyTree) -> PyTree:
        return body(Single.numbered(link, get(places, k)), carry)[0]

    if work != "heavy" and not xla.needs_help():
        return each_index(token, count, len(places), of_synapse, carry)

    def turn(k: Array, carry: PyTree) -> PyTree:
        left = jnp.minimum(count - k * LISTED, LISTED)
        return body(Listed(link, _window(places, k * LISTED, LISTED), left), carry)[0]

    return repeat(lax.div(count + np.int32(LISTED - 1), np.int32(LISTED)), turn, carry, token)


class Summing(Sparse):
    """A list of synapses whose sums are loops. A scatter would keep older JAX from fusing a run."""

    @staticmethod
    def of(synapses: Sparse) -> "Summing":
        """Return the same list, without building its index again."""
        same = object.__new__(Summing)
        vars(same).update(vars(synapses))
        return same

    def to_post(self, x: Array) -> Array:
        x = jnp.broadcast_to(x, self.post.shape)

        def add(k: Array, sums: Array) -> Array:
            target = get(self.post, k)
            return put(sums, target, get(sums, target) + get(x, k))

        return lax.fori_loop(ZERO, np.int32(len(x)), add, jnp.zeros(self.n_post, x.dtype))
