"""Saving and restoring one simulation."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest
from sweeps import released_states
from sweeps.targets import delayed_pair

import plasticity_jax as pj
from plasticity_jax.engines.simulate import simulate
from plasticity_jax.engines.start import load_state
from plasticity_jax.storage.archive import write_arrays
from plasticity_jax.storage.state import save_state

FIXTURES = Path(__file__).parent / "fixtures"
SCRIPT = """
import sys, jax
from sweeps.targets import delayed_pair
from plasticity_jax import load_state, save_state
from plasticity_jax.engines.simulate import simulate

with jax.enable_x64():
    network = delayed_pair(noise=True)
    save_state(sys.argv[2], simulate(network, 20.0, state=load_state(sys.argv[1], network)).state)
"""


pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def saved(tmp_path, x64):
    """The pair at 10 ms, when its pre spike is in transit."""
    save_state(tmp_path / "pair.npz", simulate(delayed_pair(), 10.0).state)
    return tmp_path / "pair.npz"


def change_of_weight(state):
    for _ in range(2):
        state = simulate(delayed_pair(), 10.0, state=state).state
    return state.weights("ab").item() - 0.5


@pytest.mark.usefixtures("unoptimised")
def test_a_spike_in_transit_survives_each_restore(saved):
    for _ in range(2):
        change = change_of_weight(load_state(saved, delayed_pair()))
        assert change == pytest.approx(0.00704688, abs=1e-8)


def test_a_noisy_run_restored_in_a_new_process_equals_the_unbroken_one(tmp_path, python):
    network = delayed_pair(noise=True)
    save_state(tmp_path / "middle", simulate(network, 10.0, seed=3).state, network)
    process = python("-c", SCRIPT, tmp_path / "middle", tmp_path / "end")
    unbroken = simulate(network, 30.0, seed=3).state
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    restored = load_state(tmp_path / "end", network)
    assert restored.weights("ab").item() - 0.5 == pytest.approx(0.00704688, abs=1e-8)
    assert len(np.unique(restored.weights("cb"))) > 10
    jax.tree.map(np.testing.assert_array_equal, restored, unbroken)


def test_the_state_of_format_1_is_read():
    state = load_state(FIXTURES / "state_1.npz", delayed_pair())
    assert change_of_weight(state) == pytest.approx(0.00704688, abs=1e-8)


def test_numpy_opens_the_file_without_pickle(saved):
    with np.load(saved, allow_pickle=False) as file:
        assert (file["step"], file["projections.ab.w"].item()) == (100, 0.5)


def test_another_network_is_refused(saved):
    with pytest.raises(pj.InputError, match="different network: it has no populations"):
        load_state(saved, delayed_pair(noise=True))
    with pytest.raises(pj.InputError, match=r"different network: projections\.ab\.lines.* there"):
        load_state(saved, pj.replace(delayed_pair(), axonal_delay=50.0))


def test_other_parameters_are_refused_only_if_the_network_was_saved_too(saved):
    other = pj.replace(delayed_pair(), tau_plus=5.0)
    save_state(saved, load_state(saved, other), delayed_pair())
    assert load_state(saved, delayed_pair()).step == 100
    with pytest.raises(pj.InputError, match=r"tau_plus is 20\.0 there, and 5\.0 here"):
        load_state(saved, other)


def test_a_state_keeps_its_precision_and_another_is_refused(saved):
    with jax.enable_x64(False):
        state = load_state(saved, delayed_pair())
        assert state.weights("ab").dtype == np.float64
        with pytest.raises(pj.InputError, match="in float64, so it cannot go on in float32"):
            simulate(delayed_pair(), 10.0, state=state, precision="float32")


def test_bad_files_and_arguments_are_refused(saved, tmp_path):
    network = delayed_pair()
    with pytest.raises(pj.InputError, match=r"such as run\.state"):
        save_state(saved, simulate(network, 10.0))
    with pytest.raises(pj.InputError, match="Cannot write"):
        save_state(saved / "below_a_file", load_state(saved, network))
    with pytest.raises(pj.InputError, match="Cannot read"):
        load_state(tmp_path / "absent", network)
    os.truncate(saved, saved.stat().st_size // 2)
    with pytest.raises(pj.InputError, match="damaged"):
        load_state(saved, network)
    write_arrays(saved, "saved state", 3, {}, {})
    with pytest.raises(pj.InputError, match="of format 3"):
        load_state(saved, network)


@pytest.mark.parametrize(("bits", "tolerance"), [(64, 1e-11), (32, 1e-4)])
@pytest.mark.usefixtures("unoptimised")
def test_a_released_state_goes_on_to_the_released_result(bits, tolerance, tmp_path):
    with jax.enable_x64(bits == 64):
        network = released_states.network()
        state = load_state(FIXTURES / f"state_1_float{bits}.npz", network)
        assert state.projections["plain"].lines["delivery"].any()
        middle = simulate(network, 20.0, state=state).state
        save_state(tmp_path / "again", middle, network)
        restored = load_state(tmp_path / "again", network)
        jax.tree.map(np.testing.assert_array_equal, restored, middle)
        found = released_states.outcome(simulate(network, 20.0, state=restored).state)
    for name, expected in np.load(FIXTURES / f"state_1_float{bits}_later.npz").items():
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=tolerance, err_msg=name)
        assert abs(released_states.outcome(state)[name] - expected).max() > 50 * tolerance


@pytest.mark.usefixtures("unoptimised")
def test_other_bounds_another_step_and_another_wiring_are_refused(tmp_path):
    network, soft = released_states.network(), released_states.network(pj.SoftBounds)
    save_state(tmp_path / "with", network.init(), network)
    for file in (tmp_path / "with", FIXTURES / "state_1_float64.npz"):
        with pytest.raises(pj.InputError, match="is Clip there, and SoftBounds here"):
            load_state(file, soft)

    def pair(sources, dt):
        synapses = pj.Projection("a", "a", 1.0, connectivity=pj.Sparse(sources, [0, 0], 2, 2))
        return pj.Network(dict(a=pj.ConductanceLIF(2)), dict(p=synapses), dt)

    save_state(tmp_path / "without", pair([0, 1], 0.1).init())
    with pytest.raises(pj.InputError, match=r"dt is 0\.1 there, and 0\.5 here"):
        load_state(tmp_path / "without", pair([0, 1], 0.5))
    with pytest.raises(pj.InputError, match="the wiring of p"):
        load_state(tmp_path / "without", pair([1, 0], 0.1))
