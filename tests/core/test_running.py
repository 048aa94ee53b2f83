"""Long runs: stretches, Ctrl-C, progress, intervals of probes, logs that grow, and xarray."""

import pickle
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.engines import direct, partial_run, start
from plasticity_jax.engines.partial_run import PartialRun

pytestmark = pytest.mark.usefixtures("unoptimised")

GRAPH = pj.Sparse.random(12, 4, 0.7, seed=1)
RULE = pj.chain(pj.PairSTDP(0.1, 0.1), pj.Modulate(pj.post.v, 20.0, 1e-3, -70.0), pj.Clip(0.0, 9.0))
DELAYS = 1.0 + np.arange(len(GRAPH.pre)) % 3
NETWORK = pj.Network(
    dict(inputs=pj.Poisson(12, 300.0), cells=pj.Izhikevich(4)),
    dict(p=pj.Projection("inputs", "cells", 4.0, RULE, GRAPH, axonal_delay=DELAYS)),
    dt=1.0,
)
RECORD = dict(
    v="cells.v",
    mean=pj.Probe("cells.v", reduce="mean", every=6),
    counts=pj.Probe("inputs.spike", every=20),
    peak=pj.Probe("cells.exc.input", [1, 3], "max", every=15),
    w=pj.Probe("p.w", every=30),
    mark=pj.Probe("p.eligibility", [2, 5], every=30),
    y=pj.Probe("p.y", every=30),
    log=pj.SpikeLog("inputs"),
)


def whole(**options):
    return pj.simulate(NETWORK, 60.0, record=RECORD, **options)


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.fixture
def stretches(monkeypatch):
    """Make every stretch `steps` long, and call `then(position)` after each."""

    def set_to(steps, then=lambda position: None):
        compute, keep = PartialRun.compute, PartialRun.keep

        def kept(self, *result):
            keep(self, *result)
            then(self.reached.position)

        monkeypatch.setattr(direct, "_paces", {})
        monkeypatch.setattr(direct, "_next_pace", lambda pace, *_: pace)
        monkeypatch.setattr(PartialRun, "compute", lambda self, n: compute(self, min(n, steps)))
        monkeypatch.setattr(PartialRun, "keep", kept)

    return set_to


@pytest.mark.parametrize("steps", [1, 7, 30])
def test_stretches_change_no_bit_and_compile_nothing(steps, stretches, compilations):
    assert NETWORK.engines()["p"].name == "event"
    unbroken, ends = whole(), []
    compilations.clear()
    stretches(steps, ends.append)
    assert_same(whole(), unbroken)
    assert ends == [*range(steps, 60, steps), 60] and not compilations


def test_each_probe_has_its_own_interval():
    run = whole()
    found, log = run.records, run.records["log"]
    assert found["v"].shape == (60, 4) and found["peak"].shape == (4, 2)
    np.testing.assert_allclose(found["mean"], found["v"].reshape(10, 6, 4).mean(1), 1e-6)
    counts = np.histogram2d(log.times, log.indices, [[0, 20, 40, 60], range(13)])[0]
    assert log.count > 150 and np.array_equal(found["counts"], counts)
    assert np.array_equal(found["w"][1], run.weights("p")) and np.ptp(found["w"], axis=0).any()
    assert np.array_equal(found["mark"][1], run.state.read("p.eligibility")[np.array([2, 5])])
    assert run.times.tolist() == run.times_of("v").tolist() == list(range(60))
    assert run.times_of("peak").tolist() == [14, 29, 44, 59]
    with pytest.raises(pj.InputError, match=r"every of 'cells.v' \(7 ms\) must divide"):
        pj.simulate(NETWORK, 60.0, record=pj.Probe("cells.v", every=7))


def test_a_traced_run_records_the_same_and_says_that_its_log_cannot_grow():
    with pytest.warns(pj.PlasticityWarning, match="cannot grow under jit"):
        traced = jax.jit(lambda seed: whole(seed=seed))(0)
    ours, theirs = whole().to_xarray(), traced.to_xarray()
    for name in ours.variables:
        np.testing.assert_allclose(theirs[name], ours[name], 1e-4, 1e-5)


def test_rare_probes_have_a_gradient():
    def total(level):
        cells = dict(c=pj.Clamp(1, dict(v=jax.tree_util.Partial(jnp.multiply, level))))
        record = dict(a=pj.Probe("c.v", reduce="sum", every=3), b=pj.Probe("c.v", every=2))
        return pj.simulate(pj.Network(cells, dt=1.0), 6.0, record=record).records

    slopes = jax.jvp(total, [2.0], [1.0])[1]
    assert slopes["a"].ravel().tolist() == [3, 12] and slopes["b"].ravel().tolist() == [1, 3, 5]


def test_ctrl_c_keeps_what_was_computed(stretches):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits "ignore".
    unbroken = whole()
    stretches(13, lambda position: position == 26 and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt, match="after 26 of 60 ms") as stop:
        whole()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    run, log = stop.value.run, unbroken.records["log"]
    assert run.state.step == 26 and np.array_equal(run.records["v"], unbroken.records["v"][:26])
    assert np.array_equal(run.records["log"].times, log.times[log.times < 26])
    assert run.times_of("counts").tolist() == [19, 25]
    assert run.records["counts"].sum() == run.records["log"].count
    np.testing.assert_allclose(run.records["mean"][-1], run.records["v"][24:].mean(0), 1e-6)
    assert np.array_equal(run.records["w"], [run.weights("p")])


