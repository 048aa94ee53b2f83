import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse

import plasticity_jax as pj

plot = pj.plot
INDICES, TIMES = np.array([0, 2, 2, 3, 0, 2]), np.array([0.0, 4.9, 5.0, 12.0, 25.0, 39.9])
MASK = np.array([[1, 0, 1, 1, 0, 1], [0, 1, 1, 0, 0, 0]], bool)
NETWORK = pj.Network(
    dict(inputs=pj.SpikeTimes(6, TIMES, INDICES), cells=pj.ConductanceLIF(2, current=900.0)),
    dict(
        dense=pj.Projection("inputs", "cells", 1.0, pj.PairSTDP(0.1), pj.Dense(MASK)),
        listed=pj.Projection(
            "inputs[2:]",
            "cells",
            [1.0, 2.0, 0.0],
            connectivity=pj.Sparse([1, 1, 0], [0, 0, 1], 4, 2),
        ),
    ),
)
RECORD = dict(
    log=pj.SpikeLog("inputs"),
    counts=pj.Probe("inputs.spike", every=10.0),
    some=pj.Probe("inputs.spike", [5, 2], every=0.1),
    w=pj.Probe("dense.w", every=10.0),
)


@pytest.fixture(autouse=True)
def closed(unoptimised):
    yield
    plt.close("all")


@functools.cache
def run():
    return pj.simulate(NETWORK, 40.0, record=RECORD)


def line(ax):
    return np.transpose(ax.lines[0].get_xydata())


def image(ax):
    return np.ma.filled((ax.images or ax.collections)[0].get_array().astype(float), np.nan)


def scale(ax):
    return ax.child_axes[0].get_ylabel()


def test_a_raster_marks_each_spike_of_a_log_a_record_or_arrays():
    given = plt.subplots()[1]
    assert plot.raster(run(), "log", ax=given) is given
    assert (given.get_xlabel(), given.get_ylabel()) == ("time (ms)", "neuron")
    assert (given.get_xlim(), given.get_ylim()) == ((0, 40), (-0.5, 5.5))
    for ax in (given, plot.raster((INDICES, TIMES)), plot.raster(run().records["log"])):
        np.testing.assert_allclose(line(ax), [TIMES, INDICES])
    for name in ("some", "log[1:3]"):
        np.testing.assert_allclose(line(plot.raster(run(), name)), [[4.9, 5, 39.9], [2, 2, 2]])
    counted = plot.raster(run(), "counts")
    np.testing.assert_allclose(image(counted)[2], [200, 0, 0, 100])
    assert scale(counted) == "rate (Hz)"


def test_rates_count_silent_neurons_and_the_rest_of_a_bin():
    for name, n, spikes in [("log", 6, [4, 2]), ("counts", 6, [4, 2]), ("some", 2, [2, 1])]:
        edges, hertz = line(plot.rates(run(), name, bin=20.0))
        np.testing.assert_allclose(edges, [0, 20, 40])
        np.testing.assert_allclose(hertz[:-1], np.divide(spikes, n * 0.02))
    np.testing.assert_allclose(line(plot.rates(run(), "log[2]", bin=5.0))[1][:3], [200, 200, 0])
    np.testing.assert_allclose(line(plot.rates(run(), "log[2]", bin=30.0))[1][:1], [3 / 0.04])
    assert line(plot.rates((INDICES, TIMES), n=10, bin=20.0))[1][0] == pytest.approx(20)
    with pytest.warns(pj.PlasticityWarning, match="bins are 10 ms"):
        plot.rates(run(), "counts", bin=3.0)


def test_a_continued_run_has_its_own_span():
    later = pj.simulate(NETWORK, 40.0, record=RECORD, state=run().state)
    for name in ("log", "counts"):
        np.testing.assert_allclose(line(plot.rates(later, name, bin=20.0)), [[40, 60, 80], [0] * 3])


def test_trials_are_averaged_picked_or_laid_end_to_end():
    trials = pj.simulate(NETWORK, 40.0, record=RECORD, trials=3)
    for name in ("log", "counts"):
        once = line(plot.rates(run(), name, bin=10.0))
        np.testing.assert_allclose(line(plot.rates(trials, name, bin=10.0)), once)
        np.testing.assert_allclose(line(plot.rates(trials, name, bin=10.0, trial=1)), once)
    np.testing.assert_allclose(line(plot.raster(trials, "log", trial=-1)), [TIMES, INDICES])
    times, means = line(plot.weight_distribution(trials))
    np.testing.assert_allclose(times, np.arange(9.9, 120, 10))
    assert means[-1] == pytest.approx(trials.weights("dense")[MASK].mean())


