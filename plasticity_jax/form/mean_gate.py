"""How far a gate was open during the period of a stage that acts only now and then."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.module import option
from plasticity_jax.core.signal import Filter
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.times import whole_steps
from plasticity_jax.support.types import Array, PyTree

NAME = "mean_gate"  # Among the signals of the gated stage.


class MeanGate(Filter):
    """The mean of the product of some gates, since the present `period` began.

    A periodic stage stands for all that would have happened during its period. So it is scaled by
    this mean, and not by the gate that it finds in its last step.

    The sources are signals that the rule reads anyway, so it borrows their values. The state is
    the mean and the number of steps in it. All zeros stand for "nothing seen yet", which lets the
    filter begin in the middle of a period.
    """

    period: float = option(unit="ms")

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x[0]), np.int32(0)

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        steps = np.int32(whole_steps(self.period, tick.dt, "The period of a gated stage"))
        anew = lax.rem(tick.step, steps) == 0
        mean, count = jnp.where(anew, 0, state[0]), jnp.where(anew, 0, state[1]) + 1
        mean = mean + (math.prod(x) - mean) / count  # Unlike a sum, exact for a constant gate.
        return (mean, count), mean
