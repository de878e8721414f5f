"""Covariates, as tidy tables or arrays, joined to a network."""
