import dataclasses
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import plasticity_jax as pj

Connect = pj.Connect


def network(connectivity=None, w=1.0, source="a", target="a", n=(40, 30), seed=0, **more):
    layout = {} if connectivity is None else dict(connectivity=connectivity)
    cells = dict(a=pj.Izhikevich(n[0]), b=pj.Izhikevich(n[1]))
    link = pj.Projection(source, target, w, **layout, **more)
    return pj.Network(cells, dict(x=link), wiring_seed=seed)


def pairs(net, name="x"):
    graph = net.projections[name].connectivity
    assert type(graph) is pj.Sparse
    return list(zip(graph.pre.tolist(), graph.post.tolist(), strict=True))


def table(net, values=None):
    return net.to_scipy("x", values).toarray()


def test_one_to_one_and_all_to_all_between_parts():
    assert pairs(network(Connect(one_to_one=True), source="a[5:8]", target="b[0, 4, -1]")) == [
        (5, 0),
        (6, 4),
        (7, 29),
    ]
    expected = [(i, j) for i in range(0, 6, 2) for j in (2, 3)]
    assert pairs(network(source="a[:6:2]", target="a[2:4]")) == expected
    expected.remove((2, 2))
    assert pairs(network(Connect(autapses=False), source="a[:6:2]", target="a[2:4]")) == expected
    assert len(pairs(network(Connect(autapses=False), target="b"))) == 40 * 30


@pytest.mark.parametrize("p", [None, lambda pre, post: 1.0])
@pytest.mark.parametrize("multapses", [False, True])
@pytest.mark.parametrize("side", ["in_degree", "out_degree"])
def test_a_fixed_degree_is_exact_and_favours_no_partner(side, multapses, p):
    rule = Connect(p, autapses=False, multapses=multapses, **{side: 6})
    ends = ("a[5:25]", "a[10:]") if side == "in_degree" else ("a[10:]", "a[5:25]")
    net = network(rule, 1.0, *ends, n=(1010, 1))
    counts = table(net) if side == "in_degree" else table(net).T
    assert pairs(net) == sorted(pairs(net))
    assert counts.sum(1).tolist() == [0] * 10 + [6] * 1000
    assert counts.trace() == 0
    assert counts[:, 5:25].sum() == 6000
    assert (counts.max() > 1) == multapses
    assert stats.chisquare(counts[:, 5:25].sum(0)).pvalue > 1e-3


def test_a_degree_may_take_every_partner():
    counts = table(network(Connect(in_degree=39, autapses=False)))
    assert np.array_equal(counts, 1 - np.eye(40))


@pytest.mark.parametrize("multapses", [False, True])
def test_a_function_weighs_the_partners_of_a_degree(multapses):
    rule = Connect(lambda pre, post: pre * 3.0, in_degree=1, multapses=multapses)
    chosen = table(network(rule, target="b", n=(4, 1500))).sum(0)
    assert chosen[0] == 0
    assert stats.chisquare(chosen[1:], [250, 500, 750]).pvalue > 1e-3


def test_probabilities_of_a_number_and_of_the_pair():
    even = table(network(Connect(0.1), target="b[100:]", n=(300, 400)))
    assert not even[:100].any()
    assert stats.binomtest(int(even.sum()), 300 * 300, 0.1).pvalue > 1e-3
    rule = Connect(lambda pre, post: np.where(pre < 100, 0.3, 0.05) * (post >= 200))
    uneven = table(network(rule, target="b", n=(600, 400)))  # More than one block of pairs.
    assert not uneven[:200].any()
    assert stats.binomtest(int(uneven[:, :100].sum()), 100 * 200, 0.3).pvalue > 1e-3
    assert stats.binomtest(int(uneven[:, 100:].sum()), 500 * 200, 0.05).pvalue > 1e-3


@pytest.mark.parametrize("period", [None, (1.0, 2.0)])
def test_distances_equal_those_of_a_full_table(period):
    rng = np.random.default_rng(0)
    here, there = rng.uniform(-1, 1, (40, 2)), rng.uniform(-1, 1, (30, 2))
    apart = there[:, None] - here
    if period:
        apart -= np.round(apart / period) * period
    distance = np.linalg.norm(apart, axis=-1)
    space = dict(positions=here, target_positions=there, period=period)
    for rule in (Connect(lambda d: d < 0.6, **space), Connect(max_distance=0.6, **space)):
        net = network(rule, lambda d: 1 + d, "a[3:]", "b", axonal_delay=lambda d: d / 0.2)
        near = (distance < 0.6) & (np.arange(40) >= 3)
        np.testing.assert_allclose(table(net), (1 + distance) * near)
        delays = table(net, net.projections["x"].axonal_delay)
        np.testing.assert_allclose(delays, distance / 0.2 * near)
    counts = table(network(Connect(in_degree=2, max_distance=0.9, **space), target="b"))
    assert (counts.sum(1) == 2).all()
    assert distance[counts > 0].max() <= 0.9


