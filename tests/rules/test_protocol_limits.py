"""`induce` gives one answer, traced or direct and on any engine, or says that it has none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.core.layout import per_target

PAIR, ONCE = pj.PairSTDP(), pj.pairing(10.0, n=1)
FADING = pj.chain(pj.PairSTDP(tau_plus=500), pj.Decay(2000))

LONGER_THAN_THE_PERIOD = [
    lambda x: pj.pairing(x, n=2, frequency=20),
    lambda x: pj.pairing(-x, n=1, frequency=20),
    lambda x: pj.bursts(x, 2, 2, n=2, frequency=20),
    lambda x: pj.triplets("pre-post-pre", 5.0, x, n=2, frequency=20),
    lambda x: pj.quadruplets(x, n=2, frequency=20),
    lambda x: pj.theta_burst(5.0, 2, n_bursts=2, theta_frequency=1e3 / x, frequency=20),
    lambda x: pj.Protocol([0.0], [x]),
]


@pytest.mark.parametrize("protocol", LONGER_THAN_THE_PERIOD)
@pytest.mark.usefixtures("unoptimised")
def test_a_traced_protocol_ends_when_a_direct_one_does(protocol, x64):
    def change(x):
        return pj.induce(FADING, protocol(x))

    values = [10.0, 900.0, 3000.0]
    traced = jax.jit(jax.vmap(change))(np.array(values))
    np.testing.assert_allclose(traced, [change(x) for x in values], atol=1e-12)


@pytest.mark.usefixtures("unoptimised")
def test_a_swept_lag_gives_what_a_direct_call_gives():
    def change(lag, engine):
        return pj.induce(FADING, pj.pairing(lag, n=2, frequency=20), engine=engine, dt=1.0)

    lags = [10.0, 900.0, 3000.0]
    direct = [change(lag, "exact") for lag in lags]
    assert direct[1] == pytest.approx(-0.25274, abs=1e-5)
    for engine in ("exact", "clock"):
        swept = pj.sweep(lambda lag, engine=engine: change(lag, engine), lag=lags)["value"]
        np.testing.assert_allclose(swept.values.ravel(), direct, atol=1e-9)


@pytest.mark.usefixtures("unoptimised")
def test_a_derivative_on_the_clock_follows_a_traced_end(x64):
    def change(a_plus, lag, engine):
        rule, protocol = pj.replace(FADING, a_plus=a_plus), pj.pairing(lag, n=2, frequency=20)
        return pj.induce(rule, protocol, engine=engine, dt=1.0)

    slopes = jax.jit(jax.vmap(jax.grad(change), (None, 0, None)), static_argnums=2)
    exact, clock = (slopes(0.01, np.array([10.0, 900.0]), x) for x in ("exact", "clock"))
    np.testing.assert_allclose(clock, exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("engine", ["exact", "clock"])
@pytest.mark.usefixtures("unoptimised")
def test_a_large_weight_takes_small_changes_under_any_transformation(engine):
    def change(a_plus):
        protocol = pj.Protocol([0.0], [10.0], 5, 400.0, duration=2000.0)
        return pj.induce(pj.PairSTDP(a_plus, 0.0), protocol, 90.0, engine=engine, dt=5.0)

    right, both = 5e-6 * np.exp(-0.5), np.full(2, 1e-6)
    value, slope = jax.value_and_grad(change)(1e-6)
    found = [value, slope * 1e-6, *jax.vmap(jax.jit(change))(both)]
    np.testing.assert_allclose(found, right, rtol=1e-6)
    assert value.dtype == np.float32 and not jax.config.jax_enable_x64


@pytest.mark.usefixtures("unoptimised")
def test_what_comes_through_float32_gives_what_a_direct_call_gives():
    def change(w0, rate):
        trains = pj.poisson_trains(rate, 2.0, 1e6, max_rate=2.0)
        return pj.induce(
            pj.chain(pj.PairSTDP(1e-4, 2e-4), pj.Clip(0.0, 0.3)), trains, w0, history=True
        )

    traced, direct = jax.jit(change)(0.3, 2.0), change(0.3, 2.0)
    assert np.float32(0.3) > np.float64(0.3) and traced.dw == pytest.approx(direct.dw, rel=1e-6)
    assert np.asarray(traced.ltd)[-1] == pytest.approx(direct.ltd[-1], rel=1e-6)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_clock_refuses_a_derivative_by_the_lag(derivative):
    def change(lag):
        return pj.induce(pj.Clopath(), pj.pairing(lag, n=2, frequency=40))

    with pytest.raises(pj.InputError, match="a lag or any other time of the protocol cannot be"):
        jax.jit(derivative(change))(10.0)


def test_late_spikes_keep_their_lag_on_the_clock_in_float32():
    def change(lag):
        protocol = pj.pairing(lag, n=3, frequency=1 / 700)
        return pj.induce(PAIR, protocol, 0.0, engine="event", precision="float32")

    assert jax.jit(change)(10.1) == pytest.approx(0.03 * np.exp(-10.1 / 20), rel=1e-4)


def test_slow_decay_between_spikes_is_not_lost_in_float32():
    def change(tau):
        rule = pj.chain(pj.PairSTDP(0, 0), pj.Decay(tau))
        return pj.induce(rule, pj.pairing(5.0, 10**5, 100), precision="float32")

    assert jax.jit(change)(1e9) == pytest.approx(0.5 * np.expm1(-1.001e6 / 1e9), rel=1e-3)


@pytest.mark.parametrize("engine", ["exact", "clock"])
@pytest.mark.usefixtures("unoptimised")
def test_spikes_count_until_the_duration_even_within_a_step(engine):
    def change(post, duration):
        return pj.induce(PAIR, pj.Protocol([40.0], [post], duration=duration), engine=engine)

    assert change(49.97, 50.0) == pytest.approx(0.01 * np.exp(-0.5), rel=0.006)
    assert change(50.045, 50.04) == 0


@pytest.mark.usefixtures("unoptimised")
def test_rounding_the_period_of_a_trace_loses_no_repeat():
    trace = ([0.0, 5.0], [-60.0, -60.0])
    protocol = pj.voltage_trace(trace, [1.0], n=200, frequency=1e3 / 10.9)
    assert pj.induce(pj.Clopath(), protocol, dt=1.0) == pytest.approx(-200 * 14e-5 * 10.6)
    with pytest.raises(pj.InputError, match="rounded to 12 ms"):
        pj.induce(pj.Clopath(), protocol, dt=4.0)


class Series(pj.Rule):
    theta: np.ndarray = pj.param((0.01, 0.02, 0.03))

    def reads(self):
        return dict(x=pj.Trace(pj.pre.spike, 20.0))

    def on_post(self, w, s):
        return self.theta[0] + self.theta[2] * s.x**2


@pytest.mark.parametrize(
    "rule",
    [
        Series(),
        pj.chain(pj.PairSTDP(np.array([0.02])), pj.Clip(np.zeros((1, 1)))),
        pj.chain(pj.PairSTDP(pairing="adjacent"), pj.Decay(np.full((1, 1), 50.0))),
        pj.TripletSTDP(a3_minus=np.array([1e-3]), pairing="nearest"),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_engines_agree_on_any_shape_and_on_repeated_spikes(rule):
    protocol = pj.Protocol([5, 5, 12, 20, 20], [10, 10, 10, 20], duration=30.0)
    exact, clock = (pj.induce(rule, protocol, engine=x) for x in ("exact", "clock"))
    assert exact == pytest.approx(clock, abs=1e-9) and abs(exact) > 1e-3 and np.ndim(exact) == 0


@pytest.mark.parametrize("engine", ["exact", "clock"])
@pytest.mark.usefixtures("unoptimised")
def test_gradient_with_repeated_spikes(engine, x64):
    def change(a_plus):
        protocol = pj.Protocol([5, 5], [10], duration=20.0)
        return pj.induce(pj.PairSTDP(a_plus), protocol, engine=engine)

    assert jax.jit(jax.grad(change))(0.01) == pytest.approx(2 * np.exp(-0.25))


@pytest.mark.usefixtures("unoptimised")
def test_a_traced_value_that_would_be_refused_gives_nan():
    def changes(x):
        """Each is legal for 1 and not for -1."""
        return [
            lambda: pj.induce(pj.PairSTDP(tau_plus=20 * x), ONCE),
            lambda: pj.induce(pj.chain(PAIR, pj.Clip()), ONCE, w0=x / 2),
            lambda: pj.induce(PAIR, ONCE, axonal_delay=x),
            lambda: pj.induce(PAIR, pj.pairing(10.0, 2, x)),
            lambda: pj.induce(PAIR, pj.triplets("pre-post-pre", x, 5.0, 1)),
            lambda: pj.induce(PAIR, pj.quadruplets(20.0, x, 1)),
            lambda: pj.induce(PAIR, pj.poisson_trains(x, 5.0, 1000.0, max_rate=5.0)),
            lambda: pj.induce(FADING, ONCE, axonal_delay=3000 * (1 - x)),
        ]

    traced = jax.jit(jax.vmap(lambda x: [change() for change in changes(x)]))(jnp.array([1.0, -1]))
    assert np.isnan(traced).tolist() == [[False, True]] * len(traced)
    for change in changes(-1.0):
        with pytest.raises(pj.InputError):
            change()


MISTAKES = {
    "poisson_trains, at 20 Hz for 1e.13 ms, would take": lambda: pj.poisson_trains(20, 20, 1e13, 0),
    "1000000000 repeats of 2 would take": lambda: pj.induce(PAIR, pj.pairing(10, n=10**9)),
    "under 2..31 repeats": lambda: jax.jit(lambda x: pj.induce(PAIR, pj.pairing(x, 10**12)))(1.0),
    "n_post=1000000000000 would take": lambda: pj.bursts(10, n_post=10**12),
    "n_spikes=1000000 would take": lambda: pj.theta_burst(n_spikes=10**6, n_bursts=10**6),
    "n must be a whole number": lambda: pj.voltage_clamp(-30.0, n=np.inf),
    "frequency must be one number": lambda: pj.pairing(10, frequency=np.array([1.0, 2.0])),
    "or infinite": lambda: pj.triplets("pre-post-pre", 5.0, np.inf),
    "duration must be finite": lambda: pj.induce(FADING, pj.Protocol([0], [5], duration=np.inf)),
    "too long for a step": lambda: pj.induce(pj.Clopath(), pj.pairing(10, 2, 1e-9)),
    "repeat within one step": lambda: pj.induce(pj.Clopath(), pj.voltage_clamp(-30.0, 2, 1e5)),
    r"a_plus has shape \(3,\)": lambda: pj.induce(pj.PairSTDP(np.ones(3)), ONCE),
    "cannot have per_source": lambda: pj.induce(pj.PairSTDP(per_target([1, 2])), ONCE),
    r"w_max has shape \(3,\)": lambda: pj.induce(pj.chain(PAIR, pj.Clip(0, np.ones(3))), ONCE),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_named(message, monkeypatch):
    monkeypatch.setattr("plasticity_jax.support.memory.available", lambda: 8 * 10**9)
    with pytest.raises(pj.InputError, match=message):
        MISTAKES[message]()
