"""JAX's on-disk compilation cache. The command line always uses it, and the library on request."""

import contextlib
import os
import re
import warnings
from pathlib import Path

import platformdirs

_MOST_BYTES = 500_000_000
_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_JAX_THRESHOLD = "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"


def folder() -> Path:
    """Where compiled programs are kept."""
    root = os.environ.get("LSREM_CACHE") or platformdirs.user_cache_dir("lsrem-jax")
    return Path(root).expanduser().absolute() / "compiled"


def use_cache() -> Path | None:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    The cache is shared with the command line, and applies to all JAX programs of this process. It
    is kept under the folder that the environment variable `LSREM_CACHE` names. Without that, it is
    in JAX's `jax_compilation_cache_dir` if that is set, or else in the user's cache folder. Except
    in JAX's own folder, each call removes the oldest programs beyond 500 MB.

    Returns:
        The folder, or None with a warning if it cannot be created.
    """
    # Imported here, because the command line loads this module before it needs JAX.
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    chosen = _prepared(jax.config.values["jax_compilation_cache_dir"])
    if chosen is None:
        warnings.warn(f"Cannot make {folder()}, so nothing is cached.", stacklevel=2)
        return None
    jax.config.update("jax_compilation_cache_dir", chosen)
    if _JAX_THRESHOLD not in os.environ:
        jax.config.update(_JAX_THRESHOLD.lower(), 0)
    compilation_cache.reset_cache()  # JAX looks for a cache once, when it first compiles
    return Path(chosen)


def enable() -> None:
    """Turn the cache on through environment variables. Call this before JAX is imported.

    If the folder cannot be created, nothing is cached and there is no warning.
    """
    if chosen := _prepared(os.environ.get(_JAX_FOLDER)):
        os.environ[_JAX_FOLDER] = chosen
        os.environ.setdefault(_JAX_THRESHOLD, "0")


def _prepared(set_for_jax: str | None) -> str | None:
    """The cache folder, or None. The package's own folder is first created and trimmed."""
    if set_for_jax and not os.environ.get("LSREM_CACHE"):
        return set_for_jax
    try:
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)  # private: it holds executables
    except OSError:
        return None
    trim(_MOST_BYTES)
    return str(folder())


def trim(most_bytes: int) -> None:
    """Remove the oldest programs until the rest take no more than `most_bytes`."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder().glob("*-cache")]
        for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            most_bytes -= facts.st_size
            if most_bytes < 0:
                path.unlink()


def handle_cache_warning(warning: str) -> bool:
    """Whether a warning is about the cache, and so need not be shown.

    If it reports a damaged entry, that entry is deleted, because JAX would never replace it.
    """
    if damaged := re.match(
        r"Error reading persistent compilation cache entry for '(\w+)'", warning
    ):
        with contextlib.suppress(OSError):
            for path in folder().glob(f"{damaged[1]}-*-cache"):
                path.unlink()
    return "persistent compilation cache" in warning