def test_all_neighbours_on_a_grid_are_within_reach():
    rule = Connect(positions=np.arange(40) * 0.1, max_distance=0.1, period=4.0, autapses=False)
    assert (table(network(rule)).sum(1) == 2).all()


@pytest.mark.parametrize(
    ("n", "rule"),
    [
        (50_000, Connect(p=2e-4)),
        (10_000, Connect(in_degree=30)),
        (50_000, Connect(lambda d: 0.5, positions=np.arange(50_000), max_distance=10)),
        (5_000, Connect(lambda pre, post: 0.01 * (pre != post))),
    ],
)
def test_memory_is_in_proportion_to_the_synapses(n, rule):
    network(Connect(positions=np.arange(40), max_distance=1))  # Imports are not counted.
    tracemalloc.start()
    net = network(rule, stats.uniform(), "a[10:]", n=(n, 1), axonal_delay=lambda pre, post: pre % 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    count = len(net.projections["x"].w)
    assert count > 200_000
    assert peak < 95 * count < n * n


def test_draws_depend_on_the_seed_the_name_and_nothing_else():
    rule, w = Connect(0.3), stats.uniform(0, 2)
    link = pj.Projection("a", "a", w, connectivity=rule, axonal_delay=w)
    cells = dict(a=pj.Izhikevich(40))
    both = pj.Network(cells, dict(y=link, x=link))
    alone = network(rule, w)
    assert pairs(both) == pairs(alone) != pairs(both, "y")
    assert pairs(alone) != pairs(network(rule, w, seed=1))
    x = both.projections["x"]
    assert np.array_equal(x.w, alone.projections["x"].w)
    assert stats.kstest(x.w, w.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(x.w, x.axonal_delay)[0, 1]) < 0.2
    shared = pj.replace(both, {"x.connectivity.label": "one", "y.connectivity.label": "one"})
    assert pairs(shared) == pairs(shared, "y")
    assert pairs(pj.Network(cells, dict(copy=x)), "copy") == pairs(both)


def test_the_released_random_graph_stays():
    graph = pj.Sparse.random(4, 5, 0.3, seed=1)
    assert (graph.pre * 5 + graph.post).tolist() == [3, 4]


def test_functions_and_distributions_fill_every_layout():
    mask = ~np.eye(40, dtype=bool)
    inverse = network(pj.Dense(mask), lambda pre, post: 1 / (pre - post))
    assert inverse.projections["x"].w[3, 5] == 0.5
    assert inverse.to_scipy("x").nnz == 40 * 39
    sources = np.arange(80).reshape(40, 2) % 7
    by_source = network(pj.FanIn(sources), lambda pre, post: pre + 100 * post).projections["x"].w
    assert np.array_equal(by_source, sources + 100 * np.arange(40)[:, None])
    kinds = [
        stats.norm(3, 0.5),
        *([stats.Normal(mu=3, sigma=0.5)] if "Normal" in vars(stats) else []),
    ]
    for kind in kinds:
        w = network(None, kind, target="b").projections["x"].w
        assert w.shape == (30, 40)
        assert stats.kstest(w.ravel(), kinds[0].cdf).pvalue > 1e-3


def test_own_lists_and_tables_count_within_the_parts():
    own = pj.Sparse([2, 0, 2], [1, 0, 1], 3, 2)
    net = network(own, [1.0, 2.0, 3.0], "a[10:13]", "b[4:6]")
    assert pairs(net) == [(12, 5), (10, 4), (12, 5)]
    assert net.projections["x"].w.tolist() == [1, 2, 3]
    w = np.arange(1.0, 7).reshape(2, 3)
    for given, layout in ((w, None), (w, pj.Dense(w > 2)), (w[0], None), (w[:, :1], Connect())):
        found = table(network(layout, given, "a[10:13]", "b[4:6]"))
        expected = given * (w > (2 if isinstance(layout, pj.Dense) else 0))
        assert np.array_equal(found[4:6, 10:13], expected)
        assert found.sum() == expected.sum()
    by_source = network(None, pj.per_source(np.arange(40)), "a[10:13]", "b[4]")
    assert table(by_source)[4, 9:14].tolist() == [0, 10, 11, 12, 0]


def test_sparse_matrices_go_in_and_come_out_entry_by_entry():
    rows, columns = [3, 0, 3, 29], [39, 2, 39, 0]
    matrix = sparse.coo_array(([0.5, 0.0, 2.0, 1.0], (rows, columns)), shape=(30, 40))
    net = network(None, matrix, target="b", axonal_delay=matrix * 2)
    assert pairs(net) == list(zip(columns, rows, strict=True))
    assert net.projections["x"].axonal_delay.tolist() == [1, 0, 4, 2]
    back = net.to_scipy("x")
    assert (back.row.tolist(), back.data.tolist()) == (rows, matrix.data.tolist())
    assert pairs(pj.replace(pj.replace(net, w=1.0), dt=0.5)) == pairs(net)
    for kind in (sparse.csr_array, sparse.csc_matrix, sparse.lil_array):
        other = kind(np.tril(np.arange(1200).reshape(30, 40)))
        changed = pj.replace(net, w=other, axonal_delay=None)
        assert np.array_equal(table(changed), other.toarray())
        assert len(pairs(changed)) == other.nnz
        looked_up = network(Connect(0.5), other, target="b")
        assert np.array_equal(table(looked_up), other.toarray() * table(looked_up, 1.0))
    part = network(Connect(0.5), stats.uniform(), "a[5:]", "b[:9]")
    assert np.array_equal(table(network(None, part.to_scipy("x"), "a[5:]", "b[:9]")), table(part))


def described(p=0.3, n=40, source="a[:20]", seed=0):
    delay = stats.uniform(0, 3)
    return network(Connect(p), stats.uniform(), source, n=(n, 30), seed=seed, axonal_delay=delay)


@pytest.mark.parametrize(
    ("change", "same_as"),
    [
        ({"p": 0.6}, dict(p=0.6)),
        ({"a.n": 60}, dict(n=60)),
        ({"source": "a[20:]"}, dict(source="a[20:]")),
        ({"source": "a"}, dict(source="a")),
        ({"wiring_seed": 3}, dict(seed=3)),
        ({"connectivity": Connect(0.1)}, dict(p=0.1)),
    ],
)
def test_a_changed_network_equals_one_that_was_written_so(change, same_as):
    start = pickle.loads(pickle.dumps(pj.replace(described(), ties="ignore")))
    changed, written = pj.replace(start, change), described(**same_as)
    assert pairs(changed) == pairs(written) != pairs(start)
    for field in ("w", "axonal_delay", "horizons"):
        assert np.array_equal(*(getattr(x.projections["x"], field) for x in (changed, written)))


def test_other_changes_draw_nothing_and_own_values_are_never_drawn_over():
    start = described()
    kept = pj.replace(start, rule=pj.PairSTDP()).projections["x"]
    assert kept.connectivity is start.projections["x"].connectivity
    assert kept.w is start.projections["x"].w
    assert pj.replace(pj.replace(start, w=0.25), p=0.9).projections["x"].w == 0.25
    doubled = dataclasses.replace(kept, w=kept.w * 2)
    again = pj.Network(start.populations, dict(x=doubled), dt=0.5)
    assert again.projections["x"].w is doubled.w
    fixed = pj.replace(network(Connect(in_degree=2)), w=np.arange(80))
    with pytest.warns(pj.PlasticityWarning, match="keeps its places"):
        pj.replace(fixed, wiring_seed=1)


def test_another_step_rounds_the_delays_anew_and_keeps_the_rest():
    rng = np.random.default_rng(0)
    delays = dict(axonal_delay=stats.uniform(0, 0.3), max_delay=0.3)
    coarse = network(Connect(0.5), lambda pre, post: rng.random(len(pre)), **delays)
    old, new = (x.projections["x"] for x in (coarse, pj.replace(coarse, dt=0.05)))
    assert new.w is old.w
    assert np.unique(old.axonal_delay).tolist() == [0, 0.1, 0.2, 0.3]
    assert np.abs(new.axonal_delay - old.axonal_delay).max() == pytest.approx(0.05)


def test_a_description_runs_as_its_list_does_also_under_jit(unoptimised, compilations):
    def build(scale=1.0):
        link = pj.Projection(
            "inputs[5:]",
            "cells[:3]",
            lambda pre, post: scale * (pre + post),
            pj.PairSTDP(),
            Connect(in_degree=4),
            axonal_delay=stats.randint(1, 4),
            max_delay=3.0,
        )
        return pj.Network(dict(inputs=pj.Poisson(10, 100.0), cells=pj.Izhikevich(4)), dict(x=link))

    @jax.jit
    def learn(net):
        return pj.simulate(pj.replace(net, a_plus=0.1), 200.0).weights("x")

    net = build()
    x = net.projections["x"]
    by_hand = pj.Projection(
        "inputs", "cells", x.w, x.rule, x.connectivity, axonal_delay=x.axonal_delay, max_delay=3.0
    )
    learnt = learn(net)
    compilations.clear()
    assert np.array_equal(learn(build()), learnt)
    assert np.array_equal(learn(pj.Network(net.populations, dict(x=by_hand))), learnt)
    assert not compilations
    changed = table(net, learnt) != table(net).astype(learnt.dtype)
    assert changed[:3, 5:].sum() == changed.sum() == 12
    slope = jax.grad(lambda scale: jnp.sum(build(scale).projections["x"].w))(1.0)
    assert slope == x.w.sum()
    with pytest.raises(pj.StructureError, match="outside of jit"):
        jax.eval_shape(lambda net: pj.replace(net, wiring_seed=1), net)


def test_a_sweep_changes_the_description():
    def total(net):
        return jnp.sum(net.projections["x"].w) * net.populations["a"].d

    found = pj.sweep(total, model=described(), p=[0.1, 0.5], wiring_seed=[0, 1], workers=1)
    expected = [[total(described(p, seed=seed)) for seed in (0, 1)] for p in (0.1, 0.5)]
    np.testing.assert_allclose(found["value"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: network(source="c[:3]"), "Unknown population.*'c'"),
        (lambda: network(source="a[:41]"), "'x'.*beyond the 40"),
        (lambda: network(source="a[40]"), "beyond the 40"),
        (lambda: network(source="a[5:5]"), "none of the 40"),
        (lambda: network(source="a[3, 1]"), "rising order"),
        (lambda: network(source="a[::-1]"), "step of at least 1"),
        (lambda: network(source="a[:n]"), "Write a slice"),
        (lambda: Connect(1.5), "from 0 to 1"),
        (lambda: Connect(0.5, in_degree=2), "not both"),
        (lambda: Connect(in_degree=2.5), "whole number"),
        (lambda: Connect(in_degree=2, out_degree=2), "only one"),
        (lambda: Connect(0.5, multapses=True), "needs a fixed degree"),
        (lambda: Connect(max_distance=1), "needs positions"),
        (lambda: network(Connect(in_degree=40, autapses=False)), "only 39 possible sources"),
        (lambda: network(Connect(lambda i, j: i > 0, out_degree=1)), "neuron 0 .* only 0"),
        (lambda: network(Connect(one_to_one=True), target="b"), "40 sources and 30 targets"),
        (lambda: network(Connect(lambda i, j: i - 1.0)), "gave -1 for source 0"),
        (lambda: network(Connect(lambda i, j: [0.5][i])), "neither for arrays.*IndexError"),
        (lambda: network(Connect(lambda d: d)), "needs Connect.positions"),
        (lambda: network(Connect(positions=np.arange(40)), target="b"), "target_positions"),
        (lambda: network(Connect(0.5), n=(10**5, 1)), r"exceeds the 2\*\*31"),
        (lambda: network(w=lambda i, j: np.where(i == j, np.nan, 1)), "NaN or infinite for 40"),
        (lambda: network(w=lambda i, j: np.ones(3)), r"shape \(3,\) for 1600"),
        (lambda: network(axonal_delay=stats.uniform(-0.01, 1)), "'x'.*at least 0 ms"),
        (lambda: network(w=sparse.eye_array(40, 30), target="b"), r"sources\) is \(30, 40\)"),
        (lambda: network(w=sparse.eye_array(40), source="a[:3]"), r"outside 'a\[:3\]'"),
        (lambda: network(pj.FanIn([[0]]), target="a[0]"), "not FanIn"),
        (lambda: network().to_scipy("x", np.ones(3)), r"shape \(40, 40\)"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(pj.InputError, match=message):
        build()
