"""The labelled result of linear instrumental variables."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxgmm.core import EstimationError, EstimationWarning, Fit
from jaxgmm.frames.data import INTERCEPT, Columns, suggestion
from jaxgmm.frames.fitting import Fitted, Suspects, as_list, read_suspects, unweighted
from jaxgmm.frames.iv._design import IVDesign, rotation
from jaxgmm.frames.results import LinearResult, NewRows, TestResult, endogenous


@dataclass(frozen=True, repr=False, eq=False)
class IVResult(LinearResult):
    """A fitted linear IV model."""

    _design: IVDesign

    def c_test(self, suspects: Suspects) -> TestResult:
        """Test some instruments, given that the others are valid: the difference in J, under one Ω.

        An exogenous regressor that is doubted stays in the equation, and is treated as endogenous.
        """
        names = self._design.instruments.names
        doubted = read_suspects(suspects, self._fitted.about.moment_labels, len(names))
        return self._doubting("C", self._design.instruments, doubted)

    def endogeneity_test(self, regressors: str | Sequence[str] | None = None) -> TestResult:
        """Test that some endogenous regressors, by default all, are in fact exogenous. It is as robust as the fit.

        This is the C test of their use as instruments, which under homoskedasticity is Durbin's test.
        """
        own, instruments = self._design.regressors, self._design.instruments
        known = [name for name in own.names if name not in instruments.names]
        if not (tested := known if regressors is None else as_list(regressors)) or not known:
            raise ValueError("The endogeneity test needs an endogenous regressor, as in y ~ [x ~ z].")
        for name in (name for name in tested if name not in known):
            raise ValueError(f"{name!r} is not endogenous. {suggestion(name, known, 'endogenous regressors')}")
        wider = instruments.join(own.select([name in tested for name in own.names]))
        return self._doubting("Endogeneity", wider, np.arange(len(wider.names)) >= len(instruments.names))

    def _doubting(self, title: str, instruments: Columns, doubted: Bool[np.ndarray, " m"]) -> TestResult:
        """Orthogonalising mixes each instrument with those before it, so the doubted ones must come last."""
        design, fitted = replace(self._design, instruments=instruments), self._fitted
        found = design.identify(instruments, instruments.select(~doubted).names)
        if not found.keep.all():
            name = instruments.select(~found.keep).names[0]
            raise EstimationError(f"The instruments predict {name} exactly, so there is nothing to test.")
        if rotation(found, fitted.settings) is not None and INTERCEPT in instruments.select(doubted).names:
            raise ValueError("The instruments are too nearly collinear to test the intercept alone. Centre them.")
        with warnings.catch_warnings(action="ignore", category=EstimationWarning):  # given once already
            specification = design.specify(
                found, replace(fitted.settings, estimator="one_step", covariance=_plain(fitted))
            )
        fitted = fitted._replace(specification=specification, fit=specification.estimation.value)
        return LinearResult(fitted)._c_test(title, doubted)

    def residuals(self) -> pd.Series:
        """Return y − x'θ, less any absorbed effects, for the rows used, under the data's own labels."""
        return self._on_rows(self._fitted.run(_residuals, self._fit), "residual")

    def fitted_values(self) -> pd.Series:
        """Return x'θ for the rows used, with any absorbed effects."""
        return self.residuals().rsub(self._design.outcome.values[self._design.rows.used, 0]).rename("fitted")

    def predict(self, data: Any = None) -> pd.Series:
        """Return x'θ for each row of `data`, by default the fit's own; NaN where a regressor is missing."""
        if self._design.absorbed:
            raise ValueError("predict would leave out the absorbed effects, which are not kept. Use fitted_values().")
        rows = NewRows.read(self._origin, data)
        return rows.labelled(rows.linear_index(self.params))

    @property
    def _effects(self) -> int:
        return self.nobs - (self._fitted.about.variance_rows or self.nobs)

    def _further_tests(self) -> list[str]:
        return self._strength.lines() if endogenous(self._fitted) else []

    def _advice(self) -> list[str]:
        return [*super()._advice(), *(self._strength.advice() if endogenous(self._fitted) else [])]

    def _on_rows(self, values: np.ndarray, name: str) -> pd.Series:
        rows = self._fitted.about.rows
        return pd.Series(np.array(values[: rows.used.sum()], float), index=rows.table.labels[rows.used], name=name)


def _plain(fitted: Fitted) -> Any:
    return "homoskedastic" if fitted.settings.covariance == "homoskedastic" else "uncorrected"


def _residuals(fit: Fit) -> Float[Array, " n"]:
    return unweighted(fit.model).residuals(fit.params)
