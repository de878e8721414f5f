import signal
from typing import NamedTuple

import pytest

from lsrem_jax.cli.app import run


class Ending(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def lsrem(capsys):
    """Runs the command in this process."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return Ending(status, *capsys.readouterr())

    return call


@pytest.fixture
def ctrl_c():
    """Ctrl-C is heard, even if the tests run as a background job, which ignores it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)
