"""Beyond the paper: the cells and the rule with which pairs compete for neurons."""

import jax.numpy as jnp
from jax import lax

from plasticity_jax import Array, Number, Rule, Signals, param
from plasticity_jax.papers.bimodal_memory.parts.srm import SpikeResponse


class Competing(SpikeResponse):
    """Cells of which only the `winners` with the highest potential may fire in any one step.

    This stands for inhibition that acts faster than the time step. A refractory cell keeps its
    place among the winners, and equal potentials go to the lower index.
    """

    winners: Number = param(10.0, at_least=1)

    def excited(self, v: Array) -> Array:
        above = v >= self.theta

        def pick(_: Array, chosen: Array) -> Array:
            return chosen | (jnp.arange(self.n) == jnp.argmax(jnp.where(chosen, -jnp.inf, v)))

        # Usually few enough are above threshold, and the loop that picks the winners is empty.
        too_many = above.sum() > self.winners
        count = jnp.where(too_many, self.winners, 0).astype(jnp.int32)
        return lax.fori_loop(0, count, pick, above & ~too_many)


class Shrink(Rule):
    """Heterosynaptic depression, whatever the input did.

        dw = -share w        at a post spike

    STDP makes up for the loss where the input fired just before. Silent inputs fade to 0.
    """

    share: Number = param(0.07, at_least=0, at_most=1)

    def on_post(self, w: Array, s: Signals) -> Number:
        return -self.share * w
