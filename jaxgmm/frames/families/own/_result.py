"""The labelled results of this family."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Fit
from jaxgmm.frames.fitting import row_residuals
from jaxgmm.frames.results import Refit, Result


class ResidualRefit(Refit):
    """The refit of a user's model that has residuals."""

    def residuals(self) -> Float[Array, "n ..."]:
        """As the result's. A system has a column for each equation, which is zero in the rows that it lacks."""
        return self._run(row_residuals, self.core)


class DistanceRefit(Refit):
    """The refit of a minimum-distance model."""

    def residuals(self) -> Float[Array, " m"]:
        """As the result's."""
        return self._run(_gaps, self.core)


def _gaps(fit: Fit) -> Float[Array, " m"]:
    return fit.model.residuals(fit.params)


class OwnResult(Result):
    """A fit of the user's own model."""


@dataclass(frozen=True, repr=False, eq=False)
class NonlinearIVResult(OwnResult):
    """A fitted model of residuals and instruments."""

    _present: Mapping[Hashable, Bool[np.ndarray, " n"]] | None
    _kind = ResidualRefit

    def residuals(self) -> pd.Series | pd.DataFrame:
        """Return the residuals of the rows used. A system has a column an equation, NaN in the rows that it lacks."""
        rows = self._fitted.about.rows
        labels, values = rows.table.labels[rows.used], rows.trim_to_used(self._numbers.residuals()).astype(float)
        if self._present is None:
            return pd.Series(values, labels, name="residual")
        columns = zip(self._present.items(), values.T, strict=True)
        return pd.DataFrame({name: np.where(present, errors, np.nan) for (name, present), errors in columns}, labels)


class DistanceResult(OwnResult):
    """A minimum-distance fit. `nobs` counts the statistics, and `j_stat` is the minimum under the efficient weight."""

    _kind = DistanceRefit

    def residuals(self) -> pd.Series:
        """Return each statistic less its prediction."""
        values = np.array(self._numbers.residuals(), float)
        return pd.Series(values, self._fitted.about.rows.table.labels, name="residual")

    @property
    def conventions(self) -> dict[str, str]:
        usual = super().conventions
        misspecified = ", valid if the model is false" * (self._fit.covariance == "doubly_corrected")
        return {name: text for name, text in usual.items() if name not in ("Moments", "Small sample", "Rows")} | {
            "Estimator": f"minimum distance,{usual['Estimator'].partition(',')[2]}",
            "Variance": f"sandwich, from the given covariance{misspecified}",
            "Inference": usual["Inference"].removeprefix("large-G; "),
        }

    def _counts(self) -> dict[str, int]:
        return {"Statistics": self.n_moments}

    def _advice(self) -> list[str]:
        rejected = "The J test rejects at 5%. If the model is false, only misspecified=True gives valid errors."
        if self._fitted.settings.is_numerical:
            rejected = "The J test rejects at 5%. If the model is false, these standard errors are not valid."
        return [rejected] * (self.j_stat.pval < 0.05 and self._fit.covariance != "doubly_corrected")


class IndirectResult(DistanceResult):
    """A fit by indirect inference. `nobs` counts the rows of the data, and `j_stat` is as in minimum distance."""

    def residuals(self) -> pd.Series:
        """Return each statistic less its mean in the simulations."""
        labels = pd.Index(self.moments["statistic"])
        return pd.Series(np.array(self._numbers.residuals(), float), labels, name="residual")

    @property
    def conventions(self) -> dict[str, str]:
        variance = "sandwich, from the simulated covariance; any dependence between rows is the simulator's"
        return super().conventions | {"Variance": variance, "Rows": self._fitted.about.rows.account}

    def _counts(self) -> dict[str, int]:
        return {"Observations": self.nobs, **super()._counts()}

    def _advice(self) -> list[str]:
        rejected = (
            "The J test rejects at 5%. The errors come from simulating the model, so they hold only if it is true."
        )
        return [rejected] if self.j_stat.pval < 0.05 else []
