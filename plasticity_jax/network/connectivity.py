"""Which neurons are connected, and how the weights of those synapses are laid out.

The same three synapses, from 0 to 0, from 2 to 0 and from 1 to 1, in each layout:

    Dense(mask=[[1, 0, 1], [0, 1, 0]])                 w has the shape (2, 3)
    FanIn([[0, 2], [1, 0]], mask=[[1, 1], [1, 0]])     w has the shape (2, 2)
    Sparse(pre=[0, 2, 1], post=[0, 0, 1], ...)         w has the shape (3,)
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.module import option
from plasticity_jax.support.errors import InputError, StructureError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.spikes import take
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, Indices

_BYTES_TO_BUILD = 50  # For each synapse of a list, at the peak.
LONG = 48  # The compiler uses vectors for a block of neighbours from this length on.
_LONGEST_BLOCK = 128


def _masked(mask: Indices | None, x: Array) -> Array:
    return x if mask is None else jnp.where(mask, x, 0)


def _check_mask(mask: Indices | None, shape: tuple[int, ...], owner: str) -> tuple[int, ...]:
    if mask is not None and np.shape(mask) != shape:
        raise InputError(f"{owner}.mask has shape {np.shape(mask)}; expected {shape}.")
    return shape


def _array(x: Any) -> Any:
    return x if x is None or is_traced(x) else np.asarray(x)


def _mask(given: object) -> Indices | None:
    x = _array(given)
    if x is None or is_traced(x) or x.dtype == bool:
        return x
    if x.dtype.kind not in "iuf" or np.isnan(x).any():
        raise InputError("A mask holds True or False for each pair: no text, and no NaN.")
    if ((x != 0) & (x != 1)).any():
        warn("A mask holds True or False. Any number but 0 counts as True, and scales nothing.")
    return x


def _check_indices(indices: Indices, n: int, name: str) -> None:
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(f"{name} must hold whole numbers, not {indices.dtype}.")
    if not is_traced(indices) and (wrong := indices[(indices < 0) | (indices >= n)]).size:
        raise InputError(f"{name} holds {wrong[0]}, but the indices run from 0 to {n - 1}.")


class Dense(Connectivity):
    """All to all, with weights `w[post, pre]`. False entries of `mask` are no synapse.

    It holds a number for every pair, whatever the mask. For few synapses among many pairs, use
    `Connect` or `Sparse`.
    """

    mask: Indices | None = eqx.field(default=None, converter=_mask)

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        return _check_mask(self.mask, (n_post, n_pre), "Dense")

    def only_existing(self, x: Array) -> Array:
        return _masked(self.mask, x)

    def from_pre(self, x: Array) -> Array:
        return x[None, :]

    def deliver(self, w: Array, x: Array) -> Array:
        return w @ x if min(w.shape) > 1 else super().deliver(w, x)


class FanIn(Connectivity):
    """A table with a row per target: the synapse `w[post, slot]` comes from `sources[post, slot]`.

    False entries of `mask` are no synapse. The table may be traced, so that each seed of a sweep
    can have its own wiring. It runs on the clock engine.
    """

    sources: Indices = eqx.field(converter=_array)
    mask: Indices | None = eqx.field(default=None, converter=_mask)

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        if self.sources.ndim != 2 or len(self.sources) != n_post:
            got = self.sources.shape
            raise InputError(f"FanIn.sources needs one row for each of {n_post} targets: {got}.")
        _check_indices(self.sources, n_pre, "FanIn.sources")
        return _check_mask(self.mask, self.sources.shape, "FanIn")

    def only_existing(self, x: Array) -> Array:
        return _masked(self.mask, x)

    def from_pre(self, x: Array) -> Array:
        return take(x, self.sources)


class Index(eqx.Module):
    """Synapses grouped by the neuron on one side.

    Those of neuron i are at the positions `starts[i]` to `starts[i + 1]`. A position holds the
    neuron on the other side, and the synapse's number if that is not the position itself. The
    event engine takes `block` positions at a time. If the list is sorted by this side, `width`
    positions hold any one neuron's synapses. It is 1 only if synapse i belongs to neuron i.

    For the sources [0, 2, 0] and the targets [5, 6, 7], grouped by source, `starts` is [0, 2, 2,
    3], `partners` is [5, 7, 6], and `synapses` is [0, 2, 1].
    """

    starts: Indices
    partners: Indices
    synapses: Any
    block: int = eqx.field(static=True)
    width: int | None = eqx.field(static=True, default=None)


def _group(own: np.ndarray, other: np.ndarray, n_own: int) -> Index:
    """Index a list by the neurons `own`, and choose a block that a typical neuron nearly fills."""
    counts = np.bincount(own, minlength=n_own)
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    typical = len(own) / max(np.count_nonzero(counts), 1)
    block = next((size for size in (64, 32, 16, 4) if typical >= 1.5 * size), 1)
    if np.all(own[:-1] <= own[1:]):
        if typical >= LONG:
            parts = math.ceil(1.1 * typical / _LONGEST_BLOCK)
            block = min(16 * math.ceil(1.1 * typical / parts / 16), len(own))
        # Rounding up lets similar graphs share a compiled program.
        width = 1 if np.all(counts == 1) else 32 * max(-(-int(counts.max()) // 32), 1)
        return Index(starts, other, None, block, width)
    order = np.argsort(own, kind="stable").astype(np.uint32)
    return Index(starts, other[order], order, block)


def check_size(n_pre: int, n_post: int, count: float, owner: str) -> None:
    """Refuse a list of synapses that is too long, before it is built."""
    for name, n in dict(n_pre=n_pre, n_post=n_post).items():
        if not isinstance(n, int | np.integer) or not 1 <= n < 2**31:
            raise InputError(f"{owner}.{name} must be a whole number from 1 to 2**31 - 1: {n!r}.")
    what = f"{owner}, with {count:.3g} synapses between {n_pre} and {n_post} neurons,"
    require(count < 2**31, f"{what} exceeds the 2**31 synapses that a projection holds.")
    need = _BYTES_TO_BUILD * count + 24 * (int(n_pre) + int(n_post))
    require_room(int(need), what, "Use fewer synapses.")


def random_pairs(
    n_pre: int, n_post: int, p: float, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Take each pair with probability `p`, by drawing the gaps between those that are taken.

    With the pairs numbered in a row, the distance from one that is taken to the next has a
    geometric distribution. So the cost is one draw for each synapse, and none for the other pairs.
    """
    pairs, last = int(n_pre) * int(n_post), -1
    while p > 0 and last < pairs:
        gaps = rng.geometric(p, min(int(p * pairs) + 16, 2**22))
        flat = last + np.cumsum(np.minimum(gaps, pairs + 1))
        last = flat[-1]
        yield np.divmod(flat[flat < pairs], n_post)


