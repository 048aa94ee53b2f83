"""The bimodal memory: its claims, its step against plain NumPy, and its use on other bitmaps."""

import dataclasses
import io
import warnings
from importlib import resources
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax import Settings
from plasticity_jax.papers import bimodal_memory as bm
from plasticity_jax.papers.bimodal_memory.claims import PAPER
from plasticity_jax.papers.bimodal_memory.measures import discrimination, recognised
from plasticity_jax.papers.bimodal_memory.model import PLASTIC, show
from plasticity_jax.papers.bimodal_memory.parts.competition import Competing
from plasticity_jax.papers.bimodal_memory.schedule import by_pair, flipped, schedule
from plasticity_jax.papers.bimodal_memory.studies import runs
from plasticity_jax.papers.bimodal_memory.studies.departures import (
    PlasticRelays,
    Signed,
    SignedSTDP,
)

GLYPHS = bm.glyphs()
TEXT = resources.files(bm).joinpath("glyphs.txt").read_text()


@pytest.fixture(scope="module")
def found():
    return PAPER.study("protocol").run(Settings(quick=True))


@pytest.fixture(scope="module")
def memory():
    return bm.Memory().train(seed=0, fixed=4, shuffled=0)


def test_the_verdicts(found):
    """Two networks cannot settle B2 to B4, B6 or the firing, which lie near their criteria."""
    met = "B5 B7 B5-anova B-echo B1-no-stdp B5-shuffled"
    expected = dict.fromkeys(met.split(), "reproduced") | {"B1": "qualitative"}
    expected |= dict.fromkeys(["B8-gap", "B-rest", "B9", "B10"], "not_reproduced")
    assert {id: found.verdicts[id] for id in expected} == expected
    assert list(found.standings) == ["B1", "B2", "B3", "B4", "B5", "B6"]
    assert found.standings["B5"] == "with_fitted_values" and found.claim("B6").qualitative
    assert found.claim("B2").measured["advantage"]["mean"] > 0
    assert found.claim("B-firing").measured["firing, top-down on"]["mean"] < 0.8
    assert found.claim("B10").measured["spikes in the silent module"]["mean"] == 0


def test_eq_2_as_printed_only_weakens_inhibition():
    rule, since = SignedSTDP(a_plus=0.1), SimpleNamespace(since_pre=4.0)
    change = rule.on_post(jnp.array([0.5, 0.01]), since)
    np.testing.assert_allclose(change, [-0.1 * 1.5 * 0.6, -0.01], rtol=1e-5)


def test_an_undone_departure_reaches_the_network():
    signed, plastic = (x.network(GLYPHS.sizes).projections for x in (Signed(), PlasticRelays()))
    for module in ("perceptive", "associative"):
        assert isinstance(signed[f"{module}_inhibition"].rule, SignedSTDP)
        assert plastic[f"{module}_relay"].rule == plastic["feedforward"].rule
        assert signed[f"{module}_relay"].rule != signed["feedforward"].rule


def test_a_figure_draws_from_its_data(found):
    (figure,) = [x for x in found.figures if x.name == "curves"]
    canvas = Figure()
    figure.draw(canvas, figure.data)
    canvas.savefig(io.BytesIO(), format="raw", dpi=30)
    assert [x.get_title() for x in canvas.axes] == ["Learning", "Discrimination"]


def test_scrambled_feedback_changes_nothing_and_needs_no_new_program(found, compilations):
    same = found.claim("B4").measured["same"]["mean"]
    assert runs.scrambled_feedback(0)["same"] == pytest.approx(same, abs=0.015)
    assert not {"jit(_present)", "jit(_initial_state)"} & set(compilations)


