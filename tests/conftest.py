from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data files, which is not part of the project."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data files (../shared/data) are absent")
    return SHARED_DATA
