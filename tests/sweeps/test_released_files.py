"""The stores and results that the release wrote open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from sweeps.targets import PYTHON_GRID, VALLEY, in_python, valley

import plasticity_jax as pj

FIXTURES = Path(__file__).parent / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::plasticity_jax.PlasticityWarning")


def test_a_result_with_a_checksum_and_the_store_of_a_target_in_python(tmp_path):
    saved = pj.load_sweep(FIXTURES / "result_1_checksum.nc")
    assert saved["dw"].sel(lag=3.0).values.tolist() == [[3, 4], [3, 3]]
    assert saved["lag"].attrs["units"] == "ms" and saved["late"].dtype == bool
    store = shutil.copytree(FIXTURES / "store_1_python", tmp_path / "store")
    assert pj.load_sweep(store)["finished"].sum() == 1
    assert pj.sweep(in_python, **PYTHON_GRID, store=store).equals(saved)


def test_a_search_resumes_to_its_saved_result(tmp_path):
    store = shutil.copytree(FIXTURES / "tune_store_1", tmp_path / "store")
    batches = sorted(store.rglob("runs-*"))
    found, saved = pj.tune(valley, **VALLEY, store=store), FIXTURES / "tune_1"
    assert sorted(store.rglob("runs-*")) == batches
    assert found.parameters == json.loads((saved / "tune.json").read_text())["parameters"]
    assert found.held_out.equals(pj.load_sweep(saved / "held_out.nc"))
    table = np.genfromtxt(saved / "history.csv", delimiter=",", names=True)
    assert found.history["loss"].values.ravel().tolist() == table["loss"].tolist()