def by_hand(m, weights, delays, images):
    """The model as plain NumPy. Cells 0 to 199 are perceptive; interneurons are a 1 ms relay."""
    ff, _, inh_p, inh_a = weights = [np.array(w, float) for w in weights]
    masks = [1, 1, inh_p > 0, inh_a > 0]
    P, A = slice(200), slice(200, 300)
    xm, xs, h, s, q = np.zeros((5, 300))
    vm, vs, r, c = np.zeros((4, 200))
    ts, tq, tc = np.full(300, -1e4), np.full(300, -1e4), np.full(200, -1e4)
    dm, ds, raster = np.exp(-1 / m.tau_m), np.exp(-1 / m.tau_s), []
    basal, apical = np.zeros(300), np.zeros(200)
    sent, arrived = np.zeros((m.max_delay + 1, 200), bool), np.full(ff.shape, -1e4)
    for t in range(100 * len(images)):
        xm, xs, h = dm * (xm + basal), ds * (xs + basal), np.exp(-1 / m.tau_eta) * (h + s)
        vm, vs, r = dm * (vm + apical), ds * (vs + apical), np.exp(-1 / m.tau_rho) * r + c
        u = (xm - xs) / (dm - ds) - m.eta0 * h + np.pad(m.rho0 * r, (0, 100))
        q, s = s > 0, (u >= m.theta) & (t - ts > m.t_abs)
        s[P] |= images[t // 100] & (t % 10 == 0)
        sent = np.vstack([s[P], sent[:-1]])
        due = sent[delays, np.arange(200)]
        inputs = []
        a, b = (m.a_plus, m.a_minus), (m.b_plus, m.b_minus)
        ends = [(due, arrived, A, a), (s[A], ts[A], P, a), (q[P], tq[P], P, b), (q[A], tq[A], A, b)]
        for w, mask, (fired, last, post, (up, down)) in zip(weights, masks, ends, strict=True):
            w += up * (1 - w) * s[post, None] * np.maximum(0, 1 - (t - last) / m.t_plus) * mask
            inputs.append((w * fired).sum(1))
            w -= down * w * np.maximum(0, 1 - (t - ts[post, None]) / m.t_minus) * fired
        basal, apical = np.concatenate([-inputs[2], inputs[0] - inputs[3]]), inputs[1]
        ts, tq, arrived = np.where(s, t, ts), np.where(q, t, tq), np.where(due, t, arrived)
        c = ((vm - vs) / (dm - ds) >= m.theta_ca) & (t - ts[P] <= m.t_bap) & (t - tc > m.t_ca)
        tc = np.where(c, t, tc)
        raster.append(np.concatenate([s[A], s[P], c]))
    return np.array(raster), weights


def test_every_spike_and_weight_agrees_with_plain_numpy():
    model, images = bm.Model().suited(), GLYPHS.images[:3]
    start = model.init(GLYPHS.sizes, 3)
    delays, others = (
        np.asarray(model.network(GLYPHS.sizes, seed=x).projections["feedforward"].axonal_delay, int)
        for x in (3, 4)
    )
    assert set(delays.flat) == set(range(5)) and np.mean(delays == others) < 0.25
    raster, weights = by_hand(model, [start.weights(name) for name in PLASTIC], delays, images)
    state, rasters = show(model, GLYPHS.sizes, start, images)
    assert all(x.sum() > 1000 for x in rasters)
    np.testing.assert_array_equal(np.concatenate(rasters, -1).reshape(raster.shape), raster)
    for name, w in zip(PLASTIC, weights, strict=True):
        np.testing.assert_allclose(state.weights(name), w, atol=1e-12)
        assert np.abs(w - np.asarray(start.weights(name))).max() > 0.01


def test_inhibition_stays_within_a_module_and_spares_the_own_cell():
    w = np.asarray(bm.Model().init(GLYPHS.sizes).weights("perceptive_inhibition"))
    np.testing.assert_array_equal(w > 0, np.kron(np.eye(2), 1 - np.eye(100)))


def test_responses_are_sorted_by_pair_and_ties_are_errors():
    order = schedule(4, seed=0)
    assert (order[:10] == np.arange(4)).all() and len({tuple(x) for x in order[10:]}) > 3
    responses = by_pair(np.eye(4)[order.ravel()][:, None], order)
    scores = discrimination(responses)
    assert scores["accuracy"] == 1
    np.testing.assert_allclose([scores["same"], -3 * scores["different"]], 1)
    collapsed = discrimination(responses[:, [0, 0, 0, 0]])
    assert collapsed["accuracy"] == 0 and collapsed["same"] == pytest.approx(1)


def test_a_blend_of_two_bitmaps_recalls_neither():
    digits = GLYPHS.second[:3]
    r = bm.template_correlation([digits[0] | digits[1], digits[0] | digits[1], digits[2]], digits)
    assert r[0].argmax() < 2 and recognised(r).tolist() == [False, False, True]


def test_noise_flips_the_stated_share():
    changed = flipped(GLYPHS.images, 0.05, 0) != GLYPHS.images
    assert (changed.sum(1) == 10).all() and changed.any(0).sum() > 50


def test_only_the_most_excited_cells_win():
    cells, v = Competing(5, theta=1.0, winners=2), np.array([3.0, 0.0, 5.0, 3.0, 2.0])
    assert np.flatnonzero(cells.excited(v)).tolist() == [0, 2]


def test_the_memory_recalls_in_both_directions(memory):
    clean, noisy = memory.recall_scores(), memory.recall_scores(noise=0.05)
    assert min(clean["forward"], clean["backward"], clean["fidelity"]) >= 0.9
    assert memory.recalled.all()
    assert min(noisy["forward"], noisy["backward"]) >= 0.8
    np.testing.assert_array_equal(memory.recall(first=GLYPHS.first[0]) > 0, GLYPHS.second[0])


def test_the_memory_with_its_departures_undone_is_the_network_with_one_delay():
    soma = dict(theta_associative=38, eta0_associative=22, t_abs_associative=2, n_associative=100)
    undone = bm.Memory(a_plus=1.5e-4, winners=100, shrink=0, theta_apical=np.inf, **soma)
    rasters = [x.train(fixed=1, shuffled=0, check=False).rasters for x in (undone, bm.OneDelay())]
    np.testing.assert_array_equal(*(x.associative for x in rasters))


def test_recall_needs_learning_and_apical_firing(memory):
    untrained = dataclasses.replace(memory, state=memory.model.init(GLYPHS.sizes))
    deaf = dataclasses.replace(memory, model=bm.Memory(theta_apical=np.inf))
    for network in (untrained, deaf):
        scores = network.recall_scores()
        assert max(scores["forward"], scores["backward"]) <= 0.2


def test_the_memory_learns_the_partners_that_it_is_shown():
    pairs = bm.Pairs(GLYPHS.first, GLYPHS.second[::-1])
    trained = bm.Memory().train(pairs, fixed=3, shuffled=0)
    counts = trained.recall(second=pairs.second)
    assert ((counts > 0) == pairs.first).mean() > 0.97


def test_a_sweep_over_a_users_file_equals_a_direct_run(tmp_path, unoptimised):
    path = tmp_path / "pairs.txt"
    path.write_text("".join(f"glyph {x}" for x in TEXT.split("glyph ")[1:] if x[0] in "ABC123"))
    result = pj.sweep(bm.Bimodal(top_down=False, pairs=str(path)), seeds=[4])
    direct = runs.score(bm.Model(theta_ca=np.inf).train(path, seed=4).rasters.associative)
    assert direct["gap"] > 0.1
    for name in bm.Bimodal.outputs:
        np.testing.assert_allclose(result[name].squeeze(), direct[name], atol=1e-3)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(".", "0.00e+00 ").replace("#", "1.0 ").encode(),
        TEXT.replace("#", "1,").replace(".", "0,").replace("glyph ", "Glyph,").encode("utf-8-sig"),
    ],
)
def test_bitmaps_are_read_however_they_were_saved(tmp_path, data):
    (tmp_path / "own.txt").write_bytes(data)
    assert bm.read_pairs(tmp_path / "own.txt") == GLYPHS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds 0 bitmaps"),
        ("##\n", "line 1: expected 'glyph NAME'"),
        ("glyph a\n#x\n", "line 2: 'x' is no pixel"),
        ("glyph a\n1.0 0.1\n", "line 2: .* without fractions"),
        ("glyph a\n1,,1\n,1,1\n", "line 3: empty cells"),
        ("glyph a\n#.\n#\n", "line 3: 1 pixels, but the row above has 2"),
        ("glyph a\n#\nglyph b\n#\nglyph c\n#\n", "holds 3 bitmaps"),
        ("glyph a\n#\nglyph b\n##\nglyph c\n#\nglyph d\n#\n", r"glyph b has the shape \(1, 2\)"),
        ("glyph a\n#\nglyph b\n#\nglyph c\n#\nglyph d\n.\n", "2 of the second side has no black"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, message):
    (tmp_path / "own.txt").write_text(text)
    with pytest.raises(pj.InputError, match=message):
        bm.read_pairs(tmp_path / "own.txt")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: bm.Pairs(GLYPHS.first, GLYPHS.second[:3]), "10 and 3"),
        (lambda x: bm.Pairs(255 * GLYPHS.first, GLYPHS.second), "only 0 and 1"),
        (lambda x: bm.Model().train(GLYPHS.first), "pairs must be"),
        (lambda x: bm.Model().train("absent.txt"), "Cannot read absent.txt"),
        (lambda x: bm.Model().train(fixed=-1), "count steps"),
        (lambda x: x.respond(GLYPHS.images[0]), r"shape \(images, 200\), got \(200,\)"),
        (lambda x: x.recall(), "first= or second="),
        (lambda x: x.recall(first=np.ones((5, 5))), r"shape \(10, 10\)"),
        (lambda x: x.recall_scores(noise=5), "between 0 and 1"),
    ],
)
def test_mistakes_are_named(memory, call, message):
    with pytest.raises(pj.InputError, match=message):
        call(memory)


