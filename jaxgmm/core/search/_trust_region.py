"""The default optimiser, as an optax transformation: Gauss-Newton with a secant term, in a scaled trust region.

Each step p lowers the model f + g'p + p'(J'J + A)p / 2, subject to |D p| ≤ Δ. The secant term A stands for Σ r_i ∇²r_i,
which Gauss-Newton omits: Dennis, Gay and Welsch (1981). The scale D is Moré's (1978). The radius Δ follows the ratio of
the actual to the predicted reduction, as in chapter 4 of Nocedal and Wright (2006).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import epsilon, reciprocal
from jaxgmm.core._small import identity, inner, length
from jaxgmm.core.search._dense import solve_convex
from jaxgmm.core.search._problem import Point
from jaxgmm.core.tracing import select

# As in MINPACK: the ratios above which a step is taken, the radius is kept, and the radius grows to twice the step.
_ACCEPT_RATIO, _KEEP_RATIO, _EXPAND_RATIO = 1e-4, 0.25, 0.75
_MIN_SHRINK, _MAX_SHRINK = 0.1, 0.5  # the radius after a poor step, as a share of that step, also as in MINPACK
_FIRST_RADIUS = 100.0  # times the size of the start, so that the first step is rarely cut

_MOST_UPHILL_STEPS = 30  # without a cap they could cycle
_PLATEAU = (
    1e-3  # the least share of its slope that a growing parameter may keep in a step. From less no gradient leads back
)
_REVERSAL_SHRINK = 0.9  # the radius after a reversal, as a share of its step. Below one, so that none recurs for ever
_FROZEN_DAMPING = 1e4  # divides a frozen parameter's step. Float32 still resolves the Hessian beside it

# Down an exponential each Newton step is the same as the last. So if one was taken nearly in full, and the next differs
# by so small a share of it, several are taken at once.
_NEARLY_FULL, _SAME_STEP, _LONG_STEP_SIZE = 0.9, 0.02, 4
_DOGLEG_FROM = 100.0  # radii, beyond which the Newton step's direction is not trusted alone

# A secant update is skipped if its denominator is below these shares: of the product of its vectors' lengths, which
# would make it huge, or of the curvature seen, of which it would be rounding or noise.
_SECANT_ANGLE, _SECANT_NOISE = 0.01, 1e-4


class TrustRegion(NamedTuple):
    point: Point
    scale: Float[Array, " k"]
    """D: the largest slope that each parameter has had. Lengths of steps are measured in it, which removes units."""
    radius: Float[Array, ""]
    secant: Float[Array, "k k"]
    uphill_steps: Float[Array, ""]
    frozen: Bool[Array, " k"]
    """The parameters that sit out the step under trial."""

    @property
    def started(self) -> Bool[Array, ""]:
        return self.radius > 0

    @property
    def stuck(self) -> Bool[Array, ""]:
        return ~(self.radius > epsilon(self.radius) * self.point.magnitude)


class _Line(NamedTuple):
    """The criterion along a step p: its slope r'J p and its Gauss-Newton curvature |J p|², at the start and the end."""

    final_change: Float[Array, " m"]
    """J p at the end."""
    slope: Float[Array, ""]
    curvature: Float[Array, ""]
    final_slope: Float[Array, ""]
    final_curvature: Float[Array, ""]

    @staticmethod
    def between(last: Point, trial: Point) -> "_Line":
        change, final = inner(jnp.stack([last.slopes.T, trial.slopes.T]), trial.params - last.params)
        products = jnp.stack([last.residual * change, change * change, trial.residual * final, final * final])
        return _Line(final, *products.sum(axis=1))


