"""Reward-modulated STDP in a random network, after Izhikevich (2007)."""

import math
from typing import ClassVar

import plasticity_jax as pj
from plasticity_jax import Number, option, param
from plasticity_jax.network.projection import ENGINES
from plasticity_jax.workloads.cortex import cells, graph, measure


class DistalReward(pj.Experiment):
    """STDP sets eligibility traces in a noisy network, and dopamine turns them into learning.

        w' = gain * eligibility * (dopamine + tonic)

    Dopamine jumps by 1 at each spike of the population `reward`, and decays. This is a simplified
    form of the model: rewards come at random, not after a chosen pair of spikes, and weights change
    in every step of 1 ms. Each cell gets a uniform current within plus and minus `noise` in each
    step. `wiring` seeds the graph, and a run's seed draws the noise and the rewards. Outputs are
    the mean rate, and the mean and standard deviation of the plastic weights.

    Args:
        fan_out: The number of targets of each cell.
        w0, w_max: The first and the largest excitatory weight. Only these synapses learn.
        w_inh: The inhibitory weight.
        rule: What a pair of spikes adds to the eligibility, which decays with `tau_eligibility`.
        tonic: The level of dopamine without any reward.
    """

    duration: float = option(20_000.0, "ms", above=0)
    n_cells: int = option(1000, at_least=5)
    fan_out: int = option(100, at_least=1)
    wiring: int = option(0, at_least=0)
    noise: Number = param(6.5, "mV/ms", at_least=0)
    w0: Number = param(1.0, "mV", at_least=0)
    w_max: Number = param(4.0, "mV", at_least=0)
    w_inh: Number = param(1.0, "mV", at_least=0)
    rule: pj.PairSTDP = pj.PairSTDP(0.1, 0.15, pairing="nearest")
    tau_eligibility: Number = param(1000.0, "ms", above=0)
    tau_dopamine: Number = param(200.0, "ms", above=0)
    reward_rate: Number = param(0.5, "Hz", at_least=0)
    tonic: Number = param(0.004, at_least=0)
    gain: Number = param(0.05, "1/ms")
    engine: str = option("auto", choices=ENGINES)

    outputs: ClassVar[dict[str, str]] = dict(rate="Hz", w_mean="mV", w_std="mV")

    def network(self, seed: pj.Seed = 0) -> pj.Network:
        """Build the network, which is the same for every seed."""
        excitatory, inhibitory = graph(self.n_cells, self.fan_out, self.wiring)
        dopamine = pj.Trace(pj.Signal("reward.spike"), self.tau_dopamine)
        modulate = pj.Modulate(dopamine, self.tau_eligibility, self.gain, -self.tonic)
        rule = pj.chain(self.rule, modulate, pj.Clip(0.0, self.w_max))
        populations: dict[str, pj.Neuron] = dict(
            cells=cells(self.n_cells, self.noise / math.sqrt(3)),
            reward=pj.Poisson(1, self.reward_rate),
        )
        projections = dict(
            plastic=pj.Projection("cells", "cells", self.w0, rule, excitatory, "exc"),
            inhibitory=pj.Projection("cells", "cells", self.w_inh, pj.chain(), inhibitory, "inh"),
        )
        return pj.Network(populations, projections, 1.0, self.engine)

    @pj.precise
    def __call__(self, seed: pj.Seed) -> dict[str, Number]:
        rate, w = measure(self.network(seed), self.duration, seed)
        return dict(rate=rate, w_mean=w.mean(), w_std=w.std())
