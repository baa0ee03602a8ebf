"""The labelled result of Poisson fixed effects."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.families.poisson._design import PoissonDesign
from jaxgmm.frames.families.poisson._functions import with_terms
from jaxgmm.frames.families.poisson._plan import Plan
from jaxgmm.frames.families.poisson._refit import PoissonRefit
from jaxgmm.frames.families.poisson._sample import Layout
from jaxgmm.frames.fitting import Specification
from jaxgmm.frames.results import NewPanelRows, Result, TestResult
from jaxgmm.inference import Hypothesis
from jaxgmm.models.poisson import Dispersion, Mean, Packing, PoissonPanel
from jaxgmm.runtime import row_by_row


def _log_effects(panel: PoissonPanel, theta: Float[Array, " d"]) -> Float[Array, " N"]:
    return jnp.log(panel.totals) - panel.normalise(panel.log_mean(theta))[1]


def _log_means(
    x: Float[Array, "n k"],
    period: Int[Array, " n"],
    theta: Float[Array, " d"],
    effects: tuple[int, ...],
    mean: Mean | None,
) -> Float[Array, " n"]:
    """Return log μ without the exposure, for rows that are each taken as a unit."""
    panel = PoissonPanel(jnp.ones((len(x), 1)), x[:, None], None, effects, mean, Packing(period[:, None]))
    return panel.log_mean(theta)[:, 0]


@dataclass(frozen=True, repr=False, eq=False)
class PoissonResult(Result):
    """A fitted count panel with multiplicative unit effects."""

    _plan: Plan
    _layout: Layout
    _panel: PoissonPanel
    _zero_units: pd.Index
    _dispersion: Dispersion | None
    _kind = PoissonRefit

    @property
    def zero_units(self) -> pd.Index:
        """The units whose count is always zero. They are not in `n_units`."""
        return self._zero_units.copy()

    def fitted_values(self) -> pd.Series:
        """Return ĉ μ̂ for the rows used, labelled by unit and time. It adds up to each unit's total.

        Without a time column the rows have the data's own labels. Then, and with dependence across units, they keep
        the data's order.
        """
        return self._on_rows(self._numbers._in_rows(fitted=True), "fitted")

    def residuals(self) -> pd.Series:
        """Return y − ĉ μ̂, labelled like `fitted_values`."""
        return self._on_rows(self._numbers.residuals(), "residual")

    def predict(self, data: Any = None) -> pd.Series:
        """Return ĉ μ̂ for each row of `data`, by default the fit's own. Units that were always zero get zero."""
        rows, model = NewPanelRows.of_panel(self._origin, self._index, data), self._design
        if model.mean is None:
            x = rows.regressors(model.regressors.names)
        else:
            table = with_terms(rows.evaluator.table, rows.terms)
            x = np.column_stack([table.numbers(name) for name in model.regressors.names]).astype(float)
        fitted = {"theta": self._theta, "effects": tuple(model.effects), "mean": self._panel.mean}
        logs = row_by_row(self._fitted.settings.dtype, _log_means, x, rows.period.clip(0), **fitted)
        effects = pd.concat([self.log_effects(), pd.Series(-np.inf, self._zero_units)])
        values = np.exp(np.where(np.isnan(x).any(axis=1), np.nan, logs) + rows.unit_effects(effects))
        if model.effects:
            values[~rows.in_periods(np.unique(self._index.period[self._fitted.about.rows.used]))] = np.nan
        if model.exposure is not None:
            values *= rows.evaluator.variables([self._origin.calls[0][1]["exposure"]], numeric=True).values[:, 0]
        return rows.labelled(values)

    def log_effects(self) -> pd.Series:
        """Return log ĉ = log(Σ y / Σ μ̂) for each unit used. In a short panel these are noisy."""
        return self._on_units(self._fitted.run(_log_effects, self._panel, self._theta)).rename("log_effect")

    def dispersion(self) -> pd.DataFrame:
        """Return what the efficient alternative estimated, a row for each unit used.

        The columns are `overdispersion` (θ), `serial_covariance` (γ), `effect_mean` and `effect_variance`.
        """
        if (found := self._dispersion) is None:
            raise ValueError("Only the efficient alternative estimates the dispersion. Fit with efficient=True.")
        scale = np.exp(-np.asarray(found.log_scale, float))
        columns = {
            "overdispersion": found.overdispersion,
            "serial_covariance": found.serial_covariance,
            "effect_mean": self._on_units(scale * found.effect_mean),
            "effect_variance": self._on_units(scale**2 * found.effect_variance),
        }
        return pd.DataFrame(columns, dtype=float)

    @cached_property
    def j_stat(self) -> TestResult:
        """Unavailable: there are as many moments as parameters."""
        return TestResult("Hansen J", math.nan, math.nan, 0, "chi2", self._no_surplus)

    def qlr(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> TestResult:
        """Test linear restrictions by the rise in the efficiently weighted criterion."""
        return super().qlr(hypothesis, value)

    @property
    def _design(self) -> PoissonDesign:
        return self._plan.design

    @property
    def _index(self) -> PanelIndex:
        return self._design.index

    @property
    def _panel_index(self) -> PanelIndex:
        return self._index

    def _repeatable(self) -> Specification:
        return self._plan.repeatable(self._fitted.specification)

    @property
    def _theta(self) -> Array:
        return self._fit.final.params

    @property
    def _rows(self) -> Int[np.ndarray, " n"]:
        rows = self._layout.cells[self._layout.cells >= 0]
        is_by_unit = self._index.has_time and self._fitted.settings.dependence.is_independent
        return rows if is_by_unit else np.sort(rows)

    def _on_rows(self, values: ArrayLike, name: str) -> pd.Series:
        return pd.Series(np.array(values, float), self._design.labels(self._rows), name=name)

    def _on_units(self, values: ArrayLike) -> pd.Series:
        return pd.Series(self._fitted.about.rows.trim_to_units(values), self._index.units[self._layout.units], float)

    def _counts(self) -> dict[str, int]:
        counts = {name: count for name, count in super()._counts().items() if name != "Moments"}
        return counts | {"Always zero": len(self._zero_units)}

    def _specification_tests(self) -> list[TestResult]:
        return []
