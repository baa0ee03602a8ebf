"""The second moments on which the efficient alternative rests."""

import dataclasses
from operator import attrgetter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxgmm.core import EstimationError
from jaxgmm.frames.families.poisson._design import PoissonDesign
from jaxgmm.frames.families.poisson._sample import Layout
from jaxgmm.frames.fitting import Stage
from jaxgmm.models.poisson import Dispersion, EffectModel, PoissonPanel, estimate_dispersion

EffectModels = list[EffectModel | None]


def dispersion_stage(
    design: PoissonDesign, model: Stage, params: Stage, everyone: Layout, effect_models: EffectModels, clip: bool
) -> Stage[Dispersion]:
    """Estimate on `everyone`, since leaving out the units that are always zero would overstate the effects."""
    mean = model.then(attrgetter("panel.mean"))
    panel = *design.inputs(everyone), tuple(design.effects), mean, everyone.sized_packing
    return Stage("float64", _dispersion, panel, params, effect_models, clip)


def check_dispersion(found: Dispersion) -> None:
    if not np.isfinite(np.array([found.overdispersion, found.serial_covariance])).all():
        raise EstimationError(
            "The dispersion cannot be estimated. It needs positive counts two periods apart in some unit, and so at "
            "least three periods; and μ must not overflow across units, so remove any huge differences between "
            "their regressors' levels. Or use efficient=False."
        )
    for role, values in (("effect_mean", found.effect_mean), ("effect_variance", found.effect_variance)):
        if not np.isfinite(values).all():
            raise EstimationError(
                f"The regression for {role} overflows or has no minimum. Simplify that model, start it elsewhere, "
                "or remove any huge differences between the levels of the units' regressors."
            )
        if role == "effect_mean" and not np.all(np.greater(values, 0)):
            raise EstimationError("The fitted effect_mean is not positive for every unit. Write it as an exponential.")


def _dispersion(arguments: tuple, params: Array, effect_models: EffectModels, clip: bool) -> Dispersion:
    panel = PoissonPanel(*arguments)

    def averaged(model: EffectModel) -> EffectModel:
        cells, total = jnp.asarray(model.covariates), panel.packing.sum
        present = ~jnp.isnan(cells)
        counts = total(present.astype(cells.dtype))
        means = total(jnp.where(present, cells, 0)) / counts
        return dataclasses.replace(model, covariates=jnp.where(counts > 0, means, means[0]))  # a spare unit borrows

    mean, variance = (model and averaged(model) for model in effect_models)
    return estimate_dispersion(panel, params, mean, variance, clip)


def of_units(found: Any, kept: Int[np.ndarray, " N"]) -> Dispersion:
    return dataclasses.replace(found, effect_mean=found.effect_mean[kept], effect_variance=found.effect_variance[kept])
