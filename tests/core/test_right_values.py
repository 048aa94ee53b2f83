"""Inputs that invite a silent wrong number: each gives the right one, or is refused or flagged."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import plasticity_jax as pj


def pair(source, target=None, dt=1.0, **options):
    cells = dict(a=source, b=target or pj.Clamp(1))
    return pj.Network(cells, dict(p=pj.Projection("a", "b", **options)), dt)


class Watching(pj.Rule):
    signals: dict

    def reads(self):
        return self.signals

    def continuous(self, w, s):
        return 0.0


def test_a_delay_on_a_half_step_is_not_lost():
    protocol = pj.Protocol([10.0], [10.5])
    with pytest.warns(pj.PlasticityWarning, match="rounded"):
        dw = pj.induce(pj.PairSTDP(), protocol, axonal_delay=1.15, engine="clock")
    assert dw == pytest.approx(-0.01162, rel=0.1 / 20)


def test_a_vector_belongs_to_the_whole_rule_and_a_spike_may_have_a_size():
    class First(pj.Rule):
        theta: np.ndarray = pj.param()

        def on_pre(self, w, s):
            return self.theta[0]

    synapses = pj.Sparse(np.arange(48) % 3, np.zeros(48, int), 3, 1)
    options = dict(w=1 / 16, rule=First(np.arange(1, 17)), connectivity=synapses)
    network = pair(pj.Clamp(3, dict(spike=2.0)), **options)
    assert network.engines()["p"].name == "event"
    run = pj.simulate(network, 1.0)
    assert run.weights("p").tolist() == [1 + 1 / 16] * 48
    assert run.state.inputs["b"]["soma"].tolist() == [6]


def test_repeated_spikes_have_a_gradient_and_are_each_recorded():
    def learnt(a_plus):
        twice, once = pj.SpikeTimes(1, [5.0, 5.0], repeats=True), pj.SpikeTimes(1, [10.0])
        record = dict(log=pj.SpikeLog("a", 3), count="a.spike")
        run = pj.simulate(pair(twice, once, rule=pj.PairSTDP(a_plus)), 12.0, record=record)
        return run.weights("p").sum(), run.records

    slope, records = jax.grad(learnt, has_aux=True)(0.01)
    assert slope == pytest.approx(1.5576, abs=1e-4)
    assert records["count"][5] == records["count"].sum() == records["log"].count == 2
    assert records["log"].times[:2].tolist() == [5, 5]


def test_slow_filters_and_long_means_in_float32():
    signals = dict(
        low=pj.LowPass(pj.pre.v, 1e5),
        trace=pj.Trace(pj.pre.spike, 3.6e6),
        since=pj.TimeSince(pj.pre.spike),
        band=pj.Resonator(pj.pre.v, 1e-6, 0.5, smooth=True),
    )
    source = pj.Clamp(1, dict(v=-55.0, steady=-55.3, spike=lambda t: t == 0))
    network = pair(source, dt=0.1, rule=Watching(signals))
    state = pj.replace(network, {"a.waveforms.v": -60.0}).init(precision="float32")
    record = [pj.Probe("a.steady", reduce="mean"), *(f"p.{name}" for name in signals)]
    found = pj.simulate(network, 6e5, state=state, record=record, every=6e5).records
    phase = 2 * np.pi * 0.6
    expected = {
        "a.steady": -55.3,
        "p.low": -55 - 5 * np.exp(-6),
        "p.trace": np.exp(-1 / 6),
        "p.since": 6e5,
        "p.band": -55 - 5 * (1 + phase) * np.exp(-phase),
    }
    assert {k: x.item() for k, x in found.items()} == pytest.approx(expected, rel=1e-5)
    with pytest.warns(pj.PlasticityWarning, match="too long for float32"):
        pair(source, synapse=pj.Alpha(pj.pre.spike, 1e6)).init(precision="float32")


def test_an_interval_without_a_step_has_no_mean():
    network = pj.Network(dict(a=pj.Clamp(1, dict(v=-55.0))), dt=1.0)
    options = dict(record=pj.Probe("a.v", reduce="mean"), until=lambda x: x.state.step >= 3)
    means = pj.simulate(network, 6.0, every=2.0, **options).records["a.v"]
    np.testing.assert_array_equal(means[:, 0], [-55, -55, np.nan])


def test_a_target_that_began_without_weight_is_normalised_to_none():
    change = pj.Normalise(None).update(np.zeros((1, 2)), np.ones((1, 2)), None, pj.Dense(), None)[1]
    assert change.tolist() == [[-1, -1]]


def test_traced_values_that_would_be_refused_are_flagged():
    def weights(rate, w_max, tau, source, w):
        rule = pj.chain(pj.Decay(pj.per_target(tau[None])), pj.Clip(0.0, w_max))
        options = dict(w=w, rule=rule, connectivity=pj.FanIn(source[None, None]), site="inh")
        network = pair(pj.Poisson(2, rate * jnp.ones(2)), pj.ConductanceLIF(), **options)
        return pj.simulate(network, 1.0).weights("p")[0, 0]

    good, bad = (10.0, 1.0, 5.0, 1, 0.5), (2000.0, -1.0, -5.0, 2, -5.0)
    columns = [jnp.full(6, x).at[k].set(y) for k, (x, y) in enumerate(zip(good, bad, strict=True))]
    assert np.isnan(jax.vmap(weights)(*columns)).tolist() == [True] * 5 + [False]


def test_a_neuron_can_draw_poisson_numbers():
    class Counts(pj.Neuron):
        def init(self, tick):
            return dict(k=jax.random.poisson(tick.threefry_key, 3.0, (self.n,)))

        def step(self, state, inputs, tick):
            return state

    counts = np.asarray(pj.Network(dict(a=Counts(4000))).init().populations["a"]["k"])
    assert (counts.mean(), counts.var()) == pytest.approx((3, 3), rel=0.1)


def test_a_list_of_synapses_has_signed_indices_and_one_weight_each():
    synapses = pj.Sparse([0, 3], [3, 0], 4, 4)
    assert abs(synapses.post - synapses.pre).tolist() == [3, 3]
    run = pj.simulate(pair(pj.Poisson(4), pj.Clamp(4), connectivity=synapses), 1.0, record="p.w")
    assert run.weights("p").tolist() == run.records["p.w"][0].tolist() == [1, 1]


def test_a_value_with_a_unit_is_converted_or_refused():
    pq = pytest.importorskip("quantities")
    assert pj.PairSTDP(tau_plus=0.02 * pq.s).tau_plus == pytest.approx(20)
    assert pj.Clopath(a_ltp=1 / pq.V**2).a_ltp == pytest.approx(1e-6)
    for times in ([1, 2] * pq.s, [1 * pq.s, 2000 * pq.ms]):
        assert pj.SpikeTimes(1, times).times.tolist() == [1000, 2000]
    schedule = pj.Schedule([0, 0.002] * pq.s, [0.0, 1.0], period=0.003 * pq.s)
    cells = dict(given=pj.SpikeTimes(1, [0.004] * pq.s), played=pj.Clamp(1, dict(x=schedule)))
    run = pj.simulate(pj.Network(cells, dt=1.0), 6.0, record=["given.spike", "played.x"])
    assert run.records["given.spike"][:, 0].tolist() == [0, 0, 0, 0, 1, 0]
    assert run.records["played.x"][:, 0].tolist() == [0, 0, 1, 0, 0, 1]
    assert pj.Network({}, dt=0.001 * pq.s).dt == 1
    assert pj.simulate(pj.Network({}), 0.002 * pq.s).state.step == 20
    with pytest.raises(pj.InputError, match=r"PairSTDP\.tau_plus is in ms"):
        pj.PairSTDP(tau_plus=20 * pq.mV)
    with pytest.raises(pj.InputError, match=r"Projection\.w declares no unit"):
        pj.Projection("a", "b", 1 * pq.uS)


def test_a_new_default_in_a_subclass_keeps_the_unit_and_the_limits():
    class Wide(pj.PairSTDP):
        tau_plus: float = 40
        tau_minus = 50.0
        pairing = "nearest"

    class Pair(pj.Poisson):
        n: ClassVar[int] = 2

    assert pj.parameters(Wide()) == pj.parameters(pj.PairSTDP(0.01, 0.012, 40, 50, "nearest"))
    assert len(jax.tree.leaves(Wide())) == 4 and pj.PairSTDP().tau_plus == 20
    assert Pair(5.0).n == 2
    with pytest.raises(pj.InputError, match=r"Wide\.tau_minus must be greater than 0 ms"):
        Wide(tau_minus=0.0)


def test_replace_reaches_into_a_named_tuple():
    class Rules(NamedTuple):
        early: pj.Rule
        late: pj.Rule

    assert pj.replace(Rules(pj.Clip(), pj.Decay()), tau=5.0).late.tau == 5


def test_a_column_of_a_table_is_an_array_and_a_mask_is_no_weight():
    assert type(pj.PairSTDP(pd.Series([1, 2])).a_plus) is np.ndarray
    with pytest.warns(pj.PlasticityWarning, match="scales nothing"):
        pj.Dense([[0.3, 0.0]])


def other_signals():
    transform = pj.Transform(pj.PairSTDP())
    state = transform.init(0.5, {"pre.spike": [0, 0], "post.spike": [0]})
    return transform.step(state, {"pre.spike": [1], "post.spike": [0]})


REFUSED = {
    "cannot be negative": lambda: pair(pj.Poisson(), pj.ConductanceLIF(), w=-5, site="inh").init(),
    "Put it after the rule": lambda: pair(
        pj.Poisson(), rule=pj.chain(pj.Modulate(), pj.PairSTDP())
    ),
    "dt must be finite": lambda: pj.simulate(pj.Network({}, dt=np.inf), 1.0),
    "has masked entries": lambda: pj.PairSTDP(np.ma.masked_less([1.0, -1.0], 0)),
    "tau must be a number": lambda: pj.Decay(np.timedelta64(5, "ns")),
    "True or False, got the text": lambda: pj.Trace(pj.pre.spike, 1.0, "False"),
    "no NaN": lambda: pj.Dense([[np.nan]]),
    "seed must be a whole number": lambda: pj.Sparse.random(2, 2, 0.5, -1),
    "nothing to record": lambda: pj.Probe("a.v", np.arange(0)),
    "until must be a function": lambda: pj.simulate(pj.Network({}), 1.0, until=5.0),
    "as many values as in init": other_signals,
    "per_source has 2 values": lambda: pair(pj.Poisson(3), w=pj.per_source([1, 2])).init(),
    "1e.18 synapses": lambda: pj.Sparse.random(10**9, 10**9, 1.0),
    "Sparse.n_pre must be": lambda: pj.Sparse([0], [0], 10**12, 1),
    "weights of shape": lambda: pair(pj.Poisson(10**5), pj.Clamp(10**5)).init(),
    "SpikeLog with capacity": lambda: pj.SpikeLog("a", 10**12),
    "delay of 1e.12 ms": lambda: pair(pj.Poisson(), axonal_delay=1e12).init(),
    "delay of 1e.13 ms": lambda: pair(pj.Poisson(), synapse=pj.Delay(pj.pre.spike, 1e13)).init(),
    "duration must be from 0": lambda: pj.simulate(pj.Network({}), 1e13),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_makes_no_sense_or_cannot_fit_is_refused(message):
    with pytest.raises(pj.InputError, match=message):
        REFUSED[message]()
