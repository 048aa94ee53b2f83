"""Reversed windows, groups, short-term dynamics, and the search against SciPy's."""

import json

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import plasticity_jax as pj
from plasticity_jax import registry
from plasticity_jax.fitting import curves, figures
from plasticity_jax.fitting.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::plasticity_jax.PlasticityWarning")

LAGS = np.array([-40.0, -20, -8, 5, 15, 35])
PAIRS = [pj.pairing(lag, n=10) for lag in LAGS]
QUICK = dict(steps=0, bootstrap=0, leave_one_out=False)
FAST = dict(tau_plus=16.8, tau_minus=33.7)


def window(a_plus, a_minus):
    return 10 * np.where(LAGS > 0, a_plus * np.exp(-LAGS / 16.8), -a_minus * np.exp(LAGS / 33.7))


def test_a_reversed_window_is_fitted():
    data = pj.Measurements(PAIRS, window(-0.05, -0.08), 0.05)
    pair = pj.fit(pj.PairSTDP(), data, starts=4, **QUICK)
    assert (pair.rule.a_plus, pair.rule.a_minus) == pytest.approx((-0.05, -0.08))
    triplet = pj.fit(pj.TripletSTDP(), data, fixed=FAST, starts=4, **QUICK)
    assert triplet.error < 1e-6 and triplet.rule.a2_minus < 0
    weights = 1 / data.sem**2
    assert pair.null_error == pytest.approx(np.mean(weights * (data.dw - data.dw.mean()) ** 2))
    assert pair.null_loo_error == pytest.approx(pair.null_error * (6 / 5) ** 2)


@pytest.mark.parametrize("bounds", [dict(tau_plus=(-5, 50)), dict(tau_plus=(-np.inf, None))])
def test_a_limit_that_cannot_be_honoured_is_refused(bounds):
    with pytest.raises(pj.InputError, match="tau_plus cannot be honoured"):
        pj.fit(pj.PairSTDP(), pj.Measurements(PAIRS, 0.1, 0.05), bounds=bounds)


def test_every_catalogued_rule_has_ranges_that_hold_its_defaults():
    for kind in (registry.load("rule", name) for name in registry.RULES):
        values = pj.parameters(kind())
        assert kind.fit_ranges
        for name, (low, high) in kind.fit_ranges.items():
            assert low <= values[name].value <= high < np.inf, (kind, name)


def test_groups_share_what_is_not_separate(tmp_path):
    dw = np.append(window(0.06, 0.03), window(0.01, 0.03))
    data = pj.Measurements(PAIRS * 2, dw, 0.05, groups=["control"] * 6 + ["APV"] * 6)
    found = pj.fit(pj.PairSTDP(), data, separate="a_plus", starts=4, steps=0, bootstrap=40)
    expected = {"a_plus[control]": 0.06, "a_plus[APV]": 0.01, "a_minus": 0.03} | FAST
    assert {name: found.parameters[name] for name in found.free} == pytest.approx(expected)
    assert found.predict(PAIRS[3], "APV") == pytest.approx(dw[9]) and found.loo_error < 1e-6
    assert pj.fit(pj.PairSTDP(), data, shared=found.free[2:], starts=1, **QUICK).free == found.free
    found.save(tmp_path)
    record = json.loads((tmp_path / "fit.json").read_text())
    assert record["groups"]["APV"]["a_plus"] == pytest.approx(0.01)
    with pytest.raises(pj.InputError, match="Name one of the fit's groups"):
        found.predict(PAIRS[0])
    with pytest.raises(pj.InputError, match="takes a Protocol"):
        found.predict([0.0, 10.0], "APV")
    with pytest.raises(pj.InputError, match="no groups"):
        pj.fit(pj.PairSTDP(), pj.Measurements(PAIRS, 0.1, 0.05), separate="a_plus")


def responses(times, use, increment, tau_rec, tau_fac):
    share, left, found = use, 1.0, []
    for gap in np.diff(times, prepend=0):
        share = use + (share - use) * np.exp(-gap / tau_fac)
        left = 1 + (left - 1) * np.exp(-gap / tau_rec)
        found.append(share * left)
        share, left = share + increment * (1 - share), left * (1 - share)
    return np.array(found)


