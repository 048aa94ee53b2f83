"""The models compute in float64 in a float32 program, directly and under `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.papers.clique_bars import CliqueModel

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_a_batch_of_seeds_gives_the_numbers_of_a_float64_program():
    song = pj.Song(duration=50.0, n_inputs=200, input_rate=100.0)
    batch, direct = jax.vmap(song)(np.arange(2)), song(1)
    with pj.using_precision("float64"):
        expected = jax.device_get(song(1))
    for found in (direct, jax.tree.map(lambda x: np.asarray(x)[1], batch)):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), found, expected)
    assert not np.array_equal(*np.asarray(jax.tree.leaves(batch)[-1]))


@pytest.mark.parametrize("model", [pj.Song(w_max=0.3), pj.Vogels(n_cells=50), CliqueModel()])
def test_a_network_holds_the_same_values_in_any_program(model):
    ordinary = model.network(3)
    with jax.enable_x64():
        wide = model.network(3)
    jax.tree.map(np.testing.assert_array_equal, ordinary, wide)


def test_a_traced_run_that_diverges_has_no_fields():
    def train(tau_x):
        trained = CliqueModel(tau_x=tau_x, presentations=500).train()
        return trained.fields, trained.score.recovered

    fields, recovered = jax.device_get(jax.vmap(train)(np.array([5.0, 2.5])))
    assert np.isfinite(fields[0]).all() and np.isnan(fields[1]).all() and recovered[1] == 0


def test_precise_follows_a_state_and_otherwise_the_default():
    network = pj.Network(dict(cell=pj.CurrentLIF()))

    @pj.precise
    def third(state=None):
        return jnp.ones(()) / 3, state

    assert third()[0] == 1 / 3 == np.asarray(jax.jit(third)()[0])
    for precision in ("float32", "float64"):
        state = network.init(precision=precision)
        value, same = third(state=state)
        assert value.dtype == precision
        assert all(x is y for x, y in zip(*map(jax.tree.leaves, (state, same)), strict=True))
    with pj.using_precision("float32"):
        assert third()[0].dtype == "float32"
    assert jax.grad(pj.precise(lambda x: (x + 1e8) ** 2 / 2 - 1e8 * x))(0.5) == 0.5
