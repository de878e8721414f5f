"""Forecasts of later intervals, and updates of a fit with new intervals."""
