"""Synapses that share a fixed amount of weight.

Each request changes the weights that the next one sees, so a neuron's requests cannot be served at
once. But different neurons are independent. A step therefore takes as many turns as the busiest
neuron has requests, and each turn serves one request of every neuron. The requests wait as the bits
of a word: those at slots 0, 2 and 3 are 1101, and a turn takes the lowest bit.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

import plasticity_jax as pj

_WORD = 32
_NONE = np.int32(2**30)  # The slot of a neuron without a request.


class Redistribution(pj.Rule):
    """Each input spike requests a share of its neuron's fixed total weight.

    The pool is the part of `w_total` that no synapse holds. At a request from synapse i, each
    stronger synapse j gives up

        d_j = w_j (w_j - w_i) / (w_total + w_j),    and w_i gains eta pool + the sum of all d_j.

    The weights of m active inputs thus go to w_total / m; with eta = 1, after one spike each.
    No postsynaptic spike is needed. Requests within one step are served in the order of the
    synapses. Weights must not be negative, and must form a table, so not `Sparse`.

    Args:
        w_total: The weight that each neuron has to share out.
        eta: The fraction of the pool that a request obtains.
        delay: The time in ms from a request to the change of the weights.
        request: The spikes that count as requests. Use `syn.release` to leave out failed ones.
        gate: A signal that must be positive when the change is due. By default there is none.
        max_delay: The longest delay to make room for. Needed only if `delay` is traced.

    >>> import plasticity_jax as pj
    >>> rule = pj.Transform(Redistribution(w_total=6.0, eta=1.0), dt=1.0)
    >>> state = rule.init(0.0, {"pre.spike": [0, 0, 0, 0], "post.spike": [0]})
    >>> rule.step(state, {"pre.spike": [1, 0, 1, 1], "post.spike": [0]}).w.round(4).tolist()
    [[2.0, 0.0, 2.0, 2.0]]
    """

    w_total: pj.Number = pj.param(8.0, above=0)
    eta: pj.Number = pj.param(0.8, at_least=0, at_most=1)
    delay: pj.Number = pj.param(0.0, "ms", at_least=0)
    request: pj.Source = pj.pre.spike
    gate: pj.Source | None = None
    max_delay: float | None = pj.option(None, "ms", at_least=0)
    _horizon: float = pj.option(0.0)

    reference: ClassVar[str] = "Bugmann (2011), Brain Research, eqs. 7 to 12"

    def __post_init__(self) -> None:
        self._horizon = _horizon(self.delay, self.max_delay)

    def reads(self) -> dict[str, pj.Source]:
        due = pj.Delay(self.request, self.delay, self._horizon) if self._horizon else self.request
        return dict(due=due) | ({} if self.gate is None else dict(gate=self.gate))

    def init(self, w: pj.Array) -> pj.PyTree:
        if jnp.ndim(w) != 2:
            raise pj.InputError("Redistribution needs a table of weights: Dense, FanIn or Stack.")
        pj.require(w >= 0, "Redistribution cannot start from negative weights.")
        return ()

    def update(
        self, state: pj.PyTree, w: pj.Array, s: pj.Signals, synapses: pj.Connectivity, tick: pj.Tick
    ) -> tuple[pj.PyTree, pj.Array]:
        """Serve the requests that are due: in each turn, the next one of every neuron."""
        due = (s.due > 0) if self.gate is None else (s.due > 0) & (s.gate > 0)
        due = synapses.only_existing(jnp.broadcast_to(due, w.shape)).astype(bool)
        axis = getattr(synapses, "slot_axis", 1)
        slots = np.indices(w.shape, np.int32, sparse=True)[axis]

        def total(x: pj.Array) -> pj.Array:
            return synapses.from_post(synapses.to_post(x))

        def serve(turn: tuple[pj.Array, pj.Array, pj.Array]) -> tuple[pj.Array, pj.Array, pj.Array]:
            w_j, pool, queues = turn
            queues, i = _pop(queues)
            i = synapses.from_post(i)
            w_i = jnp.where(i < _NONE, jnp.take_along_axis(w_j, i, axis, mode="clip"), np.inf)
            d_j = jnp.where(w_j > w_i, w_j * (w_j - w_i) / (self.w_total + w_j), 0)
            from_pool = jnp.where(i < _NONE, self.eta * pool, 0)
            w_j = jnp.where(slots == i, w_j + (from_pool + total(d_j)), w_j - d_j)
            return w_j, pool - from_pool, queues

        first = w, jnp.maximum(self.w_total - total(w), 0), _queues(jnp.moveaxis(due, axis, 0))
        return state, lax.while_loop(lambda turn: turn[2].any(), serve, first)[0] - w


def _horizon(delay: pj.Number, max_delay: float | None) -> float:
    """Return how far back, in ms, the rule must be able to look."""
    if max_delay is None and pj.is_traced(delay):
        raise pj.StructureError(
            "Redistribution.delay is traced, so give max_delay to size its queue."
        )
    horizon = float(np.max(delay)) if max_delay is None else max_delay
    pj.require(np.isfinite(horizon), "Redistribution.delay must be finite.")
    message = f"Redistribution.delay exceeds max_delay, which is {horizon:g} ms."
    pj.require(pj.is_traced(delay) or np.asarray(delay) <= horizon, message)
    return horizon


def _queues(due: pj.Array) -> pj.Array:
    """Pack `due[slot, neuron]` into words, so that finding a request need not visit each slot."""
    width = min(len(due), _WORD)
    bits = jnp.pad(due, ((0, -len(due) % width), (0, 0))).reshape(-1, width, due.shape[1])
    return lax.reduce_or(bits.astype(np.uint32) << np.arange(width, dtype=np.uint32)[:, None], [1])


def _pop(queues: pj.Array) -> tuple[pj.Array, pj.Array]:
    """Take each neuron's first request off its queue; return the queues and the slots."""
    # x & (x - 1) clears the lowest set bit, and ~x & (x - 1) sets the bits below it.
    lowest = lax.population_count(~queues & (queues - 1)).astype(np.int32)
    offsets = _WORD * np.arange(len(queues), dtype=np.int32)[:, None]
    firsts = jnp.where(queues != 0, offsets + lowest, _NONE)
    slot = firsts.min(0)
    return jnp.where(firsts == slot, queues & (queues - 1), queues), slot
