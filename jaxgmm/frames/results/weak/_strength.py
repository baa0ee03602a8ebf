"""First-stage statistics, by the conventions of Stata's ivreg2 and weakivtest."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chndtrix

from jaxgmm.frames.fitting import Fitted
from jaxgmm.inference import first_stage, has_first_stage, is_classical

_BIAS = 0.1  # the share of the worst-case bias that the effective F's critical value tolerates
_RULE_OF_THUMB = 10


@dataclass(frozen=True)
class Strength:
    """The first stage without the exogenous regressors, and with instruments such that Z'Z = I."""

    names: list[str]
    coefficients: Float[np.ndarray, "e l"]
    covariance: Float[np.ndarray, "e e l l"]
    """With its small-sample factor."""
    products: Float[np.ndarray, "e e"]
    residual_df: float

    @staticmethod
    def of(fitted: Fitted, rows: float, effects: int) -> "Strength":
        """`rows` counts the equations, and `effects` the absorbed effects."""
        about = fitted.about
        if not has_first_stage(fitted.fit.model) or fitted.specification.preliminary is not None:
            raise ValueError(
                "This model has no first stage: its moments are not fixed instruments times linear residuals. "
                "confidence_set() needs none."
            )
        if not (names := endogenous(fitted)):
            raise ValueError("There is no first stage, since every regressor is its own instrument.")
        known = np.isin(about.names, names)
        stage = fitted.run(first_stage, fitted.fit, np.flatnonzero(known), np.flatnonzero(~known))
        used, df = int(stage.active.sum()), rows - effects - about.n_moments
        coefficients, products = np.asarray(stage.coefficients[:, :used], float), np.asarray(stage.products, float)
        scale = np.sqrt(np.diag(products))  # no statistic depends on the regressors' units
        coefficients, products = coefficients / scale[:, None], products / np.outer(scale, scale)
        covariance = stage.covariance[..., :used, :used] / np.outer(scale, scale)[..., None, None]
        if df <= 0:
            covariance, df = math.nan * covariance, math.nan
        elif is_classical(fitted.fit):
            covariance = (products - coefficients @ coefficients.T)[..., None, None] * np.eye(used) / df
        elif not (fitted.settings.two_way or fitted.groups.kind in ("clusters", "units")):
            covariance *= rows / df
        else:
            clusters = fitted.groups.count
            covariance *= (rows - 1) / (rows - about.absorbed - about.n_moments) * clusters / (clusters - 1)
        return Strength(names, coefficients, covariance, products, df)

    def by_regressor(self) -> pd.DataFrame:
        (count, instruments), explained = self.coefficients.shape, self._explained
        inverse = np.linalg.inv(explained)  # its rows are each regressor less its 2SLS fit on the others
        columns = {
            "f": [self._wald(alone) / instruments for alone in np.eye(count)],
            "partial_r2": np.diag(explained) / np.diag(self.products),
            "shea_r2": np.diag(np.linalg.inv(self.products)) / np.diag(inverse),
            "conditional_f": [self._wald(rest) / (instruments - count + 1) for rest in inverse],
        }
        return pd.DataFrame(columns, index=self.names)

    def overall(self) -> pd.Series:
        count, instruments = self.coefficients.shape
        root = np.linalg.inv(np.linalg.cholesky(self.products))
        _, correlations, directions = np.linalg.svd(root @ self.coefficients)
        worst = np.linalg.solve(self._explained, self.coefficients @ directions[count - 1]) * correlations[-1]
        share = min(correlations[-1] ** 2, 1 - 1e-16)
        effective, critical = self._effective() if count == 1 else (math.nan, math.nan)
        values = {
            "cragg_donald_f": self.residual_df * share / (1 - share) / instruments,
            "kleibergen_paap_f": self._wald(worst, directions[count - 1 :]) / instruments,
            "effective_f": effective,
            "effective_f_critical": critical,
        }
        return pd.Series(values, name="strength", dtype=float)

    def lines(self) -> list[str]:
        """For a summary."""
        table, overall = self.by_regressor(), self.overall().to_dict()
        several = len(table) > 1
        lines = [
            f"First stage of {name}: F = {_shown(f)}, partial R2 = {partial:.3g}"
            + f", Shea's R2 = {shea:.3g}, conditional F = {_shown(conditional)}" * several
            for name, f, partial, shea, conditional in table.itertuples()
        ]
        if several:
            robust, classical = _shown(overall["kleibergen_paap_f"]), _shown(overall["cragg_donald_f"])
            return [*lines, f"Instrument strength: Kleibergen-Paap F = {robust}, Cragg-Donald F = {classical}"]
        effective, critical = _shown(overall["effective_f"]), _shown(overall["effective_f_critical"])
        return [
            *lines,
            f"Effective F (Montiel Olea-Pflueger): {effective}; weak instruments are rejected above {critical}",
        ]

    def advice(self) -> list[str]:
        if len(self.names) == 1:
            effective, critical = self._effective()
            weak, evidence = self.names * (effective < critical), "the effective F is below its critical value"
        else:
            conditional = self.by_regressor()["conditional_f"]
            weak = [name for name, f in zip(self.names, conditional, strict=True) if f < _RULE_OF_THUMB]
            evidence = f"the conditional F is below {_RULE_OF_THUMB}"
        return [
            f"The instruments may be weak for {', '.join(weak)}: {evidence}. The estimate can then be biased, and its "
            f"t test and interval unreliable. Report confidence_set({name!r}), which holds at any strength."
            for name in weak[:1]
        ]

    @cached_property
    def _explained(self) -> Float[np.ndarray, "e e"]:
        return self.coefficients @ self.coefficients.T

    def _wald(self, combination: Float[np.ndarray, " e"], basis: Float[np.ndarray, "b l"] | None = None) -> float:
        """Test that some combinations of instruments, by default all, do not predict one of the regressors."""
        basis = np.eye(self.coefficients.shape[1]) if basis is None else basis
        covariance = basis @ np.einsum("i,j,ijmn->mn", combination, combination, self.covariance) @ basis.T
        if not np.isfinite(covariance).all():
            return math.nan
        if combination @ self._explained @ combination > (1 - 1e-12) * combination @ self.products @ combination:
            return math.inf  # as for a second lag, which a panel's instruments hold exactly
        values, vectors = np.linalg.eigh(covariance)
        if not values[0] > 1e-12 * values[-1]:
            return math.nan
        return float(((combination @ self.coefficients @ basis.T @ vectors) ** 2 / values).sum())

    def _effective(self) -> tuple[float, float]:
        """Return the effective F of Montiel Olea and Pflueger (2013), and its simplified 5% critical value."""
        covariance = self.covariance[0, 0]
        if not (total := np.trace(covariance)) > 0:
            return math.nan, math.nan
        shares = np.linalg.eigvalsh(covariance) / total
        df = (1 + 2 / _BIAS) / (shares @ shares + 2 / _BIAS * shares[-1])
        return float(self._explained[0, 0] / total), float(chndtrix(0.95, df, df / _BIAS) / df)


def endogenous(fitted: Fitted) -> list[str]:
    return [name for name in fitted.about.names if name not in fitted.about.exogenous]


def _shown(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.4g}"
