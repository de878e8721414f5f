"""Groups and movers among the latent positions, and their export as graphs."""
