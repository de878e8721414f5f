"""The command as a process: signals, the garbage collector, the cache and the exit status."""

import _thread
import gc
import signal
import sys
import threading
from typing import Any, NoReturn

from lsrem_jax.cli.app import run
from lsrem_jax.cli.messages import say
from lsrem_jax.runtime import cache

_COMPILING = ("fit", "select", "compare", "forecast", "simulate", "report")


def main() -> NoReturn:
    """Run the command in `sys.argv`, and exit."""
    arguments = sys.argv[1:]
    # Importing and tracing make many objects but little garbage, so collect it less often.
    gc.set_threshold(200_000, 20, 20)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    if arguments and arguments[0] in _COMPILING and "--help" not in arguments:
        cache.enable()
    received = _listen()
    try:
        status = run(arguments)
    except BaseException:  # a library that is interrupted as it loads may raise anything
        if not received:
            raise
        status = 1
    if received and status:
        say("Stopped.")
        status = 128 + received[0]
    gc.freeze()
    sys.exit(status)


def _listen() -> list[int]:
    """Make Ctrl-C and SIGTERM raise `KeyboardInterrupt`. The list returned collects the signals."""
    received: list[int] = []

    def stop(number: int, _: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def repeat(lost: Any) -> None:
        """Interrupt again if Python dropped the exception, in a finaliser or JAX's GC callback."""
        if lost.exc_type is KeyboardInterrupt and received:
            threading.Timer(0.01, _thread.interrupt_main, [received[-1]]).start()
        else:
            sys.__unraisablehook__(lost)

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)
    sys.unraisablehook = repeat
    return received
