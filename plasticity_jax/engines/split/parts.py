"""Cut a projection into one list of synapses for each device, and put the lists' arrays together.

All devices run one program, so their lists must be equally long. The shorter ones are filled up
with synapses onto a neuron of another device. Whatever these do is thrown away.

Every call cuts the weights and joins them again, while the devices stand idle. Most of that time
goes into touching new memory. So each array is written once, by one thread for each device, into
room that JAX can take over without a copy (`_aligned`).
"""

import copy
import dataclasses
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from plasticity_jax.core.layout import Per
from plasticity_jax.engines.exchange import AXIS
from plasticity_jax.network.connectivity import Dense, Index, Sparse
from plasticity_jax.network.held import Held, in_rows, picked, team_of
from plasticity_jax.network.projection import Projection
from plasticity_jax.support.arrays import broadcasts_to
from plasticity_jax.support.pool import Device
from plasticity_jax.support.types import Array, PyTree

T = TypeVar("T")

_ALIGNMENT = 64  # Bytes. JAX copies an array unless it begins at a multiple of this.
_PIECE = 2**15  # NumPy widens the indices that it is given, so it gets this many at a time.


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that `jax.device_put` can use where they are."""
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class Devices:
    """A network's devices. Those of this process are `here`, by their numbers."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self.all, self.team = tuple(devices), team_of(devices)
        self.mesh = Mesh(np.array(devices), (AXIS,))
        self.here = [k for k, x in enumerate(devices) if x.process_index == jax.process_index()]

    def each(self, function: Callable[[int], T]) -> dict[int, T]:
        """Call a function for each device here, side by side. It must use NumPy alone."""
        with ThreadPoolExecutor(len(self.here)) as threads:
            return dict(zip(self.here, threads.map(function, self.here), strict=True))

    def stacked(self, trees: dict[int, PyTree]) -> PyTree:
        """Put a tree on each device here. Its arrays get a first axis, along all the devices."""

        def stack(*leaves: Array) -> Array:
            if not isinstance(leaves[0], np.ndarray | np.generic | jax.Array):
                return leaves[0]
            rows = [
                jax.device_put(x[None], self.all[k]) for k, x in zip(trees, leaves, strict=True)
            ]
            shape, sharding = (
                (len(self.all), *leaves[0].shape),
                NamedSharding(self.mesh, jax.P(AXIS)),
            )
            return jax.make_array_from_single_device_arrays(shape, sharding, rows)

        return jax.tree.map(stack, *trees.values())

    def rows(self, x: Array) -> dict[int, np.ndarray]:
        """Return the rows of a stacked array that are here."""
        return {self.all.index(y.device): np.asarray(y.data)[0] for y in x.addressable_shards}

    def from_all(self, values: dict[int, list[np.ndarray]]) -> dict[int, list[np.ndarray]]:
        """Return some arrays of every device, given as many for each device here."""
        flat = [x for arrays in values.values() for x in arrays]
        count, found = len(flat) // len(values), {}
        for numbers, *arrays in self.team.gather([np.array(list(values)), *flat]):
            found |= {int(x): arrays[k * count : (k + 1) * count] for k, x in enumerate(numbers)}
        return found


