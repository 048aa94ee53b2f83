"""Gradients through spikes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core import surrogate_reference as reference

import plasticity_jax as pj
from plasticity_jax.papers.bimodal_memory.parts.srm import TwoSitePyramidal
from plasticity_jax.papers.stimulus_response.parts.lif import BugmannLIF

pytestmark = pytest.mark.filterwarnings("error::plasticity_jax.PlasticityWarning")


class Pairing(pj.Rule):
    a_plus: float = pj.param(0.2)

    def reads(self):
        return dict(x=pj.Trace(pj.pre.spike, 20.0), y=pj.Trace(pj.post.spike, 20.0, nearest=True))

    def on_pre(self, w, s):
        return -reference.A_MINUS * s.y

    def on_post(self, w, s):
        return self.a_plus * s.x


class Leaky(pj.Neuron):
    current: float = pj.param(0.12)
    surrogate: float | None = pj.param(None)
    sites = ("soma",)

    def init(self, tick):
        return dict(v=jnp.zeros(self.n), spike=jnp.zeros(self.n, bool))

    def step(self, state, inputs, tick):
        v = state["v"] + tick.dt * (self.current - state["v"] / 10) + inputs["soma"]
        spike = tick.fires(v, 1.0, self.surrogate)
        return dict(v=jnp.where(spike, 0, v), spike=spike)


INPUTS = np.random.default_rng(0).random((200, 4)) < 0.05


def recurrent(w_in, w, current, a_plus, layout="dense", surrogate=reference.WIDTH):
    steps, sources = np.nonzero(INPUTS)
    post, pre = np.divmod(np.arange(9), 3)
    loop = pj.Projection(
        "cells",
        "cells",
        w if layout == "dense" else w.ravel(),
        Pairing(a_plus),
        connectivity=pj.Dense() if layout == "dense" else pj.Sparse(pre, post, 3, 3),
        axonal_delay=1.5 if layout == "dense" else np.full(9, 1.5),
        synapse=pj.TsodyksMarkram(use=reference.USE, tau_rec=reference.TAU_REC),
    )
    cells = dict(
        inputs=pj.SpikeTimes(4, steps * reference.DT, sources, repeats=layout == "sparse"),
        cells=pj.ConductanceLIF(3, current=current, refractory=2.0, surrogate=surrogate),
    )
    links = dict(drive=pj.Projection("inputs", "cells", w_in), loop=loop)
    return pj.Network(cells, links, reference.DT)


def point(seed):
    rng = np.random.default_rng(seed)
    return 2 * rng.random((3, 4)), 4 + rng.random((3, 3)), 60 + 50 * rng.random(3), rng.random()


@pytest.mark.parametrize(("layout", "every"), [("dense", 100.0), ("sparse", 0.5)])
def test_the_gradient_is_that_of_a_network_written_out_by_hand(layout, every, x64, unoptimised):
    def outcome(*values):
        record = dict(count="cells.spike", v=pj.Probe("cells.v", reduce="sum"))
        run = pj.simulate(recurrent(*values, layout), 100.0, record=record, every=every)
        return run.records["count"].sum(0), run.records["v"].sum(0), run.weights("loop").ravel()

    found, back = jax.vjp(lambda *values: jnp.concatenate(outcome(*values)), *point(0))
    jacobians = jax.vmap(back)(jnp.eye(15))
    for k in range(4):
        direction = [x * (k == j) for j, x in enumerate(point(1))]
        values, slopes = zip(*reference.run(INPUTS, *point(0), direction), strict=True)
        assert values[0].min() >= 3 and abs(slopes[0]).min() > 1e-3
        np.testing.assert_allclose(found, np.concatenate(values, None), rtol=1e-10)
        along = (jacobians[k] * direction[k]).reshape(15, -1).sum(1)
        np.testing.assert_allclose(along, np.concatenate(slopes, None), rtol=1e-8)


def test_skipping_the_hooks_of_silent_steps_changes_no_gradient(x64, unoptimised):
    def learnt(a_plus):
        pre, post = pj.SpikeTimes(2, [1.0, 2.0], [0, 1]), pj.SpikeTimes(1, [7.0])
        return pj.simulate(pair(post, pre, rule=pj.PairSTDP(a_plus)), 7.9).weights("p").sum()

    assert jax.grad(learnt)(0.1) == pytest.approx(np.exp(-6 / 20) + np.exp(-5 / 20))


CELLS = dict(
    lif=pj.ConductanceLIF(3, surrogate=2.0),
    adex=pj.AdEx.preset("clopath", n=3, surrogate=2.0),
    izhikevich=pj.Izhikevich(3, surrogate=2.0),
    dendritic=pj.DendriticCell(3, compartments=2, soma=pj.AdEx(surrogate=2.0)),
    bugmann=BugmannLIF(3, beta=0.0, surrogate=2.0),
    response=TwoSitePyramidal(3, surrogate=2.0),
    current=pj.CurrentLIF(3, surrogate=2.0),
    own=Leaky(3, 0.0, 0.1),
)
WEIGHTS = dict(lif=0.5, adex=6, izhikevich=2.5, dendritic=4, bugmann=1, response=4, own=0.06)
WEIGHTS["current"] = 1.0


@pytest.mark.parametrize("name", CELLS)
def test_the_slope_of_each_neurons_rate_is_near_a_wide_difference(name, unoptimised):
    def counts(scale):
        w = scale * np.array([[0.85], [1.0], [1.15]]) * np.ones(40)
        cells = {name: CELLS[name], "inputs": pj.Poisson(40, np.full(40, 40.0))}
        network = pj.Network(cells, dict(p=pj.Projection("inputs", name, WEIGHTS[name] * w)), 0.5)
        run = pj.simulate(network, 3000.0, record=dict(n=f"{name}.spike"), every=3000.0)
        return run.records["n"][0]

    (low, _, high), (_, slope, _) = jax.jit(lambda: jax.jvp(counts, (1.0,), (1.0,)))()
    assert 1 / 3 < slope / ((high - low) / 0.3) < 3


def test_the_option_changes_no_forward_program_and_no_checkpoint(tmp_path):
    plain, soft = (recurrent(*point(0), surrogate=x) for x in (None, 2.0))
    assert soft.engines() == plain.engines() and soft.engines()["loop"].name == "event"
    pj.save_state(tmp_path / "state", plain.init(), plain)
    state = pj.load_state(tmp_path / "state", soft)

    def program(network):
        run = jax.jit(lambda: pj.simulate(network, 10.0, state=state).state.projections)
        return run.lower().as_text()

    assert program(plain) == program(soft)


def test_descent_reaches_a_target_rate():
    def loss(log_w, seed):
        cells = dict(inputs=pj.Poisson(20, 50.0), cells=pj.ConductanceLIF(4, surrogate=2.0))
        network = pj.Network(cells, dict(p=pj.Projection("inputs", "cells", jnp.exp(log_w))), 1.0)
        counts = pj.simulate(network, 2000.0, seed, record="cells.spike").records["cells.spike"]
        return jnp.sum((counts.sum(0) / 2 - targets) ** 2), counts.sum(0) / 2

    targets, log_w = np.array([10.0, 20.0, 40.0, 110.0]), jnp.zeros((4, 1))
    gradient = jax.jit(jax.grad(loss, has_aux=True))
    assert (abs(gradient(log_w, 0)[1] / targets - 1) > 0.15).all()
    for seed in range(60):
        log_w -= 2e-5 * gradient(log_w, seed)[0]
    reached = np.mean([gradient(log_w, seed)[1] for seed in range(100, 120)], 0)
    np.testing.assert_allclose(reached, targets, rtol=0.1)


def pair(cell, source=None, w=1.0, rule=None):
    cells = dict(source=source or pj.Poisson(2), cell=cell)
    return pj.Network(cells, dict(p=pj.Projection("source", "cell", w, rule or pj.PairSTDP())))


def test_a_sampled_spike_stays_a_boolean_and_says_that_it_has_no_gradient():
    def sampled(w):
        record = pj.Probe("cell.spike", reduce="last")
        return pj.simulate(pair(Leaky(surrogate=0.1), w=w), 1.0, record=record).weights("p")

    with pytest.warns(pj.PlasticityWarning, match="'cell.spike' is not a float"):
        jax.eval_shape(jax.jacfwd(sampled), 1.0)


def test_a_negative_width_is_refused():
    with pytest.raises(pj.InputError, match="surrogate must be at least 0"):
        pj.AdEx(surrogate=-1.0)


def count_of(network, seed, duration):
    return pj.simulate(network, duration, seed, record="cells.spike").records["cells.spike"].sum()


def test_a_gradient_that_runs_away_in_a_bursting_cell_is_an_error_or_nan():
    def count(w, seed):
        cell = pj.Izhikevich.preset("chattering", surrogate=2.0)
        cells = dict(inputs=pj.Poisson(40, 40.0), cells=cell)
        network = pj.Network(cells, dict(p=pj.Projection("inputs", "cells", w)), 1.0)
        return count_of(network, seed, 5000.0)

    def linear(seed):
        return jax.jvp(lambda w: count(w, seed), [2.0], [1.0])

    with pytest.raises(pj.DivergenceError, match="runs away"):
        linear(0)
    spikes, slope = jax.jit(linear)(1)
    assert spikes > 10 and np.isnan(slope)


def test_a_recurrent_network_gives_a_slope_of_the_right_size_or_nan():
    vogels = pj.Vogels(n_cells=200, p=0.1, dt=0.5).network(0)
    start = vogels.populations["cells"].v_start

    @jax.jit
    def linear(current, width):
        def count(current):
            cells = Widened(200, current=current, v_start=start, decay="euler", surrogate=width)
            return count_of(pj.Network(dict(cells=cells), vogels.projections, 0.5), 0, 1000.0)

        return jax.jvp(count, [current], [current])

    assert np.isnan(linear(200.0, 3.0)[1])
    difference = (linear(260.0, 0.7)[0] - linear(140.0, 0.7)[0]) / 0.6
    assert 0.4 < linear(200.0, 0.7)[1] / difference < 2.5


class Widened(pj.ConductanceLIF):
    """The width is a number, so that two of them share a compilation."""

    surrogate: float = pj.param(2.0)
