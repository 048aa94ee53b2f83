"""The share of a projection's synapses that one of several processes holds.

Neuron i belongs to device i modulo their number, and a synapse to the device of its target. Each
process makes all of a network's draws, a block at a time, and keeps its own synapses. So the
network is the same on any number of processes, yet none needs room for all of it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from plasticity_jax.core.module import option
from plasticity_jax.network.connectivity import Dense, Sparse
from plasticity_jax.network.pairs import Pairs
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.pool import Device
from plasticity_jax.support.processes import CHUNK, Team
from plasticity_jax.support.tracing import require


class Held(Sparse):
    """Some synapses of weights that have the shape `whole`. `numbers` are their flat positions."""

    numbers: np.ndarray = eqx.field(default=None, kw_only=True, repr=False)
    whole: tuple[int, ...] = option(())


def named_devices(devices: Device | Sequence[Device] | None) -> tuple[Device, ...]:
    """Check the devices that a network is given."""
    if devices is None or isinstance(devices, jax.Device):
        return () if devices is None else (devices,)
    if not isinstance(devices, list | tuple) or not all(isinstance(x, jax.Device) for x in devices):
        raise InputError(
            f"Network.devices must be a list of JAX's devices, got {devices!r}. For two cores, "
            'begin with jax.config.update("jax_num_cpu_devices", 2), and give jax.devices("cpu").'
        )
    require(len(set(devices)) == len(devices), "Network.devices names a device twice.")
    require(
        len(devices) < 2 or all(x.platform == "cpu" for x in devices),
        "A network can be split over CPU devices only.",
    )
    processes = {x.process_index for x in devices}
    require(
        not devices or processes == {jax.process_index()} or len(processes) == jax.process_count(),
        "Network.devices must belong to this process alone, or include a device of every process.",
    )
    return tuple(devices)


def team_of(devices: Sequence[Device]) -> Team:
    """Return the processes that some devices belong to."""
    return Team(len({x.process_index for x in devices}) > 1)


class Share(NamedTuple):
    """For each of a network's devices, whether it is of this process."""

    own: tuple[bool, ...]

    @staticmethod
    def of(devices: Sequence[Device]) -> "Share | None":
        """Return None if this process has all the devices."""
        own = tuple(x.process_index == jax.process_index() for x in devices)
        return None if all(own) else Share(own)

    def holds(self, targets: np.ndarray) -> np.ndarray:
        """Flag the targets whose synapses are here."""
        return np.array(self.own)[targets % len(self.own)]

    def of_layout(self, layout: Dense | Sparse, n_pre: int, n_post: int) -> Held:
        """Keep this process's synapses of a given layout."""
        whole = layout.shape(n_pre, n_post)
        if isinstance(layout, Sparse):
            pre, post = np.asarray(layout.pre), np.asarray(layout.post)
            numbers = np.flatnonzero(self.holds(post))
            return Held(pre[numbers], post[numbers], n_pre, n_post, whole, numbers=numbers)
        numbers = in_rows(layout, np.flatnonzero(self.holds(np.arange(n_post))), n_pre)
        return Held(numbers % n_pre, numbers // n_pre, n_pre, n_post, whole, numbers=numbers)

    def of_blocks(self, blocks: Iterable[Pairs], n_pre: int, n_post: int) -> Held:
        """Keep this process's synapses of a draw, whose whole list would be sorted by source.

        A synapse's number in that list is the count of the synapses of all lower sources, which
        is known only at the end, plus its rank among those of its own source.
        """
        seen, kept = np.zeros(n_pre, np.int64), [np.zeros((3, 0), np.int32)]
        for pre, post in blocks:
            order, counts = np.argsort(pre, kind="stable"), np.bincount(pre, minlength=n_pre)
            pre, post = pre[order], post[order]
            rank = np.arange(len(pre)) + (seen + counts - np.cumsum(counts))[pre]
            kept.append(np.array([pre, post, rank], np.int32)[:, self.holds(post)])
            seen += counts
        pre, post, rank = np.concatenate(kept, axis=1)
        order = np.argsort(pre, kind="stable")
        numbers = (np.cumsum(seen) - seen)[pre[order]] + rank[order]
        return Held(pre[order], post[order], n_pre, n_post, (int(seen.sum()),), numbers=numbers)


def in_rows(layout: Dense, targets: np.ndarray, n_pre: int) -> np.ndarray:
    """Return the flat positions of the synapses of some targets in a matrix."""
    numbers = targets[:, None] * n_pre + np.arange(n_pre)
    if layout.mask is None:
        return numbers.ravel()
    return numbers[np.asarray(layout.mask)[targets] != 0]


def picked(x: np.ndarray, numbers: np.ndarray, whole: tuple[int, ...]) -> np.ndarray:
    """Return some synapses' entries of an array whose last axes broadcast to the weights."""
    leading = x.shape[: max(x.ndim - len(whole), 0)]
    index = np.unravel_index(numbers, whole) if len(whole) > 1 else (numbers,)
    return np.broadcast_to(x, (*leading, *whole))[(..., *index)]


def drawn(draw: Callable[[int], np.ndarray], held: Held) -> np.ndarray:
    """Draw a value for every synapse, a chunk at a time, and keep those of the held ones."""
    size, kept = int(np.prod(held.whole)), [np.zeros(0)]
    for start in range(0, size, CHUNK):
        own = slice(*np.searchsorted(held.numbers, [start, start + CHUNK]))
        kept.append(draw(min(CHUNK, size - start))[held.numbers[own] - start])
    return np.concatenate(kept)
