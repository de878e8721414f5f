"""A fitted model and its results: tables, intervals, residuals, forecasts and storage."""
