"""Neurons from equations, against SciPy's solvers and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import plasticity_jax as pj
from plasticity_jax.form.linear import exact_change, linear_part
from plasticity_jax.neurons.integration import effective_step


def neuron(start, continuous, threshold=None, reset=None, **others):
    """Make a class from functions of `s`."""
    hooks = dict(continuous=continuous, threshold=threshold, reset=reset)
    methods = {name: lambda self, s, f=f: f(s) for name, f in hooks.items() if f}
    return type("Cell", (pj.PointNeuron,), dict(start=lambda self: start, **methods, **others))


class Plain(pj.Neuron):
    """The membrane of `CurrentLIF`, as a step."""

    threshold: float = pj.param(-55.0)
    sites = ("soma",)

    def init(self, tick):
        return dict(v=jnp.full(self.n, -70.0), spike=jnp.zeros(self.n, bool))

    def step(self, state, inputs, tick):
        goal = -70 + inputs["soma"] / 25
        v = goal + (state["v"] - goal) * np.exp(-tick.dt / 10)
        spike = tick.fires(v, self.threshold, 0)
        return dict(v=jnp.where(spike, -70, v), spike=spike)


GLUTAMATE = dict(
    ampa=pj.Receptor(2.0, reversal=0.0, site="e"), nmda=pj.Receptor.nmda(scale=0.5, site="e")
)


def course(cell, duration, dt, *names, spikes=None):
    """Record a cell's signals. `spikes` maps a site to the times and the weight of its input."""
    cells, links = dict(c=cell), {}
    for site, (times, w) in (spikes or {}).items():
        cells[f"to_{site}"] = pj.SpikeTimes(1, times)
        links[site] = pj.Projection(f"to_{site}", "c", w, site=site)
    run = pj.simulate(pj.Network(cells, links, dt=dt), duration, record=[f"c.{x}" for x in names])
    return [np.squeeze(run.records[f"c.{x}"]) for x in names]


def solved(rates, start, times):
    found = solve_ivp(rates, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-12)
    return found.y


@pytest.mark.parametrize("seed", range(4))
def test_random_linear_equations_are_solved_exactly(seed, x64):
    rng, names = np.random.default_rng(seed), "abcde"
    a = rng.normal(size=(5, 5)) * (rng.random((5, 5)) < 0.4)
    np.fill_diagonal(a, -rng.choice([0, 1e-9, 1, 1, 3000], 5))  # Still, slow, equal and stiff.
    start, b = rng.normal(size=(2, 5))

    def rates(x, b):
        terms = [[a[i, j] * x[y] for j, y in enumerate(names) if a[i, j]] for i in range(5)]
        return {name: sum(terms[i], b[i]) for i, name in enumerate(names)}

    x = dict(zip(names, start, strict=True))
    change = exact_change(linear_part(rates, x, list(b)), lambda x: rates(x, b), x, 0.7)
    whole = np.block([[a, b[:, None]], [np.zeros((1, 6))]])
    expected = (expm(0.7 * whole) @ np.append(start, 1))[:5]
    np.testing.assert_allclose([x[k] + change[k] for k in names], expected, 1e-10, 1e-11)


@pytest.mark.parametrize(
    ("rate", "linear"),
    [
        (lambda x, i: (jnp.sin(i) - x["v"]) / jnp.exp(2.0) - -x["g"], "gvw"),
        (lambda x, i: x["v"] * x["g"], "g"),
        (lambda x, i: x["v"] * i, "g"),
        (lambda x, i: 1 / x["v"], "g"),
        (lambda x, i: jnp.maximum(x["v"], 0), "g"),
        (lambda x, i: jnp.where(i > 0, x["v"], 0), "g"),
        (lambda x, i: x["v"].astype(int) + 0.0, "g"),
        (lambda x, i: x["v"][::-1], "g"),
        (lambda x, i: x["v"] - x["v"].mean(), "g"),
    ],
)
def test_only_a_closed_set_of_linear_equations_counts_as_linear(rate, linear):
    def rates(x, i):
        return dict(v=rate(x, i), w=x["v"] - x["w"], g=-x["g"])

    found = linear_part(rates, dict.fromkeys("vwg", jnp.ones(3)), jnp.ones(3))
    assert "".join(found) == linear


