"""Hausman's test of random against fixed effects."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import Fit, check_choice, unclustered
from jaxgmm.inference import AddedRegressors, Test, chi2_test, reference
from jaxgmm.models.static._static_panel import Regression, StaticPanel, within_regression
from jaxgmm.models.static._transforms import transformed_regressors
from jaxgmm.models.static._weighted import WeightedStaticPanel


def hausman(
    fit: Fit,
    *,
    robust: bool = True,
    compare: Bool[ArrayLike, " d"] | None = None,
    inference: Literal["large_g", "fixed_g"] = "large_g",
) -> Test:
    """Test that a random-effects `StaticPanel` estimates the same slopes as the within estimator.

    Only regressors that vary both within and between units can differ, and `df` counts those.

    Args:
        robust: add the demeaned regressors to the fit, and test them with its clusters (Arellano 1993).
            Otherwise take Hausman's (1978) contrast, which assumes homoskedastic, serially uncorrelated errors;
            it is NaN if it comes out negative.
        compare: marks the regressors to compare; by default all.
        inference: the law of the robust form.
    """
    check_choice("inference", inference, ("large_g", "fixed_g") if robust else ("large_g",))
    if not robust:
        return contrast_test(fit, compare)[0]
    added = _demeaned_regressors(fit, compare)
    return reference(fit, inference).without_correction().test(added.wald(), added.active.sum())


def _random_effects(fit: Fit) -> StaticPanel:
    panel = unclustered(fit.model)
    if not isinstance(panel, StaticPanel) or panel.kind != "random":
        raise ValueError("The Hausman test needs the fit of a StaticPanel with kind='random'.")
    if isinstance(panel, WeightedStaticPanel) or not fit.moments.dependence.is_independent:
        raise ValueError("The Hausman test allows for neither weights, hac nor two-way clusters.")
    return panel


def _demeaned_regressors(fit: Fit, compare: Bool[ArrayLike, " d"] | None) -> AddedRegressors:
    panel = _random_effects(fit)
    compare = jnp.ones(panel.width, bool) if compare is None else jnp.asarray(compare, bool)
    if compare.shape != (panel.width,):
        raise ValueError(f"compare needs a flag for each of {panel.width} regressors, not shape {compare.shape}.")
    demeaned = transformed_regressors(panel.regressors, panel.used, "within")  # as if from the levels
    return AddedRegressors(fit.model, panel.residuals(fit.params), panel.regressors, demeaned * compare)


def contrast_test(fit: Fit, compare: Bool[ArrayLike, " d"] | None) -> tuple[Test, Bool[Array, ""]]:
    """Return q'(V_within − V_random)⁻¹q, each V with its own σ², and whether that matrix is positive definite."""
    panel = _random_effects(fit)
    x, residuals = panel.regressors, panel.residuals(fit.params)
    within, random = within_regression(residuals, x, panel.used), Regression.of(residuals, x, panel.used.sum())
    active = _demeaned_regressors(fit, compare).active & within.keep

    # Of regressors that are collinear once demeaned, the within estimator sees only a combination.
    estimator = within.factors.pseudo_inverse
    random_root = estimator @ x.reshape(-1, panel.width) @ random.factors.root
    contrast = estimator @ residuals.ravel()
    variance = within.variance * estimator @ estimator.T - random.variance * random_root @ random_root.T

    scale: Float[Array, " d"] = jnp.where(active, 1 / jnp.linalg.norm(within.factors.root, axis=1), 0)
    scale /= jnp.sqrt(within.variance)
    values, vectors = jnp.linalg.eigh(scale[:, None] * variance * scale + jnp.diag(~active).astype(scale.dtype))
    stat = jnp.sum(((scale * contrast) @ vectors) ** 2 / values)
    return chi2_test(jnp.where(stat >= 0, stat, jnp.nan), active.sum()), values[0] > 0
