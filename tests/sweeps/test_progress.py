"""Progress in a terminal, a notebook and a log."""

import io
import sys
import types

import pytest

import plasticity_jax as pj
from plasticity_jax.sweeps.sweep import sweep


def double(x):
    return 2 * x


def test_a_log_gets_plain_lines_only_if_asked(capsys, tmp_path):
    sweep(double, x=range(5), store=tmp_path)
    assert capsys.readouterr() == ("", "")
    min(tmp_path.glob("runs-*")).unlink()
    sweep(double, x=range(5), store=tmp_path, progress=True)
    assert capsys.readouterr() == ("", "double: 4 of 5 runs\ndouble: 5 of 5 runs\n")


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("TERM", "xterm")
    sweep(double, x=range(5), progress=False)
    assert not sys.stderr.getvalue()
    sweep(double, x=range(5))
    assert "5 of 5 runs" in sys.stderr.getvalue()


def test_a_notebook_gets_one_bar_that_is_updated(monkeypatch):
    display = pytest.importorskip("IPython.display")
    shown = []
    monkeypatch.setattr("IPython.get_ipython", lambda: types.SimpleNamespace(kernel=None))
    for method in ("display", "update"):
        record = lambda _, data, raw, how=method: shown.append((how, data["text/html"]))  # noqa: E731
        monkeypatch.setattr(display.DisplayHandle, method, record)
    sweep(lambda x: 2 * x, x=range(5))
    assert [how for how, _ in shown] == ["display"] + ["update"] * (len(shown) - 1)
    assert shown[-1][1] == '<progress value="5" max="5"></progress> &lt;lambda&gt;: 5 of 5 runs'


def test_a_fit_is_silent_until_it_has_taken_long(capsys, monkeypatch):
    options = dict(free=["a_plus"], steps=0, starts=1, bootstrap=0)
    for seconds, shown in ((1e9, False), (0.0, True)):
        monkeypatch.setattr("plasticity_jax.fitting.fit._QUIET_SECONDS", seconds)
        with pytest.warns(pj.PlasticityWarning):
            pj.fit(pj.PairSTDP(), "wang2005", **options)
        assert ("PairSTDP: leave-one-out, step 1" in capsys.readouterr().err) == shown
