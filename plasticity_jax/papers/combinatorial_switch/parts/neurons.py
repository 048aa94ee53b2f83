"""Neurons whose dendrites detect coincidences, after Rvachev (2013). One step is one trial.

A model has three parts: `Clusters` says which synapses lie together, a synapse filter from this
file is the local nonlinearity, and a neuron from this file is the soma.

>>> import plasticity_jax as pj
>>> from plasticity_jax.papers.combinatorial_switch import Clusters
>>> xor = Clusters.from_counts([[2, -1], [-1, 2]])
>>> excited = Coincidence(pj.pre.spike, xor.excitatory)
>>> inputs = pj.Clamp(2, dict(spike=lambda t: jnp.array([t // 2, t % 2])))
>>> dendrite = pj.Projection("inputs", "cell", connectivity=xor, synapse=excited, instant=True)
>>> network = pj.Network(dict(inputs=inputs, cell=ClusterNeuron()), dict(xor=dendrite), dt=1.0)
>>> spikes = pj.simulate(network, 4, record="cell.spike").records["cell.spike"]
>>> np.asarray(spikes, int).ravel().tolist()
[0, 1, 1, 0]
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj


class Coincidence(pj.Filter):
    """1 where a cluster's signed sum of `source` reaches `threshold`, and 0 elsewhere.

    With `Clusters.excitatory` as the threshold, every excitatory input must be on and every
    inhibitory one off. A lower threshold accepts a partial match. As a projection's `synapse` it
    sets the threshold for recall; as a gated rule's `excited`, the threshold for learning.
    """

    threshold: pj.Number = pj.param(1.0)

    per_synapse: ClassVar[bool] = True

    def step(self, state: pj.PyTree, x: pj.Array, tick: pj.Tick) -> tuple[pj.PyTree, pj.Array]:
        return state, (x >= self.threshold).astype(float)


class ClusterNeuron(pj.Neuron):
    """Fires when the summed weight of its excited clusters reaches `threshold`, or when forced.

    Clusters project to the site `dendrite`, and their sum is the signal `drive`. Any positive input
    to the site `soma` forces a spike. The signal `guess` marks spikes that were only forced.
    """

    threshold: pj.Number = pj.param(1.0)

    sites: ClassVar[tuple[str, ...]] = ("dendrite", "soma")

    def init(self, tick: pj.Tick) -> pj.NeuronState:
        return dict(drive=np.zeros(self.n), spike=np.zeros(self.n), guess=np.zeros(self.n))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        recalled, forced = self.fires(inputs["dendrite"]), inputs["soma"] > 0
        return dict(drive=inputs["dendrite"], spike=recalled | forced, guess=forced & ~recalled)

    def fires(self, drive: pj.Array) -> pj.Array:
        """Return which neurons fire by their own drive."""
        return drive >= self.threshold


class GuessingNeuron(ClusterNeuron):
    """Cluster neurons of which one fires as a guess in any trial where none would fire.

    With probability `p_random` the guess falls on any neuron alike. Otherwise it falls on the
    next in a round robin, which starts at neuron 0 and moves on with each guess.
    """

    p_random: pj.Number = pj.param(1.0, at_least=0, at_most=1)

    def init(self, tick: pj.Tick) -> pj.NeuronState:
        return super().init(tick) | dict(_turn=np.int32(0))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        new = super().step(state, inputs, tick)
        silent, draw = ~new["spike"].any(), jax.random.uniform(tick.key, (), np.float32)
        # Below p_random, draw / p_random is again uniform, so one draw also picks the neuron.
        at_random = draw < self.p_random
        pick = (self.n * draw / jnp.where(at_random, self.p_random, 1)).astype(np.int32)
        chosen = jnp.where(at_random, jnp.minimum(pick, self.n - 1), state["_turn"])
        guess = silent & (jnp.arange(self.n) == chosen)
        turn = (state["_turn"] + silent) % self.n
        return new | dict(spike=new["spike"] | guess, guess=new["guess"] | guess, _turn=turn)


class RampNeuron(ClusterNeuron):
    """Cluster neurons under a common depolarisation that rises until `k` of them fire.

    The drive that is needed to fire falls through the multiples of `increment`, so all neurons
    that cross within the last increment fire, ties included. It never falls below `threshold`.
    """

    threshold: pj.Number = pj.param(0.0)
    k: int = pj.option(1, at_least=1)
    increment: pj.Number = pj.param(1.0, above=0)

    def __check_init__(self) -> None:
        pj.require(self.k <= self.n, f"RampNeuron.k ({self.k}) cannot exceed n ({self.n}).")

    def fires(self, drive: pj.Array) -> pj.Array:
        level = self.increment * jnp.floor(jnp.sort(drive)[-self.k] / self.increment)
        return drive >= jnp.maximum(level, self.threshold)


class Branch(pj.Filter):
    """What a thin dendrite with n active synapses adds to the soma of a `TwoLayerNeuron`, in mV.

        alpha (s(efficacy n) + gamma_local H(n - threshold)) + gamma_global H(n - threshold)
        s(n) = 1 / (1 + exp((3.6 - n) / 0.2)) + 0.3 n + 0.0114 n^2,    H(0) = 1

    The gammas are the mechanical memories of Rvachev (2013), which act on the branch and at the
    axon. `source` gives n, for instance `pre.spike` summed by `Clusters`.

    >>> from plasticity_jax import pre
    >>> round(float(Branch(pre.spike, alpha=1.0)(4.0)), 4)
    2.2632
    """

    alpha: pj.Number = pj.param(1.7, at_least=0)
    gamma_local: pj.Number = pj.param(0.0, "mV")
    gamma_global: pj.Number = pj.param(0.0, "mV")
    threshold: pj.Number = pj.param(4.0)
    efficacy: pj.Number = pj.param(1.0, at_least=0)

    per_synapse: ClassVar[bool] = True

    def __call__(self, n: np.ndarray | pj.Array) -> pj.Array:
        """Return the contribution of a branch with `n` active synapses."""
        x = self.efficacy * n
        electrical = jax.nn.sigmoid((x - 3.6) / 0.2) + 0.3 * x + 0.0114 * x**2
        mechanical = (self.alpha * self.gamma_local + self.gamma_global) * (n >= self.threshold)
        return jnp.asarray(self.alpha * electrical + mechanical)

    def step(self, state: pj.PyTree, x: pj.Array, tick: pj.Tick) -> tuple[pj.PyTree, pj.Array]:
        return state, self(x)


class TwoLayerNeuron(pj.Neuron):
    """A pyramidal soma that turns the sum of its `Branch`es, `drive`, into a `rate` in Hz.

        rate = g(x0 + drive),    g(x) = 0.96 x / (1 + 1509 exp(-0.26 x))

    s and g are the fits of Poirazi, Brannon & Mel (2003) to a CA1 cell, as Rvachev (2013) gives
    them.

    >>> round(float(TwoLayerNeuron().rate(43.0)), 2)
    40.43
    """

    x0: pj.Number = pj.param(0.0, "mV")

    sites: ClassVar[tuple[str, ...]] = ("dendrite",)

    def rate(self, drive: pj.Number) -> pj.Array:
        """Return the rate in Hz for a summed input from the branches."""
        x = self.x0 + drive
        return jnp.asarray(0.96 * x * jax.nn.sigmoid(0.26 * x - np.log(1509.0).item()))

    def init(self, tick: pj.Tick) -> pj.NeuronState:
        return dict(drive=np.zeros(self.n), rate=self.rate(jnp.zeros(self.n)))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        return dict(drive=inputs["dendrite"], rate=self.rate(inputs["dendrite"]))
