"""Small inputs on which plasticity simulators are known to go wrong, with their right answers.

Those on long clocks, recording and equal time constants are in tests/core, those on saved states in
tests/sweeps, and the time above a calcium threshold is in tests/fitting.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.protocols.standard import poisson_trains, voltage_clamp
from plasticity_jax.rules.bounds import SoftBounds
from plasticity_jax.rules.modulation import Modulate
from plasticity_jax.rules.stdp import InhibitorySTDP, TripletSTDP
from plasticity_jax.rules.voltage import Clopath
from plasticity_jax.signals.short_term import TsodyksMarkram

PAIR = pj.PairSTDP()


def change(pre, post, rule=PAIR, duration=None, **options):
    return pj.induce(
        rule, pj.Protocol(pre, post, duration=duration), **{"ties": "ignore"} | options
    )


def near(value):
    return pytest.approx(value, abs=6e-9)


@pytest.mark.parametrize(
    ("ties", "dw"),
    [("ignore", -0.00727837), ("pre_first", 0.00272163), ("post_first", -0.01927837)],
)
def test_simultaneous_spikes(ties, dw):
    assert change([20], [10, 20], ties=ties) == near(dw)


def test_a_tie_that_rounding_has_split_is_still_a_tie():
    assert change([0.1], [0.3], axonal_delay=0.2, ties="pre_first") == near(0.01)
    assert change([0.1], [0.3], axonal_delay=0.2) == 0


@pytest.mark.parametrize(
    ("axonal", "dendritic", "dw"),
    [(5, None, -0.01032850), (None, 5, 0.00704688), (5, 5, 0.00904837)],
)
def test_which_side_the_delay_is_on(axonal, dendritic, dw):
    assert change([10], [12], axonal_delay=axonal, dendritic_delay=dendritic) == near(dw)


@pytest.mark.parametrize("engine", ["exact", "event"])
def test_the_final_weight_is_not_stale(engine):
    assert change([2], [5], duration=5.1, engine=engine) == near(0.00860708)
    course = change([2], [5], duration=50, engine=engine, history=True, every=0.1)
    assert course.dw == near(0.00860708)
    assert course.times[np.argmax(course.w > 0.5)] == pytest.approx(5)


@pytest.mark.parametrize(
    ("pairing", "dw"), [("all", 0.02464229), ("nearest", 0.01385331), ("adjacent", 0.00778801)]
)
def test_pairing_scheme(pairing, dw):
    assert change([0, 5], [10, 15], pj.PairSTDP(pairing=pairing)) == near(dw)


def test_step_size():
    assert change([10], [10.2]) == near(0.00990050)
    with pytest.raises(pj.InputError, match="step of 1 ms changes the order"):
        change([10], [10.2], duration=20, engine="clock", dt=1.0)
    assert change([0], [10], duration=20, engine="clock", dt=1.0) == near(0.00606531)


def test_times_land_in_the_right_bin():
    network = pj.Network(dict(source=pj.SpikeTimes(1, [0.3, 0.6, 0.7, 1.2])))
    counts = pj.simulate(network, 2.0, record="source.spike").records["source.spike"]
    assert np.flatnonzero(counts).tolist() == [3, 6, 7, 12]


def test_triplet_trace_leaves_out_its_own_spike():
    rule = TripletSTDP.preset("visual_minimal")
    assert change([0], [10], rule) == 0
    assert change([10], [0, 20], rule) == near(-0.00226946)


def test_order_of_short_term_plasticity(x64):
    synapse = TsodyksMarkram(use=0.2, tau_rec=200.0, tau_fac=500.0)
    for start in (0.0, 0.1, 40.0):
        cells = dict(source=pj.SpikeTimes(1, start + 50 * np.arange(4)), target=pj.Clamp())
        network = pj.Network(cells, dict(link=pj.Projection("source", "target", synapse=synapse)))
        assert network.engines()["link"].name == "event"
        sent = pj.simulate(network, 200.0, record="target.soma.input").records["target.soma.input"]
        assert np.array(sent[sent != 0]) == near([0.2, 0.29107194, 0.29312370, 0.26308223])


def test_bounds():
    assert 0.9 + change([0], [10], pj.chain(PAIR, SoftBounds()), w0=0.9) == near(0.90060653)
    soft = pj.chain(PAIR, SoftBounds(w_min=0.2))
    assert change([10], [0], soft) == near(-0.3 * 0.00727837)
    assert change([10], [0], pj.replace(soft, a_minus=50.0)) == near(-0.3)
    # Clipping only at the end would leave 1 + 0.00606531 - 0.00727837.
    assert change([0, 20], [10], pj.chain(PAIR, pj.Clip()), w0=1.0) == near(-0.00727837)


def test_inhibitory_rule():
    rule = pj.chain(InhibitorySTDP(), pj.Clip())
    assert change([0], [], rule) == near(-0.0012)
    assert change([], [0], rule) == 0
    assert [change([0], [10], rule), change([10], [0], rule)] == near([0.00486531] * 2)
    assert change([0], [10], rule, w0=0.0) == near(0.00606531)  # It recovers from 0.


@pytest.mark.parametrize("dt", [0.1, 1.0])
def test_voltage_clamp(dt):
    def at(v):
        return pj.induce(Clopath(), voltage_clamp(v, n=25), dt=dt)

    assert [at(-80.0), at(-60.0), at(-30.0)] == near([0, -0.0371, 1.10026])
    assert at(-43.56) < 0 < at(-43.54)


def test_a_batch_is_not_averaged_or_transposed(x64):
    def trial(pre, post):
        cells = dict(a=pj.SpikeTimes(2, pre, [0, 1]), b=pj.SpikeTimes(2, post, [0, 1]))
        network = pj.Network(cells, dict(link=pj.Projection("a", "b", 0.5, PAIR)), dt=1.0)
        return pj.simulate(network, 50.0).weights("link") - 0.5

    pre, post = np.array([[0.0, 3], [10, 7]]), np.array([[10.0, 30], [0, 1]])
    dw = jax.vmap(trial)(pre, post)
    assert np.array(dw[:, 0, 0]) == near([0.00606531, -0.00727837])
    lag = post[:, :, None] - pre[:, None, :]
    assert np.array(dw) == near(np.where(lag > 0, 0.01, -0.012) * np.exp(-abs(lag) / 20))


def test_no_state_leaks_between_trials(x64):
    def network(pre, post):
        cells = dict(a=pj.SpikeTimes(1, [pre]), b=pj.SpikeTimes(1, [post]))
        link = pj.Projection("a", "b", 0.5, pj.chain(PAIR, Modulate()))
        return pj.Network(cells | dict(reward=pj.Clamp(1, dict(rate=0.01))), dict(link=link), 1.0)

    first = pj.simulate(network(95.0, np.inf), 100.0)
    reset = network(np.inf, 5.0).init().edit({"link.w": first.weights("link")})
    link = pj.simulate(network(np.inf, 5.0), 100.0, state=reset).state.projections["link"]
    assert link.w.item() == 0.5 and link.rule[1].item() == 0
    carried_on = pj.simulate(network(np.inf, 105.0), 100.0, state=first.state)
    assert carried_on.state.projections["link"].rule[1].item() == near(0.00606531 * np.exp(-0.095))


def test_delayed_reward():
    def dopamine(size, t):
        return jnp.where(t > 1010 - 1e-6, size * jnp.exp((1010 - t) / 200), 0)

    def after(size, dt):
        signals = {"reward.rate": jax.tree_util.Partial(dopamine, size)}
        protocol = pj.Protocol([0], [10], duration=5000, signals=signals)
        return pj.induce(pj.chain(PAIR, Modulate()), protocol, dt=dt)

    coarse, fine = after(0.001, 0.1), after(0.001, 0.05)
    assert fine == pytest.approx(0.00037188, rel=2e-4)
    assert 2 * fine - coarse == near(0.00037188)
    assert after(0.0, 0.1) == 0


def test_seeds(x64):
    def trial(seed):
        return pj.induce(PAIR, poisson_trains(10.0, 10.0, 10_000.0, seed), ties="ignore")

    dw = np.array(jax.jit(jax.vmap(trial))(np.arange(4000)))
    assert dw.mean() == pytest.approx(-0.0399, abs=0.003)
    assert dw.std() == pytest.approx(0.050, abs=0.003)
    assert [trial(0), trial(3999)] == pytest.approx(dw[[0, 3999]], abs=1e-9)


def test_a_new_parameter_does_not_recompile(compilations):
    first = change([0], [10], pj.PairSTDP(tau_plus=10))
    compilations.clear()
    others = [change([0], [10], pj.PairSTDP(tau_plus=tau)) for tau in (20.0, 40)]
    assert [first, *others] == near([0.00367879, 0.00606531, 0.00778801])
    assert not compilations


def test_gradient_with_a_very_long_lag(x64):
    def total(tau):
        rule = pj.PairSTDP(tau_plus=tau)
        return jax.vmap(lambda lag: pj.induce(rule, pj.pairing(lag, n=1)))(
            np.array([10, -5e3])
        ).sum()

    assert float(jax.jit(jax.grad(total))(20.0)) == near(0.00015163)
