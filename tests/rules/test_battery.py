"""The checks that every rule must pass. A new rule needs one line in `RULES`.

On the clock, all rules run side by side, so that each check compiles once. The event engine and the
gradient take one rule at a time: their programs are large, and compile more slowly together.
"""

import functools
import importlib
import inspect
import pkgutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax import rules as catalogue
from plasticity_jax.engines import exact
from plasticity_jax.papers.bimodal_memory import LinearWindowSTDP
from plasticity_jax.papers.clique_bars import TransitionGated
from plasticity_jax.papers.combinatorial_switch import GatedCount, GatedSet, GatedTally
from plasticity_jax.papers.stimulus_response import Redistribution
from plasticity_jax.registry import PAPERS
from plasticity_jax.rules.bounds import PowerLaw, SoftBounds
from plasticity_jax.rules.burst import BurstDependent
from plasticity_jax.rules.calcium import DeperroisGraupner, GraupnerBrunel
from plasticity_jax.rules.consolidation import Consolidation
from plasticity_jax.rules.modulation import Modulate
from plasticity_jax.rules.plateau import BTSP
from plasticity_jax.rules.prediction import UrbanczikSenn
from plasticity_jax.rules.rate import BCM, Oja
from plasticity_jax.rules.stdp import InhibitorySTDP, TripletSTDP
from plasticity_jax.rules.veto import MeissnerBernard
from plasticity_jax.rules.voltage import Clopath

STDP = pj.PairSTDP(0.1, 0.12, 17.0, 34.0)
ERROR = pj.post.rate
HOURS = dict(tau_h=2e5, tau_protein=60.0, tau_z=70.0, theta_tag=0.01, theta_protein=0.02)
RULES = {
    "pair": STDP,
    "adjacent": pj.replace(STDP, pairing="adjacent"),
    "triplet": TripletSTDP(0.02, 0.03, 0.04, 0.01),
    "inhibitory": InhibitorySTDP(),
    "linear_window": LinearWindowSTDP(0.1, 0.1, 10.3, 25.3),
    "calcium": GraupnerBrunel(tau_rho=5e4, delay=4.0, max_delay=5.0),
    "depressing": DeperroisGraupner(tau_rho=5e4, delay=4.0, max_delay=5.0),
    "veto": MeissnerBernard(1e-4, 3e-4, 22.0, 17.0, b=2e3),
    "clopath": Clopath(u_ref_squared=60.0, tau_slow=50.0),
    "btsp": BTSP(0.02, 0.01, 0.4, 4.0, 0.1, 9.0, 40.0, 15.0, rate_max=99.0, plateau_length=7.1),
    "prediction": UrbanczikSenn(0.5, 20.0, width=9.0, refractory=2.9),
    "burst": BurstDependent(0.1, 30.0, 200.0, 11.3, 0.3, 20.0, rate_min=29.0, rate_max=23.0),
    "consolidation": Consolidation(0.02, 0.03, 0.1, 0.01, tau_anchor=99.0, period=5.0),
    "eprop": pj.EProp(1.0, 12.0, 15.0, -52.0, 1.5, 40.0, width=60.0, refractory=2.9, error=ERROR),
    "costa": pj.Costa(0.05, 0.04, release0=0.6),
    "shouval": pj.Shouval(1e-3, beta=9.0, tau_w=200.0, tau_rest=5e3),
    "tagging": pj.LuboeinskiTetzlaff(**HOURS, theta_p=2.3, delay=4.0, max_delay=5.0, period=5.0),
    "differential": pj.DifferentialHebb(),
    "bcm": BCM(eta=1e-3, tau_theta=30.0, target=0.5, theta0=0.3),
    "oja": Oja(eta=1e-2),
    "polynomial": pj.PolynomialSTDP({"1": -0.01, "yw": 0.05}, {"xyww": 0.2}, 17.0, 34.0),
    "polynomial_rate": pj.PolynomialRate({"xy": 1.0, "yww": -0.7}, eta=1e-2),
    "transition": TransitionGated(drive=pj.pre.rate),
    "gated_set": GatedSet(),
    "gated_count": GatedCount(),
    "gated_tally": GatedTally(maturity=0.7),
    "redistribution": Redistribution(),
    "clip": pj.chain(STDP, pj.Clip(0.38, 0.61)),
    "soft": pj.chain(STDP, SoftBounds(0.1, 0.9, 0.6, 0.8)),
    "power_law": pj.chain(STDP, PowerLaw()),
    "decay": pj.chain(STDP, pj.Decay(80.0, 0.2)),
    "normalise": pj.chain(STDP, pj.Normalise()),
    "modulate": pj.chain(STDP, Modulate(tau=40.0, gain=0.05, baseline=0.1)),
    "gate": pj.chain(STDP, pj.Gate(pj.Pulse(1.0, 5.0, 20.0, 0.1, 0.2))),
}
NO_GRADIENT = {"gated_tally"}  # Its weights are 0 or 1.
FORWARD_ONLY = {"redistribution"}  # It has a loop of unknown length.
EXACT = ["pair", "adjacent", "triplet", "inhibitory", "linear_window", "clip", "soft", "power_law"]
EXACT += ["polynomial", "calcium", "depressing", "decay", "burst", "gate", "costa"]
EVENT = [*EXACT, "clopath", "differential", "modulate", "prediction", "consolidation", "eprop"]

