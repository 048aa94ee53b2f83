"""STDP in a random network with a delay for each synapse, after Izhikevich (2006)."""

from typing import ClassVar

import numpy as np

import plasticity_jax as pj
from plasticity_jax import Number, option, param
from plasticity_jax.network.projection import ENGINES
from plasticity_jax.workloads.cortex import cells, graph, measure


class Polychronous(pj.Experiment):
    """STDP selects among excitatory synapses whose axonal delays run from 1 ms to `max_delay`.

    Each cell's synapses are shared evenly among the whole-numbered delays. The population `kicks`
    gives each cell a Poisson train of its own. This is a simplified form of the model: a weight
    changes at each spike, not once a second, and no groups are searched for. The step is 1 ms.
    `wiring` seeds the graph, and a run's seed draws the kicks. Outputs are the mean rate, the mean
    plastic weight, and the shares of weights in the lowest and the highest tenth of their range.

    Args:
        fan_out: The number of targets of each cell.
        w0, w_max: The first and the largest excitatory weight. Only these synapses learn.
        w_inh: The inhibitory weight.
        kick, kick_rate: The weight and the rate of each cell's Poisson input.
    """

    duration: float = option(20_000.0, "ms", above=0)
    n_cells: int = option(1000, at_least=5)
    fan_out: int = option(100, at_least=1)
    max_delay: int = option(20, "ms", at_least=1)
    wiring: int = option(0, at_least=0)
    w0: Number = param(6.0, "mV", at_least=0)
    w_max: Number = param(10.0, "mV", above=0)
    w_inh: Number = param(5.0, "mV", at_least=0)
    kick: Number = param(20.0, "mV", at_least=0)
    kick_rate: Number = param(1.0, "Hz", at_least=0)
    rule: pj.PairSTDP = pj.PairSTDP(0.1, 0.12, pairing="nearest")
    engine: str = option("auto", choices=ENGINES)

    outputs: ClassVar[dict[str, str]] = dict(rate="Hz", w_mean="mV", w_low="", w_high="")

    def network(self, seed: pj.Seed = 0) -> pj.Network:
        """Build the network, which is the same for every seed."""
        n = self.n_cells
        excitatory, inhibitory = graph(n, self.fan_out, self.wiring)
        slots = np.arange(len(excitatory.pre)) % self.fan_out
        delays = 1.0 + slots * self.max_delay // self.fan_out
        rule = pj.chain(self.rule, pj.Clip(0.0, self.w_max))
        one_to_one = pj.Sparse(np.arange(n), np.arange(n), n, n)
        projections = dict(
            plastic=pj.Projection(
                "cells", "cells", self.w0, rule, excitatory, "exc", axonal_delay=delays
            ),
            inhibitory=pj.Projection("cells", "cells", self.w_inh, pj.chain(), inhibitory, "inh"),
            thalamic=pj.Projection("kicks", "cells", self.kick, pj.chain(), one_to_one, "exc"),
        )
        populations: dict[str, pj.Neuron] = dict(
            cells=cells(n), kicks=pj.Poisson(n, self.kick_rate)
        )
        return pj.Network(populations, projections, 1.0, self.engine)

    @pj.precise
    def __call__(self, seed: pj.Seed) -> dict[str, Number]:
        rate, w = measure(self.network(seed), self.duration, seed)
        low, high = w < 0.1 * self.w_max, w > 0.9 * self.w_max
        return dict(rate=rate, w_mean=w.mean(), w_low=low.mean(), w_high=high.mean())
