"""Rows that vary more than their spikes, fitted delays, and simultaneous spikes."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.cli import main
from plasticity_jax.fitting import curves

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::plasticity_jax.PlasticityWarning"),
]

QUICK = dict(starts=1, steps=0, bootstrap=0, leave_one_out=False)
PAIR = pj.PairSTDP(0.06, 0.03, 17.0, 34.0)


def window(lags, a_plus=0.06, tau_plus=17.0):
    return np.where(lags > 0, a_plus * np.exp(-abs(lags) / tau_plus), -0.03 * np.exp(lags / 34))


def run(*words):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, words)))
    return stopped.value.code


def test_a_rows_values_come_before_the_fitted_ones():
    table = dict(lag_ms=[10.0] * 4, w0=[0.5, 2, 1, 1], tau_plus=[17, 17, 5, 40])
    table |= dict(a_plus=[np.nan, np.nan, np.nan, 0.2], axonal_delay=[0, 3, np.nan, 1])
    dw = window(np.array([10, 7, 10, 9]), np.array([0.06] * 3 + [0.2]), np.array(table["tau_plus"]))
    table |= dict(dw=dw / table["w0"], sem=[0.01] * 4, n_pairs=[1] * 4)
    found = pj.fit(pj.PairSTDP(), table, fixed=["a_minus", "tau_minus"], **QUICK)
    assert found.free == ("a_plus",) and found.rule.a_plus == pytest.approx(0.06)
    assert found.error < 1e-12
    assert found.predict(pj.pairing(10.0, 1), w0=2, axonal_delay=3, tau_plus=17) == pytest.approx(
        dw[1] / 2
    )
    with pytest.raises(pj.InputError, match="every row gives it"):
        pj.fit(PAIR, table, free=["tau_plus"])


@pytest.mark.parametrize(
    ("varied", "message"),
    [
        ({"tau_plus": [5, -1]}, "In the row .*tau_plus=-1.*greater than 0"),
        ({"w0": [0.5, 1.5]}, "In the row .*w0=1.5.* not inside the rule's bounds"),
        ({"pairing": 1}, "it is an option"),
        ({"a_plus": 1, "rule.A_Plus": 2}, "twice"),
        ({"jitter": -1}, "at least 0"),
    ],
)
def test_a_wrong_value_is_refused_with_its_row(varied, message):
    with pytest.raises(pj.InputError, match=message):
        data = pj.Measurements([pj.pairing(10.0)] * 2, 0.1, 0.1, varied=varied)
        pj.fit(pj.chain(PAIR, pj.Clip()), data, w0=0.5)


def test_a_setting_that_the_model_lacks_is_warned_of():
    data = pj.Measurements([pj.pairing(10.0)] * 2, 0.1, 0.1, varied={"rule.tau_pls": [5, 50]})
    assert "Did you mean 'tau_plus'" in pj.fit(PAIR, data, free=[]).warnings[0]


class Local(pj.Rule):
    """The voltage above rest, while a trace of the pre spike lasts."""

    rate: float = pj.param(1e-3)

    def reads(self):
        return dict(v=pj.site.v, x=pj.Trace(pj.pre.spike, 5.0))

    def continuous(self, w, s):
        return self.rate * s.x * jnp.maximum(s.v + 70, 0)


def test_a_distance_puts_a_voltage_rule_on_a_dendrite():
    protocol, places = pj.Protocol([1.0], [3.0], duration=25.0), [50.0, 200.0, 500.0]
    cells = (pj.DendriticCell(distance=x) for x in places)
    dw = [pj.induce(Local(), protocol, 1.0, neuron=cell, dt=0.5) for cell in cells]
    data = pj.Measurements([protocol] * 3, dw, 0.01, varied=dict(distance=places))
    found = pj.fit(Local(), data, free=[], dt=0.5)
    assert dw[0] > 1.5 * dw[2] and found.predicted == pytest.approx(dw, abs=1e-10)
    assert curves.curves(data).label == "Distance (µm)"


def test_random_trains_give_the_mean_that_theory_does():
    lags = np.linspace(-15, 15, 30001)
    gauss = np.exp(-((lags - 2) ** 2) / 18)
    jittered = [20 * window(lags).mean(), 20 * np.average(window(lags), weights=gauss)]
    rate, length, areas = 0.02, 2000.0, np.array([0.06 * 17, -0.03 * 34 / 2])
    poisson = rate**2 * areas @ (length - np.array([17, 34]))
    varied = dict(jitter_range=[15, 0], jitter=[0, 3])
    data = pj.Measurements([pj.pairing(x, 20) for x in (0.0, 2.0)], jittered, 0.05, varied=varied)
    found = pj.fit(pj.replace(PAIR, a_plus=0.01), data, free=["a_plus"], **QUICK)
    assert found.rule.a_plus == pytest.approx(0.06, rel=0.02) and found.settings["draws"] > 16
    assert found.predict(data.protocols[1], jitter=3) == pytest.approx(found.predicted[1])

    table = dict(poisson_hz=[20], duration_s=[2], dw=[poisson], sem=[0.02])
    found = pj.fit(pj.replace(PAIR, a_minus=0.015), table, free=[])
    assert found.predicted[0] == pytest.approx(poisson, rel=0.1)
    assert "mean over 256 random trains" in found.warnings[0]


def test_a_delay_is_found_across_jumps_and_is_exported(tmp_path, capsys):
    lags = np.array([-30.0, -15, -12, -9, -7, -5, -3, -1, 4, 10, 25])
    data = pj.Measurements([pj.pairing(x, 1) for x in lags], window(lags + 8.2), 0.002)
    free = ["a_plus", "a_minus", "dendritic_delay"]
    found = pj.fit(PAIR, data, free=free, **QUICK | dict(bootstrap=40))
    # Any delay between two lags fits as well, with other amplitudes.
    assert found.error < 1e-9 and 7 < found.synapse.dendritic_delay < 9
    assert found.intervals["dendritic_delay"] == pytest.approx((7, 9), abs=0.45)
    assert found.predict(data.protocols[4]) == pytest.approx(data.dw[4])
    found.save(tmp_path)
    assert run("export", tmp_path / "fit.json", "--to", "brian2") == 2  # It is not whole steps.
    assert "dendritic_delay=" in capsys.readouterr().err
    assert run("export", tmp_path / "fit.json", "dendritic_delay=7", "--to", "brian2") == 0
    assert capsys.readouterr().out == pj.export(found.rule, "brian2", w0=1.0, dendritic_delay=7)


def test_a_delay_is_fitted_in_whole_steps_on_the_clock():
    bump = {"post.v": pj.Samples([0.0, 10.0, 20.0], [-70.0, 0.0, -70.0])}
    protocols = [pj.Protocol([x], duration=50.0, signals=bump) for x in (1.0, 5.0, 9.0)]
    dw = [pj.induce(Local(), p, 1.0, axonal_delay=6.0, dt=1.0) for p in protocols]
    data, free = pj.Measurements(protocols, dw, 1e-3), ["rate", "axonal_delay"]
    found = pj.fit(Local(3e-3), data, free=free, dt=1.0, **QUICK)
    assert found.parameters == pytest.approx(dict(rate=1e-3, axonal_delay=6.0))


def test_no_result_hangs_on_a_convention_that_nobody_chose(tmp_path, capsys):
    (table := tmp_path / "a.csv").write_text("lag_ms,n_pairs,dw,sem\n0,1,0.1,0.01\n5,1,0.1,0.01\n")
    words = ["fit", "pair_stdp", table, "--free", "none", "--out", tmp_path / "out"]
    for delay in ([], ["axonal_delay=5"]):
        assert run(*words, *delay) == 2
        shown = capsys.readouterr()
        assert "ties=post_first" in shown.err and not shown.out
    assert not any((tmp_path / "out").iterdir())
    assert run(*words, "ties=post_first") == 0
    record = json.loads((tmp_path / "out/fit.json").read_text())
    assert record["conditions"][0]["predicted"] == pytest.approx(-0.012)

    parted = pj.fit(PAIR, table, free=[], axonal_delay=1.0)
    with pytest.raises(pj.InputError, match="at the same time"):
        parted.predict(pj.pairing(1.0, 1))
    with pytest.raises(pj.InputError, match="at the same time"):
        pj.compare(parted, parted, candidates=[pj.pairing(1.0, 1)])
    assert pj.fit(pj.PairSTDP(0.0, 0.0), table, free=[]).error == pytest.approx(100)
