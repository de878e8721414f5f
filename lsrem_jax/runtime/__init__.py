"""Compiling the engine's loop and running it, for one fit or for a batch."""
