"""The `lsrem` command. Nothing heavy is imported until a command needs it."""

from lsrem_jax.cli.process import main

__all__ = ["main"]
