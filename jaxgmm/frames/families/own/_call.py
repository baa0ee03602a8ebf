"""GMM for the user's own moments, or residuals and instruments."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, Unpack

from jaxtyping import ArrayLike, Float

from jaxgmm.frames.data import Table, TimeStep
from jaxgmm.frames.families.own._design import Missing, OwnDesign, read_weight
from jaxgmm.frames.families.own._instruments import read_equations
from jaxgmm.frames.families.own._result import NonlinearIVResult, OwnResult
from jaxgmm.frames.fitting import Bounds, CommonOptions, Fixed, Settings, Stage, Starts, front_ends
from jaxgmm.frames.formulas import Timing
from jaxgmm.frames.results import recorded
from jaxgmm.models import MomentFunction
from jaxgmm.runtime import DeviceChoice


@recorded
def gmm(
    moments: Callable[[Any, Any], Any],
    data: Any,
    start: Any,
    *,
    weight: Float[ArrayLike, "m m"] | None = None,
    missing: Missing = "raise",
    vectorized: bool = False,
    fixed: Fixed = None,
    bounds: Bounds = None,
    starts: Starts = None,
    seed: int = 0,
    device: DeviceChoice = None,
    **options: Unpack[CommonOptions],
) -> OwnResult:
    """Fit E[moments(theta, obs)] = 0. Derivatives come from autodiff.

    With `derivatives="numerical"` they are secants instead. Then the moments may jump as `theta` moves, and the
    function may be NumPy or SciPy.

    Args:
        moments: a JAX function that returns one observation's moments as a vector. `theta` has the structure
            of `start`, and `obs[name]` is that observation's value in a column.
        data: a pandas or Polars frame, or a dict of arrays with a row an observation (matrices too). Or a
            `pyarrow.dataset`, which is read in chunks; see docs/size.md.
        start: the starting values: a dict, an array, or any pytree of them, such as an equinox module. Leaves
            other than numbers and arrays stay fixed.
        weight: the first-step W in g'W g, symmetric and positive definite. Default: the identity.
        missing: "drop" leaves out rows with NaN in a column that `moments` reads, with a warning. With "keep" the
            function gets the NaN, and must mask it with `jnp.where`.
        vectorized: `moments` gets whole columns, and returns a row for each observation.
        fixed: values at which to hold some parameters of `start`, by name. Other values need no compiling.
        bounds: a (lower, upper) pair by parameter name, with None for no bound. An array's name covers its entries.
        starts: how many starts each step searches from, `start` included, or a list of further ones.
        seed: for drawing `starts`.
        device: JAX devices, such as `jax.devices()`, among which the rows are sharded.
        **options: estimator, covariance, weights, weight_type, cluster, hac, hac_lags, inference, center,
            small_sample, derivatives, optimizer, tolerance, max_iterations, max_rounds and dtype; see
            docs/estimation.md.
    """
    settings = Settings.read(front_ends.GMM, options, fixed=fixed, bounds=bounds, starts=starts, seed=seed)
    user = OwnDesign.of("moment", moments, data, start, missing, vectorized, settings.dtype, settings.is_numerical)
    rows = user.rows(user.exclusions(), settings)
    arguments = user.traced, user.obs(rows), user.start
    stage = Stage(settings.dtype, MomentFunction, *arguments, weight=read_weight(weight), **user.layout)
    conventions = {"First weight": "the identity" if weight is None else "given by the user"}
    return OwnResult(user.fit("GMM", stage, rows, settings, conventions))


@recorded
def nonlinear_iv(
    residual: Callable[[Any, Any], Any],
    data: Any,
    start: Any,
    instruments: str | Mapping[Any, str],
    *,
    time: Hashable = None,
    unit: Hashable = None,
    time_step: TimeStep = None,
    missing: Missing = "raise",
    vectorized: bool = False,
    fixed: Fixed = None,
    bounds: Bounds = None,
    starts: Starts = None,
    seed: int = 0,
    device: DeviceChoice = None,
    **options: Unpack[CommonOptions],
) -> NonlinearIVResult:
    """Fit E[z residual(theta, obs)] = 0, with nonlinear two-stage least squares as the first step.

    Args:
        residual: a JAX function that returns one observation's error. For a system it returns a dict of them.
        instruments: a formula such as "z1 + z2", with an intercept unless it has "0 +". List the exogenous
            regressors too. For a system, one formula for all equations or a dict with one for each.
        time, unit, time_step: as in `iv`. The instruments then have lag(), lead() and diff(), and the residual
            function can read any such term, as in obs["lead(c, 1)"].
        missing: with "drop", each equation keeps the rows that are complete in its own columns and instruments.
        data, start, vectorized, fixed, bounds, starts, seed, device, **options: as in `gmm`.
    """
    timing = Timing(unit, time, time_step)
    settings = Settings.read(
        front_ends.NONLINEAR_IV, options, timing=timing, fixed=fixed, bounds=bounds, starts=starts, seed=seed
    )
    table = timing.read(Table.of(data), settings.dependence.follows_calendar)
    user = OwnDesign.of("residual", residual, table, start, missing, vectorized, settings.dtype, settings.is_numerical)
    equations = read_equations(user, instruments, settings)
    fitted = user.fit("Nonlinear IV", equations.stage, equations.rows, settings, **equations.described)
    return NonlinearIVResult(fitted, equations.present)
