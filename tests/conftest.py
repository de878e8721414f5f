import os
import shutil
import tempfile
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure(config):
    """Let all processes of one run share what they compile, which is most of the run's time."""
    os.environ.setdefault("MPLBACKEND", "agg")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="lsrem-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data files, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data files (../shared/data) are absent")
    return SHARED_DATA
