"""The labelled result of linear instrumental variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core import EstimationError
from jaxgmm.frames.families.iv._design import IVDesign
from jaxgmm.frames.families.iv._refit import IVRefit, read_endogenous
from jaxgmm.frames.fitting import Suspects, fit_checked
from jaxgmm.frames.formulas import other_periods
from jaxgmm.frames.results import LinearResult, NewPanelRows, NewRows, TestResult, endogenous, labelled, with_origin


@dataclass(frozen=True, repr=False, eq=False)
class IVResult(LinearResult):
    """A fitted linear IV model."""

    _design: IVDesign
    _kind = IVRefit

    def c_test(self, suspects: Suspects) -> TestResult:
        """Test some instruments, given that the others are valid: the difference in J, under one Ω.

        An exogenous regressor that is doubted stays in the equation, and is treated as endogenous.
        """
        return super().c_test(suspects)

    def endogeneity_test(self, regressors: str | Sequence[str] | None = None) -> TestResult:
        """Test that some endogenous regressors, by default all, are in fact exogenous. It is as robust as the fit.

        This is the C test of their use as instruments, which under homoskedasticity is Durbin's test.
        """
        design, tested = self._design, read_endogenous(self._fitted, regressors)
        wider = design.instruments.join(design.regressors.select([name in tested for name in design.regressors.names]))
        if not (keep := design.identify(wider, design.instruments.names).keep).all():
            name = wider.select(~keep).names[0]
            raise EstimationError(f"The instruments predict {name} exactly, so there is nothing to test.")
        why = "the other moments do not identify the model, or a two-step fit failed"
        return labelled("Endogeneity", self._numbers.endogeneity_test(tested), why)

    def first_stage_fit(self, regressor: str | None = None) -> "IVResult":
        """Return the least-squares fit of an endogenous regressor on all the instruments, which `compare` takes.

        It has this fit's rows, weights and absorbed effects, and its errors are as robust. `regressor` may be left
        out if there is only one.
        """
        known, design = endogenous(self._fitted), self._design
        name = known[0] if regressor is None and len(known) == 1 else regressor
        if name not in known:
            raise ValueError(f"Name one endogenous regressor. This fit has {', '.join(known) or 'none'}.")
        outcome = design.regressors.take([design.regressors.names.index(name)])
        design = replace(design, outcome=outcome, regressors=design.instruments)
        search = dict.fromkeys(("optimizer", "tolerance", "max_iterations", "max_rounds"))
        settings = self._fitted.settings.changed({"estimator": "one_step", **search})
        specification = design.specify(design.identify(design.instruments, ()), settings)
        result = FirstStageResult(fit_checked(specification, design.absorbed), design)
        return with_origin(result, self._origin.then("first_stage_fit", regressor=name))

    def residuals(self) -> pd.Series:
        """Return y − x'θ, less any absorbed effects, for the rows used, under the data's own labels."""
        return self._on_rows(self._numbers.residuals(), "residual")

    def fitted_values(self) -> pd.Series:
        """Return x'θ for the rows used, with any absorbed effects."""
        return self.residuals().rsub(self._design.outcome.values[self._design.rows.used, 0]).rename("fitted")

    def predict(self, data: Any = None) -> pd.Series:
        """Return x'θ for each row of `data`, by default the fit's own; NaN where a regressor is missing.

        Lags and leads are taken within `data`.
        """
        if self._design.absorbed:
            raise ValueError("predict would leave out the absorbed effects, which are not kept. Use fitted_values().")
        index = self._panel_index
        if index is not None and any(map(other_periods, self._design.regressors.variables)):
            rows = NewPanelRows.of_panel(self._origin, index, data)
        else:
            rows = NewRows.read(self._origin, data)
        return rows.labelled(rows.linear_index(self.params))

    @property
    def _facts(self) -> dict[str, str | float]:
        found = self._strength.table["f"].to_dict() if endogenous(self._fitted) else {}
        return super()._facts | {
            "First-stage F" if len(found) == 1 else f"First-stage F, {name}": f for name, f in found.items()
        }

    def _further_tests(self) -> list[str]:
        return self._strength.lines() if endogenous(self._fitted) else []

    def _advice(self) -> list[str]:
        if not endogenous(self._fitted):
            return super()._advice()
        return [*super()._advice(), *self._thin_instruments[0], *self._strength.advice()]

    def _on_rows(self, values: np.ndarray, name: str) -> pd.Series:
        rows = self._fitted.about.rows
        return pd.Series(rows.trim_to_used(values).astype(float), rows.table.labels[rows.used], name=name)


class FirstStageResult(IVResult):
    """The regression of an endogenous regressor on the instruments, which has no formula of its own."""

    def predict(self, data: Any = None) -> pd.Series:
        raise ValueError("A first stage has fitted_values(). To predict for other rows, fit it with iv.")
