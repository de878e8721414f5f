"""Release compiled programs before they use up the memory mappings that Linux allows a process.

A CPU program takes hundreds of mappings, and JAX keeps every program. At the limit
(`vm.max_map_count`, often 65,530) the compiler fails and the process crashes.
"""

import gc
import time
from pathlib import Path

import jax

_PROC = Path("/proc")
#: Programs are released once they take this share of the mappings that are available to them.
_SHARE = 0.6
#: Counting takes about as long as a small fit, so it is not done at every call.
_SECONDS_BETWEEN_COUNTS = 1.0


class Mappings:
    """Watches the number of this process's mappings.

    Attributes:
        kept: The number that was left after the last release. Another would not free these.
        next_count: The earliest time of the next count, on the monotonic clock.
    """

    def __init__(self) -> None:
        self.kept, self.next_count = 0, 0.0

    def make_room(self) -> None:
        """Clear JAX's caches if mappings are running out. Programs then compile again when used."""
        if time.monotonic() < self.next_count:
            return
        self.next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
        try:
            limit, used = int((_PROC / "sys/vm/max_map_count").read_text()), _count()
        except OSError:  # not Linux
            return
        self.kept = min(self.kept, used)
        if used - self.kept > _SHARE * (limit - self.kept):
            jax.clear_caches()
            gc.collect()
            self.kept = _count()


def _count() -> int:
    return (_PROC / "self/maps").read_bytes().count(b"\n")


MAPPINGS = Mappings()
