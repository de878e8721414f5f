"""Any supported file or frame as a table."""
