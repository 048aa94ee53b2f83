"""Assemblies that form under a voltage rule, after Litwin-Kumar & Doiron (2014)."""

from typing import Any, ClassVar

import numpy as np

import plasticity_jax as pj
from plasticity_jax import Number, option, param
from plasticity_jax.network.projection import ENGINES

_FULL_SIZE = 5000
_MEMBRANE: dict[str, Any] = dict(capacitance=300.0, g_leak=15.0, v_threshold=-52.0, v_reset=-60.0)
_SYNAPSES: dict[str, Any] = dict(tau_exc=6.0, tau_inh=2.0, e_inh=-75.0)


class Assemblies(pj.Experiment):
    """A voltage rule with normalisation among AdEx cells, and inhibitory STDP onto them.

    Four fifths of the cells are in the population `exc`, and the rest in `inh`. Each has a Poisson
    drive of its own, from `exc_drive` or `inh_drive`. The patterns are random sets of excitatory
    cells, which take turns: after a `pause`, a pattern's drive is raised by `stimulus` for the time
    `presentation`. Every `normalise_every` ms, the same amount is taken from all of a cell's
    `plastic` weights, to bring their sum back to what it was at the start.

    The default size is a quarter of the paper's 5000 cells. The four weights to and from inhibitory
    cells are given for 5000, and are multiplied by sqrt(5000 / n_cells), a choice that keeps the
    rate near 2.5 Hz at both sizes. This is a simplified form of the model: conductances have no
    rise time, so a weight or learning rate is the published one divided by the decay time; a spike
    is held at 20 mV for 1 ms; and the patterns follow each other faster. The values were checked
    against programs derived from the authors' own, not against the paper; `stimulus` and
    `pattern_share` are unconfirmed. `wiring` seeds the graph and the patterns, and a run's seed
    draws the drive. Outputs are the mean rate of each population, the mean plastic weight, and that
    between cells which share a pattern.
    """

    duration: float = option(5000.0, "ms", above=0)
    n_cells: int = option(1250, at_least=5)
    p: float = option(0.2, above=0, at_most=1)
    wiring: int = option(0, at_least=0)
    n_patterns: int = option(20, at_least=1)
    pattern_share: float = option(0.05, above=0, at_most=1)
    presentation: float = option(100.0, "ms", above=0)
    pause: float = option(150.0, "ms", above=0)
    exc_drive: Number = param(4500.0, "Hz", at_least=0)
    inh_drive: Number = param(2250.0, "Hz", at_least=0)
    stimulus: Number = param(8000.0, "Hz", at_least=0)
    w_exc_drive: Number = param(0.3, "nS", at_least=0)
    w_inh_drive: Number = param(0.21, "nS", at_least=0)
    w0: Number = param(0.48, "nS", at_least=0)
    w_min: Number = param(0.3, "nS", at_least=0)
    w_max: Number = param(3.6, "nS", at_least=0)
    w_exc_inh: Number = param(0.21, "nS", at_least=0)
    w_inh_inh: Number = param(8.1, "nS", at_least=0)
    w_inh_exc: Number = param(24.35, "nS", at_least=0)
    w_inh_exc_max: Number = param(121.5, "nS", at_least=0)
    rule: pj.Clopath = pj.Clopath(
        1.3e-4, 2.3e-4, theta_minus=-70.0, theta_plus=-49.0, read_delay=0.0
    )
    normalise_every: float = option(20.0, "ms", above=0)
    inhibitory_rule: pj.InhibitorySTDP = pj.InhibitorySTDP(eta=0.5)
    exc_cell: pj.AdEx = pj.AdEx(
        v_rest=-70.0,
        b=0.805,
        tau_adapt=150.0,
        spike_width=1.0,
        threshold_jump=10.0,
        tau_threshold=30.0,
        **_MEMBRANE | _SYNAPSES,
    )
    inh_cell: pj.ConductanceLIF = pj.ConductanceLIF(
        v_rest=-62.0, refractory=1.0, **_MEMBRANE | _SYNAPSES
    )
    dt: float = option(0.1, "ms", above=0)
    engine: str = option("auto", choices=ENGINES)

    outputs: ClassVar[dict[str, str]] = dict(rate="Hz", inh_rate="Hz", w_mean="nS", w_within="nS")

    def patterns(self) -> np.ndarray:
        """Return which excitatory cells are in each pattern, as booleans `[pattern, cell]`."""
        shape = (self.n_patterns, self.n_cells * 4 // 5)
        what = f"The drive of n_patterns={self.n_patterns} and n_cells={self.n_cells}"
        pj.require_room(64 * shape[0] * shape[1], what, "Use fewer patterns or cells.")
        return np.random.default_rng([self.wiring, 1]).random(shape) < self.pattern_share

    def _drive(self) -> pj.Schedule:
        patterns, turn = self.patterns(), self.pause + self.presentation
        raised = np.stack([np.zeros_like(patterns), patterns], 1).reshape(2 * len(patterns), -1)
        times = (turn * np.arange(len(patterns))[:, None] + [0.0, self.pause]).ravel()
        return pj.Schedule(times, self.exc_drive + self.stimulus * raised, turn * len(patterns))

    def network(self, seed: pj.Seed = 0) -> pj.Network:
        """Build the network, which is the same for every seed."""
        sizes = dict(exc=self.n_cells * 4 // 5, inh=self.n_cells - self.n_cells * 4 // 5)
        what = f"The graph of n_cells={self.n_cells} with p={self.p:g}"
        pj.require_room(int(48 * self.p * self.n_cells**2), what, "Use fewer cells, or a lower p.")
        seeds = iter(np.random.SeedSequence(self.wiring).generate_state(4).tolist())

        def recurrent(source: str, target: str, w: Number, *stages: pj.Rule) -> pj.Projection:
            graph = pj.Sparse.random(sizes[source], sizes[target], self.p, next(seeds))
            if any(isinstance(stage, pj.Normalise) for stage in stages):
                order = np.argsort(graph.post, kind="stable")
                graph = pj.Sparse(graph.pre[order], graph.post[order], graph.n_pre, graph.n_post)
            return pj.Projection(
                source, target, w, pj.chain(*stages), graph, source, engine=self.engine
            )

        def driven(target: str, w: Number) -> pj.Projection:
            n = sizes[target]
            one_to_one = pj.Sparse(np.arange(n), np.arange(n), n, n)
            return pj.Projection(f"{target}_drive", target, w, pj.chain(), one_to_one, "exc")

        normalise = pj.Normalise(None, period=self.normalise_every, subtractive=True)
        scale = (_FULL_SIZE / self.n_cells) ** 0.5
        bounds, inh_bounds = (
            pj.Clip(self.w_min, self.w_max),
            pj.Clip(0.0, scale * self.w_inh_exc_max),
        )
        projections = dict(
            plastic=recurrent("exc", "exc", self.w0, self.rule, normalise, bounds),
            inh_exc=recurrent(
                "inh", "exc", scale * self.w_inh_exc, self.inhibitory_rule, inh_bounds
            ),
            exc_inh=recurrent("exc", "inh", scale * self.w_exc_inh),
            inh_inh=recurrent("inh", "inh", scale * self.w_inh_inh),
            exc_input=driven("exc", self.w_exc_drive),
            inh_input=driven("inh", self.w_inh_drive),
        )
        populations: dict[str, pj.Neuron] = dict(
            exc=pj.replace(self.exc_cell, n=sizes["exc"]),
            inh=pj.replace(self.inh_cell, n=sizes["inh"]),
            exc_drive=pj.Poisson(sizes["exc"], self._drive(), repeats=True),
            inh_drive=pj.Poisson(sizes["inh"], self.inh_drive, repeats=True),
        )
        return pj.Network(populations, projections, self.dt)

    @pj.precise
    def __call__(self, seed: pj.Seed) -> dict[str, Number]:
        network, spikes = self.network(seed), ["exc.spike", "inh.spike"]
        run = pj.simulate(network, self.duration, seed, record=spikes, every=self.duration)
        rate, inh_rate = (run.records[name].mean() * 1e3 / self.duration for name in spikes)
        w, graph = run.weights("plastic"), network.projections["plastic"].connectivity
        assert isinstance(graph, pj.Sparse)
        within = np.zeros(len(graph.pre), bool)
        for pattern in self.patterns():
            within |= pattern[graph.pre] & pattern[graph.post]
        return dict(rate=rate, inh_rate=inh_rate, w_mean=w.mean(), w_within=w.mean(where=within))
