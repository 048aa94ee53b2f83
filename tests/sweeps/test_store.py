"""A store resumes after real kills, and refuses whatever is not its own sweep."""

import errno
import json
import os
import shutil
import signal
import time
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from sweeps.targets import REWARDED_GRID, SLOW_GRID, WINDOW_GRID, Rewarded, slow, window

import plasticity_jax as pj
from plasticity_jax.sweeps import provenance, resume, runner
from plasticity_jax.sweeps.files import load_sweep
from plasticity_jax.sweeps.runner import Runner
from plasticity_jax.sweeps.sweep import sweep

FIXTURES = Path(__file__).parent / "fixtures"
SCRIPT = """
import sys
from sweeps.targets import SLOW_GRID, slow
from plasticity_jax.sweeps.sweep import sweep

sweep(slow, **SLOW_GRID, store=sys.argv[1], workers=2)
"""


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def batches(folder):
    return sorted(folder.glob("runs-*.npz"))


@pytest.fixture
def computed(monkeypatch):
    """The runs that this process computes."""
    runs, run = [], Runner.run

    def counted(self, start, stop, device):
        batch = run(self, start, stop, device)
        runs.extend(range(batch.start, batch.stop))
        return batch

    monkeypatch.setattr(Runner, "run", counted)
    return runs


@pytest.fixture
def store(tmp_path):
    sweep(window, **WINDOW_GRID, store=tmp_path / "store")
    return tmp_path / "store"


def test_resuming_after_a_kill_gives_the_identical_result(tmp_path, python, computed, monkeypatch):
    monkeypatch.setattr(resume, "_SAMPLE_SECONDS", 0.0)
    process, deadline = python("-c", SCRIPT, tmp_path), time.monotonic() + 300
    while len(batches(tmp_path)) < 4:
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.005)
    assert not psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGKILL)
    assert process.wait(60) == -signal.SIGKILL
    (tmp_path / ".runs-half-written.partial").write_bytes(b"PK")
    os.utime(tmp_path / ".runs-half-written.partial", (0, 0))
    finished = load_sweep(tmp_path)["finished"].values.ravel()
    assert 4 <= finished.sum() < finished.size

    resumed = sweep(slow, **SLOW_GRID, store=tmp_path, workers=4)
    assert finished[computed[:2]].all()  # The target has a callback, so these are compared.
    assert sorted(computed[2:]) == np.flatnonzero(~finished).tolist()
    assert resumed.identical(sweep(slow, **SLOW_GRID, workers=4))
    assert not (tmp_path / ".runs-half-written.partial").exists()


@pytest.mark.filterwarnings("ignore:.*not compiled")
@pytest.mark.parametrize("function", [lambda x: 2 * x, lambda x: 2 * float(x)])
def test_a_batch_that_overruns_is_stored_early(function, tmp_path, monkeypatch, computed):
    monkeypatch.setattr(runner, "_MOST_SECONDS", 0.0)
    result = sweep(function, x=range(40), store=tmp_path, workers=2)
    assert result["value"].values.tolist() == list(range(0, 80, 2))
    assert sorted(computed) == list(range(40))
    assert len(batches(tmp_path)) > 12


def test_a_finished_store_computes_and_changes_nothing(store, computed):
    before, again = contents(store), sweep(window, **WINDOW_GRID, store=store)
    assert not computed
    assert contents(store) == before
    assert again.identical(sweep(window, **WINDOW_GRID))


def changed_window():
    def window(lag, tau, side):
        return {"dw": (1 if side == "post" else -2) * lag / tau}

    return window


@pytest.mark.parametrize(
    ("target", "change", "message"),
    [
        (window, dict(tau=5.0), "tau is 4.0 there, and 5.0 here"),
        (window, dict(lag=[1.0, 2.0]), r"lag is \[1.0, 2.0, 3.0\] there"),
        (window, dict(precision="float32"), "precision is float64 there"),
        (lambda **axes: window(**axes), {}, "the target is window there"),
        (changed_window(), {}, "the code or a constant in it has changed"),
    ],
)
def test_the_store_of_another_sweep_is_refused_and_left_alone(store, target, change, message):
    before = contents(store)
    with pytest.raises(pj.InputError, match=rf"different sweep: .*{message}"):
        sweep(target, **WINDOW_GRID | change, store=store)
    assert contents(store) == before


def test_a_changed_array_in_a_closure_is_noticed(tmp_path):
    table = np.zeros(1000)
    sweep(lambda x: (x * jnp.asarray(table)).sum(), x=[1.0], store=tmp_path)
    table = np.eye(1000)[500]
    with pytest.raises(pj.InputError, match="a constant in it has changed"):
        sweep(lambda x: (x * jnp.asarray(table)).sum(), x=[1.0], store=tmp_path)


