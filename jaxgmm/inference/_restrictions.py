"""Tests and intervals for the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxgmm.core import EstimationError, Fit, LeastSquares, check_limit, inverse_quadratic, value_and_slopes, whitened
from jaxgmm.core.restricted import Subspace, fit_at
from jaxgmm.inference._reference import Inference, Interval, Reference, Test, reference, two_sided
from jaxgmm.inference._restricted import restricted_estimate

Restriction = Float[ArrayLike, "p d"] | Callable[[Float[Array, " d"]], Float[Array, " p"]]


def wald(
    fit: Fit,
    restriction: Restriction,
    value: ArrayLike = 0.0,
    *,
    inference: Inference | Reference = "large_g",
) -> Test:
    """Test R θ = `value` for a matrix R, or by the delta method h(θ) = `value` for a function h."""
    return wald_test(fit.params, fit.cov, reference(fit, inference), restriction, value)


def wald_test(
    params: Float[Array, " d"],
    cov: Float[Array, "d d"],
    law: Reference,
    restriction: Restriction,
    value: ArrayLike,
) -> Test:
    function = as_function(restriction, params)
    gap, slope = _gap(function(params), value), jax.jacfwd(function)(params)
    return law.test(inverse_quadratic(delta_method(slope, cov), gap), gap.size)


def delta_method(slope: Float[Array, "... p d"], cov: Float[Array, "... d d"]) -> Float[Array, "... p p"]:
    """Return F V F'. A parameter without a variance, as on its bound, spoils only the rows that involve it."""
    is_spoilt = ((slope != 0) & jnp.isnan(jnp.diagonal(cov, axis1=-2, axis2=-1))[..., None, :]).any(axis=-1)
    product = slope @ jnp.where(jnp.isnan(cov), 0, cov) @ slope.mT
    return jnp.where(is_spoilt[..., None] | is_spoilt[..., None, :], jnp.nan, product)


def _gap(estimate: Float[Array, " p"], value: ArrayLike) -> Float[Array, " p"]:
    value = jnp.asarray(value, estimate.dtype)
    if value.size not in (1, estimate.size):
        raise ValueError(f"value needs one number, or one for each of {estimate.size} restrictions, not {value.size}.")
    return estimate - value.ravel()


def as_function(restriction: Restriction, params: Float[Array, " d"]) -> Callable[[Array], Float[Array, " p"]]:
    if callable(restriction):
        return lambda theta: jnp.ravel(jnp.asarray(restriction(theta)))
    matrix = _as_matrix(restriction, params)
    return lambda theta: matrix @ theta


def check_linear(test: str, restriction: Restriction) -> None:
    if callable(restriction):
        raise ValueError(f"The {test} test takes linear restrictions, as text or a matrix. Use wald() for others.")


def _as_matrix(restriction: ArrayLike, params: Float[Array, " d"]) -> Float[Array, "p d"]:
    matrix = jnp.atleast_2d(jnp.asarray(restriction, params.dtype))
    if matrix.ndim != 2 or matrix.shape[1] != params.size or not 0 < len(matrix) <= params.size:
        raise ValueError(
            f"The restriction matrix needs {params.size} columns, one a parameter, and at most as many rows, "
            f"but has shape {matrix.shape}."
        )
    return matrix


def t_test(fit: Fit, value: ArrayLike = 0.0, *, inference: Inference | Reference = "large_g") -> Test:
    """Test each θ_j = `value`_j, two-sided."""
    return t_tests(_gap(fit.params, value), fit.std_errors, reference(fit, inference))


def t_tests(gaps: Float[Array, " d"], std_errors: Float[Array, " d"], law: Reference) -> Test:
    return two_sided(law.test((gaps / std_errors) ** 2, 1), gaps)


