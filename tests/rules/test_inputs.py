"""Currents, noise and Poisson drive, constant or varying in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import plasticity_jax as pj
from plasticity_jax.core.tick import seed_bits
from plasticity_jax.neurons.izhikevich import Izhikevich
from plasticity_jax.neurons.waveforms import Schedule
from plasticity_jax.signals import noise


def record(neuron, signal, duration, dt=0.1, seed=0):
    network = pj.Network(dict(cell=neuron), dt=dt)
    run = pj.simulate(network, duration, seed, record=f"cell.{signal}")
    return np.array(run.records[f"cell.{signal}"])


def draws(function, steps=1024, seed=0, name="cell"):
    def one(step):
        return function(pj.Tick(step, 0.1, seed_bits(seed), name))

    return np.array(jax.jit(jax.vmap(one))(np.arange(steps, dtype=np.int32)))


def uniform(**options):
    return draws(lambda tick: noise.uniform(tick, 1024), **options).astype(float)


def test_noise_has_its_distribution():
    normal = draws(lambda tick: noise.normal(tick, 1024)).ravel()
    assert stats.kstest(uniform().ravel(), "uniform", (-1, 2)).pvalue > 1e-3
    assert stats.kstest(normal, "norm").pvalue > 1e-3
    assert stats.binomtest(int((abs(normal) > 4).sum()), normal.size, 6.334e-5).pvalue > 1e-3


def test_noise_is_independent_across_steps_neurons_seeds_and_names():
    u = uniform()
    pairs = [(u[1:], u[:-1]), (u[:, 1:], u[:, :-1]), (u[1:, :-1], u[:-1, 1:]), (u, u.T)]
    pairs += [(u, uniform(seed=1)), (u, uniform(name="celm"))]
    for x, y in pairs:
        apart = x != y  # Leaves out the diagonal of the transpose.
        counts = np.histogram2d(x[apart], y[apart], 32, [(-1, 1)] * 2)[0]
        counts = counts[np.triu_indices(32, 1)]
        assert apart.mean() > 0.998 and stats.chisquare(counts).pvalue > 1e-3
    # No shift in time and across neurons repeats the draws, and no neuron or step is biased.
    shifted = np.fft.irfft2(abs(np.fft.rfft2(u)) ** 2).ravel()
    assert abs(shifted[1:] / shifted[0]).max() * 1024 < 5.5
    for axis in (0, 1):
        assert stats.kstest(u.mean(axis) * np.sqrt(3 * 1024), "norm").pvalue > 1e-3


def test_a_seed_gives_the_same_noise_in_every_release():
    assert draws(lambda tick: noise.bits(tick, 2), 2, seed=7).tolist() == [
        [3345937571, 2684120880],
        [821080610, 2523410333],
    ]


def test_a_draw_belongs_to_its_number():
    chosen = np.array([[9, 0], [4, 4]])
    whole = draws(lambda tick: noise.bernoulli(tick, jnp.full((2, 5), 0.3)), 64).reshape(64, 10)
    some = draws(lambda tick: noise.bernoulli(tick, jnp.float32(0.3), chosen), 64)
    assert np.array_equal(some, whole[:, chosen]) and 0.2 < whole.mean() < 0.4


def test_poisson_counts_have_their_distribution():
    means = np.repeat(np.float32([0, 1e-3, 0.45, 1.5, 1.6, 20]), 256)
    counts = (
        draws(lambda tick: noise.poisson(tick, means, len(means))).reshape(-1, 6, 256).astype(int)
    )
    assert not counts[:, 0].any()
    for k, mean in list(enumerate(means[::256].astype(float)))[1:]:
        low, high = stats.poisson.ppf([1e-4, 1 - 1e-4], mean).astype(int)
        seen = np.bincount(counts[:, k].clip(low, high).ravel() - low)
        chances = np.diff([0, *stats.poisson.cdf(np.arange(low, high), mean), 1])
        assert stats.chisquare(seen, chances * seen.sum()).pvalue > 1e-3


def test_counts_from_a_table_are_those_drawn_in_full():
    rates = np.float32([[4500.0], [14_000.0], [0.0], [60_000.0]]) * np.linspace(0.5, 1, 200)
    source = pj.Poisson(200, pj.Schedule([0.0, 20.0, 40.0, 41.0], rates), repeats=True)
    counts = record(source, "spike", 50.0, dt=0.1, seed=0)
    means = np.repeat(np.float32(rates) * np.float32(1e-4), [200, 200, 10, 90], 0)
    in_full = draws(lambda x: noise.poisson(x, jnp.asarray(means)[x.step], 200), 500, name="/cell")
    np.testing.assert_array_equal(counts, in_full)
    assert counts[200:400].max() >= noise.COMMON > counts[:200].max() - 1


@pytest.mark.parametrize(("dt", "distribution"), [(0.5, "uniform"), (0.05, "normal")])
def test_the_effect_of_noise_does_not_depend_on_the_step(dt, distribution):
    cell = pj.ConductanceLIF(4000, v_threshold=0.0, noise=100.0, noise_distribution=distribution)
    v = pj.simulate(pj.Network(dict(cell=cell), dt=dt), 100.0).state.populations["cell"]["v"]
    assert np.std(v) == pytest.approx(100 / 200 * np.sqrt(20 / 2), rel=0.04)


def test_noise_depends_only_on_seed_step_and_name():
    cell = Izhikevich(5, noise=3.0)
    whole = record(cell, "noise", 4.0, dt=1.0, seed=3)
    with jax.enable_x64(True):
        network = pj.Network(dict(a=cell, cell=pj.AdEx(9, noise=3.0)), dt=1.0)
        state = pj.simulate(network, 2.0, 3, record="cell.noise").state
        rest = pj.simulate(network, 2.0, state=state, record="cell.noise").records["cell.noise"]
    np.testing.assert_allclose(rest[:, :5], whole[2:], rtol=1e-6)


@pytest.mark.parametrize(
    ("cell", "size"), [(pj.ConductanceLIF(), 300.0), (pj.AdEx(), 900.0), (Izhikevich(), 10.0)]
)
def test_a_current_is_the_same_however_it_is_given(cell, size, x64):
    def step(t):
        return jnp.where(t > 9.95, size, 0.0)

    cells = dict(
        steady=pj.replace(cell, current=size),
        function=pj.replace(cell, current=step),
        table=pj.replace(cell, current=Schedule([0, 10], [0, size])),
        wired=cell,
        source=pj.Clamp(1, dict(rate=Schedule([0, 9.9], [0, 1]))),
    )
    link = pj.Projection("source", "wired", size, site="current", synapse=pj.pre.rate)
    names = [f"{name}.v" for name in list(cells)[:4]]
    run = pj.simulate(pj.Network(cells, dict(link=link)), 60.0, record=[*names, "wired.spike"])
    steady, *stepped = (run.records[name] for name in names)
    assert run.records["wired.spike"].sum() > 0 and steady[20] > stepped[0][20] + 1
    np.testing.assert_allclose(stepped[1:], [stepped[0]] * 2, atol=1e-7)


@pytest.mark.usefixtures("float32")
def test_a_schedule_switches_in_the_right_step_after_hours_in_float32():
    late = Schedule([0, 3_600_000.1, 3_600_000.3], [[0, 5], [1, 6], [2, 7]])
    cyclic = Schedule([0, 0.1, 0.2], [0, 1, 2], period=0.7)
    network = pj.Network(dict(c=pj.Clamp(2, dict(late=late, cyclic=cyclic))))
    state = network.init()._replace(step=jnp.int32(36_000_000))
    records = pj.simulate(network, 0.7, state=state, record=["c.late", "c.cyclic"]).records
    assert records["c.late"].T.tolist() == [[0, 1, 1, 2, 2, 2, 2], [5, 6, 6, 7, 7, 7, 7]]
    assert records["c.cyclic"][:, 0].tolist() == [1, 2, 2, 2, 2, 2, 0]


@pytest.mark.parametrize(("repeats", "high"), [(False, 600.0), (True, 4000.0)])
def test_a_poisson_rate_follows_its_schedule(repeats, high):
    rates = np.array([[high, 0.0], [0.0, high / 4]])
    source = pj.Poisson(2000, Schedule([0, 30], rates.repeat(1000, 1), 50.0), repeats)
    counts = record(source, "spike", 100.0, dt=1.0).reshape(2, 50, 2, 1000)
    seen = [part.mean((0, 1, 3)) * 1e3 for part in (counts[:, :30], counts[:, 30:])]
    np.testing.assert_allclose(seen, rates, rtol=0.04)
    assert (counts.max() > 1) == repeats


def test_counted_spikes_all_arrive():
    cells = dict(drive=pj.Poisson(3, 20_000.0, repeats=True), cell=pj.Clamp(3))
    link = pj.Projection("drive", "cell", 0.5, connectivity=pj.FanIn(np.arange(3)[:, None]))
    names = ["drive.spike", "cell.soma.input"]
    records = pj.simulate(pj.Network(cells, dict(link=link)), 5.0, record=names).records
    assert records[names[0]].max() > 3
    np.testing.assert_array_equal(records[names[1]][1:], 0.5 * records[names[0]][:-1])


def test_a_rate_that_leaves_its_range_fails_the_run():
    with pytest.raises(pj.DivergenceError, match="rate_out_of_range"):
        record(pj.Poisson(2, pj.Pulse(2e4, 0.1, 0.2)), "spike", 10.0)


def start(neuron):
    return pj.Network(dict(cell=neuron)).init()


MISTAKES = {
    "a value, or a row, for each time": lambda: Schedule([0, 1], [1, 2, 3]),
    "must start at 0": lambda: Schedule([5, 10], [1, 2]),
    "must increase": lambda: Schedule([0, 10, 5], [1, 2, 3]),
    "before the end of the period": lambda: Schedule([0, 10], [1, 2], period=10),
    "two times fall in one step": lambda: start(pj.AdEx(current=Schedule([0, 0.01], [1, 2]))),
    r"AdEx.current gives values of shape \(2,\)": lambda: start(
        pj.AdEx(3, current=Schedule([0], [[1, 2]]))
    ),
    "set repeats=True": lambda: start(pj.Poisson(1, Schedule([0, 1], [5, 2e4]))),
    "at least 0 Hz": lambda: start(pj.Poisson(1, pj.Samples([0, 1], [5, -5]))),
    "1000 spikes a step": lambda: start(pj.Poisson(1, np.inf, repeats=True)),
    "noise must be at least 0": lambda: pj.AdEx(noise=-1),
    "Did you mean 'uniform'": lambda: Izhikevich(noise_distribution="unifrom"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_is_named(message):
    with pytest.raises(pj.InputError, match=message):
        MISTAKES[message]()
