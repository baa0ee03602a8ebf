"""The numbers of a static panel."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Fit, check_choice, unclustered
from jaxgmm.frames.data import INTERCEPT
from jaxgmm.frames.results import Refit
from jaxgmm.inference import ByName, Reference, Test
from jaxgmm.models.static import StaticPanel, VarianceComponents, contrast_test, hausman


class StaticPanelRefit(Refit):
    """The refit of a static panel."""

    @property
    def rsquared(self) -> Float[Array, ""]:
        """As `StaticPanelResult.rsquared`."""
        return self._run(_rsquared, self.core, self.names.index(INTERCEPT) if INTERCEPT in self.names else None)

    @property
    def variance_components(self) -> ByName:
        """As `StaticPanelResult.variance_components`."""
        error, effect, _ = self._components("variance_components")
        return {"error": error, "effect": effect}

    @property
    def theta(self) -> Float[Array, " N"]:
        """As `StaticPanelResult.theta`."""
        return self._components("theta").theta

    def hausman(self, *, robust: bool | None = None) -> Test:
        """As `StaticPanelResult.hausman`."""
        if self._is_classical(robust):
            return self._run(contrast_test, self.core, self._slopes)[0]
        test = self._run(hausman, self.core, compare=self._slopes)
        if not self.core.moments.dependence.is_robust:
            return test
        count = test.df[0]
        if self._inference == "simulated":  # whose draws need it before there are values
            count = max(int(self._source._fitted.run(hausman, self._source._fit, compare=self._slopes).df[0]), 1)
        return self._run(_refer, self._law, test.stat, count)

    def _is_classical(self, robust: bool | None) -> bool:
        check_choice("robust", robust, (None, True, False))
        self._components("The Hausman test")
        return not (self.core.moments.dependence.is_robust if robust is None else robust)

    @property
    def _slopes(self) -> Bool[np.ndarray, " d"]:
        return np.arange(len(self.names)) < len(self._source._design.regressors.names)

    def _components(self, needed_by: str) -> VarianceComponents:
        if (components := _panel(self.core).components) is None:
            raise ValueError(f"{needed_by} belongs to a random-effects fit. Fit again with model='random'.")
        return components


def _panel(fit: Fit) -> StaticPanel:
    return cast(StaticPanel, unclustered(fit.model))


def _rsquared(fit: Fit, intercept: int | None) -> Float[Array, ""]:
    panel = _panel(fit)
    outcome = panel.outcome
    if intercept is not None:
        constant = panel.regressors[..., intercept]
        outcome = outcome - constant * jnp.vdot(constant, outcome) / jnp.vdot(constant, constant)
    return 1 - jnp.sum((panel.outcome - panel.regressors @ fit.params) ** 2) / jnp.sum(outcome**2)


def _refer(law: Reference, wald: Float[Array, ""], restrictions: int | Array) -> Test:
    return law.without_correction().test(wald, restrictions)
