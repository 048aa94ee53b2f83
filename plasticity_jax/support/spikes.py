"""Lists of the neurons that spiked, and loops over them that XLA keeps in place.

The loops read and write one element at a time. That is faster on a CPU than a scatter, needs no
cap on the number of spikes, and can be fused.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, Indices, Number, Truth

T = TypeVar("T")

ZERO = cast(Array, np.int32(0))
_LANES, _MOST_SLICES = 16, 64
_PIECES_FROM = 512


class SpikeList(NamedTuple):
    """The neurons `ids[first : first + count]` spiked in this step."""

    ids: Array
    first: Array
    count: Array


def get(x: Number, index: Number | np.integer, axis: int = 0) -> Array:
    """`x[index]` for one index that is known to be in range."""
    return lax.dynamic_index_in_dim(x, _unsigned(index), axis, keepdims=False)


def take(x: Number, indices: Indices | tuple[Indices, ...]) -> Array:
    """`x[indices]` for one or several arrays of indices that are known to be in range."""
    return jnp.asarray(x).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _unsigned(index: Number | np.integer) -> Array:
    return jnp.asarray(index).astype(np.uint32)  # XLA then checks one bound in place of two.


def put(x: Number, index: Number | np.integer, value: Number, axis: int = 0) -> Array:
    """`x` with `x[index]` replaced."""
    value = jnp.asarray(value, jnp.result_type(x))
    return lax.dynamic_update_index_in_dim(x, value, _unsigned(index), axis)


def put_shared(x: Number, index: Number | np.integer, value: Number, axis: int = 0) -> Array:
    """`put`, but with no scatter under `vmap` if the batch shares the index. It has no gradient."""
    plain = functools.partial(put, axis=axis)
    shared = jax.custom_batching.custom_vmap(plain)

    @shared.def_vmap
    def over_batch(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        x, index, value = (
            a if b else jnp.broadcast_to(a, (size, *jnp.shape(a)))
            for a, b in zip(args, batched, strict=True)
        )
        if batched[1]:
            return jax.vmap(plain)(x, index, value), True
        return put_shared(x, args[1], value, axis + 1), True

    return shared(x, index, value)


def each_spike(
    spikes: SpikeList, body: Callable[[Array, T], T], carry: T, token: Array = ZERO
) -> tuple[T, Array]:
    """Fold `body(neuron, carry)` over a list. Return the result and a token.

    A compiler may run two operations in either order unless one uses the other's result. If one
    reads an array and the other writes it, it must then copy the array, in every step. A token is
    a 0 that the compiler cannot foresee: each loop starts counting at the token of the loop
    before it, which fixes their order and keeps the arrays in place.
    """
    if len(spikes.ids) == 1:
        return _if_spiked(spikes.count > 0, body, carry, token)

    def turn(k: Array, carry: T) -> T:
        return body(get(spikes.ids, spikes.first + k), carry)

    return repeat(spikes.count, turn, carry, token)


def repeat(
    count: Number | Truth, body: Callable[[Array, T], T], carry: T, token: Array = ZERO
) -> tuple[T, Array]:
    """Fold `body(k, carry)` over k from 0 to `count - 1`. Return the result and a token."""
    count = jnp.asarray(count).astype(np.int32)
    end, carry = lax.while_loop(
        lambda loop: loop[0] < count, lambda loop: (loop[0] + 1, body(*loop)), (token, carry)
    )
    return carry, end - count


def each_index(
    first: Array, end: Array, length: int, body: Callable[[Array, T], T], carry: T
) -> tuple[T, Array]:
    """Fold `body(k, carry)` from `first` to `end - 1`, within arrays of some `length`.

    XLA forces every index into its array. Here the compiler can see that k is inside already, and
    drops that test. A shorter turn also lets a CPU wait for the memory in more turns at once.
    """
    end = jnp.minimum(_unsigned(end), np.uint32(length))
    last, carry = lax.while_loop(
        lambda loop: loop[0] < end,
        lambda loop: (loop[0] + 1, body(*loop)),
        (_unsigned(first), carry),
    )
    return carry, jnp.minimum(last.astype(np.int32), 0)


def _if_spiked(
    spiked: Array, body: Callable[[Array, T], T], carry: T, token: Array
) -> tuple[T, Array]:
    """The loop for a single neuron. Under `vmap`, the whole batch takes its one turn together."""

    def keep(new: Array, old: Array) -> Array:
        return old if new is old else jnp.where(spiked, new, old)

    def turn(k: Array, carry: T) -> T:
        # A false dependence on the counter keeps XLA from moving the work out of the loop.
        return jax.tree.map(keep, body(jnp.minimum(k, 0), carry), carry)

    return repeat(anywhere(spiked), turn, carry, token)


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Return a flag or, under `vmap`, whether it is set anywhere in the batch."""
    return flag


