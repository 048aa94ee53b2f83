"""A recurrent network with plastic inhibition, after Vogels et al. (2011)."""

from typing import ClassVar

import jax
import numpy as np

import plasticity_jax as pj
from plasticity_jax import Number, option, param
from plasticity_jax.network.projection import ENGINES
from plasticity_jax.workloads.draws import uniform


class Vogels(pj.Experiment):
    """Inhibitory STDP balances a random network, of which the first four fifths are excitatory.

    There are no stored memories. The learning rate is chosen to show learning within seconds.
    `wiring` seeds the graph, and a run's seed draws the initial voltages. Outputs are the mean
    rate and the mean plastic weight.

    Args:
        p: The probability of a synapse between two cells.
        w_exc: The weight of every excitatory synapse.
        w_inh: The weight between inhibitory cells.
        w0, w_max: The first and the largest weight from an inhibitory to an excitatory cell. Only
            these synapses learn.
    """

    duration: float = option(5000.0, "ms", above=0)
    n_cells: int = option(10_000, at_least=5)
    p: float = option(0.02, above=0, at_most=1)
    wiring: int = option(0, at_least=0)
    w_exc: Number = param(3.0, "nS", at_least=0)
    w_inh: Number = param(30.0, "nS", at_least=0)
    w0: Number = param(30.0, "nS", at_least=0)
    w_max: Number = param(300.0, "nS", at_least=0)
    rule: pj.InhibitorySTDP = pj.InhibitorySTDP(eta=0.03)
    cell: pj.ConductanceLIF = pj.ConductanceLIF(current=200.0, decay="euler")
    dt: float = option(0.1, "ms", above=0)
    engine: str = option("auto", choices=ENGINES)

    outputs: ClassVar[dict[str, str]] = dict(rate="Hz", w_mean="nS")

    def network(self, seed: pj.Seed = 0) -> pj.Network:
        """Build the network."""
        n = self.n_cells
        what = f"Vogels with n_cells={n} and p={self.p:g}"
        pj.require_room(int(64 * n * (1 + self.p * n)), what, "Use fewer cells, or a lower p.")
        graph = pj.Sparse.random(n, n, self.p, self.wiring)
        from_exc, to_exc = graph.pre < n * 4 // 5, graph.post < n * 4 // 5

        def part(
            chosen: np.ndarray | jax.Array, w: Number, site: str, *stages: pj.Rule
        ) -> pj.Projection:
            synapses = pj.Sparse(graph.pre[chosen], graph.post[chosen], n, n)
            return pj.Projection(
                "cells", "cells", w, pj.chain(*stages), synapses, site, learn_first=bool(stages)
            )

        v_start = uniform(seed, (n,), self.cell.v_reset, self.cell.v_threshold)
        projections = dict(
            excitatory=part(from_exc, self.w_exc, "exc"),
            inhibitory=part(~from_exc & ~to_exc, self.w_inh, "inh"),
            plastic=part(~from_exc & to_exc, self.w0, "inh", self.rule, pj.Clip(0.0, self.w_max)),
        )
        cells = pj.replace(self.cell, n=n, v_start=v_start)
        return pj.Network(dict(cells=cells), projections, self.dt, self.engine)

    @pj.precise
    def __call__(self, seed: pj.Seed) -> dict[str, Number]:
        network = self.network(seed)
        run = pj.simulate(network, self.duration, seed, record="cells.spike", every=self.duration)
        rate = run.records["cells.spike"].mean() * 1e3 / self.duration
        return dict(rate=rate, w_mean=run.weights("plastic").mean())