@pytest.mark.parametrize(
    ("method", "order"),
    [("euler", 1), ("exponential_euler", 1), ("exponential_midpoint", 2), ("rk4", 4)],
)
def test_each_method_has_its_order(method, order, unoptimised):
    def rates(t, v, w, g, sin):  # An oscillator under a fading conductance and a wave.
        return v - v**3 / 3 - w - g * v + sin(t), (v - w) / 3, -g / 2

    def continuous(s):
        return dict(zip("vwg", rates(s.t, s.v, s.w, s.g, jnp.sin), strict=True))

    cell = neuron(dict(v=1.5, w=0.0, g=1.0), continuous)(method=method)
    errors = []
    for dt in (0.04, 0.02):
        times = dt * np.arange(1, round(4 / dt) + 1)
        truth = solved(lambda t, x: rates(t, *x, np.sin), [1.5, 0, 1], times)
        v, g = course(cell, 4.0, dt, "v", "g")
        np.testing.assert_allclose(g, np.exp(-times / 2), 1e-13)
        errors.append(abs(v - truth[0]).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_a_held_voltage_stays_while_its_adaptation_goes_on_exactly():
    kind = neuron(
        dict(v=0.0, w=0.0),
        lambda s: dict(v=(s.current - s.v - s.w) / 10, w=(s.v - s.w) / 30),
        lambda s: 1.0,
        lambda s: dict(v=0.4, w=s.w + 0.2),
    )
    periods = np.array([3.0, 0.0])
    found = course(kind(2, current=3.0, refractory=periods), 60.0, 0.5, "v", "w", "spike")
    a = np.array([[-0.1, -0.1, 0.3], [1 / 30, -1 / 30, 0], [0, 0, 0]])
    free, held = expm(a / 2), expm(a * [[0], [1], [1]] / 2)
    for k, period in enumerate(periods):
        x, last, rows = np.array([0.0, 0, 1]), -np.inf, []
        for step in range(120):
            x = (free if (step - last) / 2 >= period else held) @ x
            if spike := x[0] > 1:
                x, last = np.array([0.4, x[1] + 0.2, 1]), step
            rows.append([x[0], x[1], spike])
        np.testing.assert_allclose(np.array(found)[..., k].T, rows, atol=1e-12)
        assert found[2][:, k].sum() >= 4


@pytest.mark.parametrize("method", ["exponential_midpoint", "rk4"])
def test_an_upswing_does_not_spoil_the_other_variables(method, unoptimised):
    kind = neuron(
        dict(v=-70.6, w=0.0),
        lambda s: dict(
            v=(30 * (-70.6 - s.v + 2 * jnp.exp((s.v + 50.4) / 2)) - s.w + s.current) / 281,
            w=(4 * (s.v + 70.6) - s.w) / 144,
        ),
        lambda s: 20.0,
        lambda s: dict(v=-70.6, w=s.w + 80.5),
    )
    currents = np.linspace(700, 1500, 9)
    w, spike = course(kind(9, current=currents, method=method), 200.0, 0.1, "w", "spike")
    fine = course(pj.AdEx(9, current=currents), 200.0, 0.005, "adaptation", "spike")
    assert abs(spike.sum(0) - fine[1].sum(0)).max() <= 1 < spike.sum(0).min()
    np.testing.assert_allclose(w.max(0), fine[0].max(0), 0.06)


def test_receptors_have_their_shapes_and_move_a_linear_membrane_exactly(unoptimised):
    # The alpha function's time constant is the membrane's too.
    receptors = dict(
        alpha=pj.Receptor.alpha(10.0, site="both"),
        double=pj.Receptor(8.0, 2.0, scale=-0.5, site="both"),
        plain=pj.Receptor(3.0),
    )
    spikes = dict(both=([0.0], 40.0), plain=([0.0], 25.0))
    names = "v", "alpha.i", "double.i", "plain.i"
    v, *found = course(pj.CurrentLIF(receptors=receptors), 30.0, 0.5, *names, spikes=spikes)
    peak = np.log(4) * 16 / 6

    def shapes(t):
        double = (np.exp(-t / 8) - np.exp(-t / 2)) / (np.exp(-peak / 8) - np.exp(-peak / 2))
        return 40 * t / 10 * np.exp(1 - t / 10), 40 * double, 25 * np.exp(-t / 3)

    times = np.arange(60) / 2
    np.testing.assert_allclose(found, shapes(times), atol=1e-11)
    truth = solved(lambda t, x: -x / 10 + np.dot([1, -0.5, 1], shapes(t)) / 250, [0.0], times)
    np.testing.assert_allclose(v + 70, truth[0], atol=1e-10)


@pytest.mark.parametrize(
    ("cell", "dt", "error"),
    [
        (pj.CurrentLIF(v_threshold=10.0, receptors=GLUTAMATE), 0.1, 0.02),
        (pj.WithReceptors(Plain(threshold=10.0), GLUTAMATE, "soma"), 0.01, 0.1),
    ],
    ids=["equations", "step"],
)
def test_one_weight_drives_ampa_and_a_blocked_nmda(cell, dt, error, unoptimised):
    (v,) = course(cell, 80.0, dt, "v", spikes=dict(e=([0.0], 200.0)))
    peak = np.log(50) * 200 / 98

    def rate(t, v):
        nmda = (np.exp(-t / 100) - np.exp(-t / 2)) / (np.exp(-peak / 100) - np.exp(-peak / 2))
        g = 200 * (np.exp(-t / 2) + 0.5 * nmda / (1 + np.exp(-0.062 * v) / 3.57))
        return (-70 - v) / 10 - g * v / 250

    np.testing.assert_allclose(v, solved(rate, [-70.0], np.arange(len(v)) * dt)[0], atol=error)
    assert v[round(30 / dt)] > -40  # The block is lifted, and NMDA holds a plateau.


@pytest.mark.parametrize("method", ["euler", "exponential_euler", "exponential_midpoint"])
def test_no_conductance_takes_v_past_its_reversal(method, unoptimised):
    kind = neuron(dict(v=-60.0), lambda s: dict(v=(-60 - s.v + s.current) / 10))
    cell = kind(receptors=dict(inh=pj.Receptor.alpha(1.0, reversal=-80.0)), method=method)
    (v,) = course(cell, 30.0, 1.0, "v", spikes=dict(inh=([2.0], 1e6)))
    assert -80 <= v.min() < -79.9 and v.max() <= -60


def test_a_step_gets_the_whole_charge_of_a_brief_current_and_stops_at_a_reversal(unoptimised):
    receptors = dict(brief=pj.Receptor.alpha(0.2), inh=pj.Receptor(5.0, reversal=-80.0))
    cell, spikes = Plain(), dict(brief=([0.0], 1000.0), inh=([4.0], 1e6))
    (v,) = course(pj.WithReceptors(cell, receptors, "soma"), 30.0, 2.0, "v", spikes=spikes)
    mean = 1000 * np.e * 0.2 * (1 - 11 * np.exp(-10)) / 2
    assert v[1] + 70 == pytest.approx(mean / 25 * -np.expm1(-0.2), 1e-9)
    assert -80 < v.min() < -79.99


@pytest.mark.parametrize(
    ("cell", "own"),
    [
        (pj.DendriticCell(distance=300.0), pj.Receptor(5.0, reversal=0.0)),
        (pj.TwoCompartment(rate_max=0.0), pj.Receptor(3.0)),
    ],
    ids=["cable", "two"],
)
def test_a_receptor_on_a_dendrite_acts_as_its_own_synapse_does(cell, own, unoptimised):
    cell, found = pj.WithReceptors(cell, dict(twin=own), "dend_current"), []
    for site in ("dend", "twin"):
        spikes = {site: ([0.0], 10.0)}
        found.append(np.array(course(cell, 20.0, 0.01, "v", f"{site}.v", spikes=spikes)))
    rise = np.ptp(found[0], axis=1)
    assert (abs(found[1] - found[0]).max(1) < 0.01 * rise).all() and 0 < rise[0] < rise[1]


@pytest.mark.parametrize(
    "cell",
    [
        pj.AdaptiveLIF(4, receptors=GLUTAMATE),
        pj.WithReceptors(pj.DendriticCell(4, 50.0, compartments=3), GLUTAMATE, "dend_current"),
    ],
    ids=["equations", "step"],
)
def test_plastic_synapses_onto_receptors_are_event_driven_and_equal_the_clock(cell, unoptimised):
    cells = dict(a=pj.Poisson(30, 40.0), b=cell)
    links = dict(p=pj.Projection("a", "b", 2.0, pj.PairSTDP(), site="e"))
    fast, plain = (pj.Network(cells, links, engine=x) for x in ("auto", "clock"))
    assert fast.engines()["p"].name == "event"
    w, expected = (pj.simulate(x, 300.0).weights("p") for x in (fast, plain))
    np.testing.assert_allclose(w, expected, atol=1e-9)
    assert np.std(w) > 0.005


def test_a_site_of_ones_own_and_a_jump_that_is_lost_while_refractory():
    kind = neuron(
        dict(v=0.0, x=0.0, y=0.0),
        lambda s: {},
        lambda s: 1.0,
        lambda s: dict(v=0.0),
        synapses=lambda self: dict(own=dict(x=2.0, y=-1), single=dict(x=1)),
    )
    cell = kind(refractory=3.0, receptors=dict(exc=pj.Receptor(scale=0.5)))
    spikes = dict(own=([0.0], 1.0), single=([3.0], 5.0), exc=([0.0, 1.0, 2.0, 5.0], 1.2))
    v, x, y = course(cell, 7.0, 1.0, "v", "x", "y", spikes=spikes)
    np.testing.assert_allclose(v, [0, 0.6, 0, 0, 0, 0, 0.6])
    assert x.tolist() == [0, 2, 2, 7, 7, 7, 7] and y[-1] == -1


def test_a_neuron_that_is_reset_above_its_threshold_waits_until_it_is_free():
    kind = neuron(dict(v=2.0), lambda s: {}, lambda s: 1.0, lambda s: dict(v=2.0))
    (spike,) = course(kind(refractory=4.0), 10.0, 1.0, "spike", spikes=dict(force=([5.0], 1.0)))
    assert np.flatnonzero(spike).tolist() == [0, 4, 6]


def squid(t, x, current):
    """The equations as printed, with depolarisation counted from rest and values per cm²."""
    u, m, h, n = x
    opens = 0.1 * (25 - u) / np.expm1((25 - u) / 10), 0.07 * np.exp(-u / 20)
    opens += (0.01 * (10 - u) / np.expm1((10 - u) / 10),)
    shuts = 4 * np.exp(-u / 18), 1 / (np.exp((30 - u) / 10) + 1), 0.125 * np.exp(-u / 80)
    du = current - 120 * m**3 * h * (u - 115) - 36 * n**4 * (u + 12) - 0.3 * (u - 10.613)
    return du, *(np.array(opens) * (1 - x[1:]) - np.array(shuts) * x[1:])


def test_hodgkin_huxley_fires_when_the_published_equations_do():
    start = [0, 0.05293249, 0.59612075, 0.31767691]
    settings = dict(args=(10.0,), events=lambda t, x, i: x[0] - 65, rtol=1e-9, atol=1e-9)
    truth = solve_ivp(squid, (0, 100), start, **settings).t_events[0][::2]
    cell = pj.HodgkinHuxley(3, current=[1000.0, 0.0, 0.0], v_start=[-65.0, -65.0, -55.0])
    for dt, error in ((0.1, 1.5), (0.025, 0.12)):
        v, spike = course(cell, 100.0, dt, "v", "spike")
        np.testing.assert_allclose((np.flatnonzero(spike[:, 0]) + 1) * dt, truth, atol=error)
        assert abs(v[:, 1] + 65).max() < 0.02  # It rests.
        assert v[-1, 2] == pytest.approx(-65, abs=0.02)  # At -55 mV a printed rate is 0 / 0.


@pytest.mark.parametrize("cell", [pj.HodgkinHuxley(), pj.AdaptiveLIF()], ids=["none", "reset"])
def test_a_protocol_makes_them_spike_once_at_each_time(cell):
    protocol, rule = pj.pairing(lag=10.0, n=3, frequency=10.0), pj.PairSTDP()
    assert pj.induce(rule, protocol, neuron=cell) == pytest.approx(pj.induce(rule, protocol))


def test_the_adaptive_threshold_sets_the_interval_that_its_equation_gives():
    cell = pj.AdaptiveLIF(current=600.0, refractory=0.0, tau_threshold=50.0, threshold_jump=4.0)
    (spike,) = course(cell, 600.0, 0.01, "spike")
    period = brentq(lambda t: 24 * -np.expm1(-t / 10) - 15 - 4 / np.expm1(t / 50), 1, 100)
    intervals = np.diff(np.flatnonzero(spike)) / 100
    assert intervals[-1] == pytest.approx(period, abs=0.02) and intervals[0] < 0.7 * period


def test_time_constants_of_each_neuron_can_be_mapped_and_differentiated():
    @pj.precise
    def end(tau):
        receptors = dict(e=pj.Receptor.alpha(tau * jnp.array([1.0, 2.0])))
        cells = dict(
            a=pj.SpikeTimes(1, [0.0]), c=pj.CurrentLIF(2, receptors=receptors, surrogate=0)
        )
        network = pj.Network(cells, dict(p=pj.Projection("a", "c", 100.0, site="e")), dt=1.0)
        return pj.simulate(network, 10.0, record="c.v").records["c.v"][-1].sum()

    with jax.enable_x64(True):
        low, high = jax.vmap(end)(np.array([4.999, 5.001]))
        np.testing.assert_allclose(jax.grad(end)(5.0), (high - low) / 0.002, 1e-5)


def leak(s):
    return dict(v=-s.v)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: neuron(dict(v=0), lambda s: dict(v=s.u))(), r"Cell.continuous uses s.u"),
        (lambda: neuron(dict(v=0), lambda s: dict(V=s.v))(), r"continuous names 'V'.*v"),
        (lambda: neuron(dict(v=0), lambda s: -s.v)(), "continuous must return a dict"),
        (lambda: neuron(dict(v=0), lambda s: dict(v=jnp.ones(3)))(2), r"v has shape \(3,\)"),
        (lambda: neuron(dict(v=np.zeros(3)), leak)(2), r"start: v has shape \(3,\)"),
        (lambda: neuron(dict(u=0), leak)(), "needs a v"),
        (lambda: neuron(dict(v=0, t=0), leak)(), "no name among"),
        (lambda: neuron(dict(v=0), leak, lambda s: s.v > 1)(), "the voltage to compare"),
        (lambda: neuron(dict(v=0), leak, None, lambda s: dict(w=1))(), "reset names 'w'"),
        (lambda: neuron(dict(v=0), leak, held=("u",))(), "held names 'u'"),
        (lambda: neuron(dict(v=0), leak)(surrogate=1.0), "no reset"),
        (lambda: neuron(dict(v=0), leak)(method="rk5"), "rk4"),
        (lambda: pj.CurrentLIF(receptors=dict(exc=pj.Receptor(2.0))), "site='exc'"),
        (lambda: pj.CurrentLIF(receptors=dict(current=pj.Receptor(2.0))), "a site cannot"),
        (lambda: pj.CurrentLIF(receptors=dict(e=2.0)), "must be a Receptor"),
        (lambda: pj.WithReceptors(Plain(), dict(e=pj.Receptor(2.0))), "not 'current'.*soma"),
        (lambda: pj.WithReceptors(pj.AdEx(), dict(e=pj.Receptor(2.0)), "exc"), "takes a current"),
        (lambda: pj.WithReceptors(pj.AdEx(), dict(exc=pj.Receptor(2.0))), "site='exc'"),
        (lambda: pj.WithReceptors(pj.AdEx(), dict(e=pj.Receptor())), "needs a tau"),
        (lambda: pj.WithReceptors(pj.LinearRate(), GLUTAMATE, "soma"), "needs a voltage"),
        (lambda: pj.Receptor(reversal=0.0), "needs a tau"),
        (lambda: pj.Receptor(2.0, magnesium=1.0), "give the Receptor a reversal"),
        (lambda: pj.Receptor.nmda(scale=-1.0), "cannot be negative"),
    ],
)
def test_a_mistake_is_named(make, message, unoptimised):
    with pytest.raises(pj.InputError, match=message):
        pj.simulate(pj.Network(dict(c=make())), 1.0)


def test_a_negative_weight_onto_a_conductance_is_refused():
    cell = pj.CurrentLIF(receptors=dict(gaba=pj.Receptor(5.0, reversal=-80.0)))
    with pytest.raises(pj.InputError, match="negative"):
        course(cell, 1.0, 0.1, "v", spikes=dict(gaba=([0.0], -1.0)))


def test_the_series_for_a_damped_step_is_the_exponential(x64):
    x = np.geomspace(1e-12, 1e12, 2000)
    error = abs(effective_step(x, 1.0) * x / -np.expm1(-x) - 1)
    assert error[x <= 1].max() < 1e-13 and error.max() < 1e-8
