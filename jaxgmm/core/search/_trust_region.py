"""The default optimiser, as an optax transformation: Gauss-Newton with a secant term, in a scaled trust region."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import epsilon, reciprocal
from jaxgmm.core._small import identity, inner, length
from jaxgmm.core.search._dense import solve_convex
from jaxgmm.core.search._problem import Point
from jaxgmm.core.tracing import select

_FIRST_RADIUS = 100.0  # times the size of the start, as in MINPACK
_FAR = 100.0  # radii, beyond which the Newton step's direction is not trusted alone
_STRIDE = 4  # Newton steps taken at once down an exponential, where each would be the same as the last
_RISES = 30  # steps that may go uphill. Without a cap they could cycle
_PLATEAU = 1e-3  # the least share of its slope that a growing parameter may keep in one step
_DAMPING = 1e4  # divides a frozen parameter's step. Float32 still resolves the Hessian beside it
_RETREAT = 0.9  # the radius after a reversal, as a share of its step. Below one, so that no reversal recurs for ever


class TrustRegion(NamedTuple):
    point: Point
    scale: Float[Array, " k"]
    """The largest slope that each parameter has had. Lengths of steps are measured in it, which removes units."""
    radius: Float[Array, ""]
    curvature: Float[Array, "k k"]
    """A secant estimate of the part of the Hessian that Gauss-Newton omits."""
    rises: Float[Array, ""]
    """How many steps have gone uphill."""
    frozen: Bool[Array, " k"]
    """The parameters that sit out the step under trial."""

    @property
    def started(self) -> Bool[Array, ""]:
        return self.radius > 0

    @property
    def stuck(self) -> Bool[Array, ""]:
        return ~(self.radius > epsilon(self.radius) * self.point.magnitude)


class _Move(NamedTuple):
    """The criterion's slope and its Gauss-Newton curvature along a step, at both ends."""

    arrival: Float[Array, " m"]
    """The change in the residual that the slopes at the end would predict."""
    slope: Float[Array, ""]
    bend: Float[Array, ""]
    final_slope: Float[Array, ""]
    final_bend: Float[Array, ""]

    @staticmethod
    def between(last: Point, trial: Point) -> "_Move":
        change, arrival = inner(jnp.stack([last.slopes.T, trial.slopes.T]), trial.params - last.params)
        pairs = jnp.stack([last.residual * change, change * change, trial.residual * arrival, arrival * arrival])
        return _Move(arrival, *pairs.sum(axis=1))


def trust_region(blank: Point, reweighted: bool) -> Any:
    """Take quasi-Newton steps within a radius that follows how well the last step was predicted."""
    import optax

    def init(params: Float[Array, " k"]) -> TrustRegion:
        zero, square = jnp.zeros((), params.dtype), jnp.zeros(params.shape * 2, params.dtype)
        return TrustRegion(blank, jnp.zeros_like(params), zero, square, zero, jnp.zeros(params.shape, bool))

    def update(
        _gradient: Array, state: TrustRegion, params: Float[Array, " k"], *, trial: Point, **_: Any
    ) -> tuple[Float[Array, " k"], TrustRegion]:
        last, started, move = state.point, state.started, _Move.between(state.point, trial)
        accepted, radius, stride, frozen = _judge(state, trial, move, reweighted)
        radius = select(started, radius, _FIRST_RADIUS * trial.magnitude)
        curvature = select(started, _learn(state.curvature, last, trial, move, reweighted), state.curvature)
        rises = state.rises + (started & (trial.value > last.value))
        moved = TrustRegion(trial, jnp.maximum(state.scale, trial.norms), radius, curvature, rises, frozen)
        state = select(accepted, moved, state)._replace(radius=radius, frozen=frozen)
        return state.point.params + _step(state, stride) - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _judge(
    state: TrustRegion, trial: Point, move: _Move, reweighted: bool
) -> tuple[Bool[Array, ""], Float[Array, ""], Int[Array, ""], Bool[Array, " k"]]:
    """Return whether to move to `trial`, the next radius, by how much to stretch the next step, and what to freeze."""
    last, slope = state.point, move.slope
    reduction = last.value - trial.value
    # A reduction that the criterion's rounding would hide shows in its slopes.
    hidden = jnp.abs(reduction) <= epsilon(reduction) ** 0.5 * last.value
    reduction = select(hidden, -(slope + move.final_slope) / 2, reduction)
    predicted = jnp.maximum(-slope - move.bend / 2, -slope / 2)

    # A badly scaled weight makes a narrow, curved valley. A step may leave it if that shortens the step still to be
    # taken, a test that no weight can distort: Deuflhard's natural monotonicity.
    steps = jnp.stack([trial.params - last.params, last.step, last.step_for(trial.residual), trial.step - last.step])
    distance, ahead, left, turn = length(state.scale * steps)
    may_rise = (length(trial.remainder) <= last.lengths[-2]) & (state.rises < _RISES)
    contracts = may_rise & (distance > 0) & (left <= ahead - jnp.minimum(distance, ahead) / 2)
    # A leap onto a plateau may lower the criterion, but no gradient leads back.
    on_plateau = (trial.norms < _PLATEAU * last.norms) & (jnp.abs(trial.params) > jnp.abs(last.params))
    better = contracts | (reduction > jnp.maximum(1e-4 * predicted, 0))
    acceptable = ((trial.finite & better & ~on_plateau) | ~state.started).all()
    # A reweighted search starts at an estimate, and its slopes reverse harmlessly as it passes through infinity.
    frozen = jnp.zeros_like(state.frozen) if reweighted else acceptable & _reversals(state, trial)

    parabola = jnp.fmin(jnp.fmax(slope / (slope + reduction) / 2, 0.1), 0.5)
    radius = select(contracts | (reduction > 0.75 * predicted), jnp.maximum(state.radius, 2 * distance), state.radius)
    radius = select(acceptable & (contracts | (reduction > 0.25 * predicted)), radius, parabola * distance)
    accepted, radius = acceptable & ~frozen.any(), select(frozen.any(), _RETREAT * distance, radius)
    stride = jnp.where(accepted & (turn < 0.02 * ahead) & (distance > 0.9 * ahead), _STRIDE, 1)
    return accepted, radius, stride, frozen


