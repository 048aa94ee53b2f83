"""`drift` against closed forms, and against simulations that know nothing of the theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import plasticity_jax as pj
from plasticity_jax import registry
from plasticity_jax.protocols.clocked import names_read

pytestmark = pytest.mark.usefixtures("unoptimised")

X, Y, W = 20.0, 30.0, 0.4
PAIR = pj.PairSTDP(0.01, 0.012, 17.0, 34.0)
TRIPLET = pj.TripletSTDP.preset("hippocampal_full", tau_x=100.0)
NEAREST = pj.TripletSTDP.preset("visual_nearest")
ADJACENT = pj.replace(PAIR, pairing="adjacent")


def test_a_drift_is_printed_to_four_digits():
    found = pj.drift(PAIR, pre_rate=1 / 3, post_rate=Y, w0=W)
    assert all(f"= {x:.4g} per s" in str(found) for x in (found.drift, found.diffusion))


class Tagged(pj.Rule):
    """A user's rule with a variable of its own, a nearest trace, and a change between spikes."""

    def reads(self):
        return dict(x=pj.Trace(pj.pre.spike, 20.0, nearest=True), y=pj.Trace(pj.post.spike, 30.0))

    def keeps(self):
        return dict(tag=pj.Variable(tau=60.0))

    def on_post(self, w, s):
        return dict(tag=s.x - 0.3 * s.tag)

    def continuous(self, w, s):
        return 1e-4 * (s.tag * jnp.exp(-w) - 0.1 * s.y)


def drawn(seed):
    """A rule with random terms up to x² y² w², over an ordinary and a nearest trace."""
    rng = np.random.default_rng(seed)
    terms = ["1", "w", "x", "yw", "z", "xy", "xxw", "yyww", "xz"]
    at_pre, at_post = ({k: rng.normal() for k in terms} for _ in range(2))
    *taus, tau = rng.uniform(5, 40, 3)
    return pj.PolynomialSTDP(
        at_pre, at_post, *taus, 1e-3, dict(z=pj.Trace(pj.post.spike, tau, True))
    )


EXACT = dict(
    pair_stdp=PAIR,
    triplet_stdp=TRIPLET,
    inhibitory_stdp=pj.InhibitorySTDP(),
    consolidation=pj.Consolidation(),
    bounded=pj.chain(NEAREST, pj.SoftBounds(mu_plus=0.4), pj.Decay(5e3)),
    tagged=Tagged(),
    **{f"drawn_{seed}": drawn(seed) for seed in range(3)},
)
SIMULATED = dict(
    burst_dependent=pj.BurstDependent(tau_average=100.0, rate_max=10.0),
    graupner_brunel=pj.GraupnerBrunel(readout="efficacy"),
    deperrois_graupner=pj.DeperroisGraupner(),
    btsp=pj.BTSP(tau_eligibility=100.0, tau_instructive=50.0, plateau_length=20.0),
    luboeinski_tetzlaff=pj.LuboeinskiTetzlaff(),
)


@pytest.fixture(scope="module")
def changes():
    """The change of 256 free weights in 2 s, in an ordinary network in which they learn slowly."""
    n, slow = 256, 1e-4
    links = {
        name: pj.Projection(
            "a",
            "b",
            W,
            pj.chain(rule, pj.Gate(slow)),
            pj.FanIn(np.arange(n)[:, None]),
            ties="ignore",
        )
        for name, rule in (EXACT | SIMULATED).items()
    }
    network = pj.Network(dict(a=pj.Poisson(n, X), b=pj.Poisson(n, Y)), links, 0.25, "clock")
    run = pj.simulate(network, 3000.0, record={name: f"{name}.w" for name in links}, every=1000.0)
    return {name: (w[-1] - w[0]).ravel() / slow for name, w in run.records.items()}


def test_every_catalogued_spike_rule_is_held_to_a_simulation():
    rules = {name: registry.load("rule", name)() for name in registry.RULES}
    on_spikes = {k for k, x in rules.items() if names_read(x) <= {"pre.spike", "post.spike"}}
    assert on_spikes - {*EXACT, *SIMULATED} == {"costa"}  # It has a test of its own.


@pytest.mark.parametrize("name", [*EXACT, *SIMULATED])
def test_the_moments_are_those_of_free_weights(name, changes):
    found = pj.drift((EXACT | SIMULATED)[name], X, Y, W, trials=32, duration=4500.0, dt=0.25)
    assert found.exact == (name in EXACT) == (found.standard_error == 0)
    assert found.note.startswith("Exact" if found.exact else "Simulated, since")
    dw = changes[name]
    error = np.hypot(dw.std() / np.sqrt(dw.size) / 2, found.standard_error)
    assert abs(dw.mean() / 2 - found.drift) < 4 * error + 0.02 * abs(
        found.drift
    )  # 2% for the step.
    assert abs(found.drift) > 6 * error
    assert abs(dw.var() / 2 - found.diffusion) < 0.3 * found.diffusion + 4 * found.diffusion_error


