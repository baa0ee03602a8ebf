"""Poisson fixed effects."""
