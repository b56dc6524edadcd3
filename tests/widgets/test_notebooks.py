"""The example notebooks run, and `ssepld lab` hands them out without overwriting anything."""

import importlib.util
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import require
from widgets.browser import private_jupyter

from ssepld.cli import main

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_clean_and_runs(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    if path.stem == "cluster":
        require(all(map(importlib.util.find_spec, ("mpi4py", "ipyparallel"))), "MPI")
    for name, value in private_jupyter(tmp_path).items():
        monkeypatch.setenv(name, value)
    where = {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, timeout=600, resources=where, store_widget_state=False).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    assert "application/vnd.holoviews_exec.v0+json" in kinds


def test_lab_keeps_edits_and_restores_what_is_missing(tmp_path):
    folder = tmp_path / "my notebooks"
    assert main(["lab", str(folder), "--copy-only"]) == 0
    (folder / "quick_start.ipynb").write_text("edited")
    (folder / "cluster.ipynb").unlink()
    assert main(["lab", str(folder), "--copy-only"]) == 0
    assert (folder / "quick_start.ipynb").read_text() == "edited"
    assert (folder / "cluster.ipynb").read_bytes() == (
        ROOT / "notebooks/cluster.ipynb"
    ).read_bytes()
    assert sorted(path.name for path in folder.glob("*.*")) == [path.name for path in NOTEBOOKS]
    chapters = {page.stem for page in (ROOT / "book" / "course").glob("*.md")}
    assert {path.stem for path in (folder / "course").iterdir()} == chapters


def test_lab_explains_a_folder_that_it_cannot_use(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["lab", str(tmp_path / "file"), "--copy-only"]) == 2
    assert "Name a folder" in capsys.readouterr().err
