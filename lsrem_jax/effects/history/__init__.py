"""Statistics of earlier events."""