def test_a_threshold_that_does_not_suit_the_bitmaps_gives_a_warning():
    inverted = bm.Pairs(~GLYPHS.first[:2], ~GLYPHS.second[:2])
    with pytest.warns(pj.PlasticityWarning, match="theta=38 does not suit .* Try 71.8"):
        bm.OneDelay(theta=38.0).train(inverted, fixed=1, shuffled=0)
    assert "Try 18.6" in bm.Model(theta=38.0).misfit(GLYPHS)
    assert "n_associative=200" in bm.Memory(winners=20, n_associative=100).misfit(GLYPHS)
    assert "n_associative=20," in bm.Memory(n_associative=100).misfit(inverted)


def test_the_defaults_follow_the_bitmaps(unoptimised):
    rng = np.random.default_rng(0)
    pairs = bm.Pairs(*(rng.random((2, 4, 6, 8)) < 0.3))
    with warnings.catch_warnings(action="error", category=pj.PlasticityWarning):
        scores = bm.Memory().train(pairs, fixed=4, shuffled=0).recall_scores()
    assert scores["forward"] == scores["backward"] == 1
    fitted = bm.Memory(n_associative=100, theta_associative=12.0, theta_apical=9.0)
    assert bm.Memory().suited(GLYPHS) == fitted == fitted.suited(pairs)
    with pytest.warns(pj.PlasticityWarning) as caught:
        lost = np.sum(~fitted.train(pairs, fixed=4, shuffled=0).recalled)
    assert "4 pairs with 10 winners" in str(caught[0].message)
    assert f"{lost} of 4 pairs are not recalled" in str(caught[1].message)
    assert [x().suited(GLYPHS).theta for x in (bm.Model, bm.OneDelay)] == [18.5, 38]
    assert bm.Model().suited(pairs).theta == pytest.approx(0.27 * pairs.images.sum() / 4)


