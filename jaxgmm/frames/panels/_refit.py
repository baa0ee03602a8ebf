"""The numbers of a dynamic or count panel."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgmm.core import Fit, Model, check_choice, over_chunks, reciprocal, unclustered
from jaxgmm.frames.results import LinearRefit, Refit
from jaxgmm.inference import Test, Tidy, difference_in_hansen
from jaxgmm.models.linear import base_panel

Equation = Literal["level", "diff"]


class PanelRefit(Refit):
    """The refit of a dynamic or count panel."""

    def difference_in_hansen(self) -> Tidy:
        """As `PanelResult.difference_in_hansen`."""
        if not (groups := list(self._source._groups)):
            return {"stat": {}, "df": {}, "pval": {}}
        test = self._group_tests()
        return self._named({"stat": test.stat, "df": test.df[0], "pval": test.pval}, groups)

    def residuals(self, equation: Equation = "level") -> Float[Array, " n"]:
        """As `PanelResult.residuals`."""
        return self._in_rows(equation, fitted=False)

    def _group_tests(self) -> Test:
        return self._overidentification(difference_in_hansen, self.core, np.stack(list(self._source._groups.values())))

    def _in_rows(self, equation: Equation, fitted: bool) -> Float[Array, " n"]:
        check_choice("equation", equation, ("level", "diff"))
        values = self._run(_in_cells, self.core, equation == "level", fitted)
        return self._pick(values, np.flatnonzero(self._source._exists(equation)))


class DynamicPanelRefit(PanelRefit, LinearRefit):
    """The refit of a dynamic panel."""

    def fitted_values(self, equation: Equation = "level") -> Float[Array, " n"]:
        """As `DynamicPanelResult.fitted_values`."""
        return self._in_rows(equation, fitted=True)

    @property
    def _equations(self) -> Float[Array, ""]:
        return self._run(_equations, self.core, self.nobs)


def _in_cells(fit: Fit, level: bool, fitted: bool) -> Float[Array, " N*T"]:
    panel = base_panel(unclustered(fit.model))
    if level:
        outcome, residuals, exists = panel.outcome, panel.level_residuals(fit.params), panel.complete
    else:
        rows = np.s_[:, : panel.outcome.shape[1]]
        unscale, exists = reciprocal(panel.row_scale.T[rows].astype(fit.params.dtype)), panel.used[rows]
        outcome, residuals = (panel.residuals(theta)[rows] * unscale for theta in (panel.start, fit.params))
    return jnp.where(exists, outcome - residuals if fitted else residuals, jnp.nan).ravel()


def _equations(fit: Fit, nobs: Array) -> Float[Array, ""]:
    """A system's `nobs` counts only those in levels."""
    nobs = jnp.asarray(nobs, fit.params.dtype)
    if not base_panel(unclustered(fit.model)).system:
        return nobs
    used, complete = over_chunks(_count_rows, fit.model)
    return nobs * used / complete


def _count_rows(model: Model) -> tuple[Float[Array, ""], Float[Array, ""]]:
    panel = base_panel(unclustered(model))
    return panel.used.sum().astype(model.start.dtype), panel.complete.sum().astype(model.start.dtype)
