"""Opening any supported file or frame as a table, before its columns are given a meaning."""
