"""Rules side by side, and learning that a gate switches."""

import warnings

import jax
import numpy as np
import pytest
from core.models import N_POST, assert_close, network, shared

import plasticity_jax as pj

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
A, B = pj.PairSTDP(0.03, 0.035, 11.0, 17.0), pj.InhibitorySTDP(eta=0.01)
REWARD = pj.Modulate(tau=12.0, gain=0.1, baseline=1.0)
ACTIVITY = pj.Modulate(pj.Trace(pj.post.spike, 15.0), 20.0, 0.05)
TIGHT = pj.Clip(0.44, 0.56)
TIMES = [0.0, 40.0, 90.0, 120.0]
PHASES = pj.Gate(pj.Schedule(TIMES, [1.0, 0.0, 0.3, 1.0]))


class Summing(pj.Rule):
    """A closed form whose state, the integral of a decaying weight, depends on that weight."""

    def init(self, w):
        return 0 * w

    def advance(self, state, w, s, elapsed):
        dw = w * jax.numpy.expm1(-elapsed / 90)
        return state - 90 * dw, dw

    def overshoot(self, state, w, s, elapsed):
        return 0.0


def together(layout="sparse", **rules):
    """One network with a projection for each rule, so that they compile once."""
    models = {k: network(lambda *_, x=x: dict(rule=x), layout) for k, x in rules.items()}
    links = {name: x.projections["p"] for name, x in models.items()}
    return pj.replace(next(iter(models.values())), projections=links)


def on_both_engines(model, duration, **options):
    fast, clock = (
        pj.simulate(pj.replace(model, {"engine": x}), duration, **options)
        for x in ("event", "clock")
    )
    assert_close((shared(fast.state), fast.records), (shared(clock.state), clock.records), 1e-9)
    return fast


def test_rules_side_by_side_add_what_each_does_alone():
    first, second = pj.chain(A, REWARD), pj.chain(B, ACTIVITY)
    with warnings.catch_warnings(action="error"):
        model = together(first=first, second=second, both=pj.chain(first + second))
    run, w0 = on_both_engines(model, 100.0), model.init().weights("both")
    first, second, both = (run.weights(name) - w0 for name in ("first", "second", "both"))
    assert min(abs(first).max(), abs(second).max()) > 0.01
    np.testing.assert_allclose(both, first + second, atol=1e-12)


def test_a_stage_reaches_back_to_the_start_of_its_own_side():
    def change(rule):
        return pj.induce(rule, pj.Protocol([0.0, 30.0], [10.0]))

    half, tenth = pj.Gate(0.5), pj.Gate(0.1)
    rule = pj.chain(A, pj.chain(pj.chain(B, half) + A, tenth) + pj.chain(pj.chain(B), half), half)
    a, b = change(A), change(B)
    assert change(rule) == pytest.approx((a + (b / 2 + a) / 10 + b / 2) / 2)
    assert pj.chain(pj.chain(A, half), pj.chain(B, tenth)) == pj.chain(A, half, B, tenth)


def test_the_parameters_of_each_side_are_found_by_name():
    rule = pj.chain(pj.chain(A, pj.SoftBounds()) + B, pj.Clip())
    assert pj.parameters(rule)["rules.0.rules.1.eta"].value == 0.01
    silenced = pj.replace(rule, eta=0.0)
    protocol = pj.pairing(10.0, n=3)
    alone = pj.induce(pj.chain(A, pj.SoftBounds()), protocol)
    assert pj.induce(silenced, protocol, engine="exact") == pytest.approx(alone)


def test_what_cannot_be_meant_is_refused():
    with pytest.warns(pj.PlasticityWarning, match=r"chain\(a, Modulate\(\)\) \+ chain\(b"):
        pj.Projection("a", "b", rule=pj.chain(A, REWARD, B, ACTIVITY))
    with pytest.raises(pj.InputError, match=r"chain\(rule, Modulate"):
        pj.Projection("a", "b", rule=A + REWARD)
    with pytest.raises(pj.InputError, match="is a class"):
        _ = A + pj.Decay
    with pytest.raises(pj.InputError, match=r"Gate\.by must be a Schedule"):
        pj.Gate([0, 1])
    with pytest.raises(pj.InputError, match="Gate on projection 'p' gives values of shape"):
        together(p=pj.chain(A, pj.Gate(pj.Schedule([0.0], [[1.0, 0.0]])))).init()
    with pytest.raises(pj.InputError, match="Give it a signal"):
        pj.export(pj.chain(A, PHASES), "brian2")
    with pytest.raises(pj.InputError, match="no NEST synapse"):
        pj.export(A + B, "nest")


def test_a_shut_gate_holds_every_kind_of_change_and_stays_event_driven():
    rows = np.random.default_rng(0).choice([-1.0, 0.0, 0.5, 1.0], (4, N_POST))
    by_target = pj.Gate(pj.Schedule(TIMES, rows * [[1], [0], [1], [1]]))
    rules = dict(
        product=pj.chain(A, REWARD, pj.Normalise(5.0, period=15.0), by_target, TIGHT),
        decay=pj.chain(A, pj.Decay(80.0, 0.3), by_target),
        summing=pj.chain(Summing(), PHASES),
    )
    record = [*(f"{name}.w" for name in rules), "product.eligibility"]
    records = on_both_engines(together(**rules), 150.0, record=record, every=10.0).records
    for name, values in records.items():
        moved = abs(np.diff(values, axis=0)).max(1) > 1e-13
        first = 4 if name == "product.w" else 3  # The period that ends at 45 ms was partly open.
        assert moved.tolist() == [not (first <= k < 8 and ".w" in name) for k in range(14)], name


def test_a_schedule_can_be_swept_and_differentiated():
    def change(level):
        gate = pj.Gate(pj.Schedule([0.0, 50.0], jax.numpy.stack([0.0, level])))
        return pj.induce(pj.chain(A, gate), pj.Protocol([0.0, 1000.0], [10.0, 1010.0]))

    late = 0.03 * np.exp(-10 / 11)
    np.testing.assert_allclose(jax.vmap(jax.grad(change))(np.array([0.0, 2.0])), late)
