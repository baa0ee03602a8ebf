"""The specification for other counts, under which a unit that was always zero may not be."""

import dataclasses
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxgmm.core import Clustered
from jaxgmm.frames.fitting import Specification, Stage, estimation
from jaxgmm.frames.poisson._design import PoissonDesign
from jaxgmm.frames.poisson._dispersion import dispersion_of
from jaxgmm.frames.poisson._sample import Layout
from jaxgmm.frames.results import Repeatable
from jaxgmm.models.poisson import AssumingPoisson, EffectModel, EfficientPoissonFE, PoissonFE


class Everyone(NamedTuple):
    """The model skips the units whose counts are zero, so here it gets them all."""

    complete: Bool[np.ndarray, " n"]
    effect_models: list[EffectModel | None] | None
    """For the efficient alternative."""
    clip: bool

    def repeatable(self, design: PoissonDesign, fitted: Specification) -> Repeatable:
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
        if settings.small_sample and design.weights and design.weights.frequency:
            raise ValueError("refit cannot count the rows for small_sample under frequency weights. Drop one of them.")
        stage: Stage = estimation(final, settings, linear=False)
        return Repeatable(fitted._replace(model=final, estimation=stage, preliminary=plain), nobs=model.then(_nobs))


def _nobs(model: PoissonFE) -> Int[Array, ""]:
    return (model.panel.observed & (model.panel.packing.spread(model.sizes) > 0)).sum()
