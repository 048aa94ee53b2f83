"""Delays that differ between synapses: find the synapses that a spike reaches in this step.

The synapses are ordered by neuron and delay, so those that one spike reaches in one step are
adjacent. A queue holds the spikes that are still on their way. It has room for every neuron to
spike in every step, so none is lost.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.engines.event.groups import LISTED, Body, of_list
from plasticity_jax.engines.event.recent import over_rows
from plasticity_jax.engines.link import Link
from plasticity_jax.signals import delay
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.spikes import (
    ZERO,
    SpikeList,
    counting_order,
    each_spike,
    get,
    put,
    repeat,
)
from plasticity_jax.support.types import Array, PyTree

_BYTES_PER_SLOT = 24  # For each neuron and step of delay.
_COPIED = 8  # The entries of `order` that are copied at a time.


class Ordering(NamedTuple):
    """The synapses in the `order` of their neurons and delays."""

    starts: Array  # Where the synapses of each neuron and delay begin in `order`.
    order: Array


class Queue(eqx.Module):
    """The spikes from `head` to `tail`, and room to list the synapses that are `due`."""

    ordering: Ordering
    neurons: Array
    steps: Array
    head: Array
    tail: Array
    due: Array
    depth: int = eqx.field(static=True)


def new_queue(link: Link, side: str, ring: Array, step: Array, dt: float) -> Queue:
    """Order the synapses, and queue the spikes that a delay line holds after `step` steps."""
    depth, n = ring.shape
    what = f"The queue of spikes in transit in {link.name!r}"
    require_room(_BYTES_PER_SLOT * n * depth, what, "Use shorter delays, or a longer step.")
    keys = link.neurons(side) * depth + delay.lag(ring, link.delays[side][0], dt)
    keys = jnp.broadcast_to(keys, link.shape).ravel()
    starts = jnp.cumsum(jnp.zeros(n * depth + 1, np.int32).at[keys + 1].add(1), dtype=np.int32)
    empty = jnp.zeros(len(keys) + LISTED, np.uint32)
    order = counting_order(keys, starts, empty, starts[keys[0]])
    room = jnp.zeros(1 << (n * depth).bit_length(), np.int32)
    queue = Queue(None, room, room, jnp.int32(0), jnp.int32(0), empty, depth)  # pyright: ignore[reportArgumentType]
    return replace(relisted(queue, ring, step, depth - 1), ordering=Ordering(starts, order))


def relisted(queue: Queue, ring: Array, step: Array, steps: int) -> Queue:
    """Replace the spikes of some steps before this one by those that the delay line holds."""
    last = len(queue.neurons) - 1
    tail = lax.while_loop(
        lambda k: (k != queue.head) & (get(queue.steps, (k - 1) & last) >= step - steps),
        lambda k: (k - 1) & last,
        queue.tail,
    )

    def enter(queue: Queue, then: Array, spikes: SpikeList) -> Queue:
        return _joined(queue, spikes, then, ZERO)[0]

    return over_rows(ring, step, steps, enter, replace(queue, tail=tail))


def _joined(queue: Queue, spikes: SpikeList, step: Array, token: Array) -> tuple[Queue, Array]:
    last = len(queue.neurons) - 1

    def add(neuron: Array, old: tuple) -> tuple:
        neurons, steps, tail = old
        return put(neurons, tail, neuron), put(steps, tail, step), (tail + 1) & last

    new, token = each_spike(spikes, add, (queue.neurons, queue.steps, queue.tail), token)
    return replace(queue, neurons=new[0], steps=new[1], tail=new[2]), token


def advanced(queue: Queue, spikes: SpikeList, step: Array, token: Array) -> tuple[Queue, Array]:
    """Queue this step's spikes, and drop those that have reached all their synapses."""
    queue, token = _joined(queue, spikes, step, token)
    head = lax.while_loop(
        lambda k: (k != queue.tail) & (step - get(queue.steps, k) >= queue.depth),
        lambda k: (k + 1) & (len(queue.neurons) - 1),
        queue.head,
    )
    return replace(queue, head=head), token


def _listed(queue: Queue, step: Array, token: Array) -> tuple[tuple[Array, Array], Array]:
    """List the synapses that are due. Return the list with its length, and a token."""
    last, (starts, order) = len(queue.neurons) - 1, queue.ordering

    def collect(k: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        k = (queue.head + k) & last
        key = get(queue.neurons, k) * queue.depth + step - get(queue.steps, k)
        first, count = get(starts, key), listed[1]
        length = get(starts, key + 1) - first

        def copy(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            done, due = loop
            part = lax.dynamic_slice(order, [(first + done).astype(np.uint32)], [_COPIED])
            due = lax.dynamic_update_slice(due, part, [(count + done).astype(np.uint32)])
            return done + _COPIED, due

        # The first copy is made even if nothing is due, which is cheaper than a branch.
        due = lax.while_loop(lambda x: x[0] < length, copy, copy((jnp.int32(0), listed[0])))[1]
        return due, count + length

    return repeat((queue.tail - queue.head) & last, collect, (queue.due, ZERO), token)


def of_due(
    link: Link, queue: Queue, step: Array, body: Body, carry: PyTree, token: Array, work: str
) -> tuple[Queue, PyTree, Array]:
    """Fold `body` over the synapses that are due. Also return the queue and a token.

    Listing them first makes one long loop of many short ones, whose ends a CPU could not foresee.
    """
    (due, count), token = _listed(queue, step, token)
    return replace(queue, due=due), *of_list(link, due, count, body, carry, token, work)
