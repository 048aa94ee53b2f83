"""Synapses that are pruned and grown within a run."""

import jax
import numpy as np
import pytest
from core.models import DT, N_POST, N_PRE, assert_close, network, shared

import plasticity_jax as pj

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
STDP = pj.PairSTDP(0.03, 0.035, 11.0, 17.0)
REWIRE = pj.Rewire(0.5, 0.52, 60.0, 5.0, 80.0, filled=0.8, period=10.0)


def busy(rng, shape):
    """All that a synapse can keep for itself."""
    normalise = pj.Normalise(4.0, period=15.0, subtractive=True)
    rule = pj.chain(STDP, pj.Modulate(tau=12.0, gain=0.1, baseline=1.0), normalise, REWIRE)
    return dict(
        rule=pj.chain(rule, pj.Clip(0.3, 0.6)),
        synapse=pj.TsodyksMarkram(use=0.3, tau_rec=40.0),
        axonal_delay=rng.integers(0, 6, shape) * DT,
    )


def test_event_driven_equal_to_the_clock_and_new_synapses_start_afresh():
    model = network(busy, "shuffled")
    assert model.engines()["p"].name == "event"
    options = dict(record=["p.w", "p.source", "p.eligibility", "p.x"], every=10.0)
    run = pj.simulate(model, 150.0, **options)
    clock = pj.simulate(pj.replace(model, engine="clock"), 150.0, **options)
    assert_close((run.records, shared(run.state)), (clock.records, shared(clock.state)), 1e-9)

    w, source, eligibility, _ = (np.asarray(run.records[name]) for name in options["record"])
    born = (source[:-1] < 0) & (source[1:] >= 0)
    assert born.sum() > 50 and (w[1:][born] == 0.52).all() and not eligibility[1:][born].any()
    assert not w[source < 0].any() and not eligibility[source < 0].any() and eligibility.any()
    traces = run.state.read("p.x")
    assert not traces[born[-1]].any() and (traces[~born[-1]] > 0).mean() > 0.8
    post = model.projections["p"].connectivity.post
    for row, new in zip(source[1:], born, strict=True):
        pairs = (post * N_PRE + row)[row >= 0].tolist()
        assert all(pairs.count(pair) == 1 for pair in (post * N_PRE + row)[new])


def recurrent(part="cells[2:]", **changes):
    """Six slots on each neuron, which are all empty. Nothing grows from neuron 7."""
    rule = pj.Rewire(0.0, 0.25, 0.0, 0.0, np.inf, lambda pre, post: pre != 7, 0.0, 1.0)
    rule = pj.chain(pj.replace(rule, **changes), pj.Gate(pj.Schedule([0.0, 5.0], [0.0, 1.0])))
    slots = pj.Sparse(np.full(48, 3), np.repeat(np.arange(8), 6), 8, 8)
    links = dict(p=pj.Projection(part, "cells", 1.0, rule, slots))
    return pj.Network(dict(cells=pj.ConductanceLIF(8, current=900.0)), links, 1.0)


def test_growth_reaches_all_allowed_sources_and_only_those_that_exist_transmit():
    model = recurrent()
    run = pj.simulate(model, 100.0, record=["p.source", "cells.exc.g", "cells.spike"])
    allowed = np.outer(np.ones(8), np.isin(np.arange(8), [2, 3, 4, 5, 6])) * (1 - np.eye(8))
    np.testing.assert_array_equal(model.to_scipy("p", state=run.state).toarray(), allowed / 4)
    source, g, spikes = (
        np.asarray(run.records[k]) for k in ("p.source", "cells.exc.g", "cells.spike")
    )
    assert (source[:5] < 0).all() and (source[5] >= 0).any() and spikes[:5].any()
    sent = np.where(source[:-1] < 0, 0, np.take_along_axis(spikes[1:], source[:-1], 1))
    np.testing.assert_allclose(
        g[1:] - g[:-1] * np.exp(-1 / 5), sent.reshape(-1, 8, 6).sum(2) / 4, atol=1e-12
    )
    assert jax.tree.structure(model) != jax.tree.structure(recurrent("cells[3:]"))


def test_the_wiring_survives_a_file_and_a_batch_and_another_network(tmp_path):
    with pj.using_precision("float32"):
        model = network(lambda *_: dict(rule=pj.chain(STDP, REWIRE, pj.Clip(0.3, 0.6))), "sparse")
        whole, half = (pj.simulate(model, 90.0, until=_After(x)).state for x in (180, 77))
        pj.save_state(tmp_path / "half.npz", half)
        loaded = pj.load_state(tmp_path / "half.npz", model)
        split = pj.simulate(model, 90.0, state=loaded, until=_After(180)).state
        jax.tree.map(np.testing.assert_array_equal, split, whole)

        batch = jax.vmap(lambda seed: pj.simulate(model, 90.0, seed).state.read("p.source"))
        first, second = batch(np.arange(2))
        assert np.array_equal(first, whole.read("p.source")) and (first != second).any()

        matrix = model.to_scipy("p", state=whole)
        fixed = pj.replace(model, {"projections.p": pj.Projection("a", "b", matrix * 0)})
        np.testing.assert_array_equal(fixed.adopt(whole).weights("p"), matrix.data)
        with pytest.warns(pj.PlasticityWarning, match="synapses of p that its list lacks"):
            pj.replace(model, rule=pj.chain()).adopt(whole)
        edited = whole.edit({"p.w": pj.per_source(np.arange(1.0, N_PRE + 1))})
        np.testing.assert_array_equal(edited.weights("p"), first + 1)


class _After(pj.Module):
    steps: float = pj.param()

    def __call__(self, view):
        return view.state.step >= self.steps


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        ("dense", {}, "needs a list of synapses"),
        ("sparse", dict(instant=True), "is instant"),
        ("sparse", dict(axonal_delay=pj.per_source(np.ones(N_PRE))), "per_source"),
        ("sparse", dict(rule=pj.chain(REWIRE, pj.Normalise(None))), "Give it a total"),
        ("sparse", dict(rule=REWIRE + REWIRE), "only one Rewire"),
        ("sparse", dict(rule=pj.chain(pj.Rewire(w_new=2.0), pj.Clip())), "w_new is out of bounds"),
        ("sparse", dict(rule=pj.Rewire(period=0.7)), "period"),
    ],
)
def test_what_rewiring_cannot_combine_with_is_refused(layout, options, message):
    with pytest.raises(pj.InputError, match=message):
        network(lambda *_: dict(rule=REWIRE) | options, layout).init()


def test_rewiring_is_refused_outside_a_network():
    with pytest.raises(pj.InputError, match="one synapse"):
        pj.induce(pj.chain(STDP, REWIRE), pj.pairing(10.0))
    with pytest.raises(pj.InputError, match="cannot be exported"):
        pj.export(pj.chain(STDP, REWIRE), "brian2")
    with pytest.raises(pj.InputError, match="not a Transform"):
        pj.Transform(REWIRE).init(0.5, {"pre.spike": [0], "post.spike": [0] * N_POST})
    with pytest.raises(pj.InputError, match="give state="):
        recurrent().to_scipy("p")
