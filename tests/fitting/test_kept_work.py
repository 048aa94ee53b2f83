"""A fit, a comparison or an atlas that is cut short keeps its work, and the files before it."""

import errno
import functools
import json
import os
import sys
from pathlib import Path

import pytest

import plasticity_jax as pj
from plasticity_jax.cli import main
from plasticity_jax.fitting.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::plasticity_jax.PlasticityWarning")

QUICK = dict(free=["a_plus", "a_minus"], steps=0, bootstrap=40, starts=2)


def fitted():
    return pj.fit(pj.PairSTDP(), "wang2005", **QUICK)


finished = functools.cache(fitted)


def raising(error, after=0, function=None):
    calls = iter(range(after))

    def call(*arguments, **options):
        if next(calls, None) is None:
            raise error
        return function(*arguments, **options)

    return call


@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError])
def test_a_late_stage_keeps_the_earlier_ones(monkeypatch, kind, tmp_path):
    whole = finished()
    monkeypatch.setattr("plasticity_jax.fitting.withholding.leave_one_out", raising(kind))
    with pytest.raises(kind) as caught:
        fitted()
    kept = caught.value.fit
    assert (kept.parameters, kept.intervals) == (whole.parameters, whole.intervals)
    assert kept.held_out is None and "leave-one-out" in kept.warnings[0]
    assert "was stopped" in kept.save(tmp_path).read_text()


def test_a_search_keeps_its_best_point(monkeypatch):
    start, linearised, errors = pj.fit(pj.PairSTDP(), "wang2005", free=[]), Model.linearised, []
    for calls in (0, 3):
        monkeypatch.setattr(Model, "linearised", raising(KeyboardInterrupt, calls, linearised))
        with pytest.raises(KeyboardInterrupt) as caught:
            fitted()
        errors.append(caught.value.fit and caught.value.fit.error)
    assert errors[0] is None and errors[1] < start.error / 2
    kept = caught.value.fit
    assert kept.predicted[0] == pytest.approx(kept.predict(kept.data.protocols[0]))


def test_a_comparison_keeps_its_ranking(monkeypatch):
    fits = finished(), pj.fit(pj.PairSTDP(), "wang2005", free=[], name="default")
    monkeypatch.setattr(Model, "predictions", raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt) as caught:
        pj.compare(*fits[::-1])
    assert [x.name for x in caught.value.comparison.fits] == ["PairSTDP", "default"]


def test_an_atlas_keeps_its_fits(monkeypatch):
    monkeypatch.setattr(
        "plasticity_jax.fitting.atlas.fit", raising(MemoryError, 1, lambda *_, **__: finished())
    )
    with pytest.raises(MemoryError) as caught:
        pj.atlas(["wang2005", "egger1999"], only="pair_stdp", progress=False)
    assert [x["data"] for x in caught.value.atlas.fits] == ["wang2005"]


@pytest.mark.parametrize("kind", ["fit", "atlas"])
def test_a_full_disk_leaves_the_earlier_files(monkeypatch, tmp_path, kind):
    monkeypatch.setattr("plasticity_jax.fitting.atlas.fit", lambda *_, **__: finished())
    result = finished() if kind == "fit" else pj.atlas("wang2005", only="pair_stdp", progress=False)
    result.save(tmp_path)
    before, write = {x: x.read_bytes() for x in tmp_path.iterdir()}, Path.write_bytes
    for room in range(len(before)):  # The disk fills up within each of the files in turn.
        left = iter(range(room))

        def filling(path, content, left=left):
            full = next(left, None) is None
            write(path, content[:10] if full else content)
            if full:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(Path, "write_bytes", filling)
        with pytest.raises(pj.InputError, match="No space left"):
            result.save(tmp_path)
        assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


def test_the_command_saves_an_interrupted_fit_beside_an_earlier_one(monkeypatch, tmp_path):
    (tmp_path / "fit.json").write_text("Earlier.")
    whole, stopped = finished(), raising(KeyboardInterrupt)
    monkeypatch.setattr("plasticity_jax.fitting.intervals.Refits.of", stopped)
    monkeypatch.setattr(os, "_exit", sys.exit)
    with pytest.raises(SystemExit, match="130"):
        main(["fit", "pair_stdp", "wang2005", "--free", "a_plus,a_minus", "--out", str(tmp_path)])
    kept = json.loads((tmp_path / "partial/pair_stdp/fit.json").read_text())
    assert kept["error"] == pytest.approx(whole.error) and "bootstrap" in kept["warnings"][0]
    assert (tmp_path / "fit.json").read_text() == "Earlier."
