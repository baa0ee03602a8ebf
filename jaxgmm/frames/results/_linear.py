"""The labelled result of a linear model with instruments."""

from functools import cached_property

from jaxgmm import inference
from jaxgmm.frames.results._report import TestResult, labelled
from jaxgmm.frames.results._result import Result
from jaxgmm.frames.results._summary_tests import run_specification_test
from jaxgmm.runtime import side_by_side


class LinearResult(Result):
    """A fitted linear model with instruments."""

    @cached_property
    def sargan(self) -> TestResult:
        """Sargan's test of overidentifying restrictions, from the first step. It assumes homoskedasticity."""
        test = run_specification_test(self._fitted, inference.sargan)
        return labelled("Sargan", test, self._no_surplus, "not robust")

    @cached_property
    def underidentification(self) -> TestResult:
        """Kleibergen and Paap's rank LM test, as robust as the fit. The null is that θ is not identified."""
        law = "large_g" if self._fitted.settings.inference == "large_g" else "fixed_g"
        test = run_specification_test(self._fitted, inference.underidentification, inference=law)
        restrictions = self._fitted.about.surplus + 1
        why = f"its {restrictions} restrictions have a singular covariance from {self.n_clusters} clusters"
        return labelled("Under-identification (Kleibergen-Paap)", test, why)

    def _specification_tests(self) -> list[TestResult]:
        robust = self._fitted.settings.covariance != "homoskedastic"
        rank, others = side_by_side(lambda: self.underidentification, lambda: [self.j_stat, *[self.sargan] * robust])
        return [*others, rank]

    def _advice(self) -> list[str]:
        weak = (
            "Under-identification is not rejected at 5%: the instruments may be too weak to identify the model. "
            "Then neither the standard errors nor a J test that passes can be trusted."
        )
        return [*super()._advice(), *[weak] * (self.underidentification.pval >= 0.05)]
