"""Weighted sets of pairs, and the sweep over their tiles."""
