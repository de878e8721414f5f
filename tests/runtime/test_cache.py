import os
import subprocess
import sys

import pytest

import lsrem_jax as ls

SCRIPT = """
import jax, lsrem_jax as ls
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append("cache_hits" in name))
jax.jit(lambda x: x + 1)(1.0)  # by now JAX has found that there is no cache
print(ls.use_cache())
jax.jit(lambda x: x * 3)(1.0)
jax.clear_caches()
assert not any(hits)
jax.jit(lambda x: x * 3)(1.0)
assert any(hits)
"""


def test_a_notebook_can_turn_the_cache_on_at_any_time(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment["LSREM_CACHE"] = str(tmp_path)
    command = [sys.executable, "-c", SCRIPT]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.strip() == str(tmp_path / "compiled")
    assert list((tmp_path / "compiled").glob("*-cache"))


def test_a_folder_that_cannot_be_made_gives_a_warning(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("LSREM_CACHE", str(tmp_path / "file"))
    with pytest.warns(UserWarning, match="nothing is cached"):
        assert ls.use_cache() is None
