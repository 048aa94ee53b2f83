"""No shortcut of `fit` leads it to a wrong answer."""

import pytest
from rules.test_settling import FalselyClosed, Slow

import plasticity_jax as pj

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::plasticity_jax.PlasticityWarning"),
]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """These fits have two starts, so a full batch is mostly padding. The probes stay the same."""
    monkeypatch.setattr("plasticity_jax.fitting.model.BATCH", 2)


def recovered(rule, protocols, name, start, dt=5.0):
    """Fit one parameter to what `induce` gives for the rule's own value of it."""
    data = pj.Measurements(protocols, [pj.induce(rule, x, 1.0, dt=dt) for x in protocols], 1e-3)
    options = dict(starts=2, steps=0, bootstrap=0, leave_one_out=False, w0=1.0, dt=dt)
    found = pj.fit(pj.replace(rule, {name: start}), data, free=[name], **options)
    assert found.error < 0.01 and abs(data.dw).max() > 1e-3
    assert found.predicted[-1] == pytest.approx(found.predict(protocols[-1]), abs=1e-6)
    return found.parameters[name]


@pytest.mark.parametrize(
    "reward",
    [pj.Schedule([0.0, 50.0], [1.0, 0.0]), pj.Schedule([0.0, 3000.0, 3100.0], [0.0, 1.0, 0.0])],
    ids=["each reward pays for the repeat before", "the reward comes after the end"],
)
def test_a_gain_is_found_from_0(reward):
    rule = pj.chain(pj.PairSTDP(), pj.Modulate(gain=0.01))
    signals = {"reward.rate": reward}
    protocols = [pj.Protocol([200.0], [200.0 + x], 20, 500.0, None, signals) for x in (-10, 10)]
    assert recovered(rule, protocols, "gain", 0.0) == pytest.approx(0.01, rel=0.01)


def test_the_time_constant_of_a_periodic_update_is_found():
    rule, burst = pj.Consolidation(tau_anchor=20_000.0, depth=0.0), [10.0, 20.0, 30.0]
    protocols = [pj.Protocol([0.0], burst, n, 5000.0) for n in (3, 8, 15)]
    assert recovered(rule, protocols, "tau_anchor", 60_000.0) == pytest.approx(20_000, rel=0.01)


def test_a_gate_keeps_its_schedule():
    gate = pj.Gate(pj.Schedule([0.0, 2500.0], [1.0, 0.0]))
    rule = pj.chain(pj.MeissnerBernard(a_ltp=6e-4), gate)
    protocols = [pj.voltage_clamp(v, 10, 1.0) for v in (-50.0, -40.0)]
    assert recovered(rule, protocols, "a_ltp", 1e-4) == pytest.approx(6e-4, rel=1e-4)


def test_a_slow_closed_form_is_followed_to_its_end():
    protocols = [pj.pairing(10.0, n) for n in (1, 3)]
    assert recovered(Slow(0.1), protocols, "size", 0.0) == pytest.approx(0.1, rel=1e-5)


def test_what_induce_refuses_is_not_fitted():
    data = pj.Measurements([pj.pairing(10.0, 1), pj.pairing(10.0, 3)], [0.1, 0.3], 0.01)
    options = dict(starts=1, steps=0, bootstrap=0, leave_one_out=False)
    with pytest.raises(pj.InputError, match="does not settle"):
        pj.fit(Slow(leak=1e-4), data, free=["size"], **options)
    with pytest.raises(pj.InputError, match="no closed form"):
        pj.fit(FalselyClosed(), data, free=[], w0=0.3, **options)


def test_the_clock_holds_a_rules_delay_by_default_and_reorders_no_spike():
    protocols = [pj.Protocol([5.0], [5.0 + x], duration=50.0) for x in (-0.2, 10.0)]
    rule, data = (
        pj.GraupnerBrunel(readout="efficacy"),
        pj.Measurements(protocols, [0.0, 0.01], 0.01),
    )
    held = ["tau_ca", "c_pre", "c_post", "gamma_d", "gamma_p", "b"]
    options = dict(neuron=pj.ConductanceLIF(), w0=0.5, dt=1.0, starts=1, steps=0, bootstrap=0)
    assert pj.fit(rule, data, fixed=held, ties="post_first", **options).free == ()
    with pytest.raises(pj.InputError, match="changes the order"):
        pj.fit(pj.PairSTDP(), data, **options)
