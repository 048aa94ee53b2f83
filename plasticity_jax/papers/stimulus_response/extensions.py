"""Two mechanisms that the paper proposes and does not build. The third is `many_heads`."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.papers.stimulus_response.bitmaps import as_bitmap
from plasticity_jax.papers.stimulus_response.model import Memory, StimulusResponse
from plasticity_jax.papers.stimulus_response.parts.lif import BugmannLIF
from plasticity_jax.papers.stimulus_response.records import Values
from plasticity_jax.papers.stimulus_response.sheets import Procedure

_LONGEST_LAG = 10.0  # ms
_REPLAYS = 10_000  # The trial number of the first replay, so that no test shares its noise.


class _ResetIfInhibited(pj.Rule):
    """Clears the weights of an enabled neuron that is inhibited before its own first spike."""

    def reads(self) -> dict[str, pj.Source]:
        return dict(
            beaten=pj.Signal("veto.fired"), enabled=pj.Signal("pull.enabled"), fired=pj.post.fired
        )

    def update(
        self, state: tuple[()], w: pj.Array, s: pj.Signals, synapses: pj.Connectivity, tick: pj.Tick
    ) -> tuple[tuple[()], pj.Array]:
        return state, -w * s.beaten * s.enabled * (1 - s.fired)


class LateralInhibition(StimulusResponse):
    """Competition by lateral inhibition in place of pruning (section 4.3, Fig. 5B).

    `lag` ms after an enabled neuron's first spike, the enabled neurons of its sheet that are
    within `radius` rows and columns of it, and have not fired yet, lose their weights for the rest
    of the round. The radius acts within a receptive field at most.
    """

    radius: pj.Number = pj.param(2.0, at_least=0)
    lag: pj.Number = pj.param(1.0, "ms", at_least=1, at_most=_LONGEST_LAG)
    procedure: Procedure = Procedure(pruning=0)

    def network(
        self,
        w: Values,
        stimulus: Values,
        enabled: Values | None = None,
        barred: Values | None = None,
    ) -> pj.Network:
        """Add an interneuron for each cell, `veto`, which fires at any spike of a competitor."""
        plain = super().network(w, stimulus, enabled, barred)
        if enabled is None:
            return plain
        fields, (sheets, n, _) = self.fields, w.shape
        neighbours = np.concatenate([fields.sources + sheet * n for sheet in range(sheets)])
        distance = np.abs(np.indices((self.patch, self.patch)) - self.patch // 2).max(0).ravel()
        competitors = enabled.ravel()[neighbours] & (distance <= self.radius)
        lateral = pj.Projection(
            "cells",
            "veto",
            jnp.where(competitors, 2 / self.dt, 0),
            connectivity=pj.FanIn(
                sources=neighbours, mask=np.tile(np.asarray(fields.mask), (sheets, 1))
            ),
            axonal_delay=self.lag - self.dt,
            max_delay=_LONGEST_LAG,
        )
        synapses = pj.replace(
            plain.projections["synapses"], rule=pj.chain(self.rule(), _ResetIfInhibited())
        )
        populations = plain.populations | dict(veto=BugmannLIF(sheets * n, v_threshold=1.0))
        return pj.Network(populations, dict(synapses=synapses, lateral=lateral), self.dt)


def day_and_night(
    model: StimulusResponse,
    pairs: Iterable[tuple[ArrayLike, ArrayLike]],
    memory: Memory | None = None,
    *,
    seed: pj.Seed = 0,
) -> tuple[Memory, Memory]:
    """Learn (stimulus, response) pairs without pruning, and prune them all in one sleep (4.3).

    In sleep each stimulus is replayed, to find the neurons that it fires. Its trees are then
    pruned, the oldest first. Returns the memory before and after the sleep.
    """
    evening = model.blank() if memory is None else memory
    awake, days = pj.replace(model, pruning=0), []
    for stimulus, response in pairs:
        before, evening = evening, awake.present(stimulus, response, evening, seed=seed).memory
        days.append((stimulus, range(int(before.rounds) + 1, int(evening.rounds) + 1)))
    morning = evening
    for k, (stimulus, trees) in enumerate(days):
        onset = model.recall(evening, stimulus, seed=seed, trial=_REPLAYS + k).onset
        bright = as_bitmap(stimulus, model.shape, "stimulus").ravel()
        for number in trees:
            morning = _prune_tree(model, morning, bright, onset, np.array(number, np.int32))
    return evening, morning


@pj.precise
@pj.jit
def _prune_tree(
    model: StimulusResponse, memory: Memory, stimulus: Values, onset: Values, number: np.ndarray
) -> Memory:
    return model.consolidate(
        memory, stimulus, (memory.tree[1:-1] == number) * 1.0, onset >= 0, number
    )