def test_progress_is_shown_if_asked_or_long(stretches, capsys, monkeypatch):
    stretches(20)
    whole()
    assert capsys.readouterr().err == ""
    whole(progress=True)
    assert capsys.readouterr().err == "Simulating: 0 of 60 ms\nSimulating: 60 of 60 ms\n"
    opened, bar = [], direct.progress_bar
    monkeypatch.setattr(direct, "progress_bar", lambda *x: opened.append(x) or bar(*x))
    monkeypatch.setattr(direct, "_QUIET_SECONDS", 0.0)
    whole()
    assert opened == [("Simulating", 60, 0, None, "ms")]


def test_full_logs_and_pages_are_emptied_and_a_burst_fits(monkeypatch):
    monkeypatch.setattr(partial_run, "_LOG_ROOM", 16)
    monkeypatch.setattr(partial_run, "_PAGE_BYTES", 1)
    rate = pj.Schedule([0.0, 70.0, 71.0], [800.0, 90_000.0, 800.0])
    network = pj.Network(dict(a=pj.Poisson(2, rate, repeats=True)), dt=1.0)
    records = pj.simulate(network, 100.0, record=dict(log=pj.SpikeLog("a"), n="a.spike")).records
    counts = np.histogram2d(records["log"].times, records["log"].indices, [range(101), range(3)])[0]
    assert counts[70].sum() > 100 and np.array_equal(counts, records["n"])


def test_until_holds_through_stretches(stretches):
    record = dict(n=pj.Probe("a.spike", every=4), mean=pj.Probe("a.spike", None, "mean", 6))
    network = pj.Network(dict(a=pj.Clamp(1, dict(spike=1.0))), dt=1.0)
    stretches(3)
    run = pj.simulate(network, 24.0, record=record, until=lambda view: view.state.step >= 7)
    assert run.records["n"].ravel().tolist() == [4, 3, 0, 0, 0, 0] and run.state.step == 7
    np.testing.assert_array_equal(run.records["mean"].ravel(), [1, 1, np.nan, np.nan])


def test_a_function_may_hold_a_traced_value():
    def total(level):
        network = pj.Network(dict(a=pj.Clamp(1, dict(v=0.0))), dt=1.0)
        record = dict(x=lambda view: view["a.v"] + level)
        return pj.simulate(network, 3.0, record=record).records["x"].sum()

    assert jax.vmap(total)(jnp.array([1.0, 2.0])).tolist() == [3, 6]


def test_records_convert_to_xarray():
    run = pickle.loads(pickle.dumps(whole()))
    data, (_, records, times, _) = run.to_xarray(), run
    assert data.v.dims == ("time", "cells_neuron") and np.array_equal(data.time, times)
    assert [data[k].attrs.get("units") for k in ("v", "w", "counts", "peak", "y", "time")] == [
        *("mV", "mV", "spikes", "mV", None, "ms")
    ]
    assert data.w.dims == ("time_30ms", "p_synapse") and data.time_30ms.values.tolist() == [29, 59]
    assert np.array_equal(data.p_pre, GRAPH.pre) and np.array_equal(data.p_post, GRAPH.post)
    assert data.y.dims[1] == "cells_neuron" and np.array_equal(data.mark_post, GRAPH.post[[2, 5]])
    assert np.array_equal(data.peak.sel(peak_index=3), records["peak"][:, 1])
    assert np.array_equal(data.log_neuron, records["log"].indices)
    assert data.to_netcdf()
    batch = jax.tree.map(lambda x: np.stack([x, x]), run).to_xarray()
    assert (
        batch.w.dims == ("batch", "time_30ms", "p_synapse") and batch.log.size == 2 * data.log.size
    )


def test_edits_of_a_rule_by_name_act_alike_on_both_engines():
    state = whole().state
    changes = {
        "p.eligibility": pj.per_target([3.0, -3.0, 0.0, 1.0]),
        "p.x": 2.0,
        "p.y": np.arange(4),
    }
    edited = state.edit(changes)
    assert np.array_equal(edited.read("p.eligibility"), np.array([3, -3, 0, 1])[GRAPH.post])
    clock = pj.simulate(pj.replace(NETWORK, engine="clock"), 60.0, state=edited).state
    event = whole(state=edited).state
    for name in ("p.w", "p.eligibility", "p.x", "p.y"):
        np.testing.assert_allclose(event.read(name), clock.read(name), 1e-4, 1e-5)
    for name, value in changes.items():
        alone = whole(state=state.edit({name: value})).weights("p")
        assert abs(alone - whole(state=state).weights("p")).max() > 1e-3
    with pytest.raises(pj.InputError, match="one value for each target"):
        state.edit({"p.y": pj.per_source(np.ones(12))})
    with pytest.raises(pj.InputError, match=r"p.modulator is post.v, .* not kept"):
        state.read("p.modulator")


def test_stages_that_share_a_name_are_told_apart_by_number():
    state = pj.replace(NETWORK, rule=pj.chain(pj.PairSTDP(), pj.PairSTDP())).init()
    state = state.edit({"p.y": 1.0, "p.1.y": 2.0})
    assert [state.read(f"p.{k}.y")[0] for k in range(2)] == [1, 2]


def test_going_on_checks_a_network_once_unless_it_has_changed(monkeypatch):
    rates = np.full(3, 10.0)
    network = pj.Network(dict(a=pj.Poisson(3, rates)))
    state, calls, first = network.init(), [], start.shared_part
    monkeypatch.setattr(start, "shared_part", lambda *x: calls.append(x) or first(*x))
    for duration in (1.0, 2.0):
        state = pj.simulate(network, duration, state=state).state
    assert len(calls) == 1 and state.step == 30
    network.populations["a"].rate[0] = 1e9
    with pytest.raises(pj.InputError, match="cannot exceed"):
        pj.simulate(network, 1.0, state=state)
