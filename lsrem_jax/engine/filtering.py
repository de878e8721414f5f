"""The public import path of `Filter`."""

from lsrem_jax.engine.filters.filtering import Filter

__all__ = ["Filter"]
