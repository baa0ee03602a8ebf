"""Pickles name this module, so it must stay."""

from jaxgmm.frames.results._diagonal_j import WeightedTestResult  # noqa: F401
