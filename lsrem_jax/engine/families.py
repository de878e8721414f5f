"""The public import path of `Family`."""

from lsrem_jax.engine.model.families import Family

__all__ = ["Family"]
