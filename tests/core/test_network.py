"""Networks as a user builds them: timing, sources, recording and phases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj


class Echo(pj.Neuron):
    sites = ("soma", "dend")

    def init(self, tick):
        return {"rate": np.zeros(self.n), "dend.v": np.zeros(self.n)}

    def step(self, state, inputs, tick):
        return {"rate": inputs["soma"], "dend.v": inputs["dend"]}


def relay(w=2.0, n=1, **options):
    projection = pj.Projection("source", "echo", w, **options)
    return pj.Network(
        dict(source=pj.SpikeTimes(1, [3.0]), echo=Echo(n)), dict(p=projection), dt=1.0
    )


@pytest.mark.parametrize(
    ("options", "arrival"),
    [
        ({}, 4),
        (dict(instant=True), 3),
        (dict(axonal_delay=2.0), 6),
        (dict(axonal_delay=2.0, dendritic_delay=1.0), 7),
        (dict(axonal_delay=2.0, engine="clock"), 6),
    ],
)
def test_when_input_arrives(options, arrival):
    run = pj.simulate(relay(**options), 10.0, record=["echo.rate", "echo.soma.input"])
    for record in run.records.values():
        np.testing.assert_array_equal(record[:, 0], 2.0 * (run.times == arrival))


def test_each_synapse_can_have_its_own_delay():
    run = pj.simulate(relay(n=3, axonal_delay=[[0], [1], [4]]), 10.0, record="echo.rate")
    np.testing.assert_array_equal(run.records["echo.rate"].argmax(0), [4, 5, 8])


def test_a_delay_can_be_traced_and_one_too_long_is_flagged():
    def arrival(delay):
        run = pj.simulate(relay(axonal_delay=delay, max_delay=3.0), 10.0, record="echo.rate")
        return run.records["echo.rate"].argmax(), run.finite

    steps, finite = jax.vmap(arrival)(jnp.array([0.0, 3.0, 5.0]))
    assert steps[:2].tolist() == [4, 7] and finite.tolist() == [True, True, False]


def test_layouts_deliver_the_same_input():
    w = np.array([[1.0, 0, 2], [0, 3, 4]])
    layouts = [
        (pj.Dense(), w),
        (pj.Sparse([2, 0, 1, 2], [1, 0, 1, 0], 3, 2), [4, 1, 3, 2]),
        (pj.FanIn([[0, 2, 0], [1, 2, 0]], [[True, True, False]] * 2), [[1, 2, 9], [3, 4, 9]]),
    ]
    rates = pj.Clamp(3, dict(rate=np.array([1.0, 10, 100])))
    for layout, weights in layouts:
        projection = pj.Projection("in", "echo", weights, connectivity=layout, synapse=pj.pre.rate)
        run = pj.simulate(pj.Network({"in": rates, "echo": Echo(2)}, dict(p=projection)), 0.2)
        np.testing.assert_array_equal(run.state.populations["echo"]["rate"], [201, 430])


def counts(rate, seed=0, n=50, duration=20_000.0, **others):
    network = pj.Network(dict(p=pj.Poisson(n, rate), **others), dt=1.0)
    return np.asarray(
        pj.simulate(network, duration, seed, record="p.spike", every=100.0).records["p.spike"]
    )


@pytest.mark.parametrize("rate", [40.0, np.full(50, 40.0)])
def test_poisson_counts_are_binomial_and_independent(rate):
    found = counts(rate)
    assert found.mean() == pytest.approx(4, abs=0.07)
    assert found.var() == pytest.approx(4 * 0.96, rel=0.05)
    assert abs(np.corrcoef(found.T)[np.triu_indices(50, 1)].mean()) < 0.01


def test_poisson_extremes():
    assert (counts(1000.0) == 100).all()
    assert counts(0.0, n=300_000, duration=10_000.0).sum() == 0  # More than 2**31 chances.


def test_draws_depend_on_seed_and_name_only():
    alone = counts(40.0)
    np.testing.assert_array_equal(alone, counts(40.0, another=pj.Poisson(9)))
    with jax.enable_x64(True):
        np.testing.assert_array_equal(alone, counts(40.0))
    assert (alone != counts(40.0, seed=1)).mean() > 0.5


def test_poisson_follows_a_new_rate_at_once():
    silent = pj.Network(dict(p=pj.Poisson(5000, 0.0)), dt=1.0)
    state = pj.simulate(silent, 10.0).state
    run = pj.simulate(pj.replace(silent, rate=500.0), 10.0, state=state, record="p.spike")
    assert run.records["p.spike"].mean() == pytest.approx(0.5, abs=0.01)
    assert run.times[0] == 10


def test_times_are_rounded_to_the_right_step_however_late():
    times = np.concatenate([np.arange(1, 10_001) / 10, 3_000_000 + np.arange(1, 50) / 10])
    network = pj.Network(dict(s=pj.SpikeTimes(1, times[::-1])))
    early = pj.simulate(network, 1001.0, record=pj.SpikeLog("s", 20_000))
    state = early.state._replace(step=jnp.int32(30_000_000))
    late = pj.simulate(network, 1001.0, state=state, record=pj.SpikeLog("s", 20_000))
    found = np.concatenate([run.records["s.spike"].times for run in (early, late)])
    np.testing.assert_allclose(found, times, rtol=0, atol=1e-6)


def test_slow_plasticity_is_not_lost_in_float32():
    class Creep(pj.Rule):
        def continuous(self, w, s):
            return 1e-8

    w = pj.simulate(relay(0.5, rule=Creep()), 1e6, precision="float32").weights("p")
    assert w.dtype == np.float32 and w[0, 0] == pytest.approx(0.51, abs=1e-6)


def test_recording_keeps_only_what_is_asked_for():
    ramp = pj.Network(dict(c=pj.Clamp(3, dict(v=lambda t: t * jnp.array([1, 2, -1])))), dt=1.0)
    record = {how: pj.Probe("c.v", [2, 0], how) for how in ("last", "sum", "mean", "max")}
    run = pj.simulate(
        ramp, 8.0, record=record | dict(own=lambda view: view["c.v"].sum()), every=4.0
    )
    expected = dict(last=[-7, 7], sum=[-22, 22], mean=[-5.5, 5.5], max=[-4, 7], own=14)
    for label, second in expected.items():
        np.testing.assert_array_equal(run.records[label][1], second)
    assert run.times.tolist() == [3, 7]


def test_a_rules_signals_can_be_recorded():
    network = pj.Network(
        dict(a=pj.SpikeTimes(20, [2.0], [7]), b=pj.SpikeTimes(1, [5.0])),
        dict(p=pj.Projection("a", "b", 0.5, pj.PairSTDP())),
        dt=1.0,
    )
    run = pj.simulate(network, 6.0, record=["p.x", "p.w"])
    np.testing.assert_allclose(run.records["p.x"][2:, 7], np.exp(-np.arange(4) / 20), rtol=1e-6)
    np.testing.assert_allclose(run.records["p.w"][4:, 0, 7], [0.5, 0.50860708], rtol=1e-6)


def test_until_stops_each_member_of_a_batch_at_its_own_time():
    clock = pj.Network(dict(c=pj.Clamp(1, dict(v=lambda t: t))), dt=1.0)

    def stop(level):
        return pj.simulate(clock, 20.0, until=lambda view: view["c.v"] >= level).state.step

    assert jax.vmap(stop)(jnp.array([3.0, 9.0, 99.0])).tolist() == [4, 10, 20]


def test_phases_edit_and_adopt_a_state():
    training = relay(rule=pj.Decay(tau=10.0))
    state = pj.simulate(training, 2.0).state
    with pytest.raises(pj.InputError, match="adopt"):
        pj.simulate(relay(), 2.0, state=state)
    kept = relay().adopt(state)
    assert kept.weights("p")[0, 0] == pytest.approx(2 * np.exp(-0.2))
    run = pj.simulate(relay(), 3.0, state=kept.edit({"p.w": 7.0}), record="echo.rate")
    assert run.records["echo.rate"][:, 0].tolist() == [0, 0, 7]


def test_step_in_a_scan_of_your_own_equals_simulate():
    network = pj.Network(
        dict(a=pj.Poisson(30, 200.0), b=pj.ConductanceLIF(2)),
        dict(p=pj.Projection("a", "b", 5.0, pj.PairSTDP())),
    )
    own = jax.lax.scan(lambda state, _: (network.step(state), None), network.init(1), length=500)[0]
    np.testing.assert_allclose(
        own.weights("p"), pj.simulate(network, 50.0, 1).weights("p"), rtol=1e-6
    )
    assert own.weights("p").std() > 0


def test_new_parameter_values_do_not_recompile(compilations):
    pj.simulate(relay(rule=pj.Decay(10.0)), 7.0)
    compilations.clear()
    w = [pj.simulate(relay(1, rule=pj.Decay(tau)), 7.0).weights("p")[0, 0] for tau in (7, 14.0)]
    np.testing.assert_allclose(w, np.exp([-1, -0.5]), rtol=1e-6)
    assert compilations == []


def test_a_diverged_run_says_so():
    class Explode(pj.Rule):
        rate: float

        def continuous(self, w, s):
            return self.rate * w**2

    with pytest.raises(pj.DivergenceError, match=r"p\.w") as caught:
        pj.simulate(relay(rule=Explode(5.0)), 50.0)
    assert caught.value.run.state.step == 9

    def run(rate):
        return pj.simulate(relay(rule=Explode(rate)), 50.0, record="source.spike", every=50.0)

    batch = jax.vmap(run)(jnp.array([0.0, 5.0]))
    assert batch.finite.tolist() == [True, False]
    np.testing.assert_array_equal(batch.records["source.spike"].ravel(), [1, np.nan])


def test_gradient_and_vmap_in_either_order():
    def final(tau):
        return pj.simulate(relay(rule=pj.Decay(tau)), 10.0).weights("p")[0, 0]

    taus = jnp.array([[5.0, 10.0], [20.0, 40.0]])
    expected = 2 * np.exp(-10 / taus) * 10 / taus**2
    outside = jax.grad(lambda x: jax.vmap(jax.vmap(final))(x).sum())(taus)
    np.testing.assert_allclose(outside, expected, rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(taus[0]), expected[0], rtol=1e-5)