@pytest.mark.usefixtures("unoptimised")
def test_short_term_plasticity_is_recovered_from_trains(tmp_path):
    truth = dict(use=0.08, increment=0.25, tau_rec=120.0, tau_fac=400.0)
    trains = {"10 Hz": np.arange(6) * 100.0, "50 Hz": np.arange(8) * 20.0, "odd": [0, 6, 90, 700]}
    table = dict(
        train=[name for name, x in trains.items() for _ in x],
        t_ms=np.concatenate(list(trains.values())),
        amplitude=np.concatenate([-900 * responses(x, **truth) for x in trains.values()]),
    )
    found = pj.fit(pj.TsodyksMarkram(), table, starts=4, steps=0, bootstrap=0)
    assert {name: found.parameters[name] for name in truth} == pytest.approx(truth, rel=1e-5)
    assert found.loo_error < 1e-8 and "each train" in found.save(tmp_path).read_text("utf-8")
    new = [0.0, 7.0, 30.0, 400.0]
    expected = responses(new, **truth) / truth["use"] - 1
    assert found.predict(new) == pytest.approx(expected, abs=1e-5)
    assert found.predict(pj.Protocol(new)) == pytest.approx(expected[-1], abs=1e-5)
    for wrong in ([], [0, 20, 10], "fast"):
        with pytest.raises(pj.InputError):
            found.predict(wrong)
    late = responses(np.arange(200) * 25.0, **truth)[-1]
    assert found.rule.steady_state(40.0) == pytest.approx(late, rel=1e-4)
    with pytest.raises(pj.InputError, match="holds trains of responses"):
        pj.fit(pj.PairSTDP(), table)


@pytest.mark.parametrize("name", ["sjostrom2001_bursts", "wang2005", "nevian2006"])
def test_scipy_finds_no_lower_error_within_the_same_bounds(name):
    """These minima lie on bounds and along flat valleys, which is where a solver can go wrong."""
    found = pj.fit(pj.TripletSTDP(), name, fixed=FAST, **QUICK)
    data, (low, high) = found.data, np.transpose(list(found.bounds.values()))
    ours = np.array([found.parameters[name] for name in found.free])
    with jax.enable_x64(True):
        model = Model(found.rule, found.free, data.protocols, found.synapse)
        for start in (ours, [0.005, 0.005, 0.005, 0.001, 100, 100], [0.01, 0.02, 0, 0, 500, 30]):
            theirs = least_squares(
                lambda x: (model.predictions(x[None])[0] - data.dw) / data.sem,
                start,
                lambda x: model.linearised(x[None])[1][0] / data.sem[:, None],
                (low, high),
                x_scale="jac",
            )
            assert found.error <= np.mean(theirs.fun**2) * (1 + 1e-3)


@pytest.mark.usefixtures("unoptimised")
def test_depressing_calcium_matches_small_euler_steps():
    rule, dt = pj.DeperroisGraupner(tau_rho=3e4, delay=4.0), 0.005
    protocol = pj.Protocol([5.0, 25.0, 44.0, 90.0], [12.0, 30.0, 71.0], duration=200.0)
    pre, post = (set(np.round(x / dt).astype(int)) for x in (protocol.pre + 4, protocol.post))
    w, calcium, left = 0.5, 0.0, 1.0
    for step in range(round(200 / dt)):
        if step in pre:
            calcium, left = calcium + rule.c_pre * w * rule.use * left, left * (1 - rule.use)
        calcium += rule.c_post * (step in post)
        up, down = rule.gamma_p * (calcium > rule.theta_p), rule.gamma_d * (calcium > 1)
        w += (up * (1 - w) - down * w) * dt / rule.tau_rho
        calcium, left = calcium * (1 - dt / rule.tau_ca), left + (1 - left) * dt / rule.tau_rec
    assert pj.induce(rule, protocol) == pytest.approx(w - 0.5, rel=1e-3)
    for engine in ("clock", "event"):
        stepped = pj.induce(rule, protocol, engine=engine, dt=0.5)
        assert stepped == pytest.approx(pj.induce(rule, protocol), abs=1e-10)


@pytest.mark.parametrize(("readout", "most"), [("efficacy", 0.502), ("population", 0.52)])
@pytest.mark.usefixtures("unoptimised")
def test_a_weight_that_touches_its_bound_between_spikes_turns_back_from_it(readout, most):
    rule = pj.chain(
        pj.GraupnerBrunel(readout=readout, tau_rho=3e3, gamma_p=900.0), pj.Clip(0, most)
    )
    protocol = pj.Protocol([5.0], [25.0], duration=120.0)
    stepped = pj.induce(rule, protocol, engine="clock", dt=0.01)
    assert stepped < most - 0.5 - 1e-3
    assert pj.induce(rule, protocol) == pytest.approx(stepped, abs=5e-4)