def test_the_defaults_follow_the_winners(unoptimised):
    trained = bm.Memory(winners=5).train(fixed=4, shuffled=0, check=False)
    assert (trained.model.n_associative, trained.model.theta_apical) == (50, 4.5)
    scores = trained.recall_scores()
    assert min(scores["forward"], scores["backward"]) >= 0.9


def test_respond_goes_on_from_training():
    trained, image = bm.Model().train(seed=3, fixed=2, shuffled=0), GLYPHS.images[:1]
    answers = trained.respond(GLYPHS.images).associative
    r = bm.template_correlation(answers, trained.rasters.associative[-1])
    assert r.diagonal().mean() > 0.85
    assert trained.respond(image, from_rest=True).associative.sum() < answers[0].sum() / 2


def test_from_rest_a_network_keeps_its_delays():
    trained = bm.Model(theta_ca=np.inf).train(seed=3, fixed=2, shuffled=0)
    answers = trained.respond(GLYPHS.images, from_rest=True).associative
    assert bm.template_correlation(answers, trained.rasters.associative[-1]).diagonal().mean() > 0.7


def test_a_network_that_is_silent_says_so():
    with pytest.warns(pj.PlasticityWarning, match="no associative cell fired .* A-1, "):
        bm.Model(theta=28.0, tau_m=1.0).train(fixed=1, shuffled=0)


def test_only_a_coincidence_makes_a_calcium_spike(extension, unoptimised):
    assert extension(PAPER, "coincidence") == {"B4-coincidence": "reproduced"}


def test_the_memory_meets_its_claims_and_its_controls(extension):
    variants = (
        "noisy random no-learning apart mispaired no-winners slow-stdp no-shrink no-apical "
        "high-threshold short-refractory after-potential"
    )
    ids = ["B10-memory", *(f"B10-memory-{x}" for x in variants.split())]
    assert extension(PAPER, "memory") == dict.fromkeys(ids, "reproduced")
