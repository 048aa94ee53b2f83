"""A plotted rate is spikes over the time for which they were watched."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import plasticity_jax as pj


@pytest.fixture(autouse=True)
def closed(unoptimised):
    yield
    plt.close("all")


def hertz(*arguments, **options):
    return pj.plot.rates(*arguments, **options).lines[0].get_ydata()[:-1]


def test_the_rest_of_a_run_joins_the_last_bin():
    times = np.arange(0, 1001, 50.0)
    network = pj.Network(dict(a=pj.SpikeTimes(1, times)), {})
    run = pj.simulate(network, 1000.1, record=pj.SpikeLog("a"))
    np.testing.assert_allclose(hertz(run, bin=100.0), [20] * 9 + [3 / 0.1001])
    plain = np.zeros(len(times), int), np.append(times[:-1], 1000.1)
    assert hertz(plain, n=1, bin=100.0).max() == pytest.approx(3 / 0.1001)


def test_a_trial_counts_for_as_long_as_it_lasted():
    cells = dict(a=pj.SpikeTimes(1, np.arange(5, 100, 10.0)), stop=pj.SpikeTimes(1, [39.0]))
    network = pj.Network(cells, dict(p=pj.Projection("a", "stop", 1.0, pj.PairSTDP())), dt=1.0)
    record = dict(
        log=pj.SpikeLog("a"), counts=pj.Probe("a.spike", every=20.0), w=pj.Probe("p.w", every=20.0)
    )
    trials = {"stop.times": [[39.0], [79.0], [49.0]]}
    run = pj.simulate(
        network, 100.0, record=record, trials=trials, until=lambda view: view["stop.spike"][0] > 0
    )
    for name in ("log", "counts"):
        np.testing.assert_allclose(hertz(run, name, bin=20.0), [100] * 4)
        np.testing.assert_allclose(hertz(run, name, bin=20.0, trial=0), [100] * 2)
    np.testing.assert_allclose(pj.plot.raster(run, "counts").collections[0].get_array(), 100)
    times = pj.plot.weight_distribution(run).lines[0].get_xdata()
    np.testing.assert_allclose(times, [19, 39, 59, 79, 99, 119, 139, 159])
