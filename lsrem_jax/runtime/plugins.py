"""Warnings for CUDA plugins that clash, and for one that is installed but not used."""

import functools
import warnings
from importlib import metadata

import jax


def warn_of_two_plugins() -> None:
    """Warn if two CUDA plugins are installed, since both register themselves as "cuda".

    This reads only the packages' metadata, and does not start JAX.
    """
    if len(found := _installed()) < 2:
        return
    kept = max(found, key=lambda cuda: _version(f"jax-{cuda}-plugin") == _version("jaxlib"))
    others = " ".join(name for cuda in found if cuda != kept for name in found[cuda])
    warnings.warn(
        f"JAX has two CUDA plugins, for {' and '.join(found)}, and can use only one. It may fail "
        f"to start, or miss the GPU. To keep {kept}, run pip uninstall {others} and restart "
        "Python. In a hosted notebook such as Colab, delete the runtime instead, and install "
        "lsrem-jax with no CUDA extra.",
        stacklevel=2,
    )


@functools.cache
def warn_if_cuda_is_unused() -> None:
    """Warn once if a CUDA plugin is installed but JAX runs on the CPU.

    A common cause is that JAX was upgraded and its plugin was not.
    """
    if jax.default_backend() != "cpu" or jax.config.values.get("jax_platforms") == "cpu":
        return
    if len(found := _installed()) > 1:  # that has its own warning, with another remedy
        return
    for cuda in found:
        plugin, jaxlib = _version(f"jax-{cuda}-plugin"), _version("jaxlib")
        if plugin is None:
            continue
        cause = "JAX finds no GPU that it can use. Check the driver, or choose a runtime with a GPU"
        if plugin != jaxlib:
            install = f"pip install 'jax[{cuda}]=={jax.__version__}'"
            cause = f"it does not match jaxlib {jaxlib}. Run {install} and restart Python"
        warnings.warn(
            f"The CUDA plugin jax-{cuda}-plugin {plugin} is installed, but the fit runs on the "
            f"CPU: {cause}. Setting JAX_PLATFORMS=cpu chooses the CPU with no warning.",
            stacklevel=2,
        )


def _installed() -> dict[str, list[str]]:
    """The installed packages of each plugin, newest CUDA first. A plugin has two packages."""
    found = {
        cuda: [name for name in (f"jax-{cuda}-plugin", f"jax-{cuda}-pjrt") if _version(name)]
        for cuda in ("cuda13", "cuda12")
    }
    return {cuda: names for cuda, names in found.items() if names}


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


# Checked on import, because the first query about devices starts JAX, which the clash can break.
warn_of_two_plugins()
