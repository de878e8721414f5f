"""A warning for a CUDA plugin that is installed, while the fit runs on the CPU."""

import functools
import warnings
from importlib import metadata

import jax


@functools.cache
def warn_if_cuda_is_unused() -> None:
    """Upgrading JAX leaves an older plugin behind, and JAX then falls back to the CPU."""
    if jax.default_backend() != "cpu" or jax.config.values.get("jax_platforms") == "cpu":
        return
    for cuda in ("cuda12", "cuda13"):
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


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
