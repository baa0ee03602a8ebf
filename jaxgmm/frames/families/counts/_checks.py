"""What goes wrong with a multiplicative mean: no finite estimate, overflow, and a coefficient that runs away."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import EstimationError, Fit, Model, Solver, estimate, unclustered
from jaxgmm.frames.data import noted, show_values
from jaxgmm.frames.fitting import Description, Fitted, Specification, fit_checked
from jaxgmm.models.counts import CountPanel
from jaxgmm.models.linear import base_panel
from jaxgmm.runtime import to_host

_FAR = 15.0  # a change in log h1 since the start: a factor of three million
_STILL_MOVING = 0.5  # the change in log h1 that one more step would make; 1 or more on the way to infinity
_MANY_MOMENTS = 30  # and more than one for every 20 units


def note_many_lags(fitted: Fitted) -> Fitted:
    """Warn if a fit with every lag has so many moments that they bias it."""
    moments, units = fitted.about.n_moments, fitted.about.n_rows
    if moments <= max(_MANY_MOMENTS, units / 20):
        return fitted
    note = (
        f"Every lag is an instrument, which makes {moments} moments for {units:,} units. So many bias the estimates, "
        "and 95% intervals may cover only about 85% of the time. Use max_lags=1 or 2, or collapse=True."
    )
    return fitted._replace(notes=(*fitted.notes, *noted(note)))


def check_separation(
    y: Float[np.ndarray, "N T"], x: Float[np.ndarray, "N T k"], complete: Bool[np.ndarray, "N T"], names: Sequence[str]
) -> None:
    """Refuse a regressor in the exponential that alone tells where each unit's positive outcomes are."""
    positive = complete & (y > 0)
    if not positive.any():
        raise EstimationError("The outcome is zero in every row used, so there is nothing to estimate.")
    for name, values in zip(names, np.moveaxis(x, 2, 0), strict=True):
        at_top, at_bottom = (
            (signed == np.where(complete, signed, -np.inf).max(axis=1, keepdims=True))[positive].all()
            for signed in (values, -values)
        )
        if at_top and at_bottom:
            raise EstimationError(f"{name} varies only in units whose outcome is always zero. Remove it.")
        if at_top or at_bottom:
            raise EstimationError(
                f"The coefficient of {name} runs away to {'plus' if at_top else 'minus'} infinity: the outcome is "
                f"zero wherever {name} is {'below its highest' if at_top else 'above its lowest'} value in the "
                "unit. Remove the regressor, or those rows."
            )


def fit_guarded(specification: Specification, cells: Int[np.ndarray, "N T"]) -> Fitted:
    """Fit a `CountPanel` or its extension. `cells` holds the row of the data in each cell."""
    model, about, settings = unclustered(specification.model.value), specification.about, specification.settings
    panel = count_panel_of(model)
    _check_start(panel, about, settings.dtype, cells)
    try:
        fitted = fit_checked(specification)
    except EstimationError:
        _check_runaway(panel, to_host(settings.dtype, _last_iterate, model, settings.solver), about, settings.dtype)
        raise
    if not fitted.converged or not to_host(settings.dtype, _next_move, fitted.fit) < _STILL_MOVING:
        _check_runaway(panel, fitted.fit.final.params, about, settings.dtype)
    return fitted


def count_panel_of(model: Model) -> CountPanel:
    panel = base_panel(unclustered(model))
    assert isinstance(panel, CountPanel)
    return panel


def _log_scale(panel: CountPanel, theta: Float[Array, " d"]) -> Float[Array, "N T"]:
    return jnp.log(jnp.abs(panel.parts(theta, panel.regressors)[1]))


def _at_start(panel: CountPanel) -> tuple[Float[Array, "N T"], Float[Array, "N T"]]:
    return panel.parts(panel.start, panel.regressors)


def _check_start(panel: CountPanel, about: Description, dtype: str, cells: Int[np.ndarray, "N T"]) -> None:
    """The covariance of the moments can hold the fourth power of 1 / h1, so that must be a number too."""
    h0, h1 = to_host(dtype, _at_start, panel)
    with np.errstate(divide="ignore"):
        size = np.where(np.isfinite(h0) & ~np.isnan(h1), np.abs(np.log(np.abs(h1))), np.inf)
    size = np.where(panel.complete, size, 0)
    if size.max() < np.log(np.finfo(dtype).max) / 4:
        return
    x = np.asarray(panel.regressors)  # among several rows that overflow, name the most outlying
    own = x[panel.complete]
    spread = np.where(np.ptp(own, axis=0) > 0, own.std(axis=0), 1)
    distance = (np.abs(x - own.mean(axis=0)) / spread).sum(axis=2)
    worst = np.unravel_index(np.where(size == size.max(), distance, -1).argmax(), size.shape)
    row = about.rows.table.row(np.arange(len(about.rows.table)) == cells[worst])
    fault = "h0 and h1 must be finite, and h1 far from zero" if panel.own_parts else "The exponential overflows"
    raise EstimationError(
        f"{fault}: h0 = {h0[worst]:.3g} and h1 = {h1[worst]:.3g} in {row} at the starting values "
        f"{show_values(about.names, panel.start)}. Look for an outlier in that row, take logs of a skewed regressor, "
        "or give another start." + " Or use dtype='float64'." * (dtype == "float32")
    )


def _last_iterate(model: Model, solver: Solver) -> Float[Array, " d"]:
    """Return where the first step that fails had got to."""
    fit = estimate(model, covariance="uncorrected", solver=solver)
    return jnp.where(fit.first.status == 0, fit.final.params, fit.first.params)


def _next_move(fit: Fit) -> Float[Array, ""]:
    """Return the most that another Gauss-Newton step would change log h1.

    As the moments vanish the standard errors explode, so a step that is small beside them can still be large.
    """
    panel, step = count_panel_of(fit.model), fit.final.projection @ fit.moments.total(fit.params)
    return jnp.abs(jax.jvp(lambda theta: _log_scale(panel, theta), (fit.params,), (step,))[1]).max()


def _swings(panel: CountPanel, theta: Float[Array, " d"]) -> Float[Array, " d"]:
    """Return the most that each parameter's journey from the start, alone, changes log h1."""
    points = jnp.where(jnp.eye(theta.size, dtype=bool), theta, panel.start)
    return jax.lax.map(lambda point: jnp.abs(_log_scale(panel, point) - _log_scale(panel, panel.start)).max(), points)


def _check_runaway(panel: CountPanel, theta: Float[Array, " d"], about: Description, dtype: str) -> None:
    swings = np.where(np.isfinite(theta), np.nan_to_num(to_host(dtype, _swings, panel, theta)), 0)
    if swings.max() > _FAR:
        worst = int(swings.argmax())
        raise EstimationError(
            f"The coefficient {about.names[worst]} runs away: it went from {panel.start[worst]:.4g} to "
            f"{theta[worst]:.4g} without reaching a minimum, because the moments shrink as h1 grows. Centre the "
            "variables in h1 and leave no free scale in it; add instruments or moments; remove a regressor that "
            "predicts the zeros; or give bounds, or pass starts=30."
        )