def conf_int(fit: Fit, *, level: ArrayLike = 0.95, inference: Inference | Reference = "large_g") -> Interval:
    """Return the values of each parameter that `t_test` does not reject."""
    law = reference(fit, inference)
    margin = law.critical_value(level) * jnp.sqrt(law.variance_factor) * fit.std_errors
    return Interval(fit.params - margin, fit.params + margin)


def qlr(
    fit: Fit,
    restriction: Float[ArrayLike, "p d"],
    value: ArrayLike = 0.0,
    *,
    inference: Inference | Reference = "large_g",
) -> Test:
    """Test R θ = `value` by the rise in the criterion, with the fit's own weight: Hwang (2020), B.4."""
    if not fit.efficient:
        raise EstimationError(
            "The QLR test needs an efficient weight. Use the Wald or LM test, or an efficient estimator."
        )
    matrix = _as_matrix(restriction, fit.params)
    theta = restricted_estimate(fit, matrix, _gap(matrix @ fit.params, value))
    return _qlr_test(fit, _whitened_at(fit, theta), len(matrix), reference(fit, inference))


def restricted_fit(fit: Fit, restriction: Float[ArrayLike, "p d"], value: ArrayLike, subspace: Subspace) -> Fit:
    """Return the fit that `qlr` compares with this one. Its parameters are those that R θ = `value` leaves free."""
    matrix = _as_matrix(restriction, fit.params)
    return fit_at(fit, subspace, restricted_estimate(fit, matrix, _gap(matrix @ fit.params, value)))


def _whitened_at(fit: Fit, theta: Float[Array, " d"]) -> Float[Array, " m"]:
    return whitened(fit.moments, fit.method.criterion(fit.final), theta)


def _qlr_test(fit: Fit, restricted: Float[Array, " m"], count: int, law: Reference) -> Test:
    free = _whitened_at(fit, fit.params)
    rise = (restricted - free) @ (restricted + free)
    # Among jumps, a search ends only near the least criterion.
    rounding = (1 if fit.solver.is_numerical else jnp.finfo(rise.dtype).eps ** 0.5) * (1 + free @ free)
    # A real fall means that the fit is only a local minimum.
    return law.without_correction().test(jnp.where(rise < -rounding, jnp.nan, jnp.maximum(rise, 0)), count)


def criterion_profile(
    fit: Fit, row: Float[Array, "1 d"], values: Float[Array, " n"], law: Reference | None
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Return the least criterion with `row` θ at each value, and under a `law` the QLR test's p-value."""
    check_limit("grid points", len(values), "The number of values")

    def at(value: Float[Array, ""]) -> tuple[Array, Array]:
        matrix = _as_matrix(row, fit.params)
        white = _whitened_at(fit, restricted_estimate(fit, matrix, _gap(matrix @ fit.params, value)))
        return white @ white, jnp.nan * value if law is None else _qlr_test(fit, white, 1, law).pval

    return jax.lax.map(at, values)


def lm(
    fit: Fit,
    restriction: Float[ArrayLike, "p d"],
    value: ArrayLike = 0.0,
    *,
    inference: Inference | Reference = "large_g",
) -> Test:
    """Test R θ = `value` by the criterion's gradient at the restricted estimate: Hwang (2020), B.4.

    After one step the gradient is judged by its sandwich variance.
    """
    moments, weight, matrix = fit.moments, fit.method.criterion(fit.final), _as_matrix(restriction, fit.params)
    theta = restricted_estimate(fit, matrix, _gap(matrix @ fit.params, value))
    white, slopes = value_and_slopes(lambda theta: whitened(moments, weight, theta, 1), theta, moments.model.footprint)
    inverse = matrix @ LeastSquares.of(slopes.T, graded=True).pseudo_inverse
    if fit.efficient:
        variance = inverse @ inverse.T
    else:
        variance = moments.sandwich(fit.params, fit.final.weight.whiten_transposed(inverse.T).T)
    stat = inverse_quadratic(variance, inverse @ white)
    return reference(fit, inference).without_correction().test(stat, len(matrix))
