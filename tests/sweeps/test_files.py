"""Results as NetCDF and CSV."""

import contextlib
import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sweeps.targets import WINDOW_GRID, Decay, window

import plasticity_jax as pj
from plasticity_jax import cli, registry
from plasticity_jax.support import memory
from plasticity_jax.support.atomic import atomic
from plasticity_jax.sweeps.files import load_sweep, save_sweep
from plasticity_jax.sweeps.sweep import sweep

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def result():
    return sweep(Decay(), {"leak.tau": [5, 10]}, flip=[False, True], start=2.0, seeds=[7, 3])


def rows(file):
    with file.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_plain_xarray_opens_everything(result, tmp_path):
    save_sweep(tmp_path / "x.nc", result)
    assert xr.load_dataset(tmp_path / "x.nc").identical(result)
    assert load_sweep(tmp_path / "x.nc").identical(result)


def test_csv_has_a_row_for_each_run_and_loses_no_digit(result, tmp_path):
    save_sweep(tmp_path / "x.csv", result)
    table = rows(tmp_path / "x.csv")
    assert list(table[0]) == ["leak.tau", "flip", "start", "seed", "total", "diverged"]
    assert len({tuple(row.values()) for row in table}) == len(table) == 8
    for row in table:
        at = {"leak.tau": int(row["leak.tau"]), "flip": row["flip"] == "true"}
        assert float(row["total"]) == result["total"].sel(at).sel(seed=int(row["seed"])).item()
        assert (row["start"], row["diverged"]) == ("2.0", "0")


def test_text_in_a_csv_stays_text(tmp_path):
    labels = ["=1+1", "@a", "-x", 'a,"b"\nc', "-3", "τ"]
    result = sweep(lambda x, label: {"+y": -x}, x=1.0, label=labels)
    save_sweep(tmp_path / "x.csv", result)
    table = rows(tmp_path / "x.csv")
    assert [row["label"] for row in table] == ["'=1+1", "'@a", "'-x", *labels[3:]]
    assert table[0]["'+y"] == "-1.0"


def test_control_characters_neither_split_a_cell_nor_hide_a_formula(tmp_path):
    marks = [chr(code) for code in (*range(32), 0x7F, 0x85, 0xA0, 0x200B, 0x2028, 0xFEFF)]
    inside = [f"a{mark}=1" for mark in [*marks, ";"]]
    leading = [f"{mark}=1" for mark in marks] + ["-inf", "+1_0", "＝1"]
    labels = [*inside, *leading, "\udc80"]
    result = xr.Dataset({"a\rb": ("label", np.arange(len(labels)))}, {"label": labels})
    save_sweep(tmp_path / "x.csv", result)
    table = rows(tmp_path / "x.csv")
    assert [row["label"] for row in table[:-1]] == inside + [f"'{text}" for text in leading]
    assert [int(row["a\rb"]) for row in table] == list(range(len(labels)))
    written = (tmp_path / "x.csv").read_bytes().decode()
    assert all(f'"{text}"' in written for text in inside)


def test_a_limit_on_file_size_loses_nothing(tmp_path, monkeypatch, capsys):
    resource = pytest.importorskip("resource")

    @contextlib.contextmanager
    def limited(path):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, before[1]))
        try:
            with atomic(path) as partial:
                yield partial
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    monkeypatch.setattr("plasticity_jax.sweeps.files.atomic", limited)
    monkeypatch.setattr(registry, "load", lambda kind, name: Decay)
    (tmp_path / "x.nc").write_text("Earlier.")
    with pytest.raises(SystemExit) as ending:
        cli.main(["sweep", "decay", "start=1:2:500", "--out", str(tmp_path / "x.nc")])
    output, errors = capsys.readouterr()
    assert ending.value.code == 2, errors
    assert "File too large. The table of results was printed instead." in errors
    assert "leaves out the arrays w" in errors
    assert len(output.splitlines()) == 501
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"x.nc": "Earlier."}


def test_damage_anywhere_in_a_result_is_noticed(tmp_path):
    values = {"w": ("lag", np.arange(1.0, 1001.0))}
    save_sweep(tmp_path / "x.nc", xr.Dataset(values, attrs={"format": 1}))
    whole = (tmp_path / "x.nc").read_bytes()
    for end in [*range(800, len(whole), 400), len(whole)]:
        damaged = whole[: end - 800] + bytes(800) + whole[end:]
        if damaged != whole:
            (tmp_path / "x.nc").write_bytes(damaged)
            with pytest.raises(pj.InputError, match="is damaged"):
                load_sweep(tmp_path / "x.nc")


def test_a_result_that_xarray_saved_again_loads(result, tmp_path):
    save_sweep(tmp_path / "x.nc", result)
    xr.load_dataset(tmp_path / "x.nc").sel(seed=3).to_netcdf(tmp_path / "y.nc")
    assert load_sweep(tmp_path / "y.nc").identical(result.sel(seed=3))


def test_a_result_that_cannot_fit_is_refused_with_its_size(tmp_path, monkeypatch):
    large = xr.Dataset({"w": ("lag", np.zeros(250_000))}, attrs={"format": 1})
    save_sweep(tmp_path / "x.nc", large)
    monkeypatch.setattr(memory, "available", lambda: 10**6)
    with pytest.raises(pj.InputError, match=r"would take 2\.0\d MB"):
        load_sweep(tmp_path / "x.nc")
    with pytest.raises(pj.InputError, match="would take 2 MB"):
        save_sweep(tmp_path / "x.nc", large)


def test_a_failed_write_keeps_the_earlier_file(result, tmp_path):
    save_sweep(tmp_path / "x.nc", result)
    with pytest.raises(TypeError):
        save_sweep(tmp_path / "x.nc", result.assign_attrs(note=object()))
    assert load_sweep(tmp_path / "x.nc").identical(result)
    assert [file.name for file in tmp_path.iterdir()] == ["x.nc"]


def test_bad_files_are_refused(result, tmp_path):
    with pytest.raises(pj.InputError, match=r"must end in \.csv or \.nc"):
        save_sweep(tmp_path / "x.xlsx", result)
    with pytest.raises(pj.InputError, match="no file or store"):
        load_sweep(tmp_path / "x.nc")
    save_sweep(tmp_path / "x.nc", result.assign_attrs(format=2))
    with pytest.raises(pj.InputError, match="its format is 2"):
        load_sweep(tmp_path / "x.nc")
    (tmp_path / "x.nc").write_bytes((tmp_path / "x.nc").read_bytes()[:500])
    with pytest.raises(pj.InputError, match="damaged"):
        load_sweep(tmp_path / "x.nc")


def test_the_files_of_format_1(tmp_path):
    result, stored = sweep(window, **WINDOW_GRID), load_sweep(FIXTURES / "result_1.nc")
    assert stored.equals(result)
    assert stored["lag"].attrs["units"] == "ms"
    save_sweep(tmp_path / "x.csv", result)
    assert rows(tmp_path / "x.csv") == rows(FIXTURES / "result_1.csv")
