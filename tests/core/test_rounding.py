"""What the step does to the order of spikes, to strong synapses and to functions of time."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.network import spike_order

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*delays are rounded"),
    pytest.mark.usefixtures("unoptimised"),
]


def change(pre=10.0, post=12.0, **options):
    cells = dict(a=pj.SpikeTimes(1, [pre]), b=pj.SpikeTimes(1, [post]))
    network = pj.Network(cells, dict(p=pj.Projection("a", "b", 0.0, pj.PairSTDP(), **options)), 1.0)
    return pj.simulate(network, 20.0).weights("p").sum()


@pytest.mark.parametrize(
    "case",
    [
        dict(axonal_delay=2.4),
        dict(axonal_delay=np.array([[2.4]])),
        dict(pre=12.4),
        dict(post=9.6),
        dict(pre=12.0, post=10.0, dendritic_delay=1.6),
        dict(pre=10.4, axonal_delay=1.4, post=11.6),  # Not tied, but reversed.
        dict(pre=11.6, ties="post_first"),
        dict(pre=11.6, ties="ignore"),
        dict(pre=10.4, axonal_delay=1.4, post=11.8, ties="post_first"),  # A tie that is undone.
    ],
)
def test_rounding_that_changes_the_order_of_given_spikes_is_refused(case):
    with pytest.raises(pj.InputError, match=r"'p'.*changes the order.*smaller dt"):
        change(**case)


def test_a_traced_time_that_changes_the_order_gives_nan():
    delays = jnp.array([1.6, 2.0, 2.4, 2.6])
    found = jax.vmap(lambda x: change(axonal_delay=x, max_delay=3.0))(delays)
    np.testing.assert_allclose(found, [0.01, 0.01, np.nan, -0.012 * np.exp(-1 / 20)], rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(change)(delays + 10), found, rtol=1e-5)


@pytest.mark.parametrize("ties", ["pre_first", "post_first", "ignore"])
def test_the_check_finds_the_synapses_that_a_comparison_of_all_pairs_finds(ties, x64):
    rng = np.random.default_rng(0)
    cells = [pj.SpikeTimes(9, rng.integers(0, 150, 25) / 5, rng.integers(0, 9, 25)) for _ in "ab"]
    delays = list(rng.integers(0, 15, (2, 9, 9)) / 5)
    neurons = np.arange(9), np.arange(9)[:, None]
    ends = [spike_order.End(x._sorted, x._ids, k) for x, k in zip(cells, neurons, strict=True)]
    wrong = spike_order._merge(*ends, delays, np.True_, 1.0, ties)[0]

    def order(i, j, rounded):
        pre = rounded(cells[0].times[cells[0].indices == i]) + rounded(delays[0][j, i])
        post = rounded(cells[1].times[cells[1].indices == j]) + rounded(delays[1][j, i])
        lead = np.sign(np.subtract.outer(pre, post).round(6))
        return np.where(lead == 0, dict(pre_first=-1, ignore=0, post_first=1)[ties], lead)

    expected = [
        [(order(i, j, np.round) != order(i, j, np.abs)).any() for i in range(9)] for j in range(9)
    ]
    assert 5 < np.sum(expected) < 70
    np.testing.assert_array_equal(wrong > 0, expected)


def test_recorded_spikes_and_random_delays_still_run():
    rng = np.random.default_rng(0)

    def recorded(n):
        times = np.cumsum(2 + rng.exponential(30.0, (n, 60)), 1)
        return pj.SpikeTimes(n, times, np.repeat(np.arange(n), 60))

    link = pj.Projection("a", "b", 0.5, pj.PairSTDP(), axonal_delay=rng.uniform(1, 5, (5, 20)))
    pj.Network(dict(a=recorded(20), b=pj.ConductanceLIF(5)), dict(p=link)).init()
    with pytest.warns(pj.PlasticityWarning, match=r"changes the order.*\d of its 60 spikes"):
        pj.Network(dict(a=recorded(20), b=recorded(5)), dict(p=link)).init()


def test_no_conductance_takes_v_past_its_reversal_potential():
    weights = np.geomspace(10, 1e5, 40)[:, None]
    kinds = dict(
        lif=pj.ConductanceLIF(40),
        adex=pj.AdEx(40),
        dendritic=pj.DendriticCell(40, compartments=2),
        two=pj.TwoCompartment(40, e_inh=-80.0),
    )
    links = {f"to_{k}": pj.Projection("source", k, weights, site="inh") for k in kinds}
    cells = kinds | dict(source=pj.SpikeTimes(1, [1.0]), up=pj.ConductanceLIF(40, v_threshold=99.0))
    links["to_up"] = pj.Projection("source", "up", weights)
    record = [f"{k}.v" for k in (*kinds, "up")]
    records = pj.simulate(pj.Network(cells, links, 1.0), 20.0, record=record).records
    assert records["up.v"].max() == pytest.approx(0, abs=0.01)
    for name in kinds:
        assert records[f"{name}.v"].min() == pytest.approx(-80, abs=0.1)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_schedule_inside_a_function_keeps_its_edges(precision):
    pulses = pj.Schedule([0, 0.3], [1, 0], period=10)
    network = pj.Network(dict(cell=pj.Clamp(1, dict(x=lambda t: 2 * pulses(t), plain=pulses))))
    record = ["cell.x", "cell.plain"]
    records = pj.simulate(network, 1000.0, record=record, precision=precision).records
    assert np.count_nonzero(records["cell.x"]) == 300
    np.testing.assert_array_equal(records["cell.x"], 2 * records["cell.plain"])


@pytest.mark.parametrize(
    "function",
    [np.sin, math.sin, lambda t: 1.0 if t < 5 else 0.0, lambda t: [1.0, 2.0][t.astype(int)]],
)
def test_a_function_of_time_that_cannot_be_compiled_is_explained(function):
    with pytest.raises(pj.InputError, match=r"ConductanceLIF\.current.*jnp\.sin.*jnp\.where"):
        pj.simulate(pj.Network(dict(cell=pj.ConductanceLIF(current=function))), 1.0)


def test_a_projection_that_can_do_nothing_is_refused():
    cells = dict(cell=pj.ConductanceLIF(), inputs=pj.Poisson(3))
    with pytest.raises(pj.InputError, match=r"would do nothing.*Poisson.*wrong way round"):
        pj.simulate(pj.Network(cells, dict(p=pj.Projection("cell", "inputs"))), 1.0)
    pj.Network(cells, dict(p=pj.Projection("cell", "inputs", rule=pj.PairSTDP()))).init()


@pytest.mark.parametrize(("site", "message"), [("exc", r"state\['g'\]"), ("ex", "mean 'exc'")])
def test_a_site_that_is_not_among_the_inputs_is_explained(site, message):
    class Cell(pj.Neuron):
        sites = ("exc",)
        accumulates: ClassVar = dict(exc="g")

        def init(self, tick):
            return dict(g=jnp.zeros(self.n))

        def step(self, state, inputs, tick):
            return dict(g=state["g"] + inputs[site])

    with pytest.raises(pj.InputError, match=message):
        pj.simulate(pj.Network(dict(cell=Cell())), 1.0)
