"""Dynamic latent space relational event models in JAX."""
