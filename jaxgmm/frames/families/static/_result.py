"""The labelled result of a static panel."""

from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from jaxgmm.core import check_choice, unclustered
from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.families.static._design import StaticDesign
from jaxgmm.frames.families.static._refit import StaticPanelRefit
from jaxgmm.frames.fitting import check_switches
from jaxgmm.frames.results import NewPanelRows, Result, TestResult, labelled, mean_by_unit
from jaxgmm.models.static import StaticPanel, WeightedStaticPanel, contrast_test

Equation = Literal["level", "transformed"]

_NOTHING_TO_COMPARE = "no regressor varies both within and between units"


@dataclass(frozen=True, repr=False, eq=False)
class StaticPanelResult(Result):
    """A fitted static panel. `nobs` counts equations: differences, or for the between estimator units."""

    _design: StaticDesign
    _kind = StaticPanelRefit

    def residuals(self, equation: Equation = "level") -> pd.Series:
        """Return y − x'β, labelled by unit and time.

        In levels it includes the unit's effect. "transformed" gives the residuals of the regression that was run,
        which for the between estimator are labelled by unit.
        """
        outcome, fitted = self._outcome_and_fitted(equation)
        return (outcome - fitted).rename("residual")

    def fitted_values(self, equation: Equation = "level") -> pd.Series:
        """Return x'β, in levels or transformed, labelled like `residuals`."""
        return self._outcome_and_fitted(equation)[1].rename("fitted")

    def predict(self, data: Any = None, *, unit_effects: bool = False) -> pd.Series:
        """Return x'β in levels for each row of `data`, by default the fit's own; NaN where a regressor is missing.

        `unit_effects` adds each unit's mean residual, which for random effects is shrunk to the best linear predictor.
        """
        check_switches(unit_effects=unit_effects)
        rows = NewPanelRows.of_panel(self._origin, self._design.index, data)
        values = rows.with_time_effects(self.params, self._design.sample.periods)
        if unit_effects:
            shrinkage = 1 - (1 - self.theta) ** 2 if self._panel.kind == "random" else 1
            values += rows.unit_effects(shrinkage * self._mean_residuals())
        return rows.labelled(values)

    @property
    def rsquared(self) -> float:
        """R² of the transformed regression, against the intercept alone if there is one, else against zero."""
        return float(self._numbers.rsquared)

    @property
    def variance_components(self) -> pd.Series:
        """For random effects, the variances of the `error` and of the unit's `effect`."""
        return pd.Series(
            {name: float(value) for name, value in self._numbers.variance_components.items()}, name="variance"
        )

    @property
    def theta(self) -> pd.Series:
        """For random effects, the share of each unit's mean that is subtracted: 0 is pooled, 1 is within."""
        values = self._design.sample.rows.trim_to_units(self._numbers.theta)
        return pd.Series(values.astype(float), self._units, name="theta")

    def hausman(self, *, robust: bool | None = None) -> TestResult:
        """For random effects, test that the within estimator has the same slopes. Time effects are not compared.

        The robust form has the fit's clusters and law. The classical one assumes homoskedastic, serially
        uncorrelated errors, and is the default only if the fit does too.
        """
        numbers = self._numbers
        is_classical = numbers._is_classical(robust)
        if self._design.weights or not self._fitted.settings.dependence.is_independent:
            why = "it allows for neither weights, hac nor two-way clusters"
            return TestResult("Hausman", np.nan, np.nan, None, "chi2", why)
        if is_classical:
            test, definite = self._fitted.run(contrast_test, self._fit, numbers._slopes)
            indefinite = "the difference of the variances is not positive definite"
            why = f"the statistic is negative: {indefinite}. Use robust=True" if test.df[0] else _NOTHING_TO_COMPARE
            return labelled("Hausman (classical)", test, why, "" if definite else indefinite)
        test = numbers.hausman(robust=True)
        count = int(test.df[0])
        why = f"its {count} contrasts have a singular covariance from {self.n_clusters} clusters"
        return labelled("Hausman (cluster-robust)", test, why if count else _NOTHING_TO_COMPARE)

    @property
    def conventions(self) -> dict[str, str]:
        """Every choice that could explain a difference from other software."""
        return super().conventions | {"R-squared": f"{self.rsquared:.4f}, in the transformed regression"}

    @property
    def _panel(self) -> StaticPanel:
        return cast(StaticPanel, unclustered(self._fit.model))

    @property
    def _units(self) -> pd.Index:
        return cast(pd.Index, self._design.index.units[self._design.sample.units])

    def _outcome_and_fitted(self, equation: str) -> tuple[pd.Series, pd.Series]:
        check_choice("equation", equation, ("level", "transformed"))
        panel, index, sample = self._panel, self._design.index, self._design.sample
        levels = [*(source.exact for source in self._design.inputs()), sample.complete]
        grids = levels if equation == "level" else (panel.outcome, panel.regressors, panel.used)
        y, x, exists = map(sample.rows.trim_to_units, grids)
        if equation == "transformed" and isinstance(panel, WeightedStaticPanel):
            roots = np.where(exists, sample.rows.trim_to_units(panel.roots), 1)
            y, x = y / roots, x / roots[..., None]
        by_unit = equation == "transformed" and panel.kind == "between"
        labels = self._units if by_unit else index.labels(sample.cells[exists])
        return pd.Series(y[exists], labels, float), pd.Series(x[exists] @ self.params.to_numpy(), labels)

    @property
    def _panel_index(self) -> PanelIndex:
        return self._design.index

    def _mean_residuals(self) -> pd.Series:
        residuals, sample, weights = self.residuals(), self._design.sample, self._design.weights
        shares = pd.Series(weights.values[sample.cells[sample.complete]] if weights else 1.0, residuals.index)
        return mean_by_unit(residuals * shares) / mean_by_unit(shares)

    def _counts(self) -> dict[str, int]:
        return {name: count for name, count in super()._counts().items() if name != "Moments"}

    def _specification_tests(self) -> list[TestResult]:
        return [self.hausman()] if self._panel.kind == "random" else []

    def _advice(self) -> list[str]:
        rejected = (
            "The Hausman test rejects at 5%: the unit effects seem correlated with the regressors, which makes "
            "random effects inconsistent. Use model='within'."
        )
        return [rejected for test in self._specification_tests() if test.pval < 0.05]
