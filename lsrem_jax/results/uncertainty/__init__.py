"""Standard errors, bands and draws, from one normal approximation of the whole model."""