@pytest.mark.usefixtures("unoptimised")
def test_the_veto_rule_has_its_closed_form_under_a_clamp():
    rule, dt = pj.MeissnerBernard(b=0.0), 0.02
    for v, change in ((-60.6, -5), (-40.6, 15 - 25)):
        found = pj.induce(rule, pj.Protocol([0.0], duration=200.0, signals={"post.v": v}), dt=dt)
        assert found == pytest.approx(1e-4 * rule.tau_x * change, rel=2e-3)
    # With a weak veto, depression falls by the integral of x times the veto.
    held = pj.Protocol([0.0], duration=200.0, signals={"post.v": -40.6})
    overlap = 100 * 15e-4 * rule.tau_x**2 / (2 * (rule.tau_x + rule.tau_theta))
    gain = pj.induce(pj.MeissnerBernard(b=100.0), held, dt=dt) - found
    assert gain == pytest.approx(1e-4 * overlap, rel=5e-3)


def test_curves_follow_what_the_design_varies():
    def shape(data):
        found = curves.curves(data)
        return found and (found.label.split()[0], [len(x) for x in found.rows.values()])

    assert shape(pj.dataset("sjostrom2001_bursts")) == ("Pairing", [5, 5])
    assert shape(pj.dataset("bi_poo1998")) == ("Lag,", [42])
    assert shape(pj.dataset("wang2005")) == ("Lag,", [2, 3, 3])
    assert shape(pj.dataset("letzkus2006", by="location")) == ("Lag,", [2, 2])
    cells = [
        pj.pairing(lag + f / 7, 100, f) for f in (1, 3, 5, 10) for lag in np.arange(-40, 40, 2)
    ]
    assert shape(pj.Measurements(cells, 0.0, None)) == ("Lag,", [40] * 4)
    counts = [pj.pairing(10.0, n) for n in (5, 20, 60)]
    assert shape(pj.Measurements(counts, 0.0, 0.1)) == ("Repeats", [3])
    clamps = [pj.voltage_clamp(v) for v in (-60.0, -40.0, -20.0)]
    assert shape(pj.Measurements(clamps, 0.0, 0.1)) == ("Held", [3])


def test_a_refit_does_not_remember_the_withheld_condition():
    """Two parameters a side pass through two lags exactly, but one lag cannot predict the other."""
    rows = [0, 2, 3, 5]
    data = pj.Measurements([PAIRS[k] for k in rows], window(0.06, 0.03)[rows], 0.01)
    found = pj.fit(pj.PairSTDP(tau_plus=100.0, tau_minus=5.0), data, steps=0, bootstrap=0)
    assert found.error < 1e-9 and found.loo_error > 1


def test_conditions_that_differ_only_in_duration_have_their_own_predictions():
    protocols = [pj.Protocol([0.0], [5.0], 10, 1000.0, duration=x) for x in (2500.0, 7500.0)]
    found = pj.fit(pj.PairSTDP(0.06, **FAST), pj.Measurements(protocols, 0.1, 0.05), free=[])
    assert found.predicted == pytest.approx(np.array([3, 8]) * 0.06 * np.exp(-5 / 16.8))


def test_labels_stay_distinct():
    labels = pj.Measurements(PAIRS[:1] * 3, 0.0, 0.1, labels=["a", "a", "#1 a"]).labels
    assert len(set(labels)) == 3
    assert len(set(figures._tick_labels([f"{'x' * 60}{k}{'y' * 60}" for k in range(2)]))) == 2


@pytest.mark.usefixtures("unoptimised")
def test_no_experiment_is_proposed_where_rules_agree_or_one_is_absurd():
    data = pj.Measurements(PAIRS, window(0.06, 0.03), 0.05)
    rules = [pj.PairSTDP(0.06, 0.03, **FAST, pairing=x) for x in ("all", "nearest")]
    fits = [pj.fit(rule, data, free=[]) for rule in rules]
    dense = pj.Protocol(np.arange(10.0), [12.0], 10, 1000.0)
    for candidate, reason in (
        (pj.pairing(25.0, 10), "standard errors."),
        (dense, "absurd change."),
    ):
        result = pj.compare(*fits, candidates=[candidate])
        assert not result.disagreements and result.remark.endswith(reason)


@pytest.mark.usefixtures("unoptimised")
def test_no_experiment_is_proposed_on_the_strength_of_a_parameter_that_the_data_never_feel():
    causal = [pj.pairing(lag, 1) for lag in (5.0, 10.0, 20.0)]
    data = pj.Measurements(causal, [0.30, 0.22, 0.12], 0.02)
    blind = pj.fit(pj.PairSTDP(**FAST), data, free=["a_plus", "a_minus"], steps=0, bootstrap=40)
    assert blind.undetermined == ("a_minus",)
    other = pj.fit(pj.replace(blind.rule, a_minus=blind.rule.a_minus + 0.3), data, free=[])
    assert not pj.compare(blind, other, candidates=[pj.pairing(-5.0, 1)]).disagreements
