"""The default optimiser, as an optax transformation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core._linalg import epsilon, reciprocal
from jaxgmm.core.search._dense import inner, length, solve_convex
from jaxgmm.core.search._problem import Point
from jaxgmm.core.tracing import select

_FIRST_RADIUS = 100.0  # times the size of the start
_FAR = 100.0  # radii, beyond which the Newton step's direction is not trusted alone
_STRIDE = 4
_RISES = 30  # steps that may go uphill
_EVAPORATION = 1e-3  # the least share of its slope that a growing parameter may keep in one step


class TrustRegion(NamedTuple):
    point: Point
    stuck: Bool[Array, ""]
    started: Bool[Array, ""]
    scale: Float[Array, " k"]
    """The largest slope that each parameter has had. Lengths of steps are measured in it, which removes units."""
    radius: Float[Array, ""]
    curvature: Float[Array, "k k"]
    """A secant estimate of the part of the Hessian that Gauss-Newton omits."""
    rises: Float[Array, ""]
    """How many steps have gone uphill."""


def trust_region(blank: Point, reweighted: bool) -> Any:
    """Take quasi-Newton steps within a radius that follows how well the last step was predicted."""
    import optax

    def init(params: Float[Array, " k"]) -> TrustRegion:
        zero, no, square = jnp.zeros((), params.dtype), jnp.array(False), jnp.zeros(params.shape * 2, params.dtype)
        return TrustRegion(blank, no, no, jnp.zeros_like(params), zero, square, zero)

    def update(
        _gradient: Array, state: TrustRegion, params: Float[Array, " k"], *, trial: Point, **_: Any
    ) -> tuple[Float[Array, " k"], TrustRegion]:
        last, started, scale = state.point, state.started, jnp.maximum(state.scale, trial.norms)
        accepted, radius, stride = _judge(state, trial)
        radius = select(started, radius, _FIRST_RADIUS * trial.magnitude)
        curvature = select(started, _learn(state.curvature, last, trial, reweighted), state.curvature)
        rises = state.rises + (started & (trial.value > last.value))
        point, scale, curvature, rises = select(
            accepted, (trial, scale, curvature, rises), (last, state.scale, state.curvature, state.rises)
        )
        target = point.params + _step(point, curvature, scale, radius, stride)
        stuck = ((target == point.params) | ~(radius > epsilon(radius) * point.magnitude)).all()
        return target - params, TrustRegion(point, stuck, jnp.array(True), scale, radius, curvature, rises)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def _judge(state: TrustRegion, trial: Point) -> tuple[Bool[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """Return whether to move to `trial`, the next radius, and by how much to stretch the next step."""
    last, move = state.point, trial.params - state.point.params
    change, arrival = inner(last.slopes.T, move), inner(trial.slopes.T, move)
    pairs = jnp.stack([last.residual * change, trial.residual * arrival, change * change])
    slope, final_slope, bend = pairs.sum(axis=1)
    gain = last.value - trial.value
    # A gain that the criterion's rounding would hide shows in its slopes.
    gain = select(jnp.abs(gain) <= epsilon(gain) ** 0.5 * last.value, -(slope + final_slope) / 2, gain)
    expected = jnp.maximum(-slope - bend / 2, -slope / 2)

    # A badly scaled weight makes a narrow, curved valley. A step may leave it if that shortens the step still to be
    # taken, a test that no weight can distort: Deuflhard's natural monotonicity.
    steps = jnp.stack([move, last.step, last.step_for(trial.residual), trial.step - last.step])
    distance, ahead, left, turn = length(state.scale * steps)
    closer = (left <= ahead - jnp.minimum(distance, ahead) / 2) & (trial.least <= last.value) & (state.rises < _RISES)
    # A leap onto a plateau may lower the criterion, but no gradient leads back.
    evaporates = (trial.norms < _EVAPORATION * last.norms) & (jnp.abs(trial.params) > jnp.abs(last.params))
    better = closer | (gain > jnp.maximum(1e-4 * expected, 0))
    accepted = ((trial.finite & better & ~evaporates) | ~state.started).all()

    parabola = jnp.fmin(jnp.fmax(slope / (slope + gain) / 2, 0.1), 0.5)
    radius = select(closer | (gain > 0.75 * expected), jnp.maximum(state.radius, 2 * distance), state.radius)
    radius = select(accepted & (closer | (gain > 0.25 * expected)), radius, parabola * distance)
    # Down an exponential, each Newton step is the same as the last.
    return accepted, radius, jnp.where(accepted & (turn < 0.02 * ahead) & (distance > 0.9 * ahead), _STRIDE, 1)


def _learn(curvature: Float[Array, "k k"], last: Point, point: Point, reweighted: bool) -> Float[Array, "k k"]:
    """Apply the symmetric rank-one update.

    The change in the slopes is weighted by the part of the residual that no step can remove. That is exact at the
    optimum, and no correction at all where the residual can reach zero.
    """
    move = point.params - last.params
    if reweighted:
        bend = inner(point.slopes, point.residual - inner(point.slopes.T, move)) - last.gradient
    else:
        bend = inner(point.slopes - last.slopes, point.remainder)
    expected = inner(curvature, move)
    found, foreseen = inner(jnp.stack([bend, expected]), move)
    kept = jnp.fmin(jnp.abs(found / foreseen), 1)  # forget what was learnt far away
    miss, along = bend - kept * expected, found - kept * foreseen
    least = 0.01 * length(inner(point.root, miss)) * length(inner(point.slopes.T, move)) + 1e-4 * jnp.abs(found)
    updated = kept * curvature + jnp.where(jnp.abs(along) > least, miss[:, None] * miss / along, 0)
    return jnp.where(jnp.isfinite(updated), updated, 0)


def _step(
    point: Point, curvature: Float[Array, "k k"], scale: Float[Array, " k"], radius: Float[Array, ""], stride: Array
) -> Float[Array, " k"]:
    """Return the quasi-Newton step, cut to the radius. If it is far longer, go down the gradient first: a dogleg."""
    root, unit = point.root, reciprocal(scale)
    hessian = jnp.eye(len(root), dtype=root.dtype) + inner(root, inner(root, curvature))
    newton, downhill = -stride * inner(root.T, solve_convex(hessian, point.pull)), -unit * point.free_gradient
    wanted, steepness = length(jnp.stack([scale * newton, downhill]))
    to_bottom = steepness * (steepness / length(inner(point.slopes.T, unit * downhill))) ** 2
    first_leg = jnp.where(wanted > _FAR * radius, jnp.fmin(to_bottom, radius), 0)
    return unit * downhill * first_leg * reciprocal(steepness) + newton * jnp.fmin((radius - first_leg) / wanted, 1)