def test_a_matrix_tells_a_weight_of_zero_from_no_synapse():
    ax = plot.weight_matrix(run(), "dense")
    np.testing.assert_allclose(image(ax), np.where(MASK, run().weights("dense"), np.nan))
    assert scale(ax) == "weight (nS)"
    np.testing.assert_array_equal(image(plot.weight_matrix(NETWORK, "dense")) == 1, MASK)
    listed = image(plot.weight_matrix(run(), "listed"))
    assert (listed[0, 3], listed[1, 2], np.isnan(listed).sum()) == (1.5, 0, 10)
    assert plot.weight_matrix(np.array([[-1, 3]])).images[0].get_clim() == (-3, 3)


def test_rewired_synapses_are_drawn_where_they_now_are():
    link = pj.Projection("a", "a", 1.0, pj.Rewire(), pj.Sparse([0, 1], [2, 2], 3, 3))
    network = pj.Network(dict(a=pj.CurrentLIF(3)), dict(x=link))
    moved = pj.Run(network.init().edit({"x.source": [-1, 0]}), {}, np.zeros(1), True)
    for source, expected in ((network, [[2, 0], [2, 1]]), (moved, [[2, 0]])):
        assert np.argwhere(~np.isnan(image(plot.weight_matrix(source)))).tolist() == expected


def test_large_networks_are_drawn_in_blocks():
    n = 1_000_000
    ax = plot.weight_matrix(sparse.coo_array(([1.0, 3.0, 5.0], ([0, 1, n - 1], [0, 9, 0])), (n, n)))
    assert (image(ax)[0, 0], image(ax)[-1, 0], scale(ax)) == (2, 5, "mean weight")
    indices, times = np.meshgrid(np.arange(1000), np.arange(1, 301) * 20.0)
    ax = plot.raster((indices.ravel(), times.ravel() - 1e-9))
    assert (len(ax.lines), ax.get_xlabel()) == (0, "time (s)")
    np.testing.assert_allclose(image(ax), 50)


def test_a_distribution_holds_the_synapses_alone():
    ax, w = plot.weight_distribution(run(), "dense", bins=4), run().records["w"][:, MASK]
    expected = [np.histogram(x, 4, (float(w.min()), float(w.max())))[0] / 0.06 for x in w]
    np.testing.assert_allclose(image(ax).T, expected)
    np.testing.assert_allclose(line(ax), [[9.9, 19.9, 29.9, 39.9], w.mean(1)], rtol=1e-6)
    assert ax.get_ylabel() == "weight (nS)"
    plain = plot.weight_distribution([[0, 0], [0, 1]], times=[1, 2], bins=2)
    assert image(plain).tolist() == [[100, 50], [0, 50]]


def test_receptive_fields_are_tiles_or_lines():
    w = np.arange(36.0).reshape(4, 9)
    ax = plot.receptive_fields(w, neurons=[3, 1])
    sheet = image(ax)
    assert np.array_equal(
        sheet[~np.isnan(sheet)].reshape(3, 6), np.hstack(w[[3, 1]].reshape(2, 3, 3))
    )
    assert [x.get_text() for x in ax.texts] == ["3", "1"]
    assert line(plot.receptive_fields(run(), "listed")).tolist() == [[3], [3]]
    tile = image(plot.receptive_fields(NETWORK, "dense", shape=(2, 3), neurons=[0]))[-2:]
    assert np.array_equal(tile == 1, MASK[0].reshape(2, 3))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.raster(run()), "Name the record of spikes to plot: counts, log, some"),
        (lambda: plot.raster(run(), "cells"), "no record of spikes of 'cells'.*SpikeLog"),
        (lambda: plot.raster(run(), "some[:2]"), "None of"),
        (lambda: plot.raster(run(), "log", trial=0), "no trials"),
        (lambda: plot.raster((TIMES, INDICES)), r"Give \(indices, times\)"),
        (lambda: plot.rates((INDICES, TIMES)), "Give n="),
        (lambda: plot.rates(run(), "log", bin=0), "above 0"),
        (lambda: plot.rates(jax.tree.map(lambda x: np.stack([x, x]), run())), "batch of runs"),
        (lambda: plot.weight_matrix(run(), "dens"), "Did you mean 'dense'"),
        (lambda: plot.weight_matrix(run().weights("listed")), "need their run"),
        (lambda: plot.weight_matrix([[np.nan]]), "NaN"),
        (lambda: plot.weight_distribution(run(), "listed"), "no record of weights"),
        (lambda: plot.receptive_fields(run(), "dense", shape=(2, 2)), "for 6 sources"),
        (lambda: plot.receptive_fields(run(), "dense", neurons=[2]), "from 0 to 1"),
    ],
)
def test_mistakes_are_named(draw, message):
    with pytest.raises(pj.InputError, match=message):
        draw()
