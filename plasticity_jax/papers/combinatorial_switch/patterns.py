"""Random sparse patterns and noise, in shapes that do not depend on how many inputs are on.

The number of inputs that are on may be traced, so that all cells of a table share one compilation.
That rules out the usual way, of choosing so many indices. Both functions go through the inputs one
by one instead, and decide for each whether it is on.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax import Array, Number, Seed
from plasticity_jax.papers.combinatorial_switch.keys import stream

# With fewer possible patterns than this many times the number wanted, they are sampled without
# replacement by their rank. With more, they are drawn freely, and duplicates are drawn again.
_FEW_POSSIBLE = 4


@jax.jit
def add_noise(key: Array, patterns: np.ndarray | Array, n_noise: Number) -> Array:
    """Switch on `n_noise` more inputs in each pattern, drawn among those that are off."""
    on = jnp.moveaxis(jnp.asarray(patterns, bool), -1, 0)
    silent = (~on).sum(0, dtype=np.float32)

    # Selection sampling: take each silent input with probability (still wanted) / (still left).
    def select(left: tuple, column: tuple) -> tuple:
        (wanted, silent), (was_on, draw) = left, column
        chosen = ~was_on & (draw * silent < wanted)
        return (wanted - chosen, silent - ~was_on), was_on | chosen

    draws = jax.random.uniform(key, on.shape, np.float32)
    wanted = jnp.full(silent.shape, n_noise, np.float32)
    return jnp.moveaxis(lax.scan(select, (wanted, silent), (on, draws))[1], 0, -1)


@functools.partial(jax.jit, static_argnames=("n_i", "n_p"))
def sparse_patterns(seed: Seed, n_i: int, n_p: int, n_e: Number) -> Array:
    """Return `n_p` distinct patterns with `n_e` of `n_i` inputs on, in random order.

    If fewer exist, all of them come first, and the other rows are empty.

    Where many patterns exist, they are drawn freely, and any that came up before is drawn again.
    Where few do, that would take too long. All patterns are then numbered, and the numbers are
    shuffled. A number, or rank, is turned into its pattern input by input: C(remaining, wanted - 1)
    patterns have the next input on, and they take the lowest ranks. With 2 of 4 inputs on, ranks 0
    to 2 have the first input on, and ranks 3 to 5 have it off.
    """
    n_e, limit = jnp.asarray(n_e).astype(np.int32), _FEW_POSSIBLE * n_p
    binomial = jnp.asarray(_binomials(n_i, limit))
    # A pattern with many inputs on is the complement of one with few.
    few = jnp.minimum(n_e, n_i - n_e)
    possible = binomial[n_i, jnp.minimum(few, binomial.shape[1] - 1)]
    by_rank = possible < limit

    def unrank(left: tuple, remaining: np.ndarray | Array) -> tuple:
        rank, wanted = left
        with_this = jnp.where(wanted > 0, binomial[remaining, wanted - 1], 0)
        chosen = rank < with_this
        return (jnp.where(chosen, rank, rank - with_this), wanted - chosen), chosen

    order = jax.random.bits(stream(seed, "order"), (limit,), np.uint32) >> 1
    ranks = jnp.argsort(jnp.where(jnp.arange(limit) < possible, order, np.uint32(2**31)))[:n_p]
    ranks = ranks.astype(np.int32)
    unranked = lax.scan(unrank, (ranks, jnp.full(n_p, few)), np.arange(n_i)[::-1])[1].T
    unranked = (unranked ^ (few < n_e)) & (ranks < possible)[:, None]

    def redraw(state: tuple) -> tuple:
        attempt, patterns, again = state
        fresh = add_noise(stream(seed, "patterns", attempt), jnp.zeros_like(patterns), n_e)
        patterns = jnp.where(again[:, None], fresh, patterns)
        return attempt + 1, patterns, _repeated(patterns)

    return lax.while_loop(
        lambda state: state[2].any(), redraw, (1, unranked, jnp.full(n_p, ~by_rank))
    )[1]


def _binomials(n: int, limit: int) -> np.ndarray:
    """Pascal's triangle, capped at `limit`, up to the column at which its middle is capped."""
    table = np.zeros((n + 1, limit.bit_length() + 1), np.int32)
    table[:, 0] = 1
    for k in range(1, table.shape[1]):
        table[1:, k] = np.minimum(np.cumsum(table[:-1, k - 1], dtype=np.int64), limit)
    return table


def _repeated(patterns: Array) -> Array:
    """Mark each pattern whose hash an earlier one has. A chance collision only costs a redraw."""
    salts = np.random.default_rng(0).integers(2**32, size=patterns.shape[1], dtype=np.uint32)
    hashes = (patterns * salts).sum(1, dtype=np.uint32)
    order = jnp.argsort(hashes)
    same = hashes[order[1:]] == hashes[order[:-1]]
    return jnp.zeros(len(hashes), bool).at[order[1:]].set(same)
