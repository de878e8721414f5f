"""Tidy tables of covariates, joined to a network."""
