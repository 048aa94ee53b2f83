"""An error or a Ctrl-C loses no finished work, and no command writes over its input."""

import csv
import json
import os
import signal
import stat
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from claims.coin_paper import paper, single

import plasticity_jax as pj
from plasticity_jax.claims import reproduce as reproducing
from plasticity_jax.cli import inputs, main
from plasticity_jax.support.atomic import atomic
from plasticity_jax.sweeps.runner import Runner

pytestmark = pytest.mark.filterwarnings("ignore:.*not compiled")
FAILURES = pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])


@FAILURES
def test_a_sweep_in_python_carries_every_run_before_the_failure(failure):
    def target(x):
        if x == 12:
            raise failure
        return 2 * x

    with pytest.raises(failure) as caught:
        pj.sweep(lambda x: target(float(x)), x=range(2000))
    result = caught.value.result
    assert np.flatnonzero(result["finished"]).tolist() == list(range(12))
    np.testing.assert_array_equal(result["value"][:13], [*range(0, 24, 2), np.nan])
    assert "`result` holds the work" in caught.value.__notes__[0]


def test_a_compiled_sweep_keeps_the_batches_that_were_under_way(monkeypatch):
    run, computed = Runner.run, []

    def failing(self, start, stop, device):
        if start == 1:
            raise MemoryError
        computed.extend(range(start, stop))
        return run(self, start, stop, device)

    monkeypatch.setattr(Runner, "run", failing)
    with pytest.raises(MemoryError) as caught:
        pj.sweep(lambda x: jnp.square(x), x=np.arange(50.0), workers=3, vmap=1)
    result = caught.value.result
    assert np.flatnonzero(result["finished"]).tolist() == sorted(computed) != []
    assert (result["value"] == result["x"] ** 2)[result["finished"]].all()


def test_the_runs_of_a_refused_store_are_not_handed_out(tmp_path):
    pj.sweep(lambda x: 2 * x, x=[1.0], store=tmp_path)
    with pytest.raises(pj.InputError, match="another result") as caught:
        pj.sweep(lambda x: 3 * x, x=[1.0], store=tmp_path)
    assert caught.value.result is None


@FAILURES
def test_a_search_carries_its_history_and_its_best_candidate(failure):
    tried = []

    def target(x):
        value = float(x)
        if len(tried) == 19:
            raise failure
        if threading.current_thread() is not threading.main_thread():  # Not while it is traced.
            tried.append(value)
        return (value - 1) ** 2

    with pytest.raises(failure) as caught:
        pj.tune(lambda x, seed: target(x + 0 * int(seed)), free=dict(x=(-3, 3)), seeds=1)
    error = caught.value
    assert error.history["x"].values.ravel().tolist() == tried[:16]
    assert error.parameters == dict(x=min(tried[:16], key=lambda x: abs(x - 1)))
    assert error.result["x"][error.result["finished"][:, 0]].values.tolist() == tried[16:]


def test_an_interrupted_report_is_written_and_replaces_no_earlier_one(tmp_path, monkeypatch):
    def first_only(jobs, threads):
        yield 0, jobs[0]()
        raise KeyboardInterrupt

    monkeypatch.setattr(reproducing, "outcomes", first_only)
    for name, folder in (("a", tmp_path), ("b", tmp_path / "partial")):
        studies = pj.Study("fast", single(name)), pj.Study("slow", single("never"))
        with pytest.raises(KeyboardInterrupt) as caught:
            pj.reproduce(paper(*studies), out=tmp_path, quiet=True)
        saved = json.loads((folder / "claims.json").read_text())
        assert saved["claims"] == caught.value.report.claims and saved["claims"][0]["id"] == name
        assert saved["failures"] == ["coin, study slow: interrupted"]
    assert json.loads((tmp_path / "claims.json").read_text())["claims"][0]["id"] == "a"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    def run(words):
        with pytest.raises(SystemExit) as ending:
            main(words.split())
        return ending.value.code, *capsys.readouterr()

    def leave(status):
        raise SystemExit(status)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "_exit", leave)
    return run


def rows(file):
    return list(csv.DictReader(file.read_text().splitlines()))


MINE = """
import os, signal, threading, time
calls = []

def f(x, seed):
    calls.append((int(seed), threading.current_thread().daemon))
    if calls.count((0, True)) == 11:
        {}
    return float(x) ** 2
"""


