"""Store an engine's private arrays between runs, with a hash that tells if they still apply.

The event engine keeps a trace as stored values times a scale. Settling multiplies the two, and
starting again sets the scale to 1. That is the same trace, but it rounds otherwise from there on,
and a recurrent network amplifies the difference. So the private arrays travel with the state, as
its *memo*, and a run that is cut in two equals an unbroken one to the last bit.

A user may edit the state or the model between two runs, even under `jit`, where nothing can be
asked in Python. So each memo holds a hash of all that it was derived from. The next run computes
the hash again, and starts afresh from the ordinary state if the two differ.
"""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.engines.contract import Engine
from plasticity_jax.network.state import ProjectionState, State
from plasticity_jax.signals.noise import mix
from plasticity_jax.support.arrays import key_as_words, named_leaves
from plasticity_jax.support.types import Array, PyTree

_LARGE, _SLICES = 2**14, 8

Memo = dict[str, Array]
"""An engine's private arrays, under keys that begin with its name and version."""


def _prefix(engine: Engine) -> str:
    return f"{type(engine).__name__.lower()} {engine.version}/"


def digest(engines: Mapping[str, Engine], state: State) -> Array:
    """Hash all that the memos depend on. The result is odd, so a blank memo never matches."""
    inputs = state.step, [x.depends_on(state.projections[name]) for name, x in engines.items()]
    leaves = [key_as_words(jnp.asarray(x)).ravel() for x in jax.tree.leaves(inputs)]
    # The barrier keeps the compiler from hashing a network's constants itself, which is slow.
    leaves, salt = lax.optimization_barrier((leaves, np.uint32(0)))
    small = jnp.concatenate([_words(x) for x in leaves if x.size < _LARGE])
    total = _mixed(small, salt).sum(dtype=np.uint32)
    for x in (x for x in leaves if x.size >= _LARGE):
        # Adding slices first spares the compiler from storing a hash for every entry.
        length, salt = -(-x.size // _SLICES), salt + np.uint32(0x5BD1E995)
        starts = (min(k * length, x.size - length) for k in range(_SLICES))
        parts = (_mixed(_words(x[k : k + length]), salt + np.uint32(k)) for k in starts)
        total += functools.reduce(jnp.add, parts).sum(dtype=np.uint32)
    return total | 1


def _words(x: Array) -> Array:
    """Return a 32-bit word for each entry of a vector."""
    if x.dtype.itemsize < 8:
        return lax.bitcast_convert_type(x, np.uint32) if x.dtype.itemsize == 4 else x.astype("u4")
    wide = lax.bitcast_convert_type(x, np.uint64)
    return wide.astype(np.uint32) ^ mix((wide >> 32).astype(np.uint32))


def _mixed(words: Array, first: Array) -> Array:
    """Hash each word together with its position."""
    return mix(words + (first + lax.iota(np.uint32, len(words))) * np.uint32(0x9E3779B9))


def _memo(engine: Engine, work: PyTree, digest: Array) -> Memo:
    leaves = named_leaves(engine.lasting(work))
    leaves = leaves and leaves | dict(digest=digest)
    return {_prefix(engine) + name: x for name, x in leaves.items()}


def written(
    engines: Mapping[str, Engine], work: dict[str, PyTree], state: State
) -> dict[str, Memo]:
    """Return each engine's memo, given the state that the work has settled to."""
    hashed = digest(engines, state)
    return {name: _memo(x, work[name], hashed) for name, x in engines.items()}


def blank(engine: Engine, state: ProjectionState, step: Array) -> dict[str, PyTree]:
    """Return the shapes of an engine's memo."""
    return jax.eval_shape(lambda: _memo(engine, engine.start(state, step), jnp.uint32(0)))


def resumed(
    engines: Mapping[str, Engine], work: dict[str, PyTree], state: State
) -> dict[str, PyTree]:
    """Replace freshly started work by that of the memos, if they are of this very state."""
    stored, digests = {}, []
    for name, engine in engines.items():
        if memo := state.engine[name]:
            like, prefix = engine.lasting(work[name]), _prefix(engine)
            leaves = [memo[prefix + key] for key in named_leaves(like)]
            stored[name] = jax.tree.structure(like).unflatten(leaves)
            digests.append(memo[f"{prefix}digest"])
    if not digests:
        return work

    def afresh() -> dict[str, PyTree]:
        """Start again within the branch, so that the compiler drops that work outside it."""
        started = {k: engines[k].start(state.projections[k], state.step) for k in stored}
        return {k: engines[k].lasting(x) for k, x in started.items()}

    valid = jnp.all(jnp.stack(digests) == digest(engines, state))
    chosen = lax.cond(valid, lambda: stored, afresh)
    return work | {name: engines[name].resumed(work[name], x) for name, x in chosen.items()}
