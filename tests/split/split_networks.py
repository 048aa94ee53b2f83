"""Networks that take each way through a split run, and a comparison of two runs."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import plasticity_jax as pj
from plasticity_jax.support.arrays import named_leaves

STDP = pj.chain(pj.PairSTDP(0.02, 0.021), pj.Clip(0, 2))
W = stats.uniform(0.2, 0.6)


def cells(n):
    return pj.ConductanceLIF(n, current=np.linspace(150, 420, n))


class BySource(pj.Rule):
    def reads(self):
        return dict(u=pj.LowPass(pj.pre.v, 2.0))

    def on_post(self, w, s):
        return 1e-4 * (s.u + 60)


def axonal(**options):
    """The cells are private. Their spikes wait in a queue, in lists, and in a plain line."""
    late = dict(axonal_delay=stats.uniform(0.5, 2))
    own = pj.chain(BySource(), STDP)
    triplet = pj.chain(pj.TripletSTDP(0.01, 0.01, 0.01, 0.01), pj.Normalise(None, period=7.0))
    links = dict(
        drive=pj.Projection("inputs", "cells", W, STDP, pj.Connect(0.3)),
        ee=pj.Projection("cells[:40]", "cells", W, own, pj.Connect(in_degree=9), **late),
        ie=pj.Projection("cells[40:]", "cells[::2]", 2.0, site="inh", axonal_delay=0.6),
        out=pj.Projection(
            "cells", "few", W, triplet, axonal_delay=0.7, synapse=pj.TsodyksMarkram()
        ),
    )
    populations = dict(inputs=pj.Poisson(30, 60.0), cells=cells(53), few=cells(2))
    return pj.Network(populations, links, **options)


def dendritic(**options):
    """The cells are mirrored, so a rule can use their mean, and a function can watch them."""
    by_rate = pj.Modulate(pj.LowPass(pj.post.spike.mean(), 5.0), gain=5.0)
    rule = pj.chain(pj.PairSTDP(0.02, 0.021), by_rate, pj.Clip(0, 2))
    each, late = pj.Connect(one_to_one=True), dict(dendritic_delay=stats.uniform(0.3, 1))
    links = dict(
        drive=pj.Projection("inputs", "cells", 0.5, connectivity=each),
        ee=pj.Projection("cells", "cells", W, rule, pj.Connect(0.2), **late),
        ie=pj.Projection("cells", "cells", 0.1, site="inh", dendritic_delay=0.4),
        out=pj.Projection("cells", "one", 0.3, STDP),
        slow=pj.Projection("cells", "cells", 1e-3, synapse=pj.Alpha(pj.pre.spike, 1.0), **late),
    )
    populations = dict(inputs=pj.Poisson(41, 900.0, repeats=True), cells=cells(41), one=cells(1))
    return pj.Network(populations, links, **options)


class Coupled(pj.Neuron):
    """Each neuron is pulled towards its neighbour, so no device can do without the others'."""

    sites = ("soma",)

    def init(self, tick):
        return dict(v=jnp.linspace(0, 1, self.n), spike=jnp.zeros(self.n, bool))

    def step(self, state, inputs, tick):
        noise = jax.random.uniform(tick.key, (self.n,))
        v = 0.9 * state["v"] + 0.08 * jnp.roll(state["v"], 1) + 0.05 * noise + 0.05 * inputs["soma"]
        return dict(v=jnp.where(v > 1, 0, v), spike=v > 1)


def coupled(**options):
    """The devices exchange in every step, and the rule is on the clock."""
    mask = np.random.default_rng(0).random((7, 7)) < 0.6
    rule = pj.chain(
        pj.PairSTDP(np.linspace(0.01, 0.02, 7), 0.02, np.linspace(5, 9, 7)), pj.Clip(0, 2)
    )
    links = dict(ee=pj.Projection("cells", "cells", W, rule, pj.Dense(mask), axonal_delay=1.0))
    return pj.Network(dict(cells=Coupled(7)), links, engine="clock", **options)


RECORD = dict(
    log=pj.SpikeLog("cells"),
    count=pj.Probe("cells.spike", every=20.0),
    v=pj.Probe("cells.v", [0, 5, 6], every=0.1),
    w=pj.Probe("ee.w", reduce="mean", every=20.0),
    some=pj.Probe("ee.w", [40, 3, 4, 17], every=10.0),
)


def assert_alike(ours, theirs, tolerance=1e-10):
    ours, theirs = (
        named_leaves(x._replace(engine={}) if isinstance(x, pj.State) else x)
        for x in (ours, theirs)
    )
    assert ours.keys() == theirs.keys()
    for path, x in ours.items():
        assert np.shape(x) == np.shape(theirs[path]), path
        both = np.array([x, theirs[path]], float)
        np.testing.assert_allclose(*both, tolerance, tolerance, err_msg=path)
