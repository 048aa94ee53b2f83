"""Every notebook runs in a real kernel, and is stored with the pictures that it draws."""

import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
digest = runpy.run_path(str(ROOT / "docs/tools/notebook.py"))["digest"]
each_notebook = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)


def pictures(notebook):
    outputs = (cell.get("outputs", []) for cell in notebook.cells)
    return [sum("image/png" in x.get("data", {}) for x in each) for each in outputs]


@each_notebook
def test_stored_outputs_are_those_of_the_code(path):
    notebook = nbformat.read(path, as_version=4)
    renew = f"Run python docs/make_pictures.py {path}"
    assert notebook.metadata.get("code_that_ran") == digest(notebook.cells), renew
    assert path.stat().st_size < 300_000, renew


@each_notebook
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=900, resources=dict(metadata=dict(path=tmp_path))).execute()
    assert any(stored) and pictures(notebook) == stored
