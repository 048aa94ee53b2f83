"""Between runs, what was learnt and what is in transit is kept, and any loss is named."""

import pickle

import jax
import numpy as np
import pytest

import plasticity_jax as pj

pytestmark = pytest.mark.filterwarnings("error::plasticity_jax.PlasticityWarning")


def relay(w=0.5, rule=None, times=(8.0, 8.0), **options):
    cells = dict(a=pj.SpikeTimes(2, times, [0, 1]), b=pj.ConductanceLIF(2))
    projection = pj.Projection("a", "b", w, rule or pj.chain(), **options)
    return pj.Network(cells, dict(p=projection), 1.0, "clock")


def arrived(network, state):
    return pj.simulate(network, 10.0, state=state, record="b.exc.g").records["b.exc.g"].max(0)


def listed(pre, post):
    return pj.Sparse(pre, post, 2, 2)


def with_drawn_signals(state):
    """Stand in for a run: give each entry of the filters and the synapse a value of its own."""
    rng, link = np.random.default_rng(0), state.projections["p"]
    drawn = jax.tree.map(lambda x: rng.random(x.shape, x.dtype), (link.filters, link.synapse))
    return state._replace(projections=dict(p=link._replace(filters=drawn[0], synapse=drawn[1])))


def test_an_edit_gives_no_weight_to_a_masked_synapse():
    network = relay(connectivity=pj.Dense(np.eye(2, dtype=bool)))
    assert arrived(network, network.init().edit({"p.w": 0.5})).tolist() == [0.5, 0.5]


def test_input_in_a_dendrite_survives_freezing_and_pickling():
    learning = relay(0.25, pj.PairSTDP(), dendritic_delay=5.0)
    state = pickle.loads(pickle.dumps(pj.simulate(learning, 10.0).state))
    frozen = pj.replace(learning, rule=pj.chain())
    assert arrived(frozen, frozen.adopt(state)).tolist() == [0.5, 0.5]
    relay(dendritic_delay=4.0).adopt(state)  # It is due in 3 ms, so it still fits.
    for shorter in (relay(dendritic_delay=3.0), relay()):
        with pytest.warns(pj.PlasticityWarning, match="dropped"):
            shorter.adopt(state)


def test_weights_follow_their_synapses():
    state = relay([0.1, 0.2, 0.3], connectivity=listed([0, 0, 1], [0, 1, 1])).init()
    pruned = relay(connectivity=listed([0, 1], [0, 1])).adopt(state)
    np.testing.assert_allclose(pruned.weights("p"), [0.1, 0.3])
    with pytest.warns(pj.PlasticityWarning, match="1 new synapses of p"):
        np.testing.assert_allclose(relay().adopt(state).weights("p"), [[0.1, 0.5], [0.2, 0.3]])


def test_signals_follow_their_synapses_even_if_those_are_as_many_as_the_neurons():
    def one_to_one(order):
        rule = pj.PairSTDP(tau_plus=np.array([10.0, 20.0])[order])
        synapse = pj.Delay(pj.pre.spike, np.array([1.0, 2.0])[order])
        return relay(rule=rule, connectivity=listed(order, order), synapse=synapse)

    state = with_drawn_signals(one_to_one([0, 1]).init())
    old, new = state.projections["p"], one_to_one([1, 0]).adopt(state).projections["p"]
    np.testing.assert_array_equal(new.filters["0.x"][1], old.filters["0.x"][1][::-1])
    np.testing.assert_array_equal(new.filters["0.y"][1], old.filters["0.y"][1])
    np.testing.assert_array_equal(new.synapse[1], old.synapse[1][:, ::-1])


def test_signals_survive_new_stages_and_another_precision():
    state = with_drawn_signals(relay(rule=pj.PairSTDP()).init())
    with jax.enable_x64():
        new = relay(rule=pj.chain(pj.Decay(), pj.PairSTDP(), pj.Clip())).adopt(state)
    trace = new.projections["p"].filters["1.x"][1]
    assert trace.dtype == np.float64
    np.testing.assert_array_equal(trace, state.projections["p"].filters["0.x"][1])


def test_a_new_delay_that_skips_or_repeats_a_spike_is_named():
    def delayed(delay):
        return relay(0.25, axonal_delay=delay, max_delay=5.0)

    on_its_way, delivered = (pj.simulate(delayed(x), 10.0).state for x in (5.0, 1.0))
    assert arrived(delayed(2.0), delayed(2.0).adopt(on_its_way)).tolist() == [0.5, 0.5]
    for state, network in ((on_its_way, delayed(1.0)), (delivered, delayed(2.0))):
        with pytest.warns(pj.PlasticityWarning, match="new delays of p skip"):
            network.adopt(state)
        with pytest.raises(pj.InputError, match="new delays of 'p' would skip"):
            arrived(network, state)


def test_a_state_is_refused_by_a_network_with_another_step():
    state, finer = relay().init(), pj.replace(relay(), dt=0.5)
    for use in (finer.adopt, finer.step, lambda x: pj.simulate(finer, 1.0, state=x)):
        with pytest.raises(pj.InputError, match=r"steps of 1 ms.*steps of 0\.5 ms"):
            use(state)


def test_an_edit_by_neuron_is_not_read_as_one_by_synapse():
    state = relay(connectivity=listed([1, 0], [0, 1])).init()
    assert state.edit({"p.w": pj.per_source([1, 2])}).weights("p").tolist() == [2, 1]
    assert state.edit({"p.w": pj.per_target([1, 2])}).weights("p").tolist() == [1, 2]


def test_an_edit_leaves_nothing_of_the_old_weight():
    state = relay(rule=pj.Decay()).init()
    link = state.projections["p"]._replace(remainder=np.full((2, 2), 1e-8, np.float32))
    edited = state._replace(projections=dict(p=link)).edit({"p.w": 0.0})
    assert not edited.projections["p"].remainder.any()


@pytest.mark.parametrize("value", [np.nan, np.inf, "0.5", None, 1j])
def test_an_edit_needs_numbers(value):
    with pytest.raises(pj.InputError, match=r"b\.v must be set to"):
        relay().init().edit({"b.v": value})