@pytest.mark.filterwarnings("ignore:.*not compiled")
def test_a_function_outside_jax_resumes_only_if_it_repeats_a_stored_run(tmp_path):
    def plain(x):
        return gain * float(x)

    gain = 2
    first = sweep(plain, x=[1.0, 2.0, 3.0], store=tmp_path)
    batches(tmp_path)[0].unlink()
    assert sweep(plain, x=[1.0, 2.0, 3.0], store=tmp_path).identical(first)
    gain = 3
    with pytest.raises(pj.InputError, match="a stored run now gives another result"):
        sweep(plain, x=[1.0, 2.0, 3.0], store=tmp_path)


def test_after_an_upgrade_a_store_is_used_only_if_it_repeats_a_stored_run(store, monkeypatch):
    monkeypatch.setattr(provenance, "versions", lambda: {"jax": "99"})
    with pytest.warns(pj.PlasticityWarning, match="gave the same result"):
        sweep(window, **WINDOW_GRID, store=store)
    with pytest.raises(pj.InputError, match=r"another result \(it was made with"):
        sweep(changed_window(), **WINDOW_GRID, store=store)


def in_a_closure():
    a_minus = 1.0

    def change():
        nonlocal a_minus
        a_minus = 2.0

    return lambda: a_minus, change


def in_an_attribute():
    settings = types.SimpleNamespace(rule={"a_minus": np.ones(2)})
    return lambda: settings.rule["a_minus"][1], lambda: settings.rule["a_minus"].fill(2)


def in_a_module():
    module = types.ModuleType("settings")
    module.a_minus = 1.0
    return lambda: module.a_minus, lambda: setattr(module, "a_minus", 2.0)


def in_a_class():
    class Settings:
        a_minus = 1.0

        @classmethod
        def read(cls):
            return cls.a_minus

    return lambda: Settings.read(), lambda: setattr(Settings, "a_minus", 2.0)


@pytest.mark.filterwarnings("ignore:.*not compiled")
@pytest.mark.parametrize("place", [in_a_closure, in_an_attribute, in_a_module, in_a_class])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_change_that_shows_in_one_stored_run_is_noticed(
    place, compiled, tmp_path, monkeypatch, computed
):
    monkeypatch.setattr(resume, "_SAMPLE_SECONDS", 0.0)
    read, change = place()

    def plain(lag):
        return np.float32(-read() if lag == -10 else lag)

    def with_callback(lag):
        return jax.pure_callback(plain, jax.ShapeDtypeStruct((), np.float32), lag)

    target, grid = with_callback if compiled else plain, dict(lag=range(-20, 20), store=tmp_path)
    first = sweep(target, **grid, precision="float32")
    computed.clear()
    assert sweep(target, **grid, precision="float32").identical(first)
    assert len(computed) == 2
    change()
    before = contents(tmp_path)
    with pytest.raises(pj.InputError, match=r"another result.*compute afresh.*load_sweep"):
        sweep(target, **grid, precision="float32")
    assert contents(tmp_path) == before


@pytest.mark.filterwarnings("ignore:.*not compiled")
@pytest.mark.parametrize("compiled", [False, True])
def test_a_change_that_no_hash_can_see_is_found_by_repeating_runs(compiled, tmp_path):
    def plain(lag):
        return np.float32((tmp_path / "a.txt").read_text() if lag == 7 else 0)

    def with_callback(lag):
        return jax.pure_callback(plain, jax.ShapeDtypeStruct((), np.float32), lag)

    target = with_callback if compiled else plain
    (tmp_path / "a.txt").write_text("1")
    sweep(target, lag=range(20), store=tmp_path / "store")
    (tmp_path / "a.txt").write_text("2")
    with pytest.raises(pj.InputError, match="another result"):
        sweep(target, lag=range(20), store=tmp_path / "store")


def test_other_code_repeats_the_stored_runs_once_and_then_owns_the_store(tmp_path, computed):
    def capped(top):
        return lambda x: jnp.minimum(x, top)

    sweep(capped(3.0), x=[1.0, 2.0, 5.0], store=tmp_path, workers=3)
    batches(tmp_path)[-1].unlink()
    for runs in ([0, 1, 2], []):
        computed.clear()
        assert sweep(capped(4.0), x=[1.0, 2.0, 5.0], store=tmp_path)["value"][-1] == 4
        assert sorted(computed) == runs
    with pytest.raises(pj.InputError, match="another result"):
        sweep(capped(3.0), x=[1.0, 2.0, 5.0], store=tmp_path)


def test_a_new_field_a_new_class_name_and_another_order_keep_a_store(tmp_path):
    class Old(pj.Module):
        tau: float = pj.param(2.0)

    class New(Old):
        gain: float = pj.param(1.0)

    def measure(model, part, x, k):
        k = float(k) if isinstance(model, New) else k  # So k is looped over, and varies slowest.
        return jnp.add(x * model.tau * part.tau * getattr(model, "gain", 1), k)

    def run(model):
        grid = dict(x=[1.0, 2.0, 3.0], k=[10.0, 20.0], part={"a": type(model)()})
        return sweep(measure, **grid, model=model, store=tmp_path, workers=3)

    first = run(Old())
    batches(tmp_path)[1].unlink()
    with pytest.raises(pj.InputError, match="another result"):
        run(New(gain=2.0))
    assert run(New()).equals(first)
    assert load_sweep(tmp_path)["value"].equals(first["value"])