PRE = np.array([[3.0, 21, 26, 44, 70], [8, 12, 37, 60, 66], [15, 30, 33, 52, 58]])
POST = np.array([[10.0, 21, 35, 39, 60], [5, 18, 30, 48, 63]])
W0 = np.array([[0.5, 0.45, 0.55], [0.6, 0.4, 0.52]])
DURATION, DT = 80.0, 0.5


def wave(mean, size, phases):
    return lambda t: mean + size * jnp.sin(t / 6 + np.array(phases))


def spikes(times):
    return lambda t: (abs(t - times) < 1e-6).any(1)


CELLS = dict(
    inputs=pj.Clamp(3, dict(spike=spikes(PRE), rate=wave(0.5, 0.4, [0, 2, 4]))),
    cells=pj.Clamp(
        2,
        dict(
            spike=spikes(POST),
            v=wave(-50.0, 25.0, [0, 1]),
            rate=wave(0.5, 0.4, [1, 3]),
            slope=wave(0.0, 0.4 / 6, [1 + np.pi / 2, 3 + np.pi / 2]),
            guess=wave(1.0, 0.0, [0, 0]),
        ),
    ),
    reward=pj.Clamp(1, dict(rate=wave(0.6, 0.3, [0]))),
)


def network(rules, engine):
    links = {name: pj.Projection("inputs", "cells", W0, rule) for name, rule in rules.items()}
    return pj.Network(CELLS, links, DT, engine)


def signals(t):
    owners = dict(pre="inputs", post="cells", site="cells", reward="reward")
    return {
        f"{scope}.{name}": waveform(t)
        for scope, owner in owners.items()
        for name, waveform in CELLS[owner].waveforms.items()
    }


def stepped(rules, dt=DT):
    """Return the final weights from a plain scan of the clock engine."""
    transforms = {name: pj.Transform(rule, dt) for name, rule in rules.items()}

    def step(states, t):
        now = signals(t)
        return {name: x.step(states[name], now) for name, x in transforms.items()}, None

    start = {name: x.init(W0, signals(0.0)) for name, x in transforms.items()}
    end = jax.lax.scan(step, start, np.arange(0, DURATION, dt))[0]
    return {name: state.w for name, state in end.items()}


# These runs are tiny, so optimising them would take far longer than it saves.
jit = functools.partial(
    jax.jit,
    compiler_options=dict(xla_backend_optimization_level=0),
)
compiled = jit(stepped, static_argnums=1)


def shared(function):
    """Compute once, in float64, for the tests of all rules."""

    @functools.cache
    def cached(*args):
        with jax.enable_x64(True):
            return jax.device_get(function(*args))

    return cached


def scaled(factor):
    return jax.tree.map(lambda x: x * factor, RULES)


@shared
def whole(dt=DT, factor=1.0):
    return compiled(scaled(factor), dt)


@shared
def in_two_halves():
    net = network(RULES, "clock")
    half = jit(lambda state: pj.simulate(net, DURATION / 2, state=state, fuse=False).state)
    state = half(half(jit(lambda: net.init())()))
    return {name: state.weights(name) for name in RULES}


