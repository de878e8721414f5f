"""A fit and what it answers: tables, bands, residuals, forecasts and storage."""
