import warnings
from importlib import metadata

import jax
import pytest

from lsrem_jax.runtime import plugins
from lsrem_jax.runtime.driver import engine_context


@pytest.mark.parametrize(
    ("version", "advice"),
    [("0.7.2", "pip install 'jax[cuda12]=="), (metadata.version("jaxlib"), "finds no GPU")],
)
def test_an_unused_cuda_plugin_gets_one_warning(tmp_path, monkeypatch, version, advice):
    if jax.default_backend() != "cpu" or jax.config.values["jax_platforms"] == "cpu":
        pytest.skip("the CPU is not a fallback here")
    record = tmp_path / f"jax_cuda12_plugin-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: jax-cuda12-plugin\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    plugins.warn_if_cuda_is_unused.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            with engine_context():
                pass
    assert [advice in str(x.message) for x in caught if "CUDA" in str(x.message)] == [True]