@anywhere.def_vmap
def _across_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag)), False


def _rows_in_a_piece(n: int) -> int:
    return 4 if n >= _PIECES_FROM else 1


def _words(x: Array, test: Callable[[Array], Array]) -> Array:
    """Pack the results of an entrywise test into words, in one pass over the array.

    The array is cut into 32 rows, and bit b of word k is entry k of row b. A long one is first
    taken in 8 pieces of 4 rows: with no more readers than that, XLA computes `x` in the same pass.
    The last piece is moved back to end with the array.
    """
    rows = _rows_in_a_piece(len(x))
    length = rows * -(-len(x) // 32)
    last, words = len(x) - length, jnp.zeros(length, np.uint32)
    for k, start in enumerate(range(0, len(x), length)):
        piece = test(x[min(start, last) :][:length])
        if start > last:
            piece &= jnp.arange(length, dtype=np.int32) >= start - last
        words |= jnp.where(piece, np.uint32(1 << rows * k), np.uint32(0))
    if rows == 1:
        return words
    parts = jnp.split(lax.optimization_barrier(words), rows)
    return functools.reduce(jnp.bitwise_or, (x << np.uint32(k) for k, x in enumerate(parts)))


def any_of(x: Number, test: Callable[[Array], Array] = jnp.asarray) -> Array:
    """`jnp.any(test(x))`, for which XLA would take one entry at a time."""
    if jnp.size(x) < 128:
        return jnp.any(test(jnp.asarray(x)))
    return lax.reduce_or(lax.optimization_barrier(_words(jnp.ravel(x), test)), (0,)) != 0


def to_list(flags: Array, ids: Array) -> SpikeList:
    """List the true flags in the buffer `ids`, by packing them into words and visiting set bits."""
    if len(flags) == 1:
        return SpikeList(ids, ZERO, flags[0].astype(np.int32))
    words = _words(flags, jnp.asarray)
    width, rows = len(words), _rows_in_a_piece(len(flags))
    last = len(flags) - rows * width

    def visit_word(k: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        def visit_bit(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            word, ids, count = loop
            lowest = lax.population_count(~word & (word - 1)).astype(np.int32)
            within = lowest & (rows - 1)
            neuron = jnp.minimum((lowest - within) * width, last) + within * width + k
            return word & (word - 1), put(ids, count, neuron), count + 1

        return lax.while_loop(lambda loop: loop[0] != 0, visit_bit, (get(words, k), *listed))[1:]

    ids, count = lax.fori_loop(ZERO, np.int32(width), visit_word, (ids, ZERO))
    return SpikeList(ids, ZERO, count)


def counting_order(keys: Array, starts: Array, order: Array, first: Array) -> Array:
    """Fill `order` with the indices that sort `keys`: the second pass of a counting sort.

    `starts[k]` is where the key k begins among the sorted ones, and `first` is `starts[keys[0]]`.
    """

    def place(k: Array, placed: tuple[Array, ...]) -> tuple[Array, ...]:
        cursors, order, position = placed
        cursors = put(cursors, get(keys, k), position + 1)
        return cursors, put(order, position, k), get(cursors, get(keys, k + 1))

    return lax.fori_loop(ZERO, np.int32(len(keys)), place, (starts, order, first))[1]


def add_spikes(counts: Array, spikes: SpikeList) -> Array:
    """Add each neuron's spikes to an array with one entry per neuron."""
    if not is_traced(spikes.count) and int(spikes.count) == 0:
        return counts
    if len(counts) == 1:
        return counts + jnp.asarray(spikes.count, counts.dtype)
    return each_spike(spikes, lambda i, total: put(total, i, get(total, i) + 1), counts)[0]


def total(x: Array) -> Array:
    """Sum a vector. XLA would add one number at a time, but adds halves of it with vectors."""
    x = jnp.pad(x, (0, -len(x) % _LANES))
    while len(x) > _MOST_SLICES * _LANES:
        x = sum(jnp.split(jnp.pad(x, (0, -len(x) % (8 * _LANES))), 8))  # pyright: ignore[reportAssignmentType]
    x = lax.optimization_barrier(sum(jnp.split(x, len(x) // _LANES)))
    while len(x) > 1:
        x = sum(jnp.split(x, 2))  # pyright: ignore[reportAssignmentType]
    return lax.optimization_barrier(x[0])