@shared
def batched():
    return jit(jax.vmap(lambda factor: stepped(scaled(factor))))(np.array([1.0, 0.99]))


@shared
def on_events(name):
    net = network({name: RULES[name]}, "event")
    return jit(lambda: pj.simulate(net, DURATION, fuse=False).weights(name))()


def score(w):
    return (w * np.arange(1, 7).reshape(2, 3)).sum()


@shared
def gradient(name):
    def total(rule):
        # A delay of spikes acts in whole steps, so a gradient by it would be refused.
        if isinstance(rule, GraupnerBrunel | pj.LuboeinskiTetzlaff):
            rule = pj.replace(rule, delay=jax.lax.stop_gradient(rule.delay))
        return score(stepped({name: rule})[name])

    differentiate = jax.jacfwd if name in FORWARD_ONLY else jax.grad
    return np.array(jax.tree.leaves(jit(differentiate(total))(RULES[name])))


@shared
def nudged(index, factor):
    """Scale parameter number `index` of every rule."""

    def nudge(rule):
        leaves, structure = jax.tree.flatten(rule)
        return structure.unflatten([x * factor if k == index else x for k, x in enumerate(leaves)])

    return compiled({name: nudge(rule) for name, rule in RULES.items()}, DT)


def test_every_rule_of_the_catalogue_has_an_entry():
    found = {
        kind
        for module in pkgutil.iter_modules(catalogue.__path__, f"{catalogue.__name__}.")
        for name, kind in inspect.getmembers(importlib.import_module(module.name), inspect.isclass)
        if issubclass(kind, pj.Rule) and kind.__module__ == module.name and name[0] != "_"
    }
    packages = [pj, *(importlib.import_module(f"plasticity_jax.papers.{x}") for x in PAPERS)]
    public = [getattr(package, name) for package in packages for name in package.__all__]
    found |= {x for x in public if inspect.isclass(x) and issubclass(x, pj.Rule)} - {pj.Rule}
    found -= {pj.Rewire}  # It needs a list of synapses, and has its checks in core/test_rewiring.
    assert found == {type(stage) for rule in RULES.values() for stage in rule.stages}


def test_no_rule_misses_the_checks_of_an_engine_that_it_can_use():
    engines = {}
    jax.eval_shape(lambda: engines.update(network(RULES, "auto").engines()))
    assert {name for name, engine in engines.items() if engine.name == "event"} == set(EVENT)
    assert {name for name, rule in RULES.items() if not exact.obstacle(rule)} == set(EXACT)


@pytest.mark.parametrize("name", RULES)
def test_a_split_simulation_equals_one_jitted_scan(name):
    assert abs(whole()[name] - W0).max() > 1e-3
    np.testing.assert_allclose(in_two_halves()[name], whole()[name], rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", RULES)
def test_vmap_equals_a_loop(name):
    loop = [whole()[name], whole(DT, 0.99)[name]]
    np.testing.assert_allclose(batched()[name], loop, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", EVENT)
def test_event_engine_agrees(name):
    np.testing.assert_allclose(on_events(name), whole()[name], rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", EXACT)
def test_exact_engine_agrees(name):
    for (i, j), w0 in np.ndenumerate(W0):
        dw = pj.induce(RULES[name], pj.Protocol(PRE[j], POST[i], duration=DURATION), w0)
        assert w0 + dw == pytest.approx(whole()[name][i, j], abs=1e-11)


@pytest.mark.parametrize("name", sorted(RULES.keys() - NO_GRADIENT))
def test_gradient_matches_finite_differences(name):
    values, h = np.array(jax.tree.leaves(RULES[name])), 1e-6
    expected = [
        score(nudged(k, 1 + h)[name] - nudged(k, 1 - h)[name]) / (2 * h) for k in range(len(values))
    ]
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(gradient(name) * values, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", RULES)
def test_result_converges_as_dt_shrinks(name):
    coarse, middle, fine = whole()[name], whole(DT / 2)[name], whole(DT / 4)[name]
    assert abs(fine - middle).max() <= 0.6 * abs(middle - coarse).max() + 1e-11
    assert abs(fine - middle).max() < 0.03 * abs(fine - W0).max()
