"""From the Poisson model to its specification: for the call, and for other counts."""

import dataclasses
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jaxgmm.core import muted
from jaxgmm.frames.families.poisson._design import PoissonDesign, check_size, count_observations
from jaxgmm.frames.families.poisson._dispersion import EffectModels, dispersion_stage, of_units
from jaxgmm.frames.families.poisson._sample import Layout
from jaxgmm.frames.fitting import Cells, Description, Kind, Settings, Sized, Specification, Stage
from jaxgmm.models.poisson import AssumingPoisson, Dispersion, EfficientPoissonFE
from jaxgmm.runtime import outside_traces

_PLAIN = {"dependence": Kind(), "inference": "large_g", "center": False, "covariance": "corrected"}


class Steps(NamedTuple):
    final: Specification
    plain: Specification | None = None
    """The fit on whose estimate the final model rests, if it does."""
    dispersion: Stage[Dispersion] | None = None


class Plan(NamedTuple):
    design: PoissonDesign
    everyone: Layout
    """The rows that have a mean: those used, and those of units that say nothing about θ."""
    effect_models: EffectModels | None
    """For the efficient alternative."""
    clip: bool

    def steps(self, model: Stage, layout: Layout, about: Description, settings: Settings) -> Steps:
        if self.effect_models is not None or not settings.dependence.is_independent:  # both hold z in every cell
            check_size(layout.cells.size, len(about.names))
        cells = Cells(layout.cells.ravel(), self.design.index)
        if self.effect_models is None and settings.dependence.is_robust:
            return Steps(Specification.of(model, about, settings, cells=cells))

        plain = Specification.of(model, about, dataclasses.replace(settings, estimator="one_step", **_PLAIN))
        params, dispersion = plain.estimation.then(attrgetter("final.params")), None
        if self.effect_models is None:
            final = model.then(AssumingPoisson, params, model.then(attrgetter("sizes")))
        else:
            dispersion = dispersion_stage(self.design, model, params, self.everyone, self.effect_models, self.clip)
            used = Sized.rows(np.flatnonzero(layout.units[self.everyone.units]))
            final = Stage("float64", EfficientPoissonFE, model, params, dispersion.then(of_units, used))
        return Steps(Specification.of(final, about, settings, plain.estimation, cells), plain, dispersion)

    def repeatable(self, fitted: Specification) -> Specification:
        """A unit that was always zero may not be now. The model skips those that are, so it gets them all."""
        design, layout = self.design, self.everyone
        enters = layout.marks(layout.cells >= 0, len(design.table))
        owner = np.where(enters, (np.cumsum(layout.units) - 1)[design.index.unit], -1)
        rows = dataclasses.replace(fitted.about.rows, owner=owner)
        if design.weights:
            design.weights.on(rows)  # checks those of the units that the fit left out
        about = dataclasses.replace(fitted.about, rows=rows, counted_by=count_observations)
        with outside_traces(), muted():  # `refit` may be the first to ask, inside a replication
            return self.steps(design.build(layout), layout, about, fitted.settings).final