def test_the_factors_of_a_weight_are_held_with_it():
    rule, x, y = pj.Costa(1e-3, 2e-3, 1e-3), X / 1e3, Y / 1e3
    both = y * y * rule.tau_plus * rule.tau_minus + y / (1 / rule.tau_plus + 1 / rule.tau_minus)
    release = X * (rule.d_plus * y * rule.tau_plus * x * rule.tau_x - rule.d_minus * both)
    quantal = Y * rule.c_plus * y * rule.tau_minus * x * rule.tau_x
    found = pj.drift(rule, X, Y, W, trials=32, duration=9000.0)
    assert abs(found.drift - (W / 0.5 * release + 0.5 * quantal)) < 4 * found.standard_error < 0.04


def test_closed_forms():
    x, y, r = X / 1e3, Y / 1e3, TRIPLET
    area, power = 0.01 * 17 - 0.012 * 34, 0.01**2 * 17 / 2 + 0.012**2 * 34 / 2
    pair = pj.drift(PAIR, X, Y, W)
    assert pair.drift == pytest.approx(1e3 * x * y * area, rel=1e-12)
    assert pair.diffusion == pytest.approx(1e3 * x * y * (power + (x + y) * area**2), rel=1e-12)
    nearest = y * 0.01 * x * 17 / (1 + x * 17) - x * 0.012 * y * 34 / (1 + y * 34)
    found = pj.drift(pj.replace(PAIR, pairing="nearest"), X, Y, W)
    assert found.drift == pytest.approx(1e3 * nearest, rel=1e-12)
    up = r.tau_plus * (r.a2_plus + r.a3_plus * r.tau_y * y)
    down = r.tau_minus * (r.a2_minus + r.a3_minus * r.tau_x * x)
    assert pj.drift(r, X, Y, W).drift == pytest.approx(1e3 * x * y * (up - down), rel=1e-12)
    inhibitory = pj.drift(pj.InhibitorySTDP(), X, Y, W).drift
    assert inhibitory == pytest.approx(0.01 * X * (2 * 20 * y - 0.12), rel=1e-12)


def test_a_slope_of_traces_acts_at_their_jumps():
    rule = pj.DifferentialHebb(1.0, pj.Trace(pj.pre.spike, 40.0), pj.Trace(pj.post.spike, 10.0))
    expected = [-0.8 * np.exp(-0.5), 0.2 * np.exp(-5 / 40)]
    assert pj.theory.window(rule, [-5.0, 5.0]) == pytest.approx(expected, rel=1e-12)


def test_pairs_at_a_lag_have_the_cumulants_of_a_cluster_process():
    """A sum over all pairs of spikes, of which some come together, worked out by quadrature."""
    lags, x, y, c = np.array([-30.0, 8.0]), X / 1e3, Y / 1e3, 0.7 * X / 1e3
    found = pj.drift(PAIR, X, Y, correlation=0.7, lag=lags)

    def window(t):
        return 0.01 * np.exp(-t / 17) if t >= 0 else -0.012 * np.exp(t / 34)

    def integral(f, kink):
        return integrate.quad(f, -2e3, 2e3, points=[0, kink], epsabs=0, epsrel=1e-11, limit=200)[0]

    area, power = integral(window, 1), integral(lambda t: window(t) ** 2, 1)
    for lag, drift, diffusion in zip(lags, found.drift, found.diffusion, strict=True):
        crossed = integral(lambda t, lag=lag: window(t) * window(2 * lag - t), 2 * lag)
        one = (x - c) * (y * area) ** 2 + (y - c) * (x * area) ** 2
        one += c * (window(lag) + (x + y) * area) ** 2
        assert drift == pytest.approx(1e3 * (x * y * area + c * window(lag)), rel=1e-9)
        assert diffusion == pytest.approx(1e3 * (one + x * y * power + c * c * crossed), rel=1e-9)


def test_pairs_at_a_lag_under_nearest_traces():
    pairs = dict(correlation=0.9, lag=[-25.0, 0.0, 15.0])
    exact = pj.drift(NEAREST, X, Y, **pairs)
    simulated = pj.drift(NEAREST, X, Y, **pairs, exact=False, trials=128, duration=4500.0)
    assert np.all(abs(exact.drift - simulated.drift) < 4 * simulated.standard_error)
    assert np.all(abs(exact.diffusion - simulated.diffusion) < 4 * simulated.diffusion_error)
    assert np.all(simulated.standard_error < 0.04 * abs(exact.drift))


