"""Protocols, `induce`, the plot helpers and the command, as a user meets them."""

import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax import plot
from plasticity_jax.cli import main
from plasticity_jax.neurons.adex import AdEx
from plasticity_jax.neurons.linear import LinearRate
from plasticity_jax.protocols import standard
from plasticity_jax.rules.rate import Oja
from plasticity_jax.rules.stdp import TripletSTDP
from plasticity_jax.rules.voltage import Clopath

pytestmark = pytest.mark.usefixtures("unoptimised")

PAIR, ONCE = pj.PairSTDP(), pj.pairing(10.0, n=1)


def all_spikes(protocol):
    return [(x.coarse + x.fine).tolist() for x in map(protocol.train, ("pre", "post"))]


@pytest.mark.parametrize(
    ("protocol", "pre", "post"),
    [
        (pj.pairing(-30, n=3, frequency=50), [30, 50, 70], [0, 20, 40]),
        (standard.bursts(10, 1, 2, n=2), [0, 10_000], [10, 30, 10_010, 10_030]),
        (standard.bursts(0, 2, 0, n=1), [0, 20], []),
        (standard.triplets("pre-post-pre", 15, 5, n=1), [0, 20], [15]),
        (standard.quadruplets(-88.5, n=1), [0, 93.5], [5, 88.5]),
        (standard.theta_burst(n_spikes=2, n_bursts=2), [0, 10, 200, 210], []),
        (standard.theta_burst(-5, n_spikes=1, n_bursts=2), [5, 205], [0, 200]),
        (standard.poisson_trains(0, 0), [], []),
    ],
)
def test_spikes_of_each_protocol(protocol, pre, post):
    assert all_spikes(protocol) == [pre, post]


def test_every_protocol_can_be_traced(x64):
    def changes(x):
        protocols = [
            standard.bursts(-x, burst_frequency=4 * x, n=2),
            standard.triplets("post-pre-post", x, 2 * x, n=2),
            standard.quadruplets(-3 * x, x, n=2),
            standard.theta_burst(x, theta_frequency=x / 2),
            standard.poisson_trains(x, 2 * x, 2000.0, max_rate=30.0),
        ]
        return [protocol.train(side) for protocol in protocols for side in ("pre", "post")]

    for traced, direct in zip(jax.jit(changes)(7.0), changes(7.0), strict=True):
        times = np.array(traced.coarse + traced.fine)
        assert times[np.isfinite(times)] == pytest.approx(direct.coarse + direct.fine, abs=1e-9)


def test_gradient_with_respect_to_the_lag(x64):
    slope = jax.jit(jax.grad(lambda lag: pj.induce(PAIR, pj.pairing(lag, n=1))))
    assert slope(10.0) == pytest.approx(-0.01 / 20 * np.exp(-0.5))
    assert slope(-10.0) == pytest.approx(-0.012 / 20 * np.exp(-0.5))


def recording(step):
    times = np.arange(-20, 80 + step / 2, step)
    return times, -70 + 90 * np.exp(-(((times - 10) / 4) ** 2))


def test_the_sampling_rate_of_a_trace_does_not_matter():
    slow, fast = (
        pj.induce(Clopath(), standard.voltage_trace(recording(x), [0])) for x in (0.25, 0.025)
    )
    assert slow > 0.01 and slow == pytest.approx(fast, rel=2e-3)


def test_a_trace_repeats_in_step_with_its_spikes_and_then_stops():
    trace = pj.Samples([0.0, 1.0, 2.0], [-70.0, 0.0, -70.0])
    protocol = pj.Protocol([1.0], (), 30, 1e3 / 30, signals={"post.v": trace})
    signals = pj.induce(Clopath(), protocol, history=True, dt=1.0).signals
    peaks = np.flatnonzero(signals["v"] == 0)
    assert len(peaks) == 30 and (signals["x"][peaks] >= 1).all()


def test_ltp_and_ltd_are_kept_apart_whatever_the_sampling():
    course = pj.induce(Clopath(), standard.voltage_clamp(-30.0), history=True, every=400.0)
    assert (course.ltp[-1], course.ltd[-1]) == pytest.approx((1.24236, -0.1421))
    assert course.times == pytest.approx([399.9, 799.9, 1199.9, 1499.9])
    assert 0.5 + course.ltp + course.ltd == pytest.approx(course.w)
    assert set(course.signals) == {"x", "v", "v_minus", "v_plus", "post.v", "site.v"}


