import json
import re
import signal
import subprocess
import sys

import pytest
from claims.coin_paper import PAPER, paper, single

from plasticity_jax import registry
from plasticity_jax.claims.records import Findings, Study
from plasticity_jax.cli import main
from plasticity_jax.support.errors import warn


@pytest.fixture
def run(capsys):
    def run(*words):
        with pytest.raises(SystemExit) as exit:
            main([str(word) for word in words])
        return exit.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def install(monkeypatch):
    def install(record):
        monkeypatch.setattr(registry, "PAPERS", {record.name: ""})
        monkeypatch.setattr(registry, "REPORTS", registry.PAPERS)
        monkeypatch.setattr(registry, "load", lambda kind, name: record)

    return install


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "plasticity_jax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reproduce" in done.stdout
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "typer" in imported and not imported & {"jax", "matplotlib", "xarray", "scipy"}


def test_no_summary_of_a_command_is_cut_short(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    commands = run("--help")[1].partition("Commands:")[2]
    assert "tune" in commands and "..." not in commands


def test_list_names_everything(run):
    status, out, _ = run("list")
    assert status == 0
    assert {*registry.PAPERS, *registry.EXPERIMENTS, *registry.RULES} <= set(out.split())


def test_list_gives_parameters_units_and_defaults(run):
    status, out, _ = run("list", "pair_stdp")
    assert status == 0
    assert re.search(r"^tau_plus +[\d.]+ +ms", out, re.M) and "all, nearest" in out
    assert "preset=NAME: song" in out


def test_list_describes_a_paper(run, install):
    install(PAPER)
    _, out, _ = run("list", "coin")
    assert PAPER.citation in out and re.search(r"more +with --extensions", out)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("list pair_stpd", "Did you mean 'pair_stdp'?"),
        ("list PairSTDP", "Did you mean 'pair_stdp'?"),
        ("reproduce clique_bar", "Did you mean 'clique_bars'?"),
        ("reproduce --seed -1", "seed must be"),
        ("reproduce --quik", "--quick"),
    ],
)
def test_a_mistake_exits_2_with_one_message(run, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    status, out, err = run(*words.split())
    assert (status, out) == (2, "")
    assert message in err and err.count("Error") == 1
    assert not list(tmp_path.iterdir())


def test_a_failed_claim_is_a_result(run, install, tmp_path):
    install(PAPER)
    status, out, _ = run("reproduce", "--quick", "--extensions", "--seed", 3, "--out", tmp_path)
    assert status == 0 and "1 not reproduced" in out
    record = json.loads((tmp_path / "claims.json").read_text())
    assert (record["seed"], record["claims"][0]["n"], record["claims"][-1]["id"]) == (3, 3, "more")


@pytest.mark.filterwarnings("default")
def test_a_crash_exits_1_and_a_warning_is_one_line(run, install, tmp_path):
    studies = [
        Study("crash", lambda settings: 1 / 0),
        Study("doubt", lambda settings: warn("Mind\nthe gap.") or Findings()),
        Study("fine", single("fine")),
    ]
    install(paper(*studies))
    status, out, err = run("reproduce", "--out", tmp_path, "--workers", 1)
    assert status == 1 and "1 reproduced" in out
    assert "Warning: Mind the gap.\n" in err and "study crash: ZeroDivisionError" in err


ENDLESS = """
import signal, sys, jax
from plasticity_jax import cli, registry
from plasticity_jax.claims.records import Paper, Study

def endless(settings):
    spin = jax.jit(lambda x: jax.lax.while_loop(lambda x: x >= 0, abs, x)).lower(1.0).compile()
    print("running", flush=True)
    spin(1.0).block_until_ready()

signal.signal(signal.SIGINT, signal.default_int_handler)
paper = Paper(name="p", title="", citation="", model="", studies=[Study("s", endless)])
registry.load = lambda kind, name: paper
cli.main(["reproduce", "clique_bars", "--out", sys.argv[1]])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_compiled_loop(tmp_path):
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    with subprocess.Popen([sys.executable, "-c", ENDLESS, tmp_path], **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130 and "Traceback" not in err
