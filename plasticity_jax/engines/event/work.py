"""What the parts of the event engine share: its arrays, a step, and a visit to some synapses.

These objects are changed in place, which is safe because they live only while a step is traced.
The arrays in them are JAX's, and never change: assigning to a name merely points it to the next
value. XLA then reuses the memory of the old value if nothing reads that afterwards.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import Bus, Value
from plasticity_jax.engines.event.groups import Group, Sent
from plasticity_jax.engines.link import Link
from plasticity_jax.support.arrays import add_small, named_leaves
from plasticity_jax.support.spikes import ZERO, repeat
from plasticity_jax.support.types import Array, Number, PyTree

T = TypeVar("T")

Pulses = dict[str, Number]
"""What a spike has just brought to some synapses, by the name of the signal."""

_LEAST_KEPT = 1e-20  # The share that a scale keeps in one step, however short its time constant.


class Work(NamedTuple):
    """The arrays of a projection on the event engine, each under a name that its owner chooses."""

    synaptic: dict[str, PyTree]  # Shaped like the weights. A visit reads and writes its part.
    shared: dict[str, PyTree]  # Per neuron or global. A visit only reads it.
    plain: dict[str, PyTree]  # Kept as the clock keeps it.
    queues: dict[str, PyTree]  # The spikes in transit, if delays differ between synapses.

    def copy(self) -> "Work":
        """Return the same arrays in new dicts, which can be changed without changing these."""
        return Work(*map(dict, self))

    def only_if(self, due: Array, change: Callable[["Work"], None], token: Array = ZERO) -> Array:
        """Change the work in place if that is due, and return a token."""

        def turn(_: Array, old: Work) -> Work:
            change(new := old.copy())
            return new

        new, token = repeat(due, turn, self, token)
        for part, values in zip(self, new, strict=True):
            part.update(values)
        return token


Settle = Callable[[Work, str, Array], Array]
"""Settles the synapses of the flagged neurons at a level, or all. Returns the number of flags."""


@dataclasses.dataclass
class Step:
    """One step while it is traced. The parts change the dicts of `work` in place."""

    work: Work
    bus: Bus
    tick: Tick
    token: Array
    everywhere: Callable[[], dict[str, Value]]  # The named signals at all synapses, for probes.
    values: dict[str, Value] = dataclasses.field(default_factory=dict)


class Visit:
    """The entries of some synapses, as `visit[name]`. What is assigned there is written back.

    Settling brings them up to the step number `now`.
    """

    def __init__(self, group: Group, work: Work, now: Array) -> None:
        self.group, self.shared, self.plain, self.now = group, work.shared, work.plain, now
        self.pulses: Pulses = {}
        self.sent: Sent | None = None
        self._whole, self._read, self._new = work.synaptic, {}, {}

    def __getitem__(self, name: str) -> PyTree:
        if name not in self._read:
            self._read[name] = jax.tree.map(self.own, self._whole[name])
        return self._new.get(name, self._read[name])

    def __setitem__(self, name: str, value: PyTree) -> None:
        self[name]  # `end` compares with the old entries, so they must have been read.
        self._new[name] = value

    def own(self, x: Array) -> Array:
        """Pick these synapses' entries of an array that broadcasts against the weights."""
        return self.group.pick("synapse", x)

    def fixed(self, side: str, table: Array) -> Array:
        """Do so for an array that `for_visits` has laid out."""
        return self.own(table.T if _turned(self.group.link, side) else table)

    def lag(self, side: str) -> Array:
        """Return their delays on one side, in steps."""
        return self.fixed(side, self.plain["lags"][side]).astype(np.int32)

    def lagging(self, side: str, ring: Array, step: Array) -> Array:
        """Return what has reached them by a step, of a ring with a column for each neuron."""
        row = step % len(ring) - self.lag(side)
        return self.group.of_ring(side, ring, jnp.where(row < 0, row + len(ring), row))

    def exists(self) -> Array | bool:
        """Flag the entries that stand for a synapse."""
        mask = getattr(self.group.link.synapses, "mask", None)
        return True if mask is None else self.own(mask)

    def end(self) -> tuple[dict[str, PyTree], PyTree, Array]:
        """Write back what has changed. Return all synaptic arrays, the inbox and a token."""
        whole, structure = jax.tree.flatten({name: self._whole[name] for name in self._new})
        old = jax.tree.leaves({name: self._read[name] for name in self._new})
        new = structure.flatten_up_to(self._new)
        changed = [k for k in range(len(whole)) if new[k] is not old[k]]
        arrays, inbox, token = self.group.write(
            [whole[k] for k in changed], [new[k] for k in changed], self.sent
        )
        written = dict(zip(changed, arrays, strict=True))
        leaves = [written.get(k, x) for k, x in enumerate(whole)]
        return self._whole | structure.unflatten(leaves), inbox, token


def for_visits(link: Link, side: str, table: Array) -> Array:
    """Lay out an array that belongs to one side's delay and never changes.

    The other side's spikes read it. So for a dendritic delay, a matrix is turned to have each
    source's entries next to each other.
    """
    return lax.optimization_barrier(jnp.atleast_2d(table)).T if _turned(link, side) else table


def _turned(link: Link, side: str) -> bool:
    return side == "post" and len(link.shape) == 2


class Scale(NamedTuple):
    """The factor by which some stored values have yet to decay."""

    value: Array
    rest: Array

    @staticmethod
    def one() -> "Scale":
        """Return the scale of values that are up to date."""
        return Scale(jnp.ones(()), jnp.zeros(()))

    def decayed(self, exponent: Number) -> "Scale":
        """Return the scale after a decay over so many time constants."""
        value, rest = add_small(*self, self.value * jnp.expm1(-exponent))
        return Scale(jnp.maximum(value, self.value * _LEAST_KEPT), rest)


def add_in_place(x: Array, rest: Array, change: Array) -> tuple[Array, Array]:
    """`add_small`, in an order of passes that lets XLA overwrite both arrays without a copy."""
    if x.size == 1:
        return add_small(x, rest, change)
    change = lax.optimization_barrier(change + rest)
    rest, x = lax.optimization_barrier((change - ((x + change) - x), x))
    return x + change, rest


def unbroadcast(x: PyTree, like: PyTree) -> PyTree:
    """Undo the broadcasting of arrays to the weights' shape."""

    def shrink(x: Array, like: PyTree) -> Array:
        shape = (1,) * (x.ndim - like.ndim) + like.shape
        return x[tuple(slice(size) for size in shape)].reshape(like.shape)

    return jax.tree.map(shrink, x, like)


def picked(model: T, pick: Callable[[str, Array], Array], paths: Collection[str]) -> T:
    """Return a model with the arrays at these paths replaced by `pick(path, array)`."""
    leaves = (pick(path, x) if path in paths else x for path, x in named_leaves(model).items())
    return jax.tree.structure(model).unflatten(leaves)
