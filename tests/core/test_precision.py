"""A run is in float64 by default, whatever the program around it does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import plasticity_jax as pj

pytestmark = pytest.mark.filterwarnings("error")

ONSETS = 100.0 * np.arange(500)
SMALL_CHANGE = 500 * 1e-6 * np.exp(-0.5)


def pairs(rule, w):
    cells = dict(a=pj.SpikeTimes(1, ONSETS), b=pj.SpikeTimes(1, ONSETS + 10))
    return pj.Network(cells, dict(p=pj.Projection("a", "b", w, rule)), dt=1.0)


def large_weight(a_plus, **options):
    network = pairs(pj.PairSTDP(a_plus, 0.0, tau_plus=20.0), 90.0)
    return pj.simulate(network, 5e4, **options).weights("p")[0, 0]


def expected(a_plus=1e-6):
    lags = ONSETS[:, None] + 10 - ONSETS
    return a_plus * np.exp(-lags[lags > 0] / 20).sum()


AROUND = dict(
    nothing=lambda f: f,
    jit=jax.jit,
    vmap=lambda f: lambda x: jax.vmap(f)(jnp.full(2, x))[1],
    vmap_of_jit=lambda f: lambda x: jax.vmap(jax.jit(f))(jnp.full(2, x))[1],
    scan=lambda f: lambda x: jax.lax.map(f, jnp.full(2, x))[1],
)


@pytest.mark.parametrize("around", AROUND)
def test_a_large_weight_takes_small_changes(around):
    w = AROUND[around](large_weight)(1e-6)
    assert w.dtype == np.float64 and not jax.config.jax_enable_x64
    assert float(w) - 90 == pytest.approx(expected(), rel=1e-6)
    assert expected() == pytest.approx(SMALL_CHANGE, rel=0.01)


def test_arithmetic_on_the_results_of_a_direct_call_keeps_their_digits():
    network = pairs(pj.PairSTDP(1e-6, 0.0, tau_plus=20.0), 90.0)
    run = pj.simulate(network, 5e4, record="p.w", every=5e4)
    for w in (run.weights("p"), run.records["p.w"], run.state.read("p.w")):
        assert (w - 90).mean() == pytest.approx(expected(), rel=1e-7)
    assert run.state.edit({"p.w": 90 + 1e-9}).weights("p")[0, 0] == 90 + 1e-9


@pytest.mark.parametrize("inner", ["nothing", "jit"])
def test_a_gradient_is_taken_in_float64(inner):
    """The weight stays below its bound by less than float32 resolves, so it has a slope."""

    def final(a_plus):
        rule = pj.chain(pj.PairSTDP(a_plus, 0.0, tau_plus=20.0), pj.Clip(0.0, 90.000001))
        return pj.simulate(pairs(rule, 90.0), 200.0).weights("p").sum()

    slope = 2 * np.exp(-0.5) + np.exp(-5.5)
    assert jax.grad(AROUND[inner](final))(1e-7) == pytest.approx(slope, rel=1e-6)
    assert jax.jacfwd(AROUND[inner](final))(1e-7) == pytest.approx(slope, rel=1e-6)


def test_any_loss_of_a_float32_program_can_be_differentiated():
    def loss(w):
        cells = dict(x=pj.Clamp(1, dict(rate=1.0)), y=pj.LinearRate(3))
        network = pj.Network(cells, dict(p=pj.Projection("x", "y", w, synapse=pj.pre.rate)))
        out = pj.simulate(network, 1.0, record="y.rate").records["y.rate"][-1]
        return optax.softmax_cross_entropy_with_integer_labels(jax.nn.relu(out), 1)

    slope = jax.grad(loss)(jnp.ones((3, 1)))
    np.testing.assert_allclose(slope.ravel(), [1 / 3, -2 / 3, 1 / 3], rtol=1e-6)


def test_float32_is_there_on_request_and_a_state_goes_on_in_its_own_precision(tmp_path):
    network = pairs(pj.PairSTDP(), 0.5)
    first = pj.simulate(network, 100.0, precision="float32")
    pj.save_state(tmp_path / "state.npz", first.state, network)
    for wide in (False, True):
        with jax.enable_x64(wide):
            state = pj.load_state(tmp_path / "state.npz", network)
            assert pj.simulate(network, 100.0, state=state).weights("p").dtype == np.float32
            assert network.step(state).weights("p").dtype == np.float32
    with pytest.raises(pj.InputError, match=r"in float32.*adopt\(state, precision='float64'\)"):
        pj.simulate(network, 100.0, state=first.state, precision="float64")
    whole = pj.simulate(network, 200.0)
    for start, other in ((first.state, "float64"), (pj.simulate(network, 100.0).state, "float32")):
        w = pj.simulate(network, 100.0, state=network.adopt(start, other)).weights("p")
        assert w.dtype == other and float(w[0, 0]) == pytest.approx(whole.weights("p")[0, 0])
    with pytest.raises(pj.InputError, match="Did you mean 'float32'"):
        pj.simulate(network, 100.0, precision="float 32")


def test_a_sweep_sets_the_precision_of_its_runs():
    def digits(x):
        return pj.simulate(pairs(pj.PairSTDP(x), 0.5), 1.0).weights("p").dtype.itemsize * x

    assert pj.sweep(digits, x=[1.0], precision="float32")["value"].item() == 4
    assert pj.sweep(digits, x=[1.0])["value"].item() == 8


@pytest.mark.parametrize("ours_first", [False, True])
def test_an_array_can_serve_a_run_and_the_float32_code_around_it(ours_first):
    levels = np.array([0.1, 0.7])
    network = pj.Network(dict(a=pj.Clamp(2, dict(v=lambda t: levels * (t + 1)))), dt=1.0)
    theirs = jax.jit(lambda x: levels * x)
    if not ours_first:
        theirs(1.0)
    assert pj.simulate(network, 1.0).state.read("a.v").tolist() == [0.1, 0.7]
    assert theirs(1.0).dtype == np.float32


def test_a_loop_of_ones_own_keeps_float64():
    network = pairs(pj.PairSTDP(1e-6, 0.0, tau_plus=20.0), 90.0)
    end = jax.lax.fori_loop(0, 20, lambda _, state: network.step(state), network.init())
    assert end.weights("p")[0, 0] - 90 == pytest.approx(1e-6 * np.exp(-0.5), rel=1e-6)

    rule = pj.Transform(pj.PairSTDP(1e-6, 0.0, tau_plus=20.0), dt=10.0)
    signals = {"pre.spike": jnp.array([[1], [0]]), "post.spike": jnp.array([[0], [1]])}
    first = rule.init(90.0, {"pre.spike": [0], "post.spike": [0]})
    end = jax.lax.scan(lambda state, x: (rule.step(state, x), None), first, signals)[0]
    assert end.w[0, 0] - 90 == pytest.approx(1e-6 * np.exp(-0.5), rel=1e-6)


def test_a_step_of_ones_own_keeps_to_the_bounds():
    network = pairs(pj.chain(pj.PairSTDP(), pj.Clip(0.0, 1.0)), 0.5)
    state = network.step(network.init())  # The next step has no spike.
    assert network.step(state.edit({"p.w": 5.0})).weights("p")[0, 0] == 1


def test_soft_bounds_go_on_moving_close_to_the_bound():
    onsets = 100.0 * np.arange(36_000)
    cells = dict(a=pj.SpikeTimes(1, onsets), b=pj.SpikeTimes(1, onsets + 10))
    rule = pj.chain(pj.PairSTDP(1e-5, 0.0, tau_plus=20.0), pj.SoftBounds())
    network = pj.Network(cells, dict(p=pj.Projection("a", "b", 0.999, rule)), dt=10.0)
    trace = np.exp(-0.5) * (1 - np.exp(-5.0 * np.arange(1, 36_001))) / (1 - np.exp(-5))
    change = pj.simulate(network, 3.6e6).weights("p")[0, 0] - 0.999
    assert change == pytest.approx(0.001 * (1 - np.prod(1 - 1e-5 * trace)), rel=1e-6)


class SlowThreshold(pj.Neuron):
    def init(self, tick):
        return dict(theta=jnp.full(self.n, 20.0))

    def step(self, state, inputs, tick):
        return dict(theta=state["theta"] - tick.dt * state["theta"] / 1e7)


class OpeningRate(pj.Neuron):
    """Hodgkin and Huxley's rate, at a voltage that float32 would round onto its pole."""

    def init(self, tick):
        return dict(v=jnp.full(self.n, -40.0 + 1e-7), rate=jnp.zeros(self.n))

    def step(self, state, inputs, tick):
        x = -(state["v"] + 40) / 10
        return state | dict(rate=x / (jnp.exp(x) - 1))


def test_a_users_own_neuron_is_in_float64():
    run = pj.simulate(pj.Network(dict(a=SlowThreshold(), b=OpeningRate())), 350e3)
    assert run.state.read("a.theta")[0] == pytest.approx(20 * np.exp(-0.035), rel=1e-8)
    assert run.state.read("b.rate")[0] == pytest.approx(1, rel=1e-6)


def test_late_spikes_are_logged_at_their_times_under_jit():
    times = 3.6e6 + np.array([0.1, 0.3, 0.6])
    network = pj.Network(dict(x=pj.SpikeTimes(1, times)))
    state = network.init()._replace(step=jnp.int32(36_000_000))
    run = jax.jit(lambda x: pj.simulate(network, 1.0, state=x, record=pj.SpikeLog("x", 3)))(state)
    np.testing.assert_allclose(np.asarray(run.records["x.spike"].times), times, rtol=0, atol=1e-8)