class Lists:
    """The lists of one projection, which are sorted by source and `stacked` on the devices.

    `places` gives for each device here the flat positions of its synapses among the weights.
    """

    def __init__(self, layout: Dense | Sparse, n_pre: int, n_post: int, devices: Devices) -> None:
        self.devices, self.shape = devices, layout.shape(n_pre, n_post)
        count, most = len(devices.all), devices.team.most

        def own(device: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            if isinstance(layout, Sparse):
                mine = np.arange(n_post) % count == device
                places = np.flatnonzero(mine[layout.post])
                pre, post = (np.asarray(x)[places] for x in (layout.pre, layout.post))
            else:
                places = in_rows(layout, np.arange(device, n_post, count), n_pre)
                post, pre = np.divmod(places, n_pre)
            if (pre[:-1] > pre[1:]).any():
                order = np.argsort(pre.astype(np.min_scalar_type(n_pre)), kind="stable")
                places, pre, post = places[order], pre[order], post[order]
            return places.astype(np.uint32), pre, post

        found = devices.each(own)
        self.places = {device: x[0] for device, x in found.items()}
        self.length = most(max(2, *map(len, self.places.values())))

        def listed(device: int) -> Sparse:
            _, pre, post = found.pop(device)
            return Sparse(
                self._filled(pre, n_pre - 1), self._filled(post, int(not device)), n_pre, n_post
            )

        lists = devices.each(listed)
        blocks = {
            side: most(max(x.grouped_by(side).block for x in lists.values()))
            for side in ("pre", "post")
        }
        self.stacked = devices.stacked({k: _alike(x, blocks) for k, x in lists.items()})

    def _filled(self, x: np.ndarray, value: float) -> np.ndarray:
        extra = np.full((*x.shape[:-1], self.length - x.shape[-1]), value, x.dtype)
        return np.concatenate([x, extra], axis=-1)

    def _pieces(self, device: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Go through a device's list, with the positions of each piece among the weights."""
        places = self.places[device]
        for start in range(0, len(places), _PIECE):
            piece = slice(start, min(start + _PIECE, len(places)))
            yield piece, places[piece].astype(np.intp)

    def cut(self, x: Array, device: int, filler: float | None = None) -> np.ndarray:
        """Return a device's part of an array whose last axes broadcast to the weights."""
        whole = np.asarray(x)
        own = _aligned((*whole.shape[: -len(self.shape)], self.length), whole.dtype)
        for piece, places in self._pieces(device):
            own[..., piece] = picked(whole, places, self.shape)
        own[..., len(self.places[device]) :] = next(whole.flat, 1) if filler is None else filler
        return own

    def joined(self, rows: dict[int, np.ndarray], like: Array) -> np.ndarray:
        """Undo `cut`. Entries that stand for no synapse are those of `like`."""
        leading = next(iter(rows.values())).shape[:-1]
        complete = sum(map(len, self.places.values())) == np.prod(self.shape)
        whole, sizes = _aligned(like.shape, like.dtype), like.shape[len(leading) :]
        if not complete and sizes == self.shape:
            whole[...] = like

        def enter(device: int) -> None:
            for piece, places in self._pieces(device):
                index = np.unravel_index(places, self.shape) if len(self.shape) > 1 else (places,)
                axes = zip(index[-len(sizes) :], sizes, strict=True)
                index = *[slice(None)] * len(leading), *(x if n > 1 else 0 * x for x, n in axes)
                whole[index] = rows[device][..., piece]

        self.devices.each(enter)
        return whole

    def projection(self, p: Projection, device: int) -> Projection:
        """Return a projection with one device's values, and as yet no connectivity."""

        def shared(x: PyTree) -> bool:
            return isinstance(x, Per) or callable(x)  # A function of time, such as a `Schedule`.

        def cut(x: PyTree, filler: float | None = None) -> PyTree:
            if shared(x) or not np.ndim(x):
                return x
            return self.cut(x, device, filler) if broadcasts_to(np.shape(x), self.shape) else x

        def of_part(part: PyTree) -> PyTree:
            return jax.tree.map(cut, part, is_leaf=shared)

        new = dict(connectivity=None, w=1.0, rule=of_part(p.rule), synapse=of_part(p.synapse))
        for field, longest in zip(("axonal_delay", "dendritic_delay"), p.horizons, strict=True):
            new[field] = cut(getattr(p, field), longest)
        return unchecked(p, **new)


def unchecked(part: T, **changes: object) -> T:
    """Change some fields of a model's part, without wiring or checking it again."""
    new = copy.copy(part)
    vars(new).update(changes)
    return new


def _alike(synapses: Sparse, blocks: dict[str, int]) -> Sparse:
    """Take from a list's index all that the lists of other devices might have otherwise."""

    def common(side: str) -> Index:
        index = dataclasses.replace(synapses.grouped_by(side), block=blocks[side], width=None)
        if side == "post" and index.synapses is None:
            return dataclasses.replace(index, synapses=np.arange(len(index.partners), dtype="u4"))
        return index

    return eqx.tree_at(lambda x: x._index, synapses, {side: common(side) for side in blocks})


_remembered: dict[tuple[int, tuple[Device, ...]], Lists] = {}


def lists_of(layout: Dense | Sparse, n_pre: int, n_post: int, devices: Devices) -> Lists:
    """Return the lists of a layout. Those of a `Sparse` are kept for as long as it lives."""
    if not isinstance(layout, Sparse):
        return Lists(layout, n_pre, n_post, devices)
    key = id(layout.pre), devices.all
    if devices.team.most(key not in _remembered):
        _remembered[key] = Lists(layout, n_pre, n_post, devices)
        weakref.finalize(layout.pre, _remembered.pop, key, None)
    return _remembered[key]


def numbered(layout: Dense | Sparse, lists: Lists, numbers: np.ndarray) -> dict[int, np.ndarray]:
    """Find some synapses in the list of each device here. Those that it lacks get -1."""
    found = {}
    for device, places in lists.places.items():
        own = layout.numbers[places] if isinstance(layout, Held) else places
        own = np.append(own.astype(np.int64), -1)
        order = np.argsort(own)
        where = order[np.minimum(np.searchsorted(own, numbers, sorter=order), len(own) - 1)]
        found[device] = np.where(own[where] == numbers, where, -1).astype(np.int32)
    return found
