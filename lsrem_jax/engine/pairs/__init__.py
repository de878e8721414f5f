"""Weighted lists of pairs, in tiles."""
