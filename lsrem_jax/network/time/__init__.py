"""The time axis of a network, and dates as people type them."""
