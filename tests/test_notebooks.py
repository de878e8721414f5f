"""The notebooks run at a tiny size, and what is published of them is clean."""

import base64
import io
from pathlib import Path

import nbformat
import numpy as np
import pytest
from matplotlib.image import imread, imsave
from nbformat.v4 import new_code_cell, new_notebook, new_output

from notebooks import run

NOTEBOOKS = sorted(run.FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_it_runs_and_draws(path, request, monkeypatch):
    if "ls.datasets." in path.read_text("utf-8"):
        monkeypatch.setenv("LSREM_DATA", str(request.getfixturevalue("real_data")))
    monkeypatch.setenv("LSREM_SMALL", "1")
    cells = code_cells(run.execute(path))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    drawing = [cell for cell in cells if "plt.subplots" in cell.source]
    assert drawing
    for cell in drawing:
        assert any("image/png" in output.get("data", {}) for output in cell.outputs), cell.source


@each_notebook
def test_the_stored_notebook_is_fit_to_publish(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stat().st_size < 1_000_000
    journals_loaded = False
    for cell in code_cells(notebook):
        journals_loaded |= "datasets.journals" in cell.source
        if journals_loaded:
            assert run.UNLICENSED in cell.metadata.tags
            assert not cell.outputs
        assert "execution" not in cell.metadata
        assert not [
            o for o in cell.outputs if o.output_type == "error" or o.get("name") == "stderr"
        ]


def test_tidy_drops_warnings_folders_and_unlicensed_output():
    picture = io.BytesIO()
    imsave(picture, np.random.default_rng(0).random((60, 80, 3)), format="png")
    outputs = [
        new_output("stream", name="stderr", text="a warning"),
        new_output("stream", name="stdout", text=f"Read {Path.home() / 'mail.csv'}"),
        new_output("display_data", {"image/png": base64.b64encode(picture.getvalue()).decode()}),
    ]
    public = new_code_cell(outputs=outputs, metadata={"execution": {}})
    private = new_code_cell(outputs=outputs[1:2], metadata={"tags": [run.UNLICENSED]})
    notebook = new_notebook(cells=[public, private])

    assert run.tidy(notebook) == ["a warning"]
    public, private = notebook.cells
    text, figure = public.outputs
    assert text.text == "Read mail.csv"
    smaller = base64.b64decode(figure.data["image/png"])
    assert len(smaller) < len(picture.getvalue())
    assert imread(io.BytesIO(smaller)).shape[:2] == (60, 80)
    assert not public.metadata
    assert not private.outputs