def joined(blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return the sources and the targets of some blocks of pairs, as two rows."""
    return np.concatenate([np.zeros((2, 0), np.int32), *(np.array(x, np.int32) for x in blocks)], 1)


class Sparse(Connectivity):
    """A list of synapses: `w[k]` connects neuron `pre[k]` to neuron `post[k]`.

    Memory and time are in proportion to the synapses. A list sorted by `pre` runs fastest,
    unless it is normalised often: then sort it by `post`.

    Args:
        pre: The source neuron of each synapse. A pair may occur more than once.
        post: The target neuron of each synapse.
        n_pre: The size of the source population, and `n_post` that of the target.
    """

    pre: Indices = eqx.field(converter=_array)
    post: Indices = eqx.field(converter=_array)
    n_pre: int = option(at_least=1)
    n_post: int = option(at_least=1)
    _index: dict[str, Index] = eqx.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if is_traced((self.pre, self.post)):
            raise StructureError("Sparse needs concrete indices. For traced wiring, use FanIn.")
        pre, post = np.asarray(self.pre), np.asarray(self.post)
        if pre.ndim != 1 or pre.shape != post.shape:
            raise InputError(f"Sparse needs two lists of one length: {pre.shape}, {post.shape}.")
        _check_indices(pre, self.n_pre, "Sparse.pre")
        _check_indices(post, self.n_post, "Sparse.post")
        check_size(self.n_pre, self.n_post, len(pre), "Sparse")
        self.pre, self.post = pre.astype(np.int32), post.astype(np.int32)
        narrow = np.uint16 if max(self.n_pre, self.n_post) < 2**16 else np.uint32
        pre, post = pre.astype(narrow), post.astype(narrow)
        self._index = dict(pre=_group(pre, post, self.n_pre), post=_group(post, pre, self.n_post))

    def grouped_by(self, side: str) -> Index:
        """Return the synapses grouped by their `pre` or their `post` neuron."""
        return self._index[side]

    @staticmethod
    def random(n_pre: int, n_post: int, p: float, seed: int = 0) -> "Sparse":
        """Connect every ordered pair with probability `p`, without a dense matrix.

        The same `seed` gives the same synapses. A neuron may be connected to itself.
        """
        if is_traced((p, seed)):
            raise StructureError("Sparse.random needs a concrete p and seed: they set its size.")
        require(0 <= p <= 1, f"Sparse.random: p must lie between 0 and 1, got {p}.")
        check_size(n_pre, n_post, p * n_pre * n_post, "Sparse.random")
        if seed is not None and np.ndim(seed) == 0 and np.asarray(seed).dtype.kind in "if":
            whole = np.asarray(seed).dtype.kind == "i" and seed >= 0
            require(whole, f"Sparse.random: seed must be a whole number from 0 up, got {seed}.")
        pre, post = joined(random_pairs(n_pre, n_post, p, np.random.default_rng(seed)))
        return Sparse(pre, post, n_pre, n_post)

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        if (n_pre, n_post) != (self.n_pre, self.n_post):
            raise InputError(
                f"Sparse connects {self.n_pre} to {self.n_post} neurons, "
                f"but the populations have {n_pre} and {n_post}."
            )
        return self.pre.shape

    def from_pre(self, x: Array) -> Array:
        return x if self._index["pre"].width == 1 else take(x, self.pre.astype(np.uint32))

    def from_post(self, x: Array) -> Array:
        return x if self._index["post"].width == 1 else take(x, self.post.astype(np.uint32))

    def to_post(self, x: Array) -> Array:
        if self._index["post"].width == 1:
            return jnp.broadcast_to(x, self.post.shape)
        return jax.ops.segment_sum(x, self.post, self.n_post, mode="promise_in_bounds")

    def in_degree(self, w: Array) -> Array:
        return jnp.diff(self.grouped_by("post").starts).astype(w.dtype)
