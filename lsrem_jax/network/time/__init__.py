"""The time axis of a network, its intervals, and the parsing of dates."""
