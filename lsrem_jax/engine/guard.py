"""The public import path of `fisher_step`."""

from lsrem_jax.engine.filters.guard import fisher_step

__all__ = ["fisher_step"]
