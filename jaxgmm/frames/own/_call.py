"""GMM for the user's own moments, or residuals and instruments."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from jaxtyping import ArrayLike, Float

from jaxgmm.frames.fitting import Options, Settings, Stage
from jaxgmm.frames.own._design import Missing, UserFunction, read_weight
from jaxgmm.frames.own._instruments import read_equations
from jaxgmm.frames.own._result import NonlinearIVResult
from jaxgmm.frames.results import Result, recorded
from jaxgmm.models import MomentFunction


@recorded
def gmm(
    moments: Callable[[Any, Any], Any],
    data: Any,
    start: Any,
    *,
    weight: Float[ArrayLike, "m m"] | None = None,
    missing: Missing = "raise",
    vectorized: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Fit E[moments(theta, obs)] = 0. Every derivative comes from autodiff.

    Args:
        moments: a JAX function that returns one observation's moments as a vector. `theta` has the structure
            of `start`, and `obs[name]` is that observation's value in a column.
        data: a pandas or Polars frame, or a dict of arrays with a row an observation (matrices too).
        start: the starting values: a dict, an array, or any pytree of them, such as an equinox module. Leaves
            other than numbers and arrays stay fixed.
        weight: the first-step W in g'W g, symmetric and positive definite. Default: the identity.
        missing: "drop" leaves out rows with NaN in a column that `moments` reads, with a warning. With "keep" the
            function gets the NaN, and must mask it with `jnp.where`.
        vectorized: `moments` gets whole columns, and returns a row for each observation.
        **options: estimator, covariance, cluster, hac_lags, inference, center, small_sample, optimizer,
            tolerance, max_iterations, max_rounds and dtype; see docs/estimation.md.
    """
    settings = Settings.read(options, linear=False)
    if settings.covariance == "homoskedastic":
        raise ValueError(
            "covariance='homoskedastic' needs residuals and instruments, as in nonlinear_iv(). Use a robust one."
        )
    user = UserFunction.read("moment", moments, data, start, missing, vectorized, settings.dtype)
    rows = user.rows(user.exclusions(), settings)
    arguments = user.traced, user.obs(rows), user.start
    stage = Stage(settings.dtype, MomentFunction, *arguments, weight=read_weight(weight), **user.layout)
    conventions = {"First weight": "the identity" if weight is None else "given by the user"}
    return Result(user.fit("GMM", stage, rows, settings, conventions=conventions))


@recorded
def nonlinear_iv(
    residual: Callable[[Any, Any], Any],
    data: Any,
    start: Any,
    instruments: str | Mapping[Any, str],
    *,
    missing: Missing = "raise",
    vectorized: bool = False,
    **options: Unpack[Options],
) -> NonlinearIVResult:
    """Fit E[z residual(theta, obs)] = 0, with nonlinear two-stage least squares as the first step.

    Args:
        residual: a JAX function that returns one observation's error. For a system it returns a dict of them.
        instruments: a formula such as "z1 + z2", with an intercept unless it has "0 +". List the exogenous
            regressors too. For a system, one formula for all equations or a dict with one for each.
        missing: with "drop", each equation keeps the rows that are complete in its own columns and instruments.
        data, start, vectorized, **options: as in `gmm`.
    """
    settings = Settings.read(options, linear=False)
    user = UserFunction.read("residual", residual, data, start, missing, vectorized, settings.dtype)
    equations = read_equations(user, instruments, settings)
    fitted = user.fit("Nonlinear IV", equations.stage, equations.rows, settings, **equations.described)
    return NonlinearIVResult(fitted, equations.present)
