"""Structural plasticity: synapses are pruned, and others grow in their place."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import option, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.support.arrays import as_pytree
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Array, Number


class Rewire(Rule):
    """Prune weak synapses of a `Sparse` projection, and grow new ones from any source.

    Each synapse of the list is a slot on its target. At the end of each `period`:

        a synapse is pruned at the rate prune_weak if w < threshold, and else at prune_strong
        an empty slot draws a source, and connects to it at the rate grow * p(source, target)

    A rate r acts with the probability 1 - exp(-r period), so an infinite one acts at once. A source
    that the target already has is skipped. A new synapse has the weight `w_new`, and all that
    the other stages keep for it starts afresh. The state `source` holds each slot's source, or -1
    if it is empty; its weight is then 0. A subclass may override `pruning` and `growth`. Both
    return rates in Hz, and may use `reads`.

    Any neuron of the source population, or of its part, can connect: what `Connect` asked for holds
    for the first wiring only. A new synapse takes over what is kept for each neuron, as are spike
    traces and short-term plasticity by default; the spikes already in the axon; and its slot's
    delays and parameters. `Normalise` does not count an empty slot.

    The default rates are those of Bamford et al., for weights in [0, 1]. They visit one slot at a
    time, allow several synapses between two neurons, and share the slots between projections.

    Args:
        p: A JAX function of the indices `(pre, post)`, for example of their distance.
            It is 0 for pairs that must not connect. By default it is 1. NaN stops the run.
        filled: The probability that a slot starts with its synapse. The others start empty.
        autapses: Whether a neuron may grow a synapse onto itself.
    """

    threshold: Number = param(0.5)
    w_new: Number = param(1.0)
    prune_weak: Number = param(0.0299, "Hz", at_least=0)
    prune_strong: Number = param(1.66e-4, "Hz", at_least=0)
    grow: Number = param(1.22, "Hz", at_least=0)
    p: Callable[[Array, Array], Number] | None = eqx.field(default=None, converter=as_pytree)
    filled: Number = param(1.0, at_least=0, at_most=1)
    period: float = option(100.0, "ms", above=0)
    autapses: bool = option(False)

    reference: ClassVar[str] = "Bamford, Murray & Willshaw (2010), Neural Netw 23:517"
    _rewires: ClassVar[bool] = True

    def __check_init__(self) -> None:
        function = self.p is None or callable(self.p)
        require(function, f"Rewire.p must be a function of (pre, post), got {self.p!r}.")
        require(abs(self.w_new) < np.inf, "Rewire.w_new must be finite.")

    def init(self, w: Array) -> dict[str, Array]:
        return dict(source=jnp.full(jnp.shape(w), -1, np.int32))  # A projection fills it in.

    def pruning(self, w: Array, s: Signals) -> Number:
        """Return the rate in Hz at which each synapse is pruned."""
        return jnp.where(w < self.threshold, self.prune_weak, self.prune_strong)

    def growth(self, pre: Array, post: Array, s: Signals) -> Number:
        """Return the rate in Hz at which an empty slot on `post` connects to the source `pre`."""
        if self.p is None:
            return self.grow
        p = self.p(pre, post)
        return jnp.where((p == 0) & jnp.isinf(self.grow), 0, self.grow * p)
