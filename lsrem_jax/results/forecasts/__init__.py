"""Beyond the last interval: forecasts, and new intervals filtered onto a fit."""