def trust_region(blank: Point, reweighted: bool) -> Any:
    """Take quasi-Newton steps within a radius that follows how well the last step was predicted."""
    import optax

    def init(params: Float[Array, " k"]) -> TrustRegion:
        zero, square = jnp.zeros((), params.dtype), jnp.zeros(params.shape * 2, params.dtype)
        return TrustRegion(blank, jnp.zeros_like(params), zero, square, zero, jnp.zeros(params.shape, bool))

    def update(
        _gradient: Array, state: TrustRegion, params: Float[Array, " k"], *, trial: Point, **_: Any
    ) -> tuple[Float[Array, " k"], TrustRegion]:
        last, started, line = state.point, state.started, _Line.between(state.point, trial)
        accepted, radius, step_size, frozen = _judge_step(state, trial, line, reweighted)
        radius = select(started, radius, _FIRST_RADIUS * trial.magnitude)
        secant = select(started, _update_secant(state.secant, last, trial, line, reweighted), state.secant)
        uphill_steps = state.uphill_steps + (started & (trial.value > last.value))
        moved = TrustRegion(trial, jnp.maximum(state.scale, trial.slope_norms), radius, secant, uphill_steps, frozen)
        state = select(accepted, moved, state)._replace(radius=radius, frozen=frozen)
        return state.point.params + _dogleg_step(state, step_size) - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _reductions(last: Point, trial: Point, line: _Line) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the actual reduction of f, and that which Gauss-Newton predicts: −g'p − |J p|²/2, but at least −g'p/2."""
    actual = last.value - trial.value
    # If the criterion's rounding would hide it, the trapezoid rule finds it from the slopes.
    hidden = jnp.abs(actual) <= epsilon(actual) ** 0.5 * last.value
    actual = select(hidden, -(line.slope + line.final_slope) / 2, actual)
    return actual, jnp.maximum(-line.slope - line.curvature / 2, -line.slope / 2)


def _judge_step(
    state: TrustRegion, trial: Point, line: _Line, reweighted: bool
) -> tuple[Bool[Array, ""], Float[Array, ""], Int[Array, ""], Bool[Array, " k"]]:
    """Return whether to move to `trial`, the next radius, the next step's size in Newton steps, and what to freeze."""
    last = state.point
    reduction, predicted_reduction = _reductions(last, trial, line)

    # A badly scaled weight makes a narrow, curved valley. A step may leave it if that shortens the step still to be
    # taken, a test that no weight can distort: Deuflhard's (2004) natural monotonicity, |J⁺ r(θ + p)| ≤ |J⁺ r| − |p|/2.
    steps = [
        trial.params - last.params,
        last.gauss_newton_step,
        last.step_for(trial.residual),
        trial.gauss_newton_step - last.gauss_newton_step,
    ]
    taken, full, remaining, step_change = length(state.scale * jnp.stack(steps))
    may_rise = (length(trial.orthogonal_residual) <= last.residual_norm) & (state.uphill_steps < _MOST_UPHILL_STEPS)
    contracts = may_rise & (taken > 0) & (remaining <= full - jnp.minimum(taken, full) / 2)

    on_plateau = (trial.slope_norms < _PLATEAU * last.slope_norms) & (jnp.abs(trial.params) > jnp.abs(last.params))
    improves = contracts | (reduction > jnp.maximum(_ACCEPT_RATIO * predicted_reduction, 0))
    acceptable = ((trial.finite & improves & ~on_plateau) | ~state.started).all()
    # A reweighted search starts at an estimate, and its slopes reverse harmlessly as it passes through infinity.
    frozen = jnp.zeros_like(state.frozen) if reweighted else acceptable & _reversals(state, trial)

    # After a poor step, shrink to the minimum of the parabola through both values and the first slope.
    shrink = jnp.fmin(jnp.fmax(line.slope / (line.slope + reduction) / 2, _MIN_SHRINK), _MAX_SHRINK)
    expands = contracts | (reduction > _EXPAND_RATIO * predicted_reduction)
    radius = select(expands, jnp.maximum(state.radius, 2 * taken), state.radius)
    keeps = acceptable & (contracts | (reduction > _KEEP_RATIO * predicted_reduction))
    radius = select(keeps, radius, shrink * taken)
    accepted = acceptable & ~frozen.any()
    radius = select(frozen.any(), _REVERSAL_SHRINK * taken, radius)
    repeats = accepted & (step_change < _SAME_STEP * full) & (taken > _NEARLY_FULL * full)
    return accepted, radius, jnp.where(repeats, _LONG_STEP_SIZE, 1), frozen


