"""Minimise r(θ)'r(θ) from the values of r alone, which may jump.

Each pass takes the slope J of r by secants, tries several lengths of the Gauss-Newton step, and moves if the criterion
falls. It also corrects the spread R of the secants towards the standard errors that J implies. When short steps gain
nothing, passes with very narrow secants follow. They find the exact minimum if r is smooth, and otherwise end at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import epsilon, reciprocal
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core.numerical._local import BlackBox, axis_scales, gauss_newton, standard_metric
from jaxgmm.core.numerical._slopes import Secants, at_each, secants

_STEP_SIZES = np.array([2**-11, 2**-7, 2**-4, 0.2, 0.4, 0.7, 1, 1.4])  # times the Gauss-Newton step
_TRUSTED, _SUFFICIENT = 3, 0.25  # a step of more spreads than this must achieve this share of its predicted gain
_RESCALING = 0.01, 10  # the least and the greatest factor on the spread in one pass
_CALIBRATED = 2  # the factor within which the spread must match the standard errors, in every direction
_TOO_WIDE = 4  # standard errors in a spread, from which its secants say little of the other directions
_LEAST_GAIN = 0.01  # of what one moment's noise adds to the criterion. A pass that gains less is idle
_NEGLIGIBLE_STEP = 0.02  # standard errors, which is below the error of wide secants
_TOLERANCE = 1e-5  # standard errors: the default for the narrow ones
_PRECISE_STEP = 1e-3  # standard errors: a narrow step that shows a smooth minimum, whatever the wide ones said
_MOST_SHORT_STEPS = 6
# Idle passes after which the wide secants are done: if the step is short, if it is long, and if the spread is far off.
_PATIENCE = 2, 5, 12
_BALANCED_PASSES = 25  # after which the criterion itself judges the steps, so that they cannot cycle


class Found(NamedTuple):
    params: Float[Array, " k"]
    status: Int[Array, ""]
    moves: Int[Array, ""]
    spread: Float[Array, "k k"]
    held: Bool[Array, " k"] | None
    growth: Float[Array, " k"]
    """The factor by which each parameter's secants widened."""


class _Scale(NamedTuple):
    spread: Float[Array, "k k"]
    rescaling: Float[Array, "k k"]
    """The logarithm of the factor that the spread last called for."""
    damping: Float[Array, ""]
    """The share of that which is applied. It falls if the spread swings back and forth."""


class _State(NamedTuple):
    params: Float[Array, " k"]
    residual: Float[Array, " m"]
    held: Bool[Array, " k"]
    scale: _Scale
    passes: Int[Array, ""]
    moves: Int[Array, ""]
    idle: Int[Array, ""]
    short_steps: Int[Array, ""]
    is_narrow: Bool[Array, ""]
    is_flat: Bool[Array, ""]
    """Whether the secants, however they widen, find no slope in some direction."""
    converged: Bool[Array, ""]
    finished: Bool[Array, ""]


class _Local(NamedTuple):
    """The linear model of r that one pass yields."""

    secants: Secants
    is_usable: Bool[Array, ""]
    widths: Float[Array, " k"]
    axes: Float[Array, "k k"]
    """The spread's principal axes as rows, in its own coordinates, and their lengths in standard errors."""
    target: Float[Array, " k"]
    held: Bool[Array, " k"]
    predicted: Float[Array, " m"]
    """The end of the Gauss-Newton step, and r there."""
    metric: Float[Array, "k m"]
    basis: Float[Array, "m k"]
    unit: Float[Array, ""]
    """One over what one moment's noise adds to the criterion."""

    def distance(self, residual: Float[Array, "... m"]) -> Float[Array, "..."]:
        """The squared distance to the target, in standard errors."""
        return (((residual - self.predicted) @ self.metric.T) ** 2).sum(axis=-1)

    def misfit(self, residual: Float[Array, "... m"]) -> Float[Array, "..."]:
        """The part of the criterion that no step can remove."""
        return self.unit * ((residual - residual @ self.basis @ self.basis.T) ** 2).sum(axis=-1)

    @property
    def is_calibrated(self) -> Bool[Array, ""]:
        return self.is_usable & (self.widths.min() > 1 / _CALIBRATED) & (self.widths.max() < _CALIBRATED)


