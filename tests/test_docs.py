"""The Python examples of the manual run, each page from top to bottom in an empty folder."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^(?<!<!-- not run -->\n)```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(text):
    """Each block, padded so that a traceback shows the line numbers of the page."""
    return ["\n" * text.count("\n", 0, found.start(1)) + found[1] for found in BLOCK.finditer(text)]


def test_only_marked_blocks_are_left_out():
    text = "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n```\nc\n```\n"
    assert examples(text) == ["\na\n"]


@pytest.mark.filterwarnings("error::lsrem_jax.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page.read_text("utf-8")):
        exec(compile(example, str(page), "exec"), namespace)


def test_the_manual_gives_the_cautions_for_a_gpu():
    text = " ".join((ROOT / "docs" / "batches.md").read_text("utf-8").split())
    assert "need not give the same digits twice" in text
    assert "by NVIDIA's specification, a T4 does float64 at 1/32" in text
    assert re.search(r"dask worker tcp[^&]* --memory-limit ", text)
