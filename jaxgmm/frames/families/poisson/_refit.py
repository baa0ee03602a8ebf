"""The numbers of a Poisson panel."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgmm.core import Fit, efficient_fit, unclustered
from jaxgmm.frames.results import Refit
from jaxgmm.inference import Test
from jaxgmm.models.poisson import ShareMoments


class PoissonRefit(Refit):
    """The refit of a Poisson panel."""

    def residuals(self) -> Float[Array, " n"]:
        """As `PoissonResult.residuals`."""
        return self._in_rows(fitted=False)

    def _in_rows(self, fitted: bool) -> Float[Array, " n"]:
        result = self._source
        layout = result._layout if self._changes is None else result._plan.everyone
        weights = result._design.weights and result._design.weights.in_cells(layout.cells)
        return self._pick(self._fitted.run(_in_cells, self.core, weights, fitted), layout.places(result._rows))

    def _fit_to_test(self, test: Callable[..., Test]) -> Fit:
        """Every weight gives the same estimate, so QLR can have the efficient one."""
        return self._run(efficient_fit, self.core) if test.__name__ == "qlr" else self.core


def _in_cells(fit: Fit, weights: Float[Array, "B W"] | None, fitted: bool) -> Float[Array, " cells"]:
    """A weighted model holds the counts times their weights."""
    panel = cast(ShareMoments, unclustered(fit.model)).panel
    values = panel.fitted(fit.params) if fitted else panel.residuals(fit.params)
    values = values if weights is None else values / weights.astype(values.dtype)
    return jnp.where(panel.observed, values, jnp.nan).ravel()
