"""Gaussian chains, and the components of the model that are built from them."""
