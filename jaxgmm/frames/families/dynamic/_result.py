"""The labelled result of a dynamic panel with the Ahn-Schmidt moments."""

import math
from functools import cached_property

from jaxgmm.frames.panels import DynamicPanelResult
from jaxgmm.frames.results import TestResult


class AhnSchmidtResult(DynamicPanelResult):
    """A dynamic panel with quadratic moments, to which the tests for linear ones do not apply."""

    @cached_property
    def sargan(self) -> TestResult:
        return _needs_linear_moments("Sargan")

    @cached_property
    def underidentification(self) -> TestResult:
        return _needs_linear_moments("Under-identification (Kleibergen-Paap)")


def _needs_linear_moments(name: str) -> TestResult:
    return TestResult(name, math.nan, math.nan, None, "chi2", "the Ahn-Schmidt moments are not linear")