def _reversals(state: TrustRegion, trial: Point) -> Bool[Array, " k"]:
    """Mark the parameters whose slopes the step reversed, as γ's are in σ² r^γ when σ² overshoots zero.

    Such a step crosses a singular Jacobian, over which Newton's direction never leads back. So it is taken again
    without them. If σ² changes sign even then, the data ask for it.
    """
    reversed_ = (trial.slopes * state.point.slopes).sum(axis=1) < 0
    return reversed_ & ~(reversed_.all() | state.frozen.any())


def _learn(curvature: Float[Array, "k k"], last: Point, point: Point, move: _Move, reweighted: bool) -> Array:
    """Apply the symmetric rank-one update.

    The change in the slopes is weighted by the part of the residual that no step can remove. That is exact at the
    optimum, and no correction at all where the residual can reach zero.
    """
    step = point.params - last.params
    if reweighted:
        bend = (point.slopes * (point.residual - move.arrival) - last.slopes * last.residual).sum(axis=1)
    else:
        bend = inner(point.slopes - last.slopes, point.remainder)
    expected = inner(curvature, step)
    found, foreseen = inner(jnp.stack([bend, expected]), step)
    kept = jnp.fmin(jnp.abs(found / foreseen), 1)  # forget what was learnt far away
    miss, along = bend - kept * expected, found - kept * foreseen
    least = 0.01 * length(inner(point.root, miss)) * move.final_bend**0.5 + 1e-4 * jnp.abs(found)
    updated = kept * curvature + miss[:, None] * miss / jnp.where(jnp.abs(along) > least, along, jnp.inf)
    return jnp.where(jnp.isfinite(updated), updated, 0)


def _step(state: TrustRegion, stride: Array) -> Float[Array, " k"]:
    """Return the quasi-Newton step, cut to the radius. If it is far longer, go down the gradient first: a dogleg."""
    point, root, radius = state.point, state.point.root, state.radius
    # Marquardt's damping, in units of each parameter's curvature once the others have adjusted.
    damping = jnp.where(state.frozen, _DAMPING * reciprocal((root**2).sum(axis=0)), 0)
    hessian = identity(len(root), root.dtype) + inner(root, inner(root, state.curvature) + root * damping)
    newton = -stride * inner(root.T, solve_convex(hessian, point.pull))
    downhill = -point.free_gradient * reciprocal(state.scale**2)
    wanted, steepness = length(state.scale * jnp.stack([newton, downhill]))
    to_bottom = (steepness / length(inner(point.slopes.T, downhill))) ** 2
    down = jnp.where((wanted > _FAR * radius) & (steepness > 0), jnp.fmin(to_bottom, radius / steepness), 0)
    return downhill * down + newton * jnp.fmin((radius - down * steepness) / wanted, 1)
