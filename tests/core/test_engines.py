"""The event engine, the exact engine and every fast path give the weights of the clock engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.engines import xla
from plasticity_jax.support.jaxprs import operations
from plasticity_jax.workloads.song import Song

pytestmark = pytest.mark.usefixtures("x64")
DURATION = 600.0


def recurrent(layout, **options):
    """40 inputs onto 24 cells, with bounds tight enough to be hit often."""
    rng = np.random.default_rng(0)
    mask = rng.random((24, 40)) < 0.5
    post, pre = rng.permutation(np.argwhere(mask)).T
    connectivity = pj.Sparse(pre, post, 40, 24) if layout == "sparse" else pj.Dense(mask)
    rule = pj.chain(pj.PairSTDP(0.3, 0.3, 17.0, 34.0), pj.Clip(2.0, 4.0))
    cells = pj.ConductanceLIF(24, current=100.0, v_start=rng.uniform(-60, -50, 24), refractory=2.0)
    network = pj.Network(
        dict(inputs=pj.Poisson(40, 60.0), cells=cells),
        dict(
            plastic=pj.Projection("inputs", "cells", 3.0, rule, connectivity, **options),
            fixed=pj.Projection(
                "cells", "cells", 4.0, connectivity=pj.Sparse.random(24, 24, 0.2), site="inh"
            ),
        ),
        dt=0.5,
    )
    return network, pre, post


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("sparse", dict(ties="pre_first", learn_first=True)),
        ("dense", dict(ties="post_first", axonal_delay=2.0)),
        ("sparse", dict(ties="ignore", axonal_delay=1.0, dendritic_delay=1.5)),
    ],
)
def test_three_engines_agree(layout, options):
    network, pre, post = recurrent(layout, **options)
    logs = [pj.SpikeLog("inputs", 5000), pj.SpikeLog("cells", 5000)]
    assert network.engines()["plastic"].name == "event"
    event = pj.simulate(network, DURATION, record=logs)
    clock = pj.simulate(pj.replace(network, engine="clock"), DURATION, record=logs, fuse=False)
    np.testing.assert_array_equal(
        event.records["cells.spike"].times, clock.records["cells.spike"].times
    )
    np.testing.assert_allclose(
        event.weights("plastic"), clock.weights("plastic"), rtol=0, atol=1e-9
    )

    def trains(log, neurons):
        rows = [log.times[log.indices == k] for k in neurons]
        return np.stack([np.pad(x, (0, 300 - len(x)), constant_values=np.inf) for x in rows])

    conventions = {k: v for k, v in options.items() if k != "learn_first"}
    rule = network.projections["plastic"].rule

    def replay(pre, post):
        return pj.induce(rule, pj.Protocol(pre, post, duration=DURATION), 3.0, **conventions)

    exact = 3.0 + jax.vmap(replay)(
        trains(event.records["inputs.spike"], pre), trains(event.records["cells.spike"], post)
    )
    w = np.asarray(clock.weights("plastic"))
    w = w if layout == "sparse" else w[post, pre]
    np.testing.assert_allclose(exact, w, rtol=0, atol=1e-9)
    assert w.std() > 0.1
    assert event.records["cells.spike"].count > 200


def test_song_neuron_on_three_engines():
    network, duration = Song().network(), 3000.0
    logs = [pj.SpikeLog("inputs", 60_000), pj.SpikeLog("cell", 1000)]
    event = pj.simulate(network, duration, record=logs)
    clock = pj.simulate(pj.replace(network, engine="clock"), duration)
    unfused = pj.simulate(network, duration, fuse=False)
    w, plastic = event.weights("plastic")[0], network.projections["plastic"]
    for other in (clock, unfused):
        np.testing.assert_allclose(w, other.weights("plastic")[0], rtol=0, atol=1e-12)
    inputs, cell = event.records["inputs.spike"], event.records["cell.spike"]
    for k in range(0, 1000, 50):
        protocol = pj.Protocol(inputs.times[inputs.indices == k], cell.times)
        w0 = float(plastic.w[0, k])
        assert w0 + pj.induce(plastic.rule, protocol, w0) == pytest.approx(float(w[k]), abs=1e-12)


def test_song_weights_split_in_two_only_under_competition():
    result = pj.sweep(Song(), depression_ratio=[0.9, 1.05], seeds=2)
    split, control = result.sel(depression_ratio=1.05), result.sel(depression_ratio=0.9)
    assert (split.w_low > 0.18).all() and (split.w_high > 0.15).all()  # Uniform weights give 0.1.
    assert (abs(split.rate - 27.5) < 3).all()
    assert (control.w_low < 0.01).all()


def test_no_spike_is_lost_when_every_neuron_fires_at_once():
    n = 777
    network = pj.Network(
        dict(all=pj.ConductanceLIF(n, v_start=-40.0), sink=pj.ConductanceLIF(3)),
        dict(p=pj.Projection("all", "sink", 1.0, connectivity=pj.Sparse.random(n, 3, 1.0))),
    )
    np.testing.assert_array_equal(pj.simulate(network, 0.1).state.populations["sink"]["exc.g"], n)


def test_split_run_equals_whole_even_across_engines():
    network = recurrent("sparse", axonal_delay=3.0, dendritic_delay=1.0)[0]
    whole, half = pj.simulate(network, 400.0, seed=3), pj.simulate(network, 200.0, seed=3)
    jax.tree.map(
        np.testing.assert_array_equal,
        pj.simulate(network, 200.0, state=half.state).state,
        whole.state,
    )
    clocked = pj.simulate(pj.replace(network, engine="clock"), 200.0, state=half.state)
    np.testing.assert_allclose(clocked.weights("plastic"), whole.weights("plastic"), atol=1e-9)


def mean_weight(ratio, seed):
    song = Song(duration=200.0, depression_ratio=ratio, n_inputs=100, w_max=0.2, a_plus=0.002)
    network = pj.replace(song.network(seed), surrogate=0)
    return pj.simulate(network, song.duration, seed).weights("plastic").mean() / song.w_max


def test_nested_vmap_equals_a_loop():
    ratios, seeds = np.array([1.0, 1.2]), np.arange(3)
    batch = jax.vmap(jax.vmap(mean_weight, (None, 0)), (0, None))(ratios, seeds)
    loop = [[mean_weight(ratio, seed) for seed in seeds] for ratio in ratios]
    np.testing.assert_allclose(batch, loop, rtol=1e-13)
    assert len(np.unique(batch)) == 6


def test_gradient_through_an_event_driven_network():
    slope = jax.grad(mean_weight)(1.05, 0)
    difference = (mean_weight(1.05 + 1e-7, 0) - mean_weight(1.05 - 1e-7, 0)) / 2e-7
    assert slope == pytest.approx(float(difference), rel=1e-5)
    assert slope < -1e-3


def test_per_synapse_parameters_and_short_term_dynamics_on_the_event_engine():
    class Halving(pj.Filter):
        pulsed = True

        def init(self, x, tick):
            return jnp.ones_like(x)

        def step(self, left, x, tick):
            return left * (1 - x / 2) + 0.01 * (1 - left), left * x

    network, pre, _ = recurrent("sparse", synapse=Halving(pj.pre.spike))
    network = pj.replace(network, a_plus=np.linspace(0.1, 0.5, len(pre)))
    assert network.engines()["plastic"].name == "event"
    event, clock = (pj.simulate(pj.replace(network, engine=e), 300.0) for e in ("event", "clock"))
    np.testing.assert_allclose(event.weights("plastic"), clock.weights("plastic"), atol=1e-9)


def test_engine_choice_is_explained_and_can_be_refused():
    network = pj.replace(Song().network(), rule=pj.Normalise())
    assert network.engines()["plastic"] == ("clock", "Normalise.update acts in every step")
    with pytest.raises(pj.InputError, match="cannot use the event engine"):
        pj.simulate(pj.replace(network, engine="event"), 1.0)


def test_the_request_to_fuse_can_be_switched_off(monkeypatch):
    def lowered():
        jax.clear_caches()
        return jax.jit(lambda: Song(duration=1.0)(0)).lower().as_text()

    assert ("xla_cpu_small_call" in lowered()) == xla.available()
    monkeypatch.setenv("PLASTICITY_JAX_FUSE", "0")
    assert "xla_cpu_small_call" not in lowered()
    jax.clear_caches()


@pytest.mark.parametrize(
    "operation",
    [jnp.sort, lambda x: x.at[jnp.arange(3)].add(1), lambda x: x / jnp.tile(x, 2000).sum()],
)
def test_what_cannot_be_fused_runs_plainly(operation):
    x = jnp.array([3.0, 1.0, 2.0])
    looped = jax.jit(lambda x: pj.scan(lambda x, _: (operation(x), None), x, length=1)[0])
    np.testing.assert_allclose(looped(x), operation(x))


def test_fusion_survives_unused_constant_and_empty_arguments():
    def double(carry, _):
        return (carry[0] * carry[2], *carry[1:]), None

    assert jax.jit(lambda x: pj.scan(double, (x, x, 3.0, jnp.zeros(0)), length=2))(1.0)[0][0] == 9


def test_a_batch_on_shared_spikes_runs_in_lockstep_and_equals_the_clock():
    def final(ratio, engine="auto"):
        model = Song(depression_ratio=ratio, n_inputs=100, w_max=0.2, a_plus=0.002, engine=engine)
        return pj.simulate(model.network(), 500.0).weights("plastic")

    ratios = np.array([0.5, 1.0, 3.0])
    batch = jax.jit(jax.vmap(final))
    clocked = jax.vmap(lambda ratio: final(ratio, "clock"))(ratios)
    np.testing.assert_allclose(batch(ratios), clocked, rtol=0, atol=1e-12)
    assert clocked[0].mean() > 1.05 * clocked[2].mean()
    steps = (x.equation for x in operations(jax.make_jaxpr(batch)(ratios).eqns))
    assert 3 not in [step.params["length"] for step in steps if step.primitive.name == "scan"]
