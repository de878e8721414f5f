"""What the package promises as a whole: a quiet import, its names and its layers."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import lsrem_jax as ls

ROOT = Path(__file__).resolve().parents[1]
IMPORT_EVERYTHING = """
import os, sys
import lsrem_jax
assert "jax" not in sys.modules, "the bare import loads JAX"
import jax
def settings():
    return dict(jax.config.values), {k: v for k, v in os.environ.items() if k[:3] in ("JAX", "XLA")}
before = settings()
for name in lsrem_jax.__all__:
    getattr(lsrem_jax, name)
assert all(old.items() <= new.items() for old, new in zip(before, settings()))
assert before[1] == settings()[1]
jax.config.update("jax_num_cpu_devices", 3)  # an error once a backend has started
"""


def test_importing_changes_no_setting_and_starts_no_backend():
    command = [sys.executable, "-c", IMPORT_EVERYTHING]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="fits"):
        _ = ls.fits


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    cited = re.findall(r"^version: (.+)$", (ROOT / "CITATION.cff").read_text("utf-8"), re.MULTILINE)
    assert [project["version"]] == cited == [ls.__version__]


def imported(layer):
    for path in (ROOT / "lsrem_jax" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(("layer", "foreign"), [("engine", "pandas")])
def test_the_lowest_layers_stand_alone(layer, foreign):
    names = [name.split(".") for name in imported(layer)]
    assert {name[1] for name in names if name[0] == "lsrem_jax"} - {"errors"} == {layer}
    assert foreign not in {name[0] for name in names}
