"""Continuous time: history statistics at any instant, and the spells between their changes."""
