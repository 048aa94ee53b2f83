"""Redundant response neurons, which the paper proposes in place of its OR gates (section 5.1)."""

import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.stimulus_response.model import StimulusResponse
from plasticity_jax.papers.stimulus_response.records import Memory, Values

_WINDOW = 300.0  # ms


class Redundant(StimulusResponse):
    """Each response pixel has a pool of `copies` neurons, and each spends its `w0` on one head.

    A new head takes a free copy of every pixel that it reaches. The last sheet only reads out
    whether any copy has fired. A pixel never has more heads than its receptive field has slots, so
    with `patch**2` copies the pool cannot run out.
    """

    copies: pj.Number = pj.param(4, at_least=1)

    def accepting(self, memory: Memory) -> Values:
        """Mark the pixels that have a free copy."""
        return (memory.w[-1] > 0).sum(-1) + 1 <= self.copies

    def network(
        self,
        w: Values,
        stimulus: Values,
        enabled: Values | None = None,
        barred: Values | None = None,
    ) -> pj.Network:
        """Put the population `pool`, with a neuron for each slot in use, behind the heads."""
        sheets, n, slots = w.shape
        plain = super().network(jnp.asarray(w).at[-1].set(0), stimulus, enabled, barred)
        heads = pj.FanIn((self.fields.sources + (sheets - 2) * n).reshape(-1, 1))
        own = pj.FanIn(np.tile(np.arange(n * slots).reshape(n, slots), (sheets, 1)))
        last = np.arange(sheets * n)[:, None] >= (sheets - 1) * n
        projections = dict(
            recruit=self.synapses("cells", "pool", w[-1].reshape(-1, 1), heads),
            read=pj.Projection(
                "pool", "cells", last * 2 * self.v_threshold / self.dt, connectivity=own
            ),
        )
        pool = self.neurons(n * slots, self.sustained_rate)
        return pj.Network(
            plain.populations | dict(pool=pool), plain.projections | projections, self.dt
        )


@pj.precise
@pj.jit
def active_copies(
    model: Redundant, memory: Memory, stimulus: np.ndarray, seed: pj.Seed
) -> pj.Array:
    """Return how many copies of each response pixel fire within 300 ms of a stimulus."""
    end = pj.simulate(model.network(memory.w, stimulus), _WINDOW, seed).state
    return (end.populations["pool"]["onset"] >= 0).reshape(*model.shape, -1).sum(-1)
