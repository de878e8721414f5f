import os
import re
import subprocess
import sys
import tomllib
import warnings
from importlib import metadata
from pathlib import Path

import jax
import pytest

from lsrem_jax.runtime import plugins
from lsrem_jax.runtime.driver import engine_context

ROOT = Path(__file__).resolve().parents[1]
JAXLIB = metadata.version("jaxlib")


def install(folder, name, version):
    record = folder / f"{name.replace('-', '_')}-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")


@pytest.mark.parametrize(
    ("version", "advice"),
    [("0.7.2", "pip install 'jax[cuda12]=="), (JAXLIB, "finds no GPU")],
)
def test_an_unused_cuda_plugin_gets_one_warning(tmp_path, monkeypatch, version, advice):
    if jax.default_backend() != "cpu" or jax.config.values["jax_platforms"] == "cpu":
        pytest.skip("the CPU is not a fallback here")
    install(tmp_path, "jax-cuda12-plugin", version)
    monkeypatch.syspath_prepend(tmp_path)
    plugins.warn_if_cuda_is_unused.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            with engine_context():
                pass
    assert [advice in str(x.message) for x in caught if "CUDA" in str(x.message)] == [True]


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize(
    ("versions", "removed"),
    [
        ({"12-plugin": JAXLIB, "13-plugin": JAXLIB}, "jax-cuda12-plugin"),
        ({"12-plugin": JAXLIB, "13-plugin": "0.7.2"}, "jax-cuda13-plugin"),
        ({"12-pjrt": JAXLIB, "13-plugin": JAXLIB}, "jax-cuda12-pjrt"),
    ],
)
def test_two_plugins_get_one_warning_on_any_backend(monkeypatch, backend, versions, removed):
    versions = {f"jax-cuda{name}": x for name, x in versions.items()} | {"jaxlib": JAXLIB}
    monkeypatch.setattr(plugins, "_version", versions.get)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with pytest.warns(UserWarning, match=f"pip uninstall {removed} and") as caught:
        plugins.warn_of_two_plugins()
        plugins.warn_if_cuda_is_unused.__wrapped__()
    assert len(caught) == 1


def test_two_plugins_are_named_even_if_jax_cannot_start(tmp_path):
    for name in ("12-plugin", "12-pjrt", "13-plugin", "13-pjrt"):
        install(tmp_path, f"jax-cuda{name}", JAXLIB)
    script = "import lsrem_jax as ls; ls.fit_batch([ls.Network.from_counts([[[0, 1], [1, 0]]])])"
    settings = os.environ | {"PYTHONPATH": str(tmp_path), "JAX_PLATFORMS": "absent"}
    command = [sys.executable, "-c", script]
    said = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True).stderr
    assert "Unable to initialize backend" in said
    assert "pip uninstall jax-cuda12-plugin jax-cuda12-pjrt and" in said


def test_each_cuda_has_an_extra_and_no_notebook_is_told_to_install_one():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for extra, cuda in {"cuda": "cuda12", "cuda12": "cuda12", "cuda13": "cuda13"}.items():
        assert project["optional-dependencies"][extra][0].startswith(f"jax[{cuda}]")
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")):
        assert not re.search(r"[%!]pip install.*\[.*cuda", page.read_text("utf-8")), page
