"""`BTSP`, `BurstDependent` and `Consolidation` against plain loops and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import plasticity_jax as pj

pytestmark = pytest.mark.usefixtures("unoptimised")


def trains(seed, n, duration, rate):
    """Trains on a grid of 1 ms, so that there are ties, and gaps of exactly 16 ms."""
    raster = np.random.default_rng(seed).random((n, int(duration))) < rate / 1e3
    return [np.flatnonzero(row) * 1.0 for row in raster]


def network(pre, post, rule, w0, **options):
    cells = {}
    for name, own in dict(inputs=pre, cells=post).items():
        indices = np.repeat(np.arange(len(own)), [len(train) for train in own])
        cells[name] = pj.SpikeTimes(len(own), np.concatenate(own), indices)
    return pj.Network(cells, dict(p=pj.Projection("inputs", "cells", w0, rule, **options)), 1.0)


def trace(times, now, tau):
    times = np.asarray(times)
    return np.exp((times[times <= now] - now) / tau).sum()


def in_order(pre, post, *others):
    """All times, each with the number of its list. A pre spike precedes a simultaneous post one."""
    return sorted((t, kind) for kind, times in enumerate((pre, post, *others)) for t in times)


def burst_loop(pre, post, rule):
    events, bursts, dw = ([], []), [], 0.0
    last, length = [-np.inf, -np.inf], [0, 0]
    for t, side in in_order(pre, post):
        length[side] = length[side] + 1 if t - last[side] <= 16 else 1
        last[side], tau = t, rule.tau_average
        start = rule.rate0 * tau / 1e3 * np.exp(-max(t - post[0], 0) / tau)
        count = start + trace(events[1], t, tau)
        rate, x = 1e3 * count / tau, trace(events[0], t, rule.tau_pre)
        excess = max(rate - rule.rate_max, 0) / rate
        if (side, length[side]) == (0, 1):
            dw += max(rule.rate_min - rate, 0)
        elif (side, length[side]) == (1, 1):
            dw -= x * (excess + min((rule.p0 * start + trace(bursts, t, tau)) / count, 1))
        elif (side, length[side]) == (1, 2):
            dw += x * (1 - excess)
            bursts.append(t)
        if length[side] == 1:
            events[side].append(t)
    return rule.eta * dw


def test_bursts_give_the_weights_of_a_plain_loop_in_either_precision():
    rule = pj.BurstDependent(tau_average=400.0, rate_min=14.0, rate_max=22.0)
    pre, post = trains(0, 4, 3000, 40.0), trains(1, 3, 3000, 40.0)
    assert all(16 in np.diff(x) for x in (np.concatenate(pre), np.concatenate(post)))
    expected = np.array([[burst_loop(a, b, rule) for a in pre] for b in post])
    exactly = [[pj.induce(rule, pj.Protocol(a, b), 0.0) for a in pre] for b in post]
    np.testing.assert_allclose(exactly, expected, rtol=0, atol=1e-10)
    model = pj.replace(network(pre, post, rule, 0.0), dt=0.1)
    assert model.engines()["p"].name == "event"
    np.testing.assert_allclose(pj.simulate(model, 3000.0).weights("p"), expected, atol=1e-4)


def test_the_burst_probability_outlasts_any_silence():
    late = pj.Protocol([1e9], [0.0, 5.0, 1e9 + 10])
    assert pj.induce(pj.BurstDependent(), late) == pytest.approx(-0.1 * 0.15 * np.exp(-0.2))


def consolidation_loop(pre, post, w, duration, period, tau):
    z = 0.0
    for t, kind in in_order(pre, post, np.arange(period - 0.5, duration, period)):
        y, slow = (trace(post[post < t], t, x) for x in (20.0, 100.0))
        if kind == 0:
            w += 2e-5 - 1e-3 * y
        elif kind == 1:
            w += 1e-3 * trace(pre, t, 20.0) * slow - 0.05 * y**3 * (w - z)
        else:
            z += period / tau * (w - z - 20 * z * (0.25 - z) * (0.5 - z))
    return w, z


def test_consolidation_gives_the_weights_and_anchors_of_a_plain_loop(x64):
    pre, post = trains(2, 3, 4000, 20.0), trains(3, 2, 4000, 15.0)
    w0 = np.array([[0.05, 0.3, 0.9], [0.1, 0.6, 1.5]])
    model = network(pre, post, pj.Consolidation(tau_anchor=1000.0, period=50.0), w0)
    assert model.engines()["p"].name == "event"
    run = pj.simulate(model, 4000.0, record="p.anchor", every=4000.0)
    for (i, j), start in np.ndenumerate(w0):
        found = run.weights("p")[i, j], run.records["p.anchor"][0, i, j]
        expected = consolidation_loop(pre[j], post[i], start, 4000, 50, 1000)
        assert found == pytest.approx(expected, abs=1e-12)


def test_bursts_alone_leave_a_weight_in_the_well_on_its_side_of_the_barrier(x64):
    w0 = np.array([[0.1, 0.24, 0.26, 0.8]])
    rule = pj.Consolidation(tau_anchor=100.0, period=10.0, anchor0=w0)
    model = network([np.zeros(0)] * 4, [np.arange(0, 4000.0, 10)], rule, w0)
    np.testing.assert_allclose(
        pj.simulate(model, 4000.0).weights("p"), [[0, 0, 0.5, 0.5]], atol=1e-5
    )
    with pytest.raises(pj.InputError, match="at most a tenth of tau_anchor"):
        pj.Consolidation(tau_anchor=5000.0)


def btsp_ode(pre, plateaus, w0, rule, duration):
    def q(x, alpha, beta):
        low, here, high = expit(beta * (np.array([0, min(x, 1), 1]) - alpha))
        return (here - low) / (high - low)

    def slopes(t, y):
        w, i = y
        gate = any(0 <= t - onset < 300 for onset in plateaus)
        e = 1e3 * trace(pre, t, rule.tau_eligibility) / rule.tau_eligibility / rule.rate_max
        overlap = e * i / (1 - np.exp(-300 / rule.tau_instructive))
        up = rule.k_plus * q(overlap, rule.alpha_plus, rule.beta_plus)
        down = rule.k_minus * q(overlap, rule.alpha_minus, rule.beta_minus)
        return up * (1 - w) - down * w, (gate - i) / rule.tau_instructive

    return solve_ivp(slopes, (0, duration), [w0, 0.0], max_step=4.0).y[0, -1]


def test_btsp_solves_the_papers_equation_and_rests_between_plateaus():
    pre = [np.arange(start, start + 1000, 25.0) for start in (0, 1500, 3000)]
    plateaus, w0 = [np.array([2000.0, 2200.0]), np.zeros(0)], np.array([0.9, 0.2, 0.5])
    rule = pj.BTSP()
    model = network(pre, plateaus, rule, w0, connectivity=pj.Dense())
    assert model.engines()["p"].name == "clock"
    w = pj.simulate(model, 8000.0, record="p.w", every=1000.0).records["p.w"]
    expected = [
        btsp_ode(x, plateaus[0], start, rule, 8000) for x, start in zip(pre, w0, strict=True)
    ]
    assert expected[0] < 0.8 and expected[1] > 0.4
    np.testing.assert_allclose(w[-1, 0], expected, atol=1e-3)
    np.testing.assert_array_equal(w[-2, 0], w[-1, 0])
    np.testing.assert_array_equal(w[-1, 1], w0)
