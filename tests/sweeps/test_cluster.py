"""Sweeps on a real Dask cluster: two worker processes, on the loopback interface alone."""

import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import pytest
from sweeps.targets import SLOW_GRID, slow

import plasticity_jax as pj
from plasticity_jax.cli import experiments
from plasticity_jax.sweeps import cluster
from plasticity_jax.sweeps.files import load_sweep
from plasticity_jax.sweeps.sweep import sweep

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    # Every host is given, since Dask would otherwise look for an outward-facing interface.
    # Dask's profiler and its watch on the event loop would take more CPU time than the sweeps.
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    with (
        dask.config.set(quiet),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_an_experiment_that_the_workers_cannot_import_runs_by_address(client):
    class Scale(pj.Module):
        gain: float

        def __init__(self, half):
            self.gain = 2 * half

    class Heir(Scale):
        pass

    class Local(pj.Experiment):
        scale: Scale = Scale(1.0)
        tau: float = pj.param(3.0, "ms", above=0)
        n: int = pj.option(1)

        def __call__(self, seed):
            gain = jax.jit(lambda a, b: a.gain * b.gain)(self.scale, Heir(self.tau))
            return {"w": gain * jnp.exp(-(seed + jnp.arange(self.n)) / self.tau)}

    grid = dict(tau=[3.0, 7.0], n=[1, 2], seeds=5)
    assert sweep(Local(), **grid, client=client.scheduler.address).identical(sweep(Local(), **grid))


def test_a_search_of_a_users_file_on_a_cluster_equals_the_local_one(client, tmp_path):
    (tmp_path / "mine.py").write_text("def miss(x, seed):\n    return (x - 1 - seed / 100) ** 2\n")
    miss = experiments.load(f"{tmp_path / 'mine.py'}:miss")
    call = dict(free=dict(x=(-3, 3)), seeds=2, generations=3)
    remote = pj.tune(miss, client=client.scheduler.address, **call)
    local = pj.tune(miss, **call)
    assert remote.history.identical(local.history) and remote.held_out.identical(local.held_out)


@pytest.mark.parametrize(
    ("name", "value"),
    [("threefry_partitionable", False), ("default_prng_impl", "rbg"), ("random_seed_offset", 3)],
)
@pytest.mark.filterwarnings("ignore:.*not compiled")
def test_threads_and_workers_draw_as_the_caller_does(client, name, value):
    def draw(seed):
        return jax.random.bits(jax.random.key(seed), (3,), "uint32")

    def swept(**where):
        return sweep(draw, seeds=2, vmap=1, **where)["value"].values.tolist()

    usual = swept(client=client)
    with jax._src.config.config_states[f"jax_{name}"](value):
        assert swept(client=client) == swept() == [draw(k).tolist() for k in range(2)] != usual
    assert swept(client=client) == swept() == usual


def test_an_error_on_a_worker_reaches_the_caller(client, monkeypatch):
    monkeypatch.setattr(cluster, "versions", lambda: {"jax": "0.1"})
    with pytest.raises(pj.InputError, match="A Dask worker has"):
        sweep(lambda x: 2 * x, x=[1.0], client=client)


def test_killing_a_worker_midway_gives_the_result_of_the_local_run(client, tmp_path):
    workers = client.run(os.getpid)
    assert len(set(workers.values()) - {os.getpid()}) == 2
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sweep, slow, **SLOW_GRID, client=client, store=tmp_path)
        busy = []
        while not busy:
            assert not running.done(), running.result()
            time.sleep(0.02)
            if len(list(tmp_path.glob("runs-*"))) >= 2:
                busy = [address for address, tasks in client.processing().items() if tasks]
        os.kill(workers[busy[0]], signal.SIGKILL)
        assert not load_sweep(tmp_path)["finished"].all()
        result = running.result(timeout=300)
    assert result.identical(sweep(slow, **SLOW_GRID, workers=4))
    assert client.submit(abs, -1).result() == 1


def test_an_unreachable_scheduler(monkeypatch):
    with socket.socket() as placeholder:
        placeholder.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{placeholder.getsockname()[1]}"
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    with pytest.raises(pj.InputError, match=f"Cannot reach a Dask scheduler at {address}"):
        sweep(lambda x: 2 * x, x=[1.0], client=address)