def minimize_by_secants(
    problem: BlackBox, start: Float[Array, " k"], guess: Float[Array, " k"], solver: Solver
) -> Found:
    """`guess` is of the standard errors, and may be wrong by many orders of magnitude."""
    start = start if problem.box is None else problem.box.clip(start)
    residual, zero, false = problem.residual(start), jnp.int32(0), jnp.array(False)
    scales, is_undefined = axis_scales(problem, start, residual, guess), ~jnp.isfinite(residual).all()
    scale = _Scale(jnp.diag(scales), jnp.diag(0 * scales), jnp.ones_like(start[0]))
    counts, flags = (zero, zero, zero, zero), (false, false, false, is_undefined)
    first = _State(start, residual, jnp.zeros(start.size, bool), scale, *counts, *flags)
    tolerance = solver.tolerance or max(_TOLERANCE, epsilon(start) ** 0.5)

    def is_running(state: _State) -> Bool[Array, ""]:
        return ~state.finished & (state.passes < solver.iteration_cap)

    last = jax.lax.while_loop(is_running, lambda state: _advance(problem, state, tolerance), first)
    status = first_failure(
        failure(is_undefined, Status.NONFINITE),
        failure(last.finished & last.is_flat, Status.UNIDENTIFIED),
        failure(~(last.finished & last.converged), Status.NOT_CONVERGED),
    )
    spread, held = last.scale.spread, None if problem.box is None else last.held
    return Found(last.params, status, last.moves, spread, held, jnp.abs(spread).max(axis=1) / scales)


def _advance(problem: BlackBox, state: _State, tolerance: float) -> _State:
    local, is_narrow = _examine(problem, state), state.is_narrow
    step = jnp.sqrt(local.distance(state.residual))
    # Jumps hide a gain that grows with the number of parameters and with the misfit.
    hidden = max(1, state.params.size / 4) + jnp.minimum(2 * jnp.sqrt(local.misfit(state.residual)), 8)
    is_short = local.is_calibrated & (step**2 <= hidden)
    is_negligible = local.is_usable & (step <= jnp.where(is_narrow, tolerance, _NEGLIGIBLE_STEP))

    params, residual, gain = _best_point(problem, state, local, is_short)
    moves = ~is_negligible & (gain > 0)
    params, residual = jnp.where(moves, params, state.params), jnp.where(moves, residual, state.residual)

    idle, short_steps = jnp.where(moves & (gain > _LEAST_GAIN), 0, state.idle + 1), state.short_steps + is_short
    patience = jnp.where(is_short, _PATIENCE[0], jnp.where(local.is_calibrated, _PATIENCE[1], _PATIENCE[2]))
    is_done = (idle >= patience) | (is_short & (is_negligible | (short_steps >= _MOST_SHORT_STEPS)))
    is_flat = ~is_narrow & local.is_usable & (local.widths.min() <= 1 / _CALIBRATED) & (state.scale.damping == 1)
    is_precise = local.is_usable & (step <= _PRECISE_STEP) & (local.widths.min() > 1 / _TOO_WIDE)
    converged = jnp.where(is_narrow, state.converged | is_precise, is_short)
    finished = jnp.where(is_narrow, ~moves | (gain < _LEAST_GAIN * step**2), is_done & is_flat)

    scale = _rescaled(state.scale, local, has_left=moves & (gain > hidden))
    scale = scale._replace(spread=jnp.where(is_narrow, state.scale.spread, scale.spread))
    held = jnp.where(is_narrow & ~is_precise, state.held, local.held)
    if problem.box is not None:
        held &= (params == problem.box.lower) | (params == problem.box.upper)
    counts = state.passes + 1, state.moves + moves, idle, short_steps
    return _State(params, residual, held, scale, *counts, is_narrow | is_done, is_flat, converged, finished)


