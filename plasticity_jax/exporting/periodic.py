"""Export a periodic `update`, if it treats each synapse independently of the others.

An `update` is handed all weights at once, and a Brian2 synapse has only its own. So the update is
traced on a small matrix, and `dependence` says whether any entry reads another. `Consolidation`
passes, and `Normalise`, which sums over a neuron's synapses, does not.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.tick import Tick
from plasticity_jax.form import stages
from plasticity_jax.form.dependence import dependence
from plasticity_jax.network.connectivity import Dense
from plasticity_jax.support.arrays import select
from plasticity_jax.support.types import Array, PyTree


class _NeedsOthersError(Exception):
    """An update has asked for the layout, or for the step and its random numbers."""


class _Withheld:
    """Passed in place of the connectivity and the tick, to detect any use of them."""

    def __getattr__(self, name: str) -> NoReturn:
        raise _NeedsOthersError


def periodic_by_synapse(stage: Rule) -> bool:
    """Whether a stage's `update` is periodic, and uses only one synapse's own values."""
    if "update" in stages.stepwise(stage):
        return False
    w, withheld = jax.ShapeDtypeStruct((2, 3), float), _Withheld()
    own = dict(w=w, state=jax.eval_shape(stage.init, w), seen=dict.fromkeys(stages.reads(stage), w))

    def update(stage: Any, x: PyTree) -> PyTree:
        s = stages.signals(0, stage, x["state"], x["seen"], "pre_first")
        return stage.update(x["state"], x["w"], s, withheld, withheld)

    try:
        return not dependence(update, stage, own, w.shape).problem
    except _NeedsOthersError:
        return False


def at_periods(
    rule: Rule, states: tuple, w: Array, seen: stages.Values, ties: str, tick: Tick
) -> tuple[tuple, Array]:
    """Return one synapse's states and weight after each `update` whose period ends in this step."""
    new, done = list(states), jnp.asarray(tick.step, float) + 1
    for number, stage in enumerate(rule.stages):
        if steps := stages.period(stage, tick.dt):
            s = stages.signals(number, stage, new[number], seen, ties)
            state, dw = stage.update(new[number], w, s, Dense(), tick)
            dw = dw * stages.over_period(rule, number, seen)
            # This is `done % steps == 0`. The half keeps the division's rounding from mattering.
            due = np.float64(steps) * jnp.floor((done + 0.5) / steps) == done
            new[number], w = select(due, (state, stages.bound(rule, w + dw)), (new[number], w))
    return tuple(new), w
