"""Stages that act once a period: a gate holds over all of it, and bad input is named."""

import re
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core import gated_state
from core.models import DT, N_POST, N_PRE, assert_close, given, network, shared

import plasticity_jax as pj

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
ENGINES = ("event", "clock")
MOSTLY_OPEN = pj.Gate(pj.Schedule([0.0, 80.0], [1.0, 0.0], period=100.0))


class Counting(pj.Rule):
    """Adds 1 to each weight at the end of each period."""

    def update_every(self):
        return 10.0

    def update(self, state, w, s, synapses, tick):
        return state, jnp.ones_like(w)


def listed(rule, engine="auto", target="cells"):
    """2,000 synapses between silent neurons."""
    graph = pj.Sparse(np.tile(np.arange(100), 20), np.repeat(np.arange(20), 100), 100, 20)
    cells = dict(inputs=pj.Poisson(100, 0.0), cells=pj.ConductanceLIF(20))
    return pj.Network(cells, dict(p=pj.Projection("inputs", target, 0.1, rule, graph)), 1.0, engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_gate_that_is_shut_when_the_period_ends_still_lets_the_stage_act(engine):
    pruning = listed(pj.chain(pj.Rewire(prune_weak=0.1, grow=0.0), MOSTLY_OPEN), engine)
    pruned = (pj.simulate(pruning, 10_000.0).state.read("p.source") < 0).sum()
    chance = 1 - np.exp(-0.1 * 8)  # The gate is open for 8 s.
    assert abs(pruned - 2000 * chance) < 4 * np.sqrt(2000 * chance * (1 - chance))

    scaling = listed(pj.chain(pj.Normalise(1.0, period=100.0), MOSTLY_OPEN), engine)
    w = pj.simulate(scaling, 300.0, record="p.w", every=100.0).records["p.w"]
    np.testing.assert_allclose(w.sum(1) / 20, 1 + 9 * 0.2 ** np.arange(1, 4))


def test_a_periodic_stage_gets_what_a_steady_one_would_under_any_gate():
    rows = np.random.default_rng(0).choice([-1.0, 0.0, 0.5, 1.0], (5, N_POST))
    by_target = pj.Gate(pj.Schedule([0.0, 3.0, 9.5, 14.0, 22.0], rows, period=27.0))
    gates = dict(
        schedule=[by_target],
        two=[by_target, pj.Gate(pj.Signal("reward.rate"))],
        trace=[pj.Gate(pj.Trace(pj.post.spike, 5.0))],
        source=[pj.Gate(pj.LowPass(pj.pre.spike, 2.0))],
        sides=[pj.Gate(pj.Trace(pj.pre.spike, 5.0)), by_target],
    )

    class Steady(pj.Rule):
        def continuous(self, w, s):
            return 0.1

    def model(stage, engine):
        base = network(lambda *_: {}, "by target")
        links = {
            name: pj.replace(base.projections["p"], rule=pj.chain(stage, *x))
            for name, x in gates.items()
        }
        return pj.replace(base, projections=links, engine=engine)

    engines = model(Counting(), "auto").engines()
    assert [name for name, x in engines.items() if x.name != "event"] == ["sides"]
    steady = pj.simulate(model(Steady(), "clock"), 60.0)
    for engine in ("auto", "clock"):
        periodic = model(Counting(), engine)
        state = pj.simulate(periodic, 30.0).state
        split = pj.simulate(periodic, 13.5, state=state).state  # In the middle of a period.
        end = pj.simulate(periodic, 16.5, state=split)
        for name in gates:
            np.testing.assert_allclose(end.weights(name), steady.weights(name), atol=1e-12)


@pytest.mark.parametrize("options", [{}, dict(reset="p")])
def test_a_period_spans_trials(options):
    model = listed(pj.chain(Counting(), pj.Gate(pj.Signal("phase.on"))))
    model = pj.replace(model, populations=model.populations | dict(phase=pj.Clamp(1, dict(on=0.0))))
    run = pj.simulate(model, 5.0, trials={"waveforms.on": [1.0, 0.0]}, **options)
    np.testing.assert_allclose(run.weights("p"), 0.1 + 0.5)


def test_an_export_takes_the_mean_of_the_gate_too():
    gated = pj.chain(pj.PairSTDP(), Counting(), pj.Gate(pj.Signal("phase.on")))
    step = pj.export(gated, "brian2").partition('STEP = """')[2].partition('"""')[0]
    # The statements are plain arithmetic, so Python can stand in for Brian2.
    names = dict.fromkeys(re.findall(r"\b(?:s_|p_|w)\w*", step), 0.0) | dict(vars(np), int=int)
    names |= dict(p_tau_plus=20.0, p_tau_minus=20.0, dt=1, timestep=lambda t, _: t)
    for t in range(200):
        exec(textwrap.dedent(step), names := names | dict(t=t, in_phase_on=float(t < 130)))
    assert names["w"] == pytest.approx(1.3)


def test_a_state_from_before_gates_had_a_mean_goes_on():
    found = gated_state.outcome(pj.load_state(gated_state.STATE, gated_state.network()))
    assert_close(found, dict(np.load(gated_state.LATER)), 1e-12)


def test_a_row_at_zero_stays_there_on_both_engines():
    def model(seed, engine):
        rng = np.random.default_rng(seed)
        gain = 10 ** rng.uniform(-1, 1.5)
        stdp = pj.PairSTDP(rng.choice([0.0, 0.1]), rng.uniform(0, 1))
        rules = dict(
            rewarded=pj.chain(stdp, pj.Modulate(tau=rng.uniform(3, 50), gain=gain)),
            hebb=pj.chain(pj.DifferentialHebb(), pj.Gate(-gain)),
            voltage=pj.Clopath(gain * 0.01, rng.choice([0.0, 1e-4])),
        )
        base = network(lambda *_: {}, "by target").projections["p"]
        links = {
            name: pj.replace(base, rule=pj.chain(rule, pj.Clip(), pj.Normalise(1.0, norm, 10.0)))
            for (name, rule), norm in zip(rules.items(), ("sum", "l2", "sum"), strict=True)
        }
        reward = pj.Schedule(np.arange(8) * 25.0, rng.choice([-1.0, 0.0, 0.0, 1.0], 8))
        cells = dict(a=given(rng, N_PRE), b=given(rng, N_POST))
        return pj.Network(cells | dict(reward=pj.Clamp(1, dict(rate=reward))), links, DT, engine)

    post, emptied = model(0, "clock").projections["hebb"].connectivity.post, set()
    for seed in range(12):
        fast, clock = (pj.simulate(model(seed, x), 200.0).state for x in ENGINES)
        assert_close(shared(fast), shared(clock), 1e-9)
        sums = {k: np.bincount(post, clock.weights(k))[np.unique(post)] for k in clock.projections}
        emptied |= {name for name, x in sums.items() if not x.all()}
    assert len(emptied) == 3


@pytest.mark.parametrize(
    ("p", "message"),
    [
        (lambda distance: jnp.exp(-distance), r"function of \(pre, post\)"),
        (lambda pre, post: np.exp(-abs(pre - post)), "jax.numpy"),
        (lambda pre, post: 1.0 if pre > post else 0.0, "jnp.where"),
        (lambda pre, post: jnp.ones(3), "one value for each pair"),
        (lambda pre, post: jnp.sqrt(5.0 - pre), r"p\(6, 0\) is nan"),
        (lambda pre, post: 1.0 - post, r"p\(0, 2\) is -1"),
    ],
)
def test_a_bad_growth_function_is_refused(p, message):
    with pytest.raises(pj.InputError, match=message):
        listed(pj.Rewire(p=p)).init()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_rate_that_turns_out_nan_fails_the_run_but_infinity_times_zero_does_not(engine):
    def run(beyond):
        def p(scale, pre, post):
            return jnp.where(pre < 2, 1.0, scale)

        rule = pj.Rewire(grow=np.inf, p=jax.tree_util.Partial(p, beyond), filled=0.0, period=1.0)
        cells = dict(inputs=pj.Poisson(4, 0.0), cells=pj.ConductanceLIF(1))
        link = pj.Projection("inputs", "cells", 0.1, rule, pj.Sparse([0, 0, 0], [0, 0, 0], 4, 1))
        return pj.simulate(pj.Network(cells, dict(p=link), 1.0, engine), 30.0)

    assert sorted(run(0.0).state.read("p.source").tolist()) == [-1, 0, 1]
    with pytest.raises(pj.DivergenceError, match=r"p\.w"):
        run(np.nan)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("reward.rate", "has 3 values.* one for each of the 20 neurons of 'cells'"),
        ("cells.v", "Write 'post.v'"),
        ("reward.rat", "not on offer"),
    ],
)
def test_a_modulator_that_does_not_fit_is_told_why(name, message):
    model = listed(pj.chain(pj.PairSTDP(), pj.Modulate(pj.Signal(name))))
    reward = dict(reward=pj.Clamp(3, dict(rate=1.0)))
    with pytest.raises(pj.InputError, match=message):
        pj.replace(model, populations=model.populations | reward).init()