def test_a_neuron_is_forced_to_spike_and_may_spike_by_itself():
    protocol, cell = pj.Protocol([0], [10], duration=50.0), pj.ConductanceLIF()
    assert pj.induce(PAIR, protocol, neuron=cell) == pytest.approx(0.00606531, abs=1e-8)
    alone = pj.Protocol([0], [np.inf], duration=50.0)
    assert pj.induce(PAIR, alone, 0.5, neuron=cell) == 0
    assert pj.induce(PAIR, alone, 50.0, neuron=cell) > 0.005


def test_a_rate_rule_reads_the_rates_of_spike_trains():
    protocol = pj.Protocol([0, 25], [0], repeats=40, period=50.0, duration=2000.0)
    signals = pj.induce(Oja(), protocol, history=True, dt=1.0).signals
    assert [signals[x][1000:].mean() for x in "xy"] == pytest.approx([40, 20], rel=1e-3)


def test_times_in_seconds_draw_a_warning():
    with pytest.warns(pj.PlasticityWarning, match="in seconds"):
        pj.induce(PAIR, pj.Protocol(np.arange(16) / 10, [0.5]))


def scaled_trace(factor, offset=0.0):
    times, v = recording(1)
    return standard.voltage_trace((times, v * factor + offset), [0])


MISTAKES = {
    "as if in volts": lambda: pj.induce(Clopath(), scaled_trace(1e-3)),
    "in size, as if in volts": lambda: pj.induce(Clopath(), scaled_trace(1e-3, 0.07)),
    "as if in µV": lambda: pj.induce(Clopath(), scaled_trace(1e3)),
    "baseline was subtracted": lambda: scaled_trace(1.0, 70.0),
    "after the trace": lambda: standard.voltage_trace(recording(1), [90]),
    "Did you mean 'visual_full'": lambda: TripletSTDP.preset("visual_ful"),
    "frequency must be greater than 0": lambda: pj.pairing(10, frequency=0),
    "n must be a whole number": lambda: pj.pairing(10, n=2.5),
    "lag must be one number": lambda: pj.pairing(np.arange(3)),
    "lag must be finite": lambda: pj.pairing(np.nan),
    "Did you mean 'pre-post-pre'": lambda: standard.triplets("pre_post_pre", 5, 5),
    "exceeds max_rate": lambda: standard.poisson_trains(10, 50, max_rate=20),
    "longer than one period": lambda: standard.voltage_trace(recording(1), [0], n=2, frequency=20),
    "precedes the trace": lambda: standard.voltage_trace(recording(1), [-30]),
    "choose one site": lambda: standard.voltage_trace(dict(a=1, b=2), [0]),
    "outside the bounds": lambda: pj.induce(pj.chain(PAIR, pj.Clip()), ONCE, w0=2),
    "cannot be negative": lambda: pj.induce(PAIR, ONCE, axonal_delay=-1),
    "dt and every": lambda: pj.induce(Clopath(), ONCE, dt=0),
    "cannot use the exact engine": lambda: pj.induce(Clopath(), ONCE, engine="exact"),
    "after the protocol's end": lambda: pj.induce(Clopath(), ONCE, axonal_delay=5e3),
    "shift the spike times": lambda: pj.induce(Clopath(), pj.Protocol([-1], [5])),
    "takes no neuron": lambda: pj.induce(Clopath(), standard.voltage_clamp(0), neuron=AdEx()),
    "Did you mean 'exc'": lambda: pj.induce(Clopath(), ONCE, neuron=AdEx(), site="ex"),
    "give induce a neuron": lambda: pj.induce(Clopath(), ONCE, site="dend"),
    "with n=1": lambda: pj.induce(Clopath(), ONCE, neuron=AdEx(3)),
    "cannot make LinearRate spike": lambda: pj.induce(PAIR, ONCE, neuron=LinearRate()),
    "'site.v', which is not on offer": lambda: pj.induce(
        Clopath(), pj.Protocol([0], signals={"post.V": -30.0})
    ),
    "history=True": lambda: plot.weight_history(0.1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_named(message):
    with pytest.raises(pj.InputError, match=message):
        MISTAKES[message]()


def test_plots_show_what_induce_returns():
    window = plot.learning_window(PAIR, [10, -10], n=1, label="pair")
    np.testing.assert_allclose(window.lines[0].get_ydata(), [-0.00727837, 0.00606531], atol=1e-8)
    assert plot.learning_window(PAIR, [10], n=1, ax=window, ties="ignore") is window
    curves = plot.frequency_dependence(TripletSTDP(), [1, 50]).lines
    assert curves[1].get_label() == "lag −10 ms"
    assert curves[1].get_ydata()[0] < 0 < curves[1].get_ydata()[1]
    course = pj.induce(PAIR, standard.triplets("pre-post-pre", 10, 10, n=1), history=True)
    assert plot.weight_history(course).lines[0].get_ydata().tolist() == course.w.tolist()
    ends = [line.get_ydata()[-1] for line in plot.weight_history(course, parts=True).lines[:3]]
    assert ends == pytest.approx([0.00606531, -0.00727837, course.dw], abs=1e-8)
    plt.close("all")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as exit:
            main(["induce", *line.split()])
        return exit.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("line", "dw"),
    [
        ("pair_stdp --pre 20 --post 20,10 ties=post_first", -0.01927837),
        ("pair_stdp --pre 10 --post 12 axonal_delay=5", -0.01032850),
        ("pair_stdp --pre -10 --post 0 w0=0.9 bounds=soft", 0.00060653),
        ("pair_stdp --pre 0 --post 0.01 --unit s w0=5 bounds=none tau_plus=10", 0.00367879),
        ("pair_stdp --pre 0 --post 10 repeats=200 period=1000 w_max=0.8", 0.3),
        ("pair_stdp --pre 0,5 --post 10,15 pairing=adjacent", 0.00778801),
        ("pair_stdp --pre= --post=", 0),
        ("triplet_stdp --pre 10 --post 0,20 preset=visual_minimal", -0.00226946),
        ("inhibitory_stdp --pre 0 --post=", -0.0012),
        ("clopath --pre 0 repeats=25 period=20 post.v=-30 bounds=none", 1.10026),
    ],
)
def test_command(run, line, dw):
    status, out, err = run(f"{line} --json")
    result = json.loads(out)
    assert (status, err) == (0, "")
    assert (
        result["dw"] == pytest.approx(dw, abs=1e-8) and result["w"] == result["w0"] + result["dw"]
    )


def test_command_on_files(run, tmp_path):
    (tmp_path / "nest.dat").write_text("sender\ttime_ms\n1\t0.0\n2\t10.0\n")
    line = "--pre nest.dat --pre-sender 1 --post nest.dat --post-sender 2 --history w.csv"
    assert run(f"pair_stdp {line}")[1] == "w  = 0.5060653066\ndw = +0.006065306597\n"
    assert np.genfromtxt("w.csv", delimiter=",", names=True)["time_ms"][1:3].tolist() == [0, 10]
    times, v = recording(0.25)
    table = np.column_stack([times / 1e3, v * 0 - 0.07, v / 1e3])
    np.savetxt("v.csv", table, delimiter=",", header="time (s),soma (V),dend (V)")
    dw = json.loads(run("clopath --pre 0 --voltage v.csv --site dend bounds=none --json")[1])["dw"]
    assert dw == pytest.approx(pj.induce(Clopath(), standard.voltage_trace((times, v), [0])))
    assert "Choose one with --site" in run("clopath --pre 0 --voltage v.csv")[2]
    assert "does not read post.v" in run("pair_stdp --pre 0 --voltage v.csv --site dend")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("pair_stpd --pre 0", "Did you mean 'pair_stdp'"),
        ("pair_stdp --pre 0 tau_pluss=3", "Did you mean 'tau_plus'"),
        ("pair_stdp --pre 0 axonal_dealy=3", "Did you mean 'axonal_delay'"),
        ("pair_stdp --pre 0 tau_plus=-3", "greater than 0 ms"),
        ("pair_stdp --pre 0 bounds=sof", "Did you mean 'soft'"),
        ("pair_stdp --pre 0 ties=ignored", "Did you mean 'ignore'"),
        ("pair_stdp --pre 0 w0=big", "w0 must be a number"),
        ("pair_stdp --pre 0 w0=2", "bounds=none"),
        ("pair_stdp --pre 0 repeats=2", "period is needed"),
        ("pair_stdp --pre 0 repeats=2 period=inf", "period must be finite"),
        ("pair_stdp --pre 0,nan", "finite times"),
        ("pair_stdp --pre missing.csv", "neither a file nor times"),
        ("pair_stdp", "Give the spikes"),
    ],
)
def test_command_names_a_mistake(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "") and message in err