def test_an_array_of_another_type_keeps_a_store_only_if_its_runs_repeat(tmp_path):
    def run(indices):
        total = lambda model, x: x * jnp.sum(model["pre"], dtype=float)  # noqa: E731
        return sweep(total, x=[1.0], model={"pre": indices}, store=tmp_path)["value"].item()

    assert run(np.arange(200, dtype=np.uint16)) == run(np.arange(200, dtype=np.int32)) == 19900
    with pytest.raises(pj.InputError, match="another result"):
        run(np.ones(200, np.int32))


def flip_a_number(file):
    data = bytearray(file.read_bytes())
    data[data.index(b"\x93NUMPY") + 130] ^= 1
    file.write_bytes(data)


def edit_manifest(store, old, new):
    (store / "sweep.json").write_text((store / "sweep.json").read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: flip_a_number(batches(s)[0]), "npz is damaged.*Delete that file"),
        (lambda s: os.truncate(batches(s)[0], 200), "npz is damaged"),
        (lambda s: os.truncate(batches(s)[0], 0), "npz is damaged"),
        (lambda s: shutil.copy(*batches(s)[:2]), "was renamed"),
        (lambda s: os.truncate(s / "sweep.json", 50), "sweep.json is damaged"),
        (lambda s: edit_manifest(s, '"ms"', '"s"'), "sweep.json is damaged"),
        (lambda s: edit_manifest(s, '"format": 1', '"format": 2'), "of format 2"),
        (lambda s: (s / "sweep.json").unlink(), "has files but no sweep.json"),
    ],
)
def test_a_damaged_store_is_refused_and_left_alone(store, damage, message):
    damage(store)
    before = contents(store)
    with pytest.raises(pj.InputError, match=message):
        sweep(window, **WINDOW_GRID, store=store)
    assert contents(store) == before


def test_a_store_that_cannot_be_made(tmp_path, computed):
    (tmp_path / "notes").write_text("Keep this.")
    with pytest.raises(pj.InputError, match="is a file"):
        sweep(window, **WINDOW_GRID, store=tmp_path / "notes")
    with pytest.raises(pj.InputError, match="Cannot write to the store"):
        sweep(window, **WINDOW_GRID, store=tmp_path / "notes" / "store")
    assert contents(tmp_path) == {"notes": b"Keep this."}
    assert not computed


def test_a_full_disk_is_reported_and_harms_nothing(store, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    batches(store)[0].unlink()
    before = contents(store)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pj.InputError, match=r"Cannot write .*No space left"):
        sweep(window, **WINDOW_GRID, store=store)
    assert contents(store) == before


@pytest.mark.filterwarnings("ignore:The store .* was made with")
def test_a_half_finished_store_of_format_1_is_read_and_resumed(tmp_path):
    store = shutil.copytree(FIXTURES / "store_1", tmp_path / "store")
    assert json.loads((store / "sweep.json").read_text())["format"] == 1
    partial = load_sweep(store)
    assert partial["finished"].any() and not partial["finished"].all()
    assert (partial["dw"].notnull() == partial["finished"]).all()
    result = sweep(window, **WINDOW_GRID, store=store)
    np.testing.assert_array_equal(result["dw"], [[0.25, -0.25], [0.5, -0.5], [0.75, -0.75]])


def test_the_release_s_files_with_delays_reward_and_voltage(tmp_path):
    store = shutil.copytree(FIXTURES / "store_1_rules", tmp_path / "store")
    saved, partial = load_sweep(FIXTURES / "result_1_rules.nc"), load_sweep(store)
    np.testing.assert_allclose(saved["spikes"][0, 0, 0], [0.50302716, 0.48789207, 0.49244043])
    assert partial["finished"].sum() == 5
    rules = ["spikes", "voltage"]
    assert partial[rules].equals(saved[rules].where(partial["finished"]))

    today, before = sweep(Rewarded(), **REWARDED_GRID), contents(store)
    for name in rules:
        np.testing.assert_allclose(today[name], saved[name], rtol=1e-9)
    # Whether the last digits agree depends on JAX and on the processor.
    if today[rules].where(partial["finished"]).equals(partial[rules]):
        assert sweep(Rewarded(), **REWARDED_GRID, store=store).equals(today)
    else:
        with pytest.raises(pj.InputError, match=r"a stored run now gives another result"):
            sweep(Rewarded(), **REWARDED_GRID, store=store)
        assert contents(store) == before
