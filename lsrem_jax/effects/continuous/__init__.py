"""Continuous time: statistics that change with every event, and the spells between changes."""
