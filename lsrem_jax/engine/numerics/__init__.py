"""Arithmetic in the form that XLA vectorises."""
