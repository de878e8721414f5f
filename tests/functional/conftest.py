import jax
import pytest


@pytest.fixture(autouse=True)
def strict_float64():
    """Double precision, and an error wherever arrays of different rank are combined."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield
