"""Every mistake is refused by name, before anything is compiled."""

import jax
import numpy as np
import pytest

import plasticity_jax as pj


def network(w=0.5, rule=None, **options):
    cells = dict(inputs=pj.Poisson(10), cell=pj.ConductanceLIF(2))
    return pj.Network(
        cells, dict(p=pj.Projection("inputs", "cell", w, rule or pj.chain(), **options))
    )


class Misspelt(pj.Rule):
    def onpre(self, w, s):
        return 0.0


class Undeclared(pj.Rule):
    def on_pre(self, w, s):
        return s.trace


class Empty(pj.Rule):
    pass


MISTAKES = {
    r"PairSTDP.tau_plus must be greater than 0 ms, got -1": lambda: pj.PairSTDP(tau_plus=-1),
    r"Trace.tau must be greater than 0": lambda: pj.Trace(pj.pre.spike, 0.0),
    r"a_plus must be a number": lambda: pj.PairSTDP(a_plus=np.nan),
    r"Did you mean 'nearest'": lambda: pj.PairSTDP(pairing="neerest"),
    r"w_min must not exceed w_max": lambda: pj.Clip(1, 0),
    r"n must be a whole number": lambda: pj.Poisson(2.5),
    r"one spike a step": lambda: pj.Network(dict(p=pj.Poisson(1, 2e4))).init(),
    r"Sparse.post holds 5": lambda: pj.Sparse([0], [5], 3, 3),
    r"FanIn.sources holds 10": lambda: network(connectivity=pj.FanIn([[0], [10]])).init(),
    r"indices must be whole numbers from 0": lambda: pj.SpikeTimes(2, [1.0], [2]),
    r"spikes 2 times in the step": lambda: pj.Network(dict(s=pj.SpikeTimes(1, [1, 1.01]))).init(),
    r"Did you mean 'on_pre'": Misspelt,
    r"Empty does nothing": Empty,
    r"s.trace, which its reads\(\) lacks": lambda: pj.simulate(network(rule=Undeclared()), 1.0),
    r"Write PairSTDP\(\)": lambda: pj.chain(pj.PairSTDP),
    r"DifferentialHebb on projection 'p' reads 'site.calcium'.*On offer:.*site.g, site.v": lambda: (
        network(rule=pj.DifferentialHebb(output=pj.site.calcium)).init()
    ),
    r"'apical'.*On offer: exc, inh": lambda: network(site="apical"),
    r"Did you mean 'cell'": lambda: pj.replace(network(), target="cel"),
    r"w has shape \(10, 2\).*\(targets, sources\)": lambda: network(np.ones((10, 2))).init(),
    r"Population 'c': current has shape \(2,\)": lambda: pj.simulate(
        pj.Network(dict(c=pj.ConductanceLIF(3, current=[1, 2]))), 1.0
    ),
    r"projection 'p': a_plus has shape \(3,\)": lambda: pj.simulate(
        network(rule=pj.PairSTDP(a_plus=[1, 2, 3])), 1.0
    ),
    r"out of bounds": lambda: network(2.0, pj.Clip(0, 1)).init(),
    r"index 200: p.w has 20 entries": lambda: pj.simulate(
        network(), 1.0, record=pj.Probe("p.w", [0, 200])
    ),
    r"Did you mean 'cell.v'": lambda: pj.simulate(network(), 1.0, record="cell.V"),
    r"must divide the duration": lambda: pj.simulate(network(), 10.0, record="cell.v", every=3.0),
    r"whole number of steps": lambda: pj.simulate(network(), 1.05),
    r"The recording would take 8 TB": lambda: pj.simulate(
        pj.Network(dict(c=pj.ConductanceLIF(10_000))), 1e7, record="c.v"
    ),
    r"A seed is one whole number": lambda: network().init(0.5),
    r"cannot form a loop": lambda: pj.replace(network(instant=True), source="cell").init(),
    r"'tau_exc' is ambiguous": lambda: pj.replace(
        dict(a=pj.ConductanceLIF(), b=pj.ConductanceLIF()), tau_exc=1
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_named(message, compilations):
    with pytest.raises(pj.InputError, match=message):
        MISTAKES[message]()
    assert "jit(run)" not in compilations


def test_a_site_signal_never_falls_back_to_the_soma():
    class Soma(pj.Clamp):
        sites = ("soma", "dend")

    cells = dict(a=pj.Poisson(), b=Soma(1, dict(v=0.0)))
    projection = pj.Projection("a", "b", 1.0, pj.DifferentialHebb(), site="dend")
    with pytest.raises(pj.InputError, match=r"reads 'site\.v'"):
        pj.Network(cells, dict(p=projection)).init()


def test_a_full_spike_log_says_how_much_room_it_needs():
    with pytest.raises(pj.InputError, match="fired 50 spikes"):
        pj.simulate(pj.Network(dict(p=pj.Poisson(5, 1e4))), 1.0, record=pj.SpikeLog("p", 10))


def test_a_delay_off_the_grid_draws_a_warning():
    with pytest.warns(pj.PlasticityWarning, match="rounded"):
        network(axonal_delay=0.24).init()


def test_the_requirements_of_a_users_part_are_checked_with_the_step_and_under_a_trace():
    class Fading(pj.Rule):
        tau: float = pj.param(10.0, "ms")

        def requirements(self, dt):
            return {"Fading.tau must exceed dt.": self.tau > dt}

        def continuous(self, w, s):
            return -w / self.tau

    def run(tau):
        cells = dict(a=pj.Poisson(), b=pj.ConductanceLIF())
        network = pj.Network(cells, dict(p=pj.Projection("a", "b", 1.0, Fading(tau))), dt=1.0)
        return pj.simulate(network, 2.0).finite

    signals = {"pre.spike": [0], "post.spike": [0]}
    for mistake in (
        lambda: Fading(-1.0),
        lambda: run(0.5),
        lambda: pj.Transform(Fading(0.5), dt=1.0).init(1.0, signals),
    ):
        with pytest.raises(pj.InputError, match="must exceed dt"):
            mistake()
    assert jax.vmap(run)(np.array([0.5, 5.0])).tolist() == [False, True]
