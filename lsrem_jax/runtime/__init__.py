"""Compile and run the engine's loop, for one fit or for a batch."""
