"""Pickles name this module, so it must stay."""

from jaxgmm.frames.results._report import TestResult  # noqa: F401
