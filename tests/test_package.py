"""What the package promises as a whole: a quiet import, its names and its layers."""

import ast
import re
import subprocess
import sys
import tomllib
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import lsrem_jax as ls

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "lsrem_jax"
# From the lowest up: each may import only those before it. A module is in the longest that fits.
LAYERS = [
    "errors",
    "common",
    "tabular",
    "network",
    "reading",
    "effects",
    "engine.backend",
    "engine.numerics",
    "engine.model",
    "engine.pairs",
    "engine.chains",
    "engine.em",
    "engine.variational",
    "engine.filters",
    "engine",
    "problem",
    "runtime",
    "results",
    "fitting",
    "functional",
    "simulation",
    "plots",
    "cli",
    "__main__",
]
# Import paths of release 0.1.0, which only pass names on.
RELEASED_PATHS = {("engine", name) for name in ("families", "filtering", "guard")}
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


def module_of(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return parts[:-1] if parts[-1] == "__init__" else parts


FILES = {module_of(path): path for path in sorted(PACKAGE.rglob("*.py"))}
TREES = {module: ast.parse(path.read_text("utf-8")) for module, path in FILES.items()}


def imported(module):
    """Every dotted name that a module imports, inside functions and for type checking too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{FILES[module]} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def imports():
    """Pairs of importing and imported module. The root only names what is public."""
    for module in filter(None, FILES):
        for top, *rest in imported(module):
            target = tuple(rest) if tuple(rest) in FILES else tuple(rest[:-1])
            if top == "lsrem_jax" and target:
                yield module, target


def layer_of(module):
    return max((x for x in LAYERS if f"{'.'.join(module)}.".startswith(f"{x}.")), key=len)


def test_each_layer_imports_only_lower_ones():
    rank = {module: LAYERS.index(layer_of(module)) for module in FILES if module}
    assert set(rank.values()) == set(range(len(LAYERS)))
    assert [(a, b) for a, b in imports() if rank[a] < rank[b]] == []


def test_only_the_command_line_goes_through_the_public_names():
    names = [(module, name) for module in filter(None, FILES) for name in imported(module)]
    public = [["lsrem_jax"], *(["lsrem_jax", name] for name in ls.__all__)]
    assert {module[0] for module, name in names if name in public} == {"cli"}


def test_the_engine_knows_no_labels_files_or_pandas():
    assert {b[0] for a, b in imports() if a[0] == "engine"} <= {"engine", "errors"}
    assert "pandas" not in {x[0] for m in FILES if m[:1] == ("engine",) for x in imported(m)}


@pytest.mark.parametrize("between", ["modules", "folders"])
def test_no_import_goes_in_a_circle(between):
    needs = defaultdict(set)
    for a, b in imports():
        if between == "folders":  # the two entries of the deepest folder that holds both
            if layer_of(a) != layer_of(b):
                continue  # the order of the layers settles it
            depth = 1 + next((k for k in range(len(a)) if a[: k + 1] != b[: k + 1]), len(a))
            a, b = a[:depth], b[:depth]
        needs[".".join(a)].add(".".join(b))
    assert set(TopologicalSorter(needs).static_order()) >= set(needs)  # or a CycleError


def repeated(named):
    places = defaultdict(list)
    for name, module in named:
        places[name].append(".".join(module))
    return {name: found for name, found in places.items() if len(found) > 1}


def test_no_file_name_is_used_twice():
    files = [m for m, path in FILES.items() if path.stem != "__init__" and m not in RELEASED_PATHS]
    assert repeated((module[-1], module) for module in files) == {}


def test_no_class_name_is_used_twice():
    nodes = ((node, module) for module, tree in TREES.items() for node in ast.walk(tree))
    assert repeated((x.name, module) for x, module in nodes if isinstance(x, ast.ClassDef)) == {}


def test_the_released_paths_define_nothing():
    for module in RELEASED_PATHS:
        assert not any(isinstance(x, ast.ClassDef | ast.FunctionDef) for x in TREES[module].body)
