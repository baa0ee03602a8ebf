"""The S, K and CLR tests, whose size does not depend on how well the tested parameters are identified."""

from collections.abc import Mapping, Sequence
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core import EstimationError, Fit, LeastSquares, check_choice, chi2_sf, epsilon
from jaxgmm.inference._reference import FixedG, Test, centred_j_test, check_fixed_g, chi2_test
from jaxgmm.inference.weak._hypotheses import Hypotheses, hypotheses

RobustTest = Literal["s", "k", "clr"]

_NODES = 256


def robust_test(
    fit: Fit,
    null: Mapping[int, ArrayLike],
    *,
    test: RobustTest = "clr",
    exogenous: Sequence[int] = (),
    inference: Literal["large_g", "fixed_g"] = "large_g",
) -> Test:
    """Test values of some parameters or all, at a size that holds however weakly those are identified.

    It uses the fit's moments and dependence. The estimate only starts the search over the other parameters, so a
    fit that failed can still be tested.

    Args:
        null: the value of each tested parameter, by its position.
        test: "s" (Anderson-Rubin, Stock-Wright), "k" (Kleibergen) or "clr" (conditional likelihood ratio).
        exogenous: in a linear model, the positions of regressors that instrument themselves. They are partialled out.
        inference: "fixed_g" centres the moments and gives S and K their F laws. CLR has none.
    """
    check_choice("test", test, get_args(RobustTest))
    check_choice("inference", inference, ("large_g", "fixed_g"))
    positions = range(fit.model.start.size)
    if not isinstance(null, Mapping) or not null or not all(at in positions for at in (*null, *exogenous)):
        raise ValueError(
            f"null must map positions to values, as in {{0: 0.5}}. Its positions, and those in exogenous, run from 0 "
            f"to {positions[-1]}."
        )
    if len(exogenous) and not fit.model.linear:
        raise ValueError("Only a linear model has exogenous regressors to partial out. Leave out exogenous.")
    if inference == "fixed_g":
        check_fixed_g(fit)
    partialled = [at for at in positions if at in exogenous and at not in null]
    free = [at for at in positions if at not in null and at not in partialled]
    tested, others, given = (jnp.array(list(part), int) for part in (null, free, partialled))
    value = jnp.stack([jnp.asarray(value, fit.model.start.dtype) for value in null.values()])
    return run_robust_test(hypotheses(fit, tested, others, given, inference == "fixed_g"), value, test, inference)[0]


def run_robust_test(
    family: Hypotheses, value: Float[Array, " p"], test: RobustTest, inference: str
) -> tuple[Test, Float[Array, ""]]:
    """Return the test, and S."""
    if test == "clr" and inference != "large_g":
        raise EstimationError("The CLR test has no fixed-G law. Use test='s' or 'k', or inference='large_g'.")
    p, q, clusters, scale = value.size, family.surplus, family.clusters, family.fixed_g_scale
    surplus = q.astype(clusters.dtype)
    if test == "s":  # under fixed G it is a J statistic
        s = jnp.where(clusters > p + q, family.least_s(value), jnp.nan)
        return chi2_test(s, p + q) if inference == "large_g" else centred_j_test(scale * s, clusters, p + surplus), s
    table = family.at(value)
    white, purged = table.totals[0], table.purged()
    s = jnp.where(clusters > p + q, white @ white, jnp.nan)
    k = jnp.minimum(s, jnp.where(q > 0, jnp.sum((white @ LeastSquares.of(purged.totals.T).basis) ** 2), s))
    if test == "k":  # and given S − K, this is a Wald statistic given J
        return chi2_test(k, p) if inference == "large_g" else FixedG(clusters, surplus, scale * (s - k)).test(
            scale * k, p
        ), s

    roots = family.roots
    rank = purged.least()[0] if roots is None or p > 1 else roots[0] + roots[1] - s
    rank = jnp.clip(rank, 0, 1 / epsilon(s))
    stat = _likelihood_ratio(s, k, rank) if roots is None else jnp.maximum(s - roots[0], 0)
    return Test(stat, conditional_pvalue(stat, rank, p, q), (jnp.asarray(p), q), "conditional"), s


def _likelihood_ratio(s: Float[Array, ""], k: Float[Array, ""], rank: Float[Array, ""]) -> Float[Array, ""]:
    """½ [S − r + √((S − r)² + 4 K r)], in a form that does not cancel when r is large."""
    larger = (jnp.abs(s - rank) + jnp.sqrt((s - rank) ** 2 + 4 * k * rank)) / 2
    return jnp.where(s >= rank, larger, k * rank / larger)


def conditional_pvalue(stat: Float[Array, ""], rank: Float[Array, ""], p: int, q: Int[Array, ""]) -> Float[Array, ""]:
    """Return P(Q_p / z + Q_q / (z + r) > 1) for independent χ² variables, by integrating over Q_p / (Q_p + Q_q)."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    angles = np.pi / 32 * (1 + nodes) ** 4  # crowded near zero, where a small statistic makes the integrand steep
    weights = weights * (1 + nodes) ** 3 * np.sin(angles) ** (p - 1)
    sines, cosines, weights = (jnp.asarray(part, stat.dtype) for part in (np.sin(angles), np.cos(angles), weights))
    weights *= cosines ** (q - 1).astype(stat.dtype)
    share = jnp.where((q > 0) & (rank > 0), (stat + rank) / (stat + rank * sines**2), 1)
    return weights @ chi2_sf(stat * share, p + q) / weights.sum()