@pytest.mark.parametrize(
    ("failure", "status"),
    [("os.kill(os.getpid(), signal.SIGTERM); time.sleep(0.3)", 130), ("raise MemoryError", 1)],
)
def test_the_commands_save_unfinished_work(command, tmp_path, failure, status):
    before = signal.getsignal(signal.SIGTERM)
    (tmp_path / "mine.py").write_text(MINE.format(failure))
    (tmp_path / "x.csv").write_text("Earlier.")
    assert command("sweep mine.py:f x=0:999:1000 --out x.csv")[0] == status
    saved = [row for row in rows(tmp_path / "x.partial.csv") if row["finished"] == "1"]
    assert 10 <= len(saved) < 1000 and all(float(x["value"]) == int(x["x"]) ** 2 for x in saved)
    assert (tmp_path / "x.csv").read_text() == "Earlier."
    assert "3,0,9.0,1,0" in command("sweep mine.py:f x=0:999:1000")[1]

    found = command("tune mine.py:f --free x=-1:2 --minimise value --seeds 1 --out tuned")
    assert found[0] == status and "The best candidate so far: x=" in found[2]
    assert len(rows(tmp_path / "tuned/history.partial.csv")) == 8
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize(
    "words",
    [
        "induce pair_stdp --pre pre.csv --post 5 --history pre.csv",
        "induce pair_stdp --pre 5 --post pre.csv --history out/../pre.csv",
        "induce pair_stdp --pre soft.csv --history pre.csv",
        "induce pair_stdp --pre pre.csv --history soft.csv",
        "induce pair_stdp --pre pre.csv --history hard.csv",
        "induce clopath --pre 5 --voltage out --history out/history.csv",
        "sweep mine.py:f x=1 file=other.csv,pre.csv --out pre.csv",
        "sweep mine.py:f x=1 --out code.csv",
        "sweep mine.py:f x=1 --store out --out batch.nc",
        "tune mine.py:f file=out/history.csv --free x=0:1 --minimise value --out out",
        "fit pair_stdp p*.csv --out pre.csv",
    ],
)
def test_no_command_writes_over_its_input(command, tmp_path, words):
    (tmp_path / "out").mkdir()
    for name in ("pre.csv", "out/history.csv", "out/runs-0-1.npz"):
        (tmp_path / name).write_text("time_ms\n1\n")
    (tmp_path / "mine.py").write_text("def f(x, file=None):\n    raise SystemExit(7)\n")
    links = {"soft.csv": "pre.csv", "code.csv": "mine.py", "batch.nc": "out/runs-0-1.npz"}
    for link, file in links.items():
        (tmp_path / link).symlink_to(file)
    (tmp_path / "hard.csv").hardlink_to("pre.csv")
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*") if file.is_file()}
    status, _, errors = command(words)
    assert status == 2 and "would overwrite the input" in errors
    assert before == {file: file.read_bytes() for file in before}


def test_an_output_may_lie_beside_the_inputs_and_be_written_again(command, tmp_path):
    (tmp_path / "pre.csv").write_text("time_ms\n1\n")
    for _ in range(2):
        assert command("induce pair_stdp --pre pre.csv --post 5 --history w.csv")[0] == 0
    assert float(rows(tmp_path / "w.csv")[-1]["w"]) > 0.5
    assert "needed as a folder" in command("sweep song --store a.nc --out a.nc")[2]


def test_the_guard_reaches_any_file_in_an_output_folder_and_ends_with_its_command(tmp_path):
    def write(data, out):
        with atomic(out / "index.html") as file:
            file.write_text("Report.")

    (page := tmp_path / "index.html").write_text("Data.")
    with pytest.raises(pj.InputError, match="would overwrite the input"):
        inputs.guarded(write)(data=[str(page)], out=tmp_path)
    assert page.read_text() == "Data."
    write(None, tmp_path)
    assert page.read_text() == "Report."


def test_an_atomic_write_keeps_links_permissions_and_pipes(tmp_path):
    (file := tmp_path / "file").touch(0o600)
    (link := tmp_path / "link").symlink_to(file)
    with atomic(link) as partial:
        partial.write_text("New.")
    assert link.is_symlink() and file.read_text() == "New."
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    os.mkfifo(pipe := tmp_path / "pipe")
    with atomic(pipe) as partial:
        assert partial == pipe
    assert pipe.is_fifo()
