"""Pickles name this module, so it must stay."""

from jaxgmm.frames.results import TestResult  # noqa: F401