def test_a_published_calcium_rule_under_poisson_pairs():
    """Graupner, Wallisch & Ostojic 2016 have 0.5895 after 10 s, and 0.4744 at the opposite lag."""
    fitted = 22.2721, 0.844991, 1.621379, 1.0, 2.009289, 137.7586, 597.0892
    rule = pj.GraupnerBrunel(*fitted, tau_rho=520761.3, delay=9.53709, readout="efficacy")
    at_0, at_1 = pj.drift(
        rule, 10.0, 10.0, [0.0, 1.0], correlation=1.0, lag=10.0, trials=32, dt=0.25
    ).drift
    rest = at_0 / (at_0 - at_1)
    assert rest + (0.5 - rest) * np.exp(-10 * (at_0 - at_1)) == pytest.approx(0.5895, abs=0.01)


def test_vmap_and_grad():
    def mean(a_plus, rate):
        return pj.drift(
            pj.chain(pj.replace(PAIR, a_plus=a_plus), pj.SoftBounds()), X, rate, W
        ).drift

    by_amplitude, by_rate = jax.vmap(jax.grad(mean, (0, 1)), (None, 0))(0.01, jnp.array([Y, -1.0]))
    assert by_amplitude[0] == pytest.approx(X * Y * 0.017 * (1 - W), rel=1e-5)
    assert by_rate[0] == pytest.approx(X * (1.7e-4 * (1 - W) - 0.012 * 0.034 * W), rel=1e-5)
    assert np.isnan(by_rate[1])


def test_a_simulation_has_a_slope_by_the_rule_and_none_by_the_trains():
    def mean(a_plus, rate):
        return pj.drift(
            pj.replace(ADJACENT, a_plus=a_plus), X, rate, trials=32, duration=4500.0
        ).drift

    assert jax.grad(mean)(0.01, Y) == pytest.approx(X * Y / (X + Y + 1e3 / 17), rel=0.06)
    with pytest.raises(pj.InputError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(mean, 1), 0.01, Y)


class Squared(pj.Rule):
    def keeps(self):
        return dict(c=pj.Variable(50.0))

    def on_pre(self, w, s):
        return dict(c=1 - 0.1 * s.c**2)

    def on_post(self, w, s):
        return s.c


class Growing(Squared):
    def on_pre(self, w, s):
        return dict(c=1 + 3 * s.c)


class Rounded(pj.Rule):
    def bound(self, w):
        return jnp.round(w)


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        (pj.chain(PAIR, Rounded()), {}, "no more than clip"),
        (ADJACENT, {}, "no polynomial"),
        (pj.chain(pj.InhibitorySTDP(), pj.SoftBounds()), {}, "soft bound"),
        (pj.Oja(input=pj.LowPass(pj.pre.spike, 20.0)), {}, "depends on the time step"),
        (Squared(), {}, "higher moments"),
        (Growing(), {}, "do not settle"),
        (Tagged(), dict(correlation=0.5), "follows both"),
        (pj.chain(PAIR, pj.Normalise()), {}, "compares synapses"),
        (pj.chain(PAIR, pj.Gate(pj.Pulse())), {}, "changes with time"),
        (pj.chain(PAIR, pj.Modulate()), {}, "reward.rate. Give it a constant"),
        (PAIR, dict(signals={"post.v": 1.0}), "does not read post.v"),
        (pj.PairSTDP([0.1, 0.2]), {}, "a_plus has shape"),
        (pj.chain(PAIR, pj.Clip()), dict(w0=2.0), "outside the rule's bounds"),
        (PAIR, dict(post_rate=1.0, correlation=0.5), "at least correlation times"),
        (PAIR, dict(post_rate=np.nan), "at least 0 Hz"),
        (PAIR, dict(post_rate=[1, 2], w0=[1, 2, 3]), "broadcast"),
        (PAIR, dict(trials=1), "at least 8"),
    ],
)
def test_what_has_no_exact_drift_says_why(rule, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.drift(rule, **dict(pre_rate=X, post_rate=Y, exact=True) | options)


def test_a_drift_that_changes_with_time_says_so():
    slow = pj.replace(SIMULATED["burst_dependent"], tau_average=3000.0)
    with pytest.warns(pj.PlasticityWarning, match="still changes"):
        assert not pj.drift(slow, X, Y, W, trials=32, duration=4500.0, dt=0.25).steady
