"""The time axis of a network, and dates and numbers as people type them."""
