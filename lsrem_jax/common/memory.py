"""Refusing a job that cannot fit in memory, before anything large is allocated."""

import contextlib
import ctypes
import math
import os
from pathlib import Path

import psutil

from lsrem_jax.errors import InputError

_GIGABYTE = 1e9
_NEGLIGIBLE = 16e6  # bytes; a smaller need is not checked
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_PROC = Path("/proc")


def release_freed_memory() -> None:
    """Return freed memory to the operating system.

    glibc keeps the memory that other threads have freed, which is about a gigabyte after a fit has
    been compiled.
    """
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def available_memory() -> float:
    """Bytes that this process can still take, within the limits of its container or job.

    The environment variable `LSREM_MEMORY_GB` overrides the answer.
    """
    stated = os.environ.get("LSREM_MEMORY_GB")
    if not stated:
        return min(psutil.virtual_memory().available, _cgroup_memory())
    try:
        gigabytes = float(stated)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(f"LSREM_MEMORY_GB must be a positive number, not {stated!r}.")
    return gigabytes * _GIGABYTE


def require_memory(bytes_needed: float, what: str, remedy: str) -> None:
    """Raise `InputError` if `what` ("An EKF on 5,000 nodes") needs more memory than there is.

    `remedy` is a sentence that tells the user what to change.
    """
    if bytes_needed < _NEGLIGIBLE and "LSREM_MEMORY_GB" not in os.environ:
        return
    available = available_memory()
    if bytes_needed > available:
        raise InputError(
            f"{what[:1].upper()}{what[1:]} would need about {format_bytes(bytes_needed)} of "
            f"memory, and {format_bytes(available)} is available. "
            f"{remedy[:1].upper()}{remedy[1:].rstrip('.')}. "
            "(LSREM_MEMORY_GB overrides the available amount.)"
        )


def format_bytes(size: float) -> str:
    """A size such as '3.2 GB'."""
    for name, unit in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= unit:
            return f"{size / unit:,.1f} {name}"
    return f"{size / 1e3:.0f} kB"


def _cgroup_memory() -> float:
    """The fewest bytes left under a memory limit of this process's cgroup or its parents."""
    room = math.inf
    for line in _text(_PROC / "self" / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, limit_file, usage_file = _CGROUP_ROOT, "memory.max", "memory.current"
        elif "memory" in controllers.split(","):
            root = _CGROUP_ROOT / "memory"
            limit_file, usage_file = "memory.limit_in_bytes", "memory.usage_in_bytes"
        else:
            continue
        relative = Path(group.lstrip("/"))
        for folder in (root / part for part in (relative, *relative.parents)):
            limit, usage = _text(folder / limit_file), _text(folder / usage_file)
            if limit.isdigit() and usage.isdigit():
                # Cached files count as usage, but the kernel frees them when memory is needed.
                kinds = ("inactive_file", "active_file")
                cache = sum(_field(folder / "memory.stat", kind) or 0 for kind in kinds)
                room = min(room, max(int(limit) - int(usage) + cache, 0))
    return room


def _field(path: Path, name: str) -> float | None:
    for words in map(str.split, _text(path).splitlines()):
        if words[:1] == [name]:
            return float(words[1])
    return None


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
