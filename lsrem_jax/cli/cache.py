"""JAX's on-disk compilation cache, which the command keeps and the library leaves alone."""

import contextlib
import os
import re
from pathlib import Path

import platformdirs

_MOST_BYTES = 500_000_000
_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def folder() -> Path:
    """Where compiled programs are kept."""
    root = os.environ.get("LSREM_CACHE") or platformdirs.user_cache_dir("lsrem-jax")
    return Path(root).expanduser().absolute() / "compiled"


def enable() -> None:
    """Point JAX, which is not yet imported, at the cache. Without one it only compiles again."""
    if os.environ.get("LSREM_CACHE") or not os.environ.get(_JAX_FOLDER):
        try:
            folder().mkdir(mode=0o700, parents=True, exist_ok=True)  # what is in it gets run
        except OSError:
            return
        os.environ[_JAX_FOLDER] = str(folder())
        trim(_MOST_BYTES)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def trim(most_bytes: int) -> None:
    """Remove the oldest programs until the rest take no more than `most_bytes`."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder().glob("*-cache")]
        for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            most_bytes -= facts.st_size
            if most_bytes < 0:
                path.unlink()


def absorb(warning: str) -> bool:
    """Whether a warning is about the cache. JAX never replaces a damaged entry, so drop those."""
    if damaged := re.match(
        r"Error reading persistent compilation cache entry for '(\w+)'", warning
    ):
        with contextlib.suppress(OSError):
            for path in folder().glob(f"{damaged[1]}-*-cache"):
                path.unlink()
    return "persistent compilation cache" in warning
