"""Which runs go together, on a CPU and on an accelerator, and that they give a loop's numbers."""

import importlib
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import plasticity_jax as pj
from plasticity_jax.engines import batching
from plasticity_jax.support import pool
from plasticity_jax.sweeps import program
from plasticity_jax.sweeps.plan import Plan

SONG = pj.Song(duration=500.0, n_inputs=200, w_max=0.05, a_plus=1e-3)


@pytest.fixture
def widths(monkeypatch):
    """The width of each program that a sweep builds."""
    importlib.import_module("plasticity_jax.sweeps.sweep")  # It must keep the real function.
    found, choose = [], program.lanes
    monkeypatch.setattr(program, "lanes", lambda *a: found.append(choose(*a)) or found[-1])
    return found


def test_runs_that_share_their_spikes_go_in_lockstep_and_equal_a_loop(widths, tmp_path, request):
    def run(song, seed):
        w = pj.simulate(song.network(seed), song.duration, seed).weights("plastic")[0]
        return dict(w=w, mean=w.mean())

    axes = dict(depression_ratio=[0.9, 1.0, 1.3], input_rate=[15.0, 25.0], model=SONG, seeds=2)
    together = pj.sweep(run, **axes, workers=1, store=tmp_path)
    assert widths == [3]
    assert len(np.unique(together["mean"])) == 12
    assert together.equals(pj.sweep(run, **axes, workers=12))
    assert widths[-1] == 2
    request.getfixturevalue("unoptimised")  # For the loop, which is not compared to the bit.
    points = itertools.product(axes["depression_ratio"], axes["input_rate"], range(2))
    with jax.enable_x64(True):
        direct = [
            run(pj.replace(SONG, depression_ratio=a, input_rate=b), c)["w"] for a, b, c in points
        ]
    np.testing.assert_allclose(together["w"].values.reshape(12, -1), direct, rtol=1e-9, atol=1e-15)
    assert pj.load_sweep(tmp_path)["w"].equals(together["w"])


@pytest.mark.usefixtures("unoptimised")
def test_a_bundled_experiment_is_traced_once_and_lockstep_leaves_no_thread_idle(
    widths, monkeypatch
):
    axes = dict(depression_ratio=np.linspace(1, 1.4, 5), precision="float32", workers=2)
    first = pj.sweep(SONG, **axes)
    assert widths == [2]
    xr.testing.assert_allclose(first, pj.sweep(SONG, **axes, vmap=1), rtol=1e-5)
    monkeypatch.setattr(Plan, "trace_point", None)
    monkeypatch.setattr(program.Program, "_compile", None)
    assert pj.sweep(SONG, **axes).identical(first)


def test_an_accelerator_vectorises_what_a_cpu_maps():
    def branching(x):
        return jax.lax.while_loop(lambda w: w.sum() < 9, lambda w: w + x, jnp.zeros(100))

    jaxpr = jax.make_jaxpr(branching)(1.0)
    assert (batching.lanes(jaxpr, "cpu"), batching.lanes(jaxpr, "gpu")) == (1, 256)
    large = jax.make_jaxpr(lambda x: jnp.full(2**27, x).sum())(1.0)
    assert batching.lanes(large, "gpu") == 1


def test_an_accelerator_has_one_thread_and_its_own_memory(monkeypatch):
    def gpu(**memory):
        return types.SimpleNamespace(platform="gpu", memory_stats=lambda: memory or None)

    monkeypatch.setattr(jax, "local_devices", lambda backend: [gpu()] * 3)
    assert pool.default_threads() == 3
    card = gpu(bytes_limit=8 * 10**9, bytes_in_use=10**9)
    assert program.require_room(card, 10**9, "One run") == 7 * 10**9
    with pytest.raises(pj.InputError, match=r"would take 7\.5 GB of memory, and 7 GB is free on"):
        program.require_room(card, 75 * 10**8, "One run")
    assert program.require_room(gpu(), 10**12, "One run") > 10**12