def _reversals(state: TrustRegion, trial: Point) -> Bool[Array, " k"]:
    """Mark the parameters whose slopes the step reversed, as γ's are in σ² r^γ when σ² overshoots zero.

    Such a step crosses a singular Jacobian, over which Newton's direction never leads back. So it is taken again
    without them. If σ² changes sign even then, the data ask for it.
    """
    reversed_ = (trial.slopes * state.point.slopes).sum(axis=1) < 0
    return reversed_ & ~(reversed_.all() | state.frozen.any())


def _update_secant(secant: Float[Array, "k k"], last: Point, point: Point, line: _Line, reweighted: bool) -> Array:
    """Apply the symmetric rank-one update, so that A p = y: Nocedal and Wright (2006), section 6.2.

        A ← τ A + v v' / v'p,    v = y − τ A p,    τ = min(|p'y / p'A p|, 1)

    τ forgets what was learnt far away: the sizing of Dennis, Gay and Welsch (1981). y is the change in J' times the
    part of the residual that no step can remove. That is exact at the optimum, and zero where the residual can reach
    zero. If J is not the residual's derivative, y is the change in the gradient less J'J p.
    """
    step = point.params - last.params
    if reweighted:
        target = (point.slopes * (point.residual - line.final_change) - last.slopes * last.residual).sum(axis=1)
    else:
        target = inner(point.slopes - last.slopes, point.orthogonal_residual)
    predicted = inner(secant, step)
    curvature, predicted_curvature = inner(jnp.stack([target, predicted]), step)
    sizing = jnp.fmin(jnp.abs(curvature / predicted_curvature), 1)
    error, denominator = target - sizing * predicted, curvature - sizing * predicted_curvature
    least = _SECANT_ANGLE * length(inner(point.root, error)) * line.final_curvature**0.5
    least += _SECANT_NOISE * jnp.abs(curvature)
    updated = sizing * secant + error[:, None] * error / jnp.where(jnp.abs(denominator) > least, denominator, jnp.inf)
    return jnp.where(jnp.isfinite(updated), updated, 0)


def _dogleg_step(state: TrustRegion, step_size: Int[Array, ""]) -> Float[Array, " k"]:
    """Return the quasi-Newton step −(J'J + A)⁻¹ g = −L'(I + L A L')⁻¹ L g, cut to the radius.

    If it is far longer, go first along −D⁻² g to the model's minimum, the Cauchy point, as in Powell's (1970) dogleg.
    """
    point, root, radius = state.point, state.point.root, state.radius
    # Marquardt's (1963) damping, in units of each parameter's curvature once the others have adjusted.
    damping = jnp.where(state.frozen, _FROZEN_DAMPING * reciprocal((root**2).sum(axis=0)), 0)
    hessian = identity(len(root), root.dtype) + inner(root, inner(root, state.secant) + root * damping)
    newton = -step_size * inner(root.T, solve_convex(hessian, point.whitened_gradient))
    descent = -point.free_gradient * reciprocal(state.scale**2)
    newton_length, descent_length = length(state.scale * jnp.stack([newton, descent]))
    cauchy_size = (descent_length / length(inner(point.slopes.T, descent))) ** 2
    is_far = (newton_length > _DOGLEG_FROM * radius) & (descent_length > 0)
    descent_size = jnp.where(is_far, jnp.fmin(cauchy_size, radius / descent_length), 0)
    return descent * descent_size + newton * jnp.fmin((radius - descent_size * descent_length) / newton_length, 1)