def _examine(problem: BlackBox, state: _State) -> _Local:
    theta, residual, spread = state.params, state.residual, state.scale.spread
    narrowing = jnp.where(state.is_narrow, max(1e-3, 10 * epsilon(theta) ** (1 / 3)), 1).astype(theta.dtype)
    found = secants(problem.residual, theta, residual, narrowing * spread, problem.box, problem.footprint)
    noise = problem.noise(theta)
    metric, basis = standard_metric(found.slope, noise, theta)
    _, widths, axes = jnp.linalg.svd(metric @ found.slope @ spread)
    is_usable = jnp.isfinite(widths).all() & (found.defined.mean() > 0.75)
    slope = jnp.where(is_usable, found.slope, 0)
    target, held = gauss_newton(theta, residual, slope, jnp.abs(spread).max(axis=1), problem.box)
    variances = jnp.abs(jnp.diag(noise))
    unit = jnp.maximum(jnp.sign(variances).sum(), 1) * reciprocal(variances.sum())
    return _Local(
        found, is_usable, widths, axes, target, held, residual + slope @ (target - theta), metric, basis, unit
    )


def _best_point(
    problem: BlackBox, state: _State, local: _Local, is_short: Bool[Array, ""]
) -> tuple[Float[Array, " k"], Float[Array, " m"], Float[Array, ""]]:
    """Return a point along the step, or far from the minimum the end of a secant, with its residual and its gain.

    Under a poor weight the jumps of one large moment would hide what a step gains in the others. The balanced
    criterion has the same minimum if r is linear, but measures the way there in standard errors.
    """
    is_plain = problem.standardized | state.is_narrow | ~local.is_calibrated | (state.passes >= _BALANCED_PASSES)

    def criterion(residual: Float[Array, "... m"]) -> Float[Array, "..."]:
        balanced = local.distance(residual) + local.misfit(residual)
        return jnp.where(is_plain, local.unit * (residual**2).sum(axis=-1), balanced)

    sizes, step = _STEP_SIZES.astype(state.params.dtype), local.target - state.params
    trials = local.target + jnp.outer(sizes - 1, step)  # so that a whole step ends exactly on its bound
    trials = trials if problem.box is None else problem.box.clip(trials)
    points = jnp.vstack([trials, local.secants.points])
    values = jnp.vstack([at_each(problem.residual, trials, problem.footprint), local.secants.values])

    present = criterion(state.residual)
    gains = present - criterion(values)
    predicted = present - criterion(state.residual + jnp.outer(sizes, local.predicted - state.residual))
    is_near = sizes * jnp.linalg.norm(jnp.linalg.solve(state.scale.spread, step)) <= _TRUSTED
    is_trusted = is_near | (gains[: sizes.size] > _SUFFICIENT * predicted)
    allowed = jnp.concatenate([is_trusted, jnp.full(len(local.secants.points), ~is_short)])
    gains = jnp.where(allowed & (gains > 100 * epsilon(present) * present), gains, 0)
    best = gains.argmax()  # on a plateau beyond the data that is the shortest step
    return points[best], values[best], gains[best]


def _rescaled(scale: _Scale, local: _Local, has_left: Bool[Array, ""]) -> _Scale:
    """Move each axis of the spread towards one standard error. If θ `has_left` its place, earlier swings are past."""
    least, greatest = _RESCALING
    factors = jnp.clip(1 / local.widths, least, jnp.where(local.widths.max() > _TOO_WIDE, 1, greatest))
    factors = jnp.where(local.is_usable, factors, 1 / greatest).astype(scale.spread.dtype)
    axes = jnp.where(local.is_usable, local.axes, jnp.eye(factors.size, dtype=factors.dtype))
    rescaling = axes.T * jnp.log(factors) @ axes
    swings = ~local.is_calibrated & ((rescaling * scale.rescaling).sum() < 0)
    damping = jnp.where(swings, scale.damping / 2, jnp.minimum(1.25 * scale.damping, 1))
    spread = scale.spread @ (axes.T * factors**damping @ axes)
    return _Scale(spread, jnp.where(has_left, 0, rescaling), jnp.where(has_left, 1, damping))
