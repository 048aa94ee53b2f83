"""Wiring that is easily got wrong: rounded positions, padded matrices, functions of one pair."""

import math
import random

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse

import plasticity_jax as pj


def wired(n=12, **given):
    link = pj.Projection("a", "a", **given)
    return pj.Network(dict(a=pj.Izhikevich(n)), dict(x=link)).projections["x"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("how", [dict(max_distance=0.2), dict(p=lambda d: d <= 0.2)])
def test_a_ring_has_four_neighbours_for_each_neuron_in_any_precision(dtype, how):
    for offset in (0, 300):
        positions = np.arange(50, dtype=dtype) * dtype(0.1) + dtype(offset)
        rule = pj.Connect(positions=positions, period=5, autapses=False, **how)
        assert len(wired(50, connectivity=rule).connectivity.pre) == 200


def test_grids_whose_spacing_is_no_round_number():
    def count(n, **rule):
        return len(wired(n, connectivity=pj.Connect(autapses=False, **rule)).connectivity.pre)

    sheet = jnp.stack(jnp.meshgrid(*[jnp.arange(9) / 7] * 2), -1).reshape(81, 2)
    assert count(81, positions=sheet, period=9 / 7, max_distance=math.sqrt(2) / 7) == 81 * 8
    assert count(9, positions=np.arange(9) * 0.7, max_distance=np.float32(0.7)) == 16
    assert count(9, positions=jnp.arange(9) + 10**6, max_distance=0.99) == 0
    shifted = dict(positions=jnp.arange(9) * 0.1, target_positions=jnp.arange(2, 11) * 0.1)
    rule = pj.Connect(one_to_one=True, max_distance=0.2, **shifted)
    assert len(wired(9, connectivity=rule).connectivity.pre) == 9
    with pytest.raises(pj.InputError, match=r"too coarse.*float64"):
        count(9, positions=1e6 + jnp.arange(9) * 0.1, max_distance=0.2)


def test_the_padding_of_blocks_and_diagonals_is_no_synapse():
    blocks = sparse.bsr_array(sparse.kron(sparse.eye(5), [[0, 1], [1, 0]]), blocksize=(2, 2))
    for matrix in (blocks, sparse.kron(sparse.eye(5), [[0, 1], [1, 0]])):
        graph = wired(10, w=matrix).connectivity
        assert sorted(zip(graph.pre, graph.post, strict=True)) == [(k, k ^ 1) for k in range(10)]
    assert blocks.nnz == 20 and blocks.toarray().sum() == 10
    assert wired(10, w=sparse.dia_array(blocks.toarray())).w.tolist() == [1] * 10
    assert pj.plot.weight_matrix(blocks).images[0].get_array().count() == 10
    plt.close("all")


@pytest.mark.parametrize("field", ["w", "axonal_delay", "dendritic_delay"])
def test_a_function_that_draws_one_number_draws_for_each_synapse(field):
    def draws():
        np.random.seed(1)
        return np.random.rand, np.random.default_rng(1).random, random.Random(1).random

    for k in range(3):
        plain = draws()[k]
        wanted, draw = [1 + plain() for _ in range(144)], draws()[k]
        found = wired(**{field: lambda i, j, draw=draw: 1 + draw()})
        np.testing.assert_allclose(np.ravel(getattr(found, field)), wanted, atol=1e-11)


def test_a_probability_that_is_drawn_is_drawn_for_each_pair():
    rng = np.random.default_rng(0)
    graph = wired(40, connectivity=pj.Connect(lambda i, j: rng.random() < 0.25)).connectivity
    assert len(graph.pre) == (np.random.default_rng(0).random(1600) < 0.25).sum()


XY = np.random.default_rng(0).random((12, 2))


@pytest.mark.parametrize(
    "function",
    [
        lambda i, j: np.linalg.norm(XY[i] - XY[j]),
        lambda i, j: ((XY[i] - XY[j]) ** 2).sum(),
        lambda i, j: XY[i] @ XY[j],
        lambda i, j: 2.0 if i < j else math.exp(-i),
        lambda i, j: np.max([i, j]),
    ],
)
def test_a_function_of_one_pair_equals_a_plain_loop(function):
    wanted = np.array([[function(i, j) for i in range(12)] for j in range(12)])
    np.testing.assert_allclose(wired(w=function).w, wanted)


def test_a_traced_factor_and_a_function_of_the_whole_list():
    def total(scale, function):
        return wired(3, w=lambda i, j: scale * function(i, j)).w.sum()

    assert jax.grad(total)(1.0, lambda i, j: 2.0) == 18
    assert jax.grad(total)(1.0, lambda i, j: np.max([i, j])) == 13
    np.testing.assert_allclose(wired(w=lambda i, j: 1 / len(i)).w, 1 / 144)


def test_one_draw_for_an_array_is_refused_and_a_trial_call_moves_no_generator():
    rng = np.random.default_rng(0)
    for shared in (lambda i, j: (i != j) * rng.random(), lambda i, j: i + np.random.randn()):
        with pytest.raises(pj.InputError, match="would share them"):
            wired(w=shared)
    rng, plain = np.random.default_rng(2), np.random.default_rng(2)
    assert wired(w=lambda i, j: rng.random(len(i))).w.ravel().tolist() == list(plain.random(144))
    assert rng.random() == plain.random()


@pytest.mark.parametrize(
    ("n", "rule", "message"),
    [
        (10**6, dict(max_distance=1e5), r"about 1\.\de\+11 pairs"),
        (10**6, dict(), r"about 1e\+12 pairs"),
        (10**6, dict(max_distance=1e5, in_degree=5), "smaller max_distance"),
        (10**6, dict(max_distance=1e5, p=0.5), r"exceeds the 2\*\*31"),
        (10**5, dict(), r"exceeds the 2\*\*31"),
    ],
)
def test_too_many_synapses_are_refused_before_they_are_drawn(n, rule, message):
    seen = []

    def p(distance):
        seen.append(len(distance))
        assert sum(seen) < 10**7
        return np.ones_like(distance)

    with pytest.raises(pj.InputError, match=message):
        wired(n, connectivity=pj.Connect(**dict(p=p, positions=np.arange(n)) | rule))
