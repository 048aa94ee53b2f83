"""Neurons at the ends of their range: very long times, very slow change, and huge inputs."""

import jax
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.core.limits import legal
from plasticity_jax.neurons.izhikevich import Izhikevich


def start(neuron):
    return pj.Network(dict(cell=neuron)).init()


def test_an_endless_refractory_period_or_spike_does_not_wrap():
    endless = np.array([np.inf, 1e30, 3e8, 2.147e8])
    cells = dict(
        lif=pj.ConductanceLIF(4, current=500.0, refractory=endless),
        adex=pj.AdEx(4, current=2000.0, spike_width=endless),
        clamp=pj.Clamp(1, dict(x=lambda t: t), period=np.inf),
    )
    names = ["lif.spike", "adex.spike", "clamp.x"]
    network = pj.Network(cells)
    late = network.init()._replace(step=jax.numpy.int32(2**31 - 2000))
    for state in (network.init(), late):
        run = pj.simulate(network, 100.0, state=state, record=names, every=100.0)
        assert [run.records[name].tolist() for name in names[:2]] == [[[1] * 4]] * 2
        assert run.records["clamp.x"].item() == pytest.approx(run.times[0], rel=1e-6)


def test_half_steps_round_alike_in_either_precision():
    def intervals():
        cells = pj.ConductanceLIF(3, current=1e5, refractory=np.array([0.25, 0.35, 1.15]))
        spikes = pj.simulate(pj.Network(dict(c=cells)), 3.0, record="c.spike").records["c.spike"]
        return [np.flatnonzero(x)[1] for x in spikes.T]

    with jax.enable_x64(True):
        assert intervals() == [2, 4, 12]
    assert intervals() == [2, 4, 12]


@pytest.mark.usefixtures("float32")
def test_slow_variables_do_not_stall_in_float32():
    minutes, taus = 300_000.0, np.array([60_000.0, 3.6e6])
    cells = dict(
        adex=pj.AdEx(2, a=0.0, tau_adapt=taus, tau_after=taus, tau_threshold=taus),
        lif=pj.ConductanceLIF(2, tau_inh=taus),
        membrane=pj.ConductanceLIF(2, capacitance=10 * taus, current=50.0),
        patch=pj.Compartment(2, capacitance=10 * taus, current=50.0),
        recovery=Izhikevich(2, a=1 / taus, b=0.0, current=-20.0),
    )
    starts = {"adex.adaptation": 80.0, "adex.after": 50.0, "adex.threshold": -45.4}
    starts |= {"lif.inh.g": 3.0, "membrane.v": -60.0, "patch.v": -70.0, "recovery.u": 4.0}
    goals = {"adex.threshold": -50.4, "membrane.v": -55.0, "patch.v": -65.0}
    network = pj.Network(cells)
    state = network.init().edit(starts)
    records = pj.simulate(network, minutes, state=state, record=[*starts], every=minutes).records
    for name, first in starts.items():
        goal = goals.get(name, 0.0)
        left = (records[name][0] - goal) / (first - goal)
        np.testing.assert_allclose(left, np.exp(-minutes / taus), atol=3e-4, err_msg=name)


@pytest.mark.usefixtures("float32")
def test_a_slow_time_constant_has_a_gradient_in_float32():
    def left(tau):
        network = pj.Network(dict(c=pj.ConductanceLIF(tau_inh=tau)), dt=1.0)
        state = network.init().edit({"c.inh.g": 1.0})
        return pj.simulate(network, 50.0, state=state).state.populations["c"]["inh.g"][0]

    assert jax.grad(left)(1e5) == pytest.approx(50 / 1e5**2, rel=1e-2)


def test_inhibition_alone_fires_no_neuron():
    w = np.array([[10.0], [100.0], [1e3], [3e3], [1e4], [1e7]])
    cells = dict(
        lif=pj.ConductanceLIF(6),
        adex=pj.AdEx(6),
        dendritic=pj.DendriticCell(6, compartments=2),
        quadratic=Izhikevich(6, b=0.0, current=13.0),  # With b, a rebound spike would be right.
    )
    links = {f"to_{name}": pj.Projection("source", name, w, site="inh") for name in cells}
    network = pj.Network(cells | dict(source=pj.Poisson(1, 1000.0)), links)
    names = [f"{name}.{x}" for name in cells for x in ("spike", "v")]
    records = pj.simulate(network, 100.0, record=names).records
    assert [records[f"{name}.spike"].sum() for name in cells] == [0] * 4
    assert records["lif.v"][-1, 2:] == pytest.approx(-80, abs=0.1)


def test_a_step_is_plain_euler_until_that_would_pass_the_reversal_potential():
    network = pj.Network(dict(c=pj.ConductanceLIF(2)))
    state = network.step(network.init().edit({"c.inh.g": np.array([1980.0, 4990.0])}))
    assert state.read("c.v").tolist() == pytest.approx([-79.8, -79.96], abs=1e-12)


@pytest.mark.parametrize(
    ("build", "good", "bad"),
    [
        (lambda x: pj.Poisson(3, x), 1e4, 1.1e4),
        (lambda x: pj.Poisson(3, x, repeats=True), 1e5, -1.0),
        (lambda x: pj.ConductanceLIF(v_reset=x), -55.0, -45.0),
        (lambda x: pj.ConductanceLIF(tau_exc=x, decay="euler"), 0.2, 0.07),
        (lambda x: pj.AdEx(spike_width=x), 1.0, -1.0),
        (lambda x: pj.Compartment(current=pj.Pulse(rise=x)), 1.0, -1.0),
    ],
)
def test_a_traced_value_that_would_be_refused_fails_the_run(build, good, bad):
    def finite(x):
        return pj.simulate(pj.Network(dict(cell=build(x))), 1.0).finite

    assert jax.jit(jax.vmap(finite))(np.array([good, bad])).tolist() == [True, False]
    with pytest.raises(pj.InputError):
        finite(bad)


def test_sources_without_a_float_in_their_state_know_what_is_legal():
    def check(x):
        sources = [
            pj.Poisson(2, x * np.array([1.0, 3e3])),
            pj.SpikeTimes(1, [1.0, x]),
            pj.Clamp(period=x / 100 + 0.035),
        ]
        return [legal(source, 0.1) for source in sources]

    found = jax.jit(jax.vmap(check))(np.array([2.0, 4.0, 1.01, -1.0]))
    assert np.array(found).tolist() == [[1, 0, 1, 0], [1, 1, 0, 0], [1, 1, 0, 0]]


@pytest.mark.parametrize(
    "kind",
    [
        pj.ConductanceLIF,
        pj.AdEx,
        Izhikevich,
        pj.DendriticCell,
        pj.Compartment,
        pj.LinearRate,
        pj.Clamp,
        pj.Poisson,
        lambda n: pj.SpikeTimes(n, [1.0], [0]),
        lambda n: pj.DendriticCell(compartments=n),
    ],
)
def test_a_population_that_cannot_fit_is_refused(kind):
    with pytest.raises(pj.InputError, match=f"with (n|compartments)={10**13} would take"):
        start(kind(10**13))


def test_what_the_step_or_the_precision_loses_is_said():
    with pytest.raises(pj.InputError, match="at least one step"):
        start(pj.Clamp(period=0.01))
    with pytest.warns(pj.PlasticityWarning, match="period is rounded"):
        start(pj.Clamp(period=1e3 / 30))
    with (
        pytest.warns(pj.PlasticityWarning, match="float32 resolves times"),
        pj.using_precision("float32"),
    ):
        start(pj.AdEx(current=pj.Pulse(onset=3.6e6)))
