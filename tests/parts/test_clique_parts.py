"""The sigmoid neuron, pattern sources, full depletion, clique wiring and the gated rule."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.core.tick import Tick, seed_bits
from plasticity_jax.form.stages import idle
from plasticity_jax.papers.clique_bars.parts.cliques import Cliques
from plasticity_jax.papers.clique_bars.parts.depletion import FullDepletion, Reservoir
from plasticity_jax.papers.clique_bars.parts.patterns import Patterns, RandomBars
from plasticity_jax.papers.clique_bars.parts.sigmoid import Sigmoid
from plasticity_jax.papers.clique_bars.parts.transition import TransitionGated

pytestmark = pytest.mark.usefixtures("unoptimised")

TICK = Tick(0, 1.0, seed_bits(0))


@pytest.mark.parametrize("k", [3, 4, 8, 9])
def test_every_two_cliques_share_one_mutual_link(k):
    cliques = Cliques(k)
    partners, neurons = cliques.partners(), np.arange(cliques.n)
    assert (partners[partners] == neurons).all()
    pairs = zip(neurons // cliques.size, partners // cliques.size, strict=True)
    assert sorted(pairs) == list(itertools.permutations(range(k), 2))


def test_cliques_deliver_what_their_matrix_does():
    cliques, rng = Cliques(5), np.random.default_rng(0)
    w, x = rng.normal(size=(3, 20)), rng.random(20)
    expected = cliques.matrix(w) @ x
    np.testing.assert_allclose(jax.jit(cliques.deliver)(w, x), expected, atol=1e-5)
    by_kind = jax.jit(lambda: cliques.to_post(w * cliques.from_pre(x)))()
    np.testing.assert_allclose(by_kind, expected, atol=1e-5)
    with pytest.raises(pj.InputError, match="need 20 neurons"):
        cliques.shape(20, 21)


def test_zigzag_marks_an_euler_step_that_overshoots():
    def zigzag(tau):
        cell, inputs = Sigmoid(tau=tau, bias=0.1), dict(recurrent=0.0, afferent=0.0)
        state = dict.fromkeys(("v", "slope", "change", "zigzag", "_undone"), 0.0) | dict(rate=0.5)
        for _ in range(4):
            state = cell.step(state, inputs, TICK)
        return state["zigzag"]

    assert jax.jit(zigzag)(2.0) == 0
    assert jax.jit(zigzag)(0.5) == pytest.approx(1 / (1 + np.exp(-2)) - 0.5)


@pytest.mark.parametrize("y", [0.0, 0.3, 1.0])
def test_depletion_settles_at_its_fixed_point(y):
    synapse, state = FullDepletion(pj.pre.rate, 3.0, 5.0, 10.0), Reservoir(1.0, 1.0)
    for _ in range(400):
        state, out = synapse.step(state, y, TICK)
    u = 1 + 2 * y
    assert out == pytest.approx(y * u * (1 - u * y / 3), abs=1e-9)


@pytest.fixture(scope="module")
def shown():
    timing = dict(t_on=1.0, t_off=1.5)
    sources = dict(
        bars=RandomBars(4, **timing),
        own=Patterns([[[1, 1], [0, 0]], [[0, 1], [0, 1]]], **timing),
        mixed=Patterns([[1, 1, 0], [0, 1, 1]], overlay=True, **timing),
        noisy=Patterns([[1, 0, 0, 0]], noise=0.1, **timing),
    )
    run = pj.simulate(pj.Network(sources, dt=0.5), 10_000.0, record=[f"{k}.rate" for k in sources])
    return sources, {k: np.asarray(run.records[f"{k}.rate"]).reshape(4000, 5, -1) for k in sources}


def test_a_pattern_is_held_and_then_blank(shown):
    for name, rates in shown[1].items():
        assert (rates[:, 0] == rates[:, 1]).all() and not rates[:, 2:].any()
        assert rates[:, 0].sum(1).mean() == pytest.approx(shown[0][name].mean_active(), rel=0.05)


def test_bars_are_unions_of_independent_rows_and_columns(shown):
    patterns, masks = shown[1]["bars"][:, 0], RandomBars(4).masks()
    bars = patterns @ masks.T == 4
    assert (bars @ masks == patterns).all()
    np.testing.assert_allclose(bars.mean(0), 1 / 8, atol=0.02)
    assert (~bars.any(1)).mean() == pytest.approx((7 / 8) ** 8, abs=0.025)


def test_own_patterns_are_drawn_evenly_and_flipped(shown):
    kinds, counts = np.unique(shown[1]["own"][:, 0], axis=0, return_counts=True)
    assert kinds.tolist() == [[0, 1, 0, 1], [1, 1, 0, 0]] and counts.min() > 1880
    np.testing.assert_allclose(shown[1]["mixed"][:, 0].mean(0), [0.5, 0.75, 0.5], atol=0.03)
    np.testing.assert_allclose(shown[1]["noisy"][:, 0].mean(0), [0.9, 0.1, 0.1, 0.1], atol=0.02)


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        ([[0, 1], [0.5, 1]], "Pattern 1 holds 0.5"),
        ([[0, np.nan]], "Pattern 0 holds nan"),
        ([0, 1], "shape"),
        (np.zeros((0, 4)), "at least one"),
        ([[0, 1], [1]], "one shape"),
        ([["a", "b"]], "arrays of 0 and 1"),
    ],
)
def test_bad_patterns_are_refused(patterns, message):
    with pytest.raises(pj.InputError, match=message):
        Patterns(patterns)


def test_a_presentation_must_fall_on_the_grid():
    with pytest.raises(pj.InputError, match=r"t_on \(12 ms\) must be a whole number of steps"):
        pj.Network({"bars": RandomBars()}, dt=5.0).init()


def test_a_step_is_skipped_only_if_every_stage_is_idle():
    rule, dark, lit = TransitionGated(), {"0.input": np.zeros(2)}, {"0.input": np.arange(2)}
    assert idle(pj.chain(rule, pj.Clip()), ((), ()), dark, "pre_first")
    assert not idle(rule, ((),), lit, "pre_first")
    assert idle(pj.chain(rule, pj.Decay()), ((), ()), dark, "pre_first") is None


def test_the_rule_and_its_gradient_through_idle_steps():
    def final(tau_v):
        rule = TransitionGated(tau_v, tau_decay=1e3, drive=pj.post.drive)
        cells = dict(
            pixels=Patterns([[1, 0]], t_on=2.0, t_off=3.0),
            cell=pj.Clamp(1, dict(rate=0.5, slope=0.1, drive=1.0)),
        )
        plastic = pj.Projection("pixels", "cell", 0.1, rule, synapse=pj.pre.rate)
        return pj.simulate(pj.Network(cells, dict(v=plastic), 1.0), 20.0).weights("v")[0]

    w, slope = jax.jit(lambda x: jax.jvp(final, (x,), (jnp.ones(()),)))(2.0)
    term = 0.1 * np.tanh(10 * (0.95 - 1.0)) / 2
    factor = 1 + term - 1e-3  # It applies in the 8 steps with input.
    np.testing.assert_allclose(w, [0.1 * factor**8, 0.1], rtol=1e-5)
    np.testing.assert_allclose(slope, [-0.8 * factor**7 * term / 2, 0], rtol=1e-4)
