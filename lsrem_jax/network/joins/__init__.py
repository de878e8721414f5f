"""Tables of presence and exposure, joined to a network by label."""
