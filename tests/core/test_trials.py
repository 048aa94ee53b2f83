"""Trials, against runs that are made one by one."""

import jax
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.engines.partial_run import PartialRun

pytestmark = pytest.mark.usefixtures("unoptimised")

RULE = pj.chain(pj.PairSTDP(0.5, 0.5), pj.Modulate(tau=50.0, gain=0.05), pj.Clip(0.0, 90.0))
NETWORK = pj.Network(
    dict(
        cue=pj.SpikeTimes(2, [2.0, 19.0], [0, 1]),
        cells=pj.ConductanceLIF(2, refractory=15.0),
        reward=pj.Clamp(1, dict(rate=1.0)),
        noise=pj.Poisson(3, 300.0),
    ),
    dict(p=pj.Projection("cue", "cells", 80.0, RULE, axonal_delay=2.0)),
    dt=0.5,
)
TRIALS = {
    "cue.times": [[2.0, 19.0], [9.0, 5.0], [3.0, np.inf]],
    "reward.waveforms.rate": [1, -2, 3],
}
RECORD = dict(v="cells.v", w=pj.Probe("p.w", every=20), log=pj.SpikeLog("noise", 100))


def run(trials=TRIALS, **options):
    return pj.simulate(NETWORK, 20.0, record=RECORD, trials=trials, **options)


def test_trials_equal_fresh_runs_that_are_handed_the_weights():
    found, w = run(), 80.0
    assert found.records["v"].shape == (3, 40, 2) and found.times[[0, -1]].tolist() == [0, 19.5]
    for k in range(3):
        network = pj.replace(NETWORK, {name: x[k] for name, x in TRIALS.items()}, engine="clock")
        alone = pj.simulate(network, 20.0, state=network.init().edit({"p.w": w}), record=RECORD)
        assert abs(alone.weights("p") - w).max() > 0.01
        w = alone.weights("p")
        np.testing.assert_allclose(found.records["w"][k, 0], w, 1e-6)
        np.testing.assert_allclose(found.records["v"][k], alone.records["v"], 1e-5)
    log = found.records["log"]
    assert np.array_equal(log.times[0, : log.count[0]], alone.records["log"].times)
    assert (
        len({tuple(row) for row in log.times}) == 3 and log.times[np.isfinite(log.times)].max() < 20
    )
    data = found.to_xarray()
    assert data.w.dims == ("trial", "time_20ms", "p_post", "p_pre")
    assert np.bincount(data.log_trial).tolist() == log.count.tolist()


def test_stretches_and_jit_change_nothing(monkeypatch):
    unbroken, compute = run(), PartialRun.compute
    traced = jax.jit(lambda values: run(TRIALS | {"reward.waveforms.rate": values}))
    ours, theirs = unbroken.to_xarray(), traced(np.array([1.0, -2.0, 3.0])).to_xarray()
    for name in ours.variables:
        np.testing.assert_allclose(theirs[name], ours[name], 1e-5)
    monkeypatch.setattr(PartialRun, "compute", lambda self, n: compute(self, min(n, 17)))
    for a, b in zip(*map(jax.tree.leaves, (run(), unbroken)), strict=True):
        np.testing.assert_array_equal(a, b)


class Count(pj.Neuron):
    """Counts its steps in `v` and `total`, and shows its own time."""

    gain: float = pj.param(1.0)
    sites = ("soma",)

    def init(self, tick):
        return dict.fromkeys(("v", "total", "time"), np.zeros(1))

    def step(self, state, inputs, tick):
        return dict(v=state["v"] + self.gain, total=state["total"] + 1, time=tick.time)


class Tally(pj.Rule):
    def reads(self):
        return dict(low=pj.LowPass(pj.pre.total, 5.0))

    def keeps(self):
        return dict(lasting=pj.Variable(), fading=pj.Variable(900.0))

    def continuous(self, w, s):
        return dict(w=1.0, lasting=1.0, fading=1.0)


COUNTING = pj.Network(
    dict(a=Count()), dict(p=pj.Projection("a", "a", 0.0, Tally(), synapse=pj.pre.total)), dt=1.0
)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [2, 2, 1, 6, 6, 2]),
        (dict(keep=["a.total", "p.fading"]), [2, 6, 1, 6, 6, 6]),
        (dict(reset=["a.v", "p.w", "p.lasting"]), [2, 6, 5, 2, 2, 6]),
    ],
)
def test_what_is_reset(options, expected):
    state = pj.simulate(COUNTING, 2.0, trials=3, **options).state
    names = "a.v", "a.total", "a.time", "p.w", "p.lasting", "p.fading"
    assert [state.read(name).item() for name in names] == pytest.approx(expected, rel=0.01)
    assert state.step == 6


def test_until_ends_each_trial_and_a_failed_one_is_named():
    def reached(view):
        return view["a.v"] >= 4

    def steps(gains):
        record = pj.Probe("a.total", every=5.0)
        return pj.simulate(COUNTING, 5.0, trials={"gain": gains}, until=reached, record=record)

    assert steps([1, 4, 2]).records["a.total"].ravel().tolist() == [4, 1, 2]
    with pytest.raises(pj.DivergenceError, match=r"Trial 1 diverged.* a.v") as error:
        steps([1, -1e308, 2])
    assert len(error.value.run.records["a.total"]) == 2


def test_trials_have_a_gradient():
    def last(gains):
        return pj.simulate(COUNTING, 2.0, trials={"gain": gains}, keep="a.v").state.read("a.v")[0]

    assert jax.grad(last)(np.array([1.0, 5.0])).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(trials=0), "whole number from 1"),
        (dict(trials=None, reset="cells"), "need trials="),
        (dict(trials={"gain": [1, 2], "refractory": [1]}), "gain has 2, refractory has 1"),
        (dict(trials={"noise.rate": [1.0, 1e6]}), "Trial 1: Poisson.rate cannot exceed"),
        (dict(trials={"p.w": [1.0, 2.0]}), "name 'p.w' in reset"),
        (dict(trials={"p.w": [1.0, 99.0]}, reset="p.w"), "Trial 1: .* out of bounds"),
        (dict(trials={"axonal_delay": [1.0, 2.0]}), "max_delay"),
        (dict(trials={"noise.rate": [1.0, np.ones(3)]}), "one shape in all trials"),
        (dict(reset=["cell"]), "Did you mean 'cells'"),
        (dict(reset="cells", keep="cells"), "both reset and keep"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pj.InputError, match=message):
        run(**options)
