"""The specification for other counts, under which a unit that was always zero may not be."""

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Clustered, Fit, Model, efficient_fit, unclustered
from jaxgmm.frames.families.poisson._design import PoissonDesign
from jaxgmm.frames.families.poisson._dispersion import dispersion_of
from jaxgmm.frames.families.poisson._sample import Layout
from jaxgmm.frames.fitting import Specification, Stage, estimation
from jaxgmm.frames.results import Refit
from jaxgmm.inference import Test, qlr
from jaxgmm.models.poisson import AssumingPoisson, EffectModel, EfficientPoissonFE, PoissonPanel


class Everyone(NamedTuple):
    """The model skips the units whose counts are zero, so here it gets them all."""

    complete: Bool[np.ndarray, " n"]
    effect_models: list[EffectModel | None] | None
    """For the efficient alternative."""
    clip: bool

    def repeatable(self, design: PoissonDesign, fitted: Specification) -> Specification:
        settings, layout = fitted.settings, Layout.of(design.index, self.complete)
        final = model = design.build(layout)
        owner = np.where(self.complete, (np.cumsum(layout.units) - 1)[design.index.unit], -1)
        rows, units, plain = dataclasses.replace(fitted.about.rows, owner=owner), int(layout.units.sum()), None
        if design.weights:
            design.weights.on(rows)  # checks those of the units that the fit left out
        if fitted.preliminary is not None:
            plain = estimation(
                design.with_copies(model, rows, units), settings, linear=False, center=False, covariance="corrected"
            )
            params = plain.then(attrgetter("final.params"))
            if self.effect_models is None:
                final = model.then(AssumingPoisson, params, model.then(attrgetter("sizes")))
            else:
                dispersion = model.then(attrgetter("panel")).then(dispersion_of, params, self.effect_models, self.clip)
                final = model.then(EfficientPoissonFE, params, dispersion)
        final = design.with_copies(final, rows, units)
        if settings.cluster is not None:
            final = final.then(Clustered, rows.groups(settings.cluster)[0])
        stage: Stage = estimation(final, settings, linear=False)
        about = dataclasses.replace(fitted.about, rows=rows, counted_by=_nobs)
        return fitted._replace(model=final, estimation=stage, about=about, preliminary=plain)


class PoissonRefit(Refit):
    """The refit of a Poisson panel."""

    def residuals(self) -> Float[Array, " n"]:
        """As `PoissonResult.residuals`."""
        result = self._source
        rows, design = result._layout.cells[result._layout.cells >= 0], result._design
        cells = (result._layout if self._changes is None else Layout.of(design.index, result._everyone.complete)).cells
        places = np.zeros(len(design.table), int)
        places[cells[cells >= 0]] = np.flatnonzero(cells >= 0)
        scales = design.scales.values[cells] if design.scales else None
        return self._pick(self._run(_residuals, self.core, scales), places[rows])

    def _tested(self, test: Callable[..., Test]) -> Fit:
        """Every weight gives the same estimate, so QLR can have the efficient one."""
        return self._run(efficient_fit, self.core) if test is qlr else self.core


def _panel(model: Any) -> PoissonPanel:
    return model.panel if hasattr(model, "panel") else _panel(model.inner)


def _residuals(fit: Fit, scales: Float[Array, "B W"] | None) -> Float[Array, " cells"]:
    panel = _panel(fit.model)
    residuals = jnp.where(panel.observed, panel.residuals(fit.params), jnp.nan)
    return (residuals if scales is None else residuals[: len(scales)] / scales.astype(residuals.dtype)).ravel()


def _nobs(model: Model) -> Int[Array, ""]:
    panel = _panel(model)
    return jnp.where(panel.observed, panel.packing.spread(unclustered(model).sizes), 0).sum().round().astype(int)
