"""The environment of the conditioning task."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax import Array, Neuron, NeuronState, Number, Tick, option, param

STIMULI, INPUTS, CORRELATED = 4, 10, 3
TRIAL = 1000  # Steps of 1 ms.
IMPULSE = 1 / 6.58  # The size of an impulse whose filtered peak is 1.
US_INDEX = STIMULI * INPUTS  # The last neuron of the world is the unconditioned stimulus.


class World(Neuron):
    """The stimuli of each trial, and the effect of the agent's response on them.

    Each conditioned stimulus (CS) comes at a random time. Three of its inputs fire within 3 ms of
    that onset, and seven from 50 ms before to 150 ms after it. The unconditioned stimulus (US)
    follows CS 0 by `interval`, or comes at a random time. A response is an output above
    `threshold` after the onset of CS 0; in closed loop, one that precedes the US removes it.

    Args:
        paired: The probability that the US follows CS 0 in a trial.
        closed_loop: 1 if an early response removes the US, and 0 if not.
    """

    n: int = option(US_INDEX + 1)
    interval: Number = param(20.0, "ms", above=0, at_most=200)
    threshold: Number = param(0.8, above=0)
    paired: Number = param(1.0, at_least=0, at_most=1)
    closed_loop: Number = param(0.0, at_least=0, at_most=1)

    sites: ClassVar[tuple[str, ...]] = ("response",)

    def init(self, tick: Tick) -> NeuronState:
        plan = dict(times=np.zeros(self.n), onset=0.0, response=0.0, us=0.0)
        return dict(x=np.zeros(self.n), _trial=plan)

    def _new_trial(self, tick: Tick) -> dict[str, Array]:
        """Plan a trial: the step at which each input fires. It has had no response or US yet."""
        draws = jax.random.uniform(tick.key, (STIMULI + 1, INPUTS + 1), np.float32).astype(float)
        onsets = jnp.round(100 + 600 * draws[:, 0])
        correlated = np.arange(INPUTS) < CORRELATED
        offsets = jnp.where(correlated, 3 * draws[:STIMULI, 1:], 200 * draws[:STIMULI, 1:] - 50)
        us = jnp.where(draws[-1, 1] < self.paired, onsets[0] + self.interval, onsets[-1])
        times = jnp.round(jnp.append(onsets[:STIMULI, None] + offsets, us))
        return dict(
            times=times, onset=onsets[0], response=jnp.full((), float(TRIAL)), us=jnp.zeros(())
        )

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        now = tick.step % TRIAL
        trial = lax.cond(now == 0, lambda: self._new_trial(tick), lambda: state["_trial"])
        responds = (now > trial["onset"]) & (inputs["response"][US_INDEX] > self.threshold)
        response = jnp.where(responds, jnp.minimum(trial["response"], now - 1), trial["response"])
        avoided = (np.arange(self.n) == US_INDEX) * (response < now) * self.closed_loop
        x = (trial["times"] == now) * (1 - avoided)
        return dict(
            x=IMPULSE * x, _trial=trial | dict(response=response, us=trial["us"] + x[US_INDEX])
        )
