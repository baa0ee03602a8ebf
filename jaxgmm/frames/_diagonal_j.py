"""Pickles name this module, so it must stay."""

from jaxgmm.frames.results import WeightedTestResult  # noqa: F401
