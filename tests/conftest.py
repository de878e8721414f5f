import os
import shutil
import tempfile
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure(config):
    """Compiling is most of a run's time, so all processes share what they compile.

    Unoptimised machine code takes under half as long to make, and runs fast enough on tiny
    networks. Set XLA_FLAGS, even to nothing, to test the optimised code.
    """
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    os.environ.setdefault("MPLBACKEND", "agg")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="lsrem-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data files, which is not part of the project."""
    folder = Path(os.environ.get("LSREM_DATA") or SHARED_DATA)
    if not folder.is_dir():
        pytest.skip("the real data files (LSREM_DATA, or ../shared/data) are absent")
    return folder


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file and returns its path."""

    def save(contents, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save
