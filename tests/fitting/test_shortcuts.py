"""Shortened protocols against the plain clock."""

import jax
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.fitting import extrapolation, shortening
from plasticity_jax.fitting.lanes import Synapse
from plasticity_jax.fitting.model import Model
from plasticity_jax.rules.veto import MeissnerBernard

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::plasticity_jax.PlasticityWarning"),
]

SPIKES = [
    pj.Protocol([0.0, 20.3, 700.0], [10.0, 10.2, 31.0], 30, 2000.0),
    pj.Protocol([12.0], [0.0], 60, 1000 / 3),
    pj.Protocol([0.0], [7.0], 200, 20.0),
    pj.Protocol([0.0, 900.0], [15.0], 20, 600.0, duration=9010.0),
]


def bump(peak):
    times = np.arange(0, 80, 0.25)
    return times, -70.6 + peak * np.exp(-(((times - 15) / 8) ** 2)) + times / 100


CASES = {
    "on a neuron, with bounds": (pj.chain(pj.Clopath(), pj.Clip(0.8, 1.3)), SPIKES),
    "with a slow variable": (pj.BCM(eta=3e-8), SPIKES),
    "on traces": (
        MeissnerBernard(),
        [pj.voltage_trace(bump(x), [5.0], n=40, frequency=0.7) for x in (25, 60)],
    ),
}


@pytest.fixture
def one_program(monkeypatch):
    """Give shortened runs the shapes of plain ones, so that the two share a compilation."""
    monkeypatch.setattr("plasticity_jax.fitting.model.BATCH", 1)
    monkeypatch.setattr("plasticity_jax.fitting.model.LANES", 1)
    monkeypatch.setattr("plasticity_jax.fitting.model.padded_size", lambda n, _: max(n, 2**15))


@pytest.mark.parametrize("name", CASES)
def test_the_plain_run_is_induce_and_the_shortened_one_comes_near(x64, one_program, name):
    rule, protocols = CASES[name]
    synapse, nothing = Synapse(1.0, "pre_first", 2.0, None, 1.0), np.zeros((1, 0))
    model = Model(rule, (), protocols, synapse)
    plain = model.plain(nothing)[0, 0]
    assert abs(plain).max() > 0.03
    assert plain[0] == pytest.approx(pj.induce(rule, protocols[0], **vars(synapse)), abs=1e-10)
    model.lengthen(nothing, lambda predicted: abs(predicted[0] - plain) > 5e-4)
    np.testing.assert_allclose(model.predictions(nothing)[0], plain, rtol=0, atol=5e-4)
    steps = [int(chunk.function.length) * shortening.block_size(1.0) for chunk in model._chunks]
    assert max(steps) < protocols[0].end() / (1.2 if "slow" in name else 3)


@pytest.mark.parametrize("ratio", [0.3, 0.99, 1 - 1e-7, 1.0])
def test_a_change_that_relaxes_to_a_constant_is_extrapolated_exactly(x64, ratio):
    course = np.cumsum(0.02 - 0.05 * ratio ** np.arange(60))
    found = extrapolation._over_repeats(course[:3], course[3], 56.0)
    assert found == pytest.approx(course[-1], rel=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_a_route_accounts_for_every_step_and_skips_no_spike(x64, seed):
    rng, dt = np.random.default_rng(seed), [0.1, 0.5, 1.0, 0.3, 7.0][seed]
    for _ in range(20):
        period = rng.choice([20, 40, 333.3, 1000, 5000, rng.uniform(10, 3000)])
        spikes = rng.uniform(0, period * rng.choice([0.05, 1, 2]), (2, rng.integers(1, 4)))
        line = shortening.timeline(pj.Protocol(*spikes, int(rng.integers(1, 50)), period), dt)
        size, route = shortening.block_size(dt), shortening.route(line, shortening.LEVELS[-2], dt)
        ends = route.starts + size * (1 + route.silence)
        np.testing.assert_allclose(ends[:-1], route.starts[1:])
        assert ends[-1] - (len(ends) * size - route.read) == pytest.approx(line.steps)
        block = np.searchsorted(route.starts, line.active, "right") - 1
        assert (line.active < route.starts[block] + size).all()


def test_a_fit_lengthens_its_protocols_until_they_pass_the_check(one_program):
    """Soft bounds make 40 repeats far less than 40 times the first."""
    rule = pj.chain(MeissnerBernard(a_ltp=6e-4), pj.SoftBounds(0.0, 1.0))
    protocols = CASES["on traces"][1]
    with jax.enable_x64(True):
        # With the fit's own free parameter, the two share a compilation.
        synapse = Synapse(0.5, "pre_first", None, None, 1.0)
        planted = Model(rule, ["rules.0.a_ltp"], protocols, synapse).plain(np.array([[6e-4]]))[0, 0]
    start = pj.replace(rule, a_ltp=1e-4)
    options = dict(free=["a_ltp"], dt=1.0, starts=1, steps=0, bootstrap=0, tolerance=1e-3)
    found = pj.fit(start, pj.Measurements(protocols, planted, 0.05), **options)
    assert found.parameters["a_ltp"] == pytest.approx(6e-4, rel=0.01) and planted.max() > 0.6
    assert 0 < found.shortcut_error <= 1e-3
    assert found.held_out[1] == pytest.approx(planted[1], abs=0.01)
