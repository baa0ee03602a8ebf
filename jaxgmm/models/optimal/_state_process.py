"""A vector autoregression with clustered effects, which forecasts a panel's regressors.

    q_{t+1} = Γ q_t + Π (w_t, w_{t+1}) + d_i + ε_{t+1}

The state q_t holds what is known of the regressors at t. It and the strictly exogenous w are standardised.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm.core import epsilon, reciprocal
from jaxgmm.models.optimal._forward_deviations import (
    average,
    deviations,
    earlier_sum,
    first_stage,
    first_value,
    has_deviation,
    later_count,
    regress,
)
from jaxgmm.models.optimal._members import MAX_CORRELATION, Covariances, Members, masked

MembersOf = Callable[[Bool[Array, "N T"]], Members]


class Series(NamedTuple):
    state: Float[Array, "N T k"]
    known: Bool[Array, "N T"]
    exogenous: Float[Array, "N T e"]
    """With the unit's mean where a value is missing."""

    @property
    def steps(self) -> Bool[Array, "N T"]:
        """The periods from which the move to the next state is seen."""
        return self.known & _next(self.known).at[:, -1].set(False)

    @property
    def drivers(self) -> Float[Array, "N T 2e"]:
        """(w_t, w_{t+1}). After the last period w is at the unit's mean."""
        return jnp.dstack([self.exogenous, _next(self.exogenous).at[:, -1].set(self.exogenous.mean(axis=1))])

    def first_stage(self, targets: Float[Array, "N T j"], exogenous: Array, complete: Bool[Array, "N T"]) -> Array:
        """Predict deviations from the unit's past, and from the deviations of `exogenous` and of w_{t−1}."""
        others = deviations(jnp.dstack([exogenous, jnp.roll(self.exogenous, 1, axis=1)]), complete)
        return first_stage(targets, self.state, self.known, others, has_deviation(complete))


def _next(values: Array) -> Array:
    return jnp.roll(values, -1, axis=1)


class Clippable(NamedTuple):
    """What clipping may change."""

    root: Float[Array, ""]
    """The largest modulus among the eigenvalues of Γ."""
    shocks: Covariances
    """Of ε."""
    units: Covariances
    """Of the first state and d, stacked."""


class StateProcess(NamedTuple):
    transition: Float[Array, "k k"]
    drift: Float[Array, "N T k"]
    """Π (w_t, w_{t+1}) plus the mean of d given w."""
    initial: Float[Array, "N 1 k"]
    """The first state less its mean given w."""
    surprises: Float[Array, "N T k"]
    """q_{t+1} − Γ q_t − drift: the rest of d, plus ε."""
    used: Clippable
    unclipped: Clippable


def fit_process(series: Series, members: MembersOf, correlated: Bool[ArrayLike, ""], clip: bool) -> StateProcess:
    """Fit Γ and Π by two-stage least squares in forward deviations, and the covariances from the residuals."""
    state, steps, drivers, k = series.state, series.steps, series.drivers, series.state.shape[2]
    fitted = series.first_stage(deviations(state, steps), drivers, steps)
    slopes = regress(deviations(_next(state), steps), jnp.dstack([fitted, deviations(drivers, steps)]))
    root = spectral_radius(slopes[:k])
    used_root = jnp.minimum(root, MAX_CORRELATION) if clip else root
    transition = slopes[:k].T * jnp.where(used_root < root, used_root * reciprocal(root), 1)
    driven = drivers @ slopes[k:]
    residuals = _next(state) - state @ transition.T - driven
    shocks = members(has_deviation(steps)).covariances(deviations(residuals, steps))

    seen, w = steps.any(axis=1, keepdims=True), series.exogenous
    signals = jnp.dstack([first_value(state, series.known), average(residuals, steps, 1)])
    design = jnp.dstack([jnp.ones(seen.shape, w.dtype), w.mean(axis=1, keepdims=True), first_value(w, series.known)])
    means = design @ regress(signals, masked(design, seen))
    noise_share = average(reciprocal(steps.sum(axis=1).astype(w.dtype))[:, None, None], seen, (0, 1))[0]
    noisy = members(seen).covariances(signals - means)
    units = Covariances(*(a.at[k:, k:].add(-noise_share * b) for a, b in zip(noisy, shocks, strict=True)))

    covariances = [Covariances(own, jnp.where(correlated, peer, 0)) for own, peer in (shocks, units)]
    used = Clippable(used_root, *(map(_nearest_valid, covariances) if clip else covariances))
    initial, surprises = (signals - means)[..., :k], masked(residuals - means[..., k:], steps)
    return StateProcess(transition, driven + means[..., k:], initial, surprises, used, Clippable(root, *covariances))


def spectral_radius(matrix: Float[Array, "k k"]) -> Float[Array, ""]:
    """Return lim ‖Aⁿ‖^(1/n), by squaring: accelerators lack a general eigenvalue routine."""

    def square(power: Float[Array, "k k"], exponent: Float[Array, ""]) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(power)
        scaled = power * reciprocal(norm)
        return scaled @ scaled, norm**exponent

    return jax.lax.scan(square, matrix, 0.5 ** jnp.arange(24, dtype=matrix.dtype))[1].prod()


def _nearest_valid(covariances: Covariances) -> Covariances:
    """Remove negative eigenvalues from the part that a cluster shares, and from the remainder."""

    def shortfall(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
        values, vectors = jnp.linalg.eigh(matrix)
        beyond_rounding = values < -100 * epsilon(matrix) * (1 + jnp.abs(values).max())
        return vectors * jnp.where(beyond_rounding, -values, 0) @ vectors.T

    peer = covariances.peer + shortfall(covariances.peer)
    return Covariances(covariances.own + shortfall(covariances.own - peer), peer)


def _solve(matrix: Float[Array, "... k k"], right: Float[Array, "... k j"]) -> Float[Array, "... k j"]:
    """Solve with a ridge at rounding level, since a lag of a state repeats it and has no variance of its own."""
    size = 1 + jnp.abs(jnp.trace(matrix, axis1=-2, axis2=-1))[..., None, None]
    ridge = epsilon(matrix) ** (2 / 3) * size * jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return jnp.linalg.solve(matrix + ridge, right)


def _best_predictor(
    units: Float[Array, "... 2k 2k"],
    shocks: Float[Array, "... k k"],
    initial: Float[Array, "N k"],
    total: Float[Array, "N k"],
    count: Float[Array, " N"],
) -> Float[Array, "N k"]:
    """Predict one component of d from the first state, then update with the `total` of `count` values of d + ε."""
    k, count = initial.shape[1], count[:, None, None]
    slope = _solve(units[..., :k, :k], units[..., :k, k:]).mT
    prior, unexplained = slope @ initial[..., None], units[..., k:, k:] - slope @ units[..., :k, k:]
    return (prior + unexplained @ _solve(count * unexplained + shocks, total[..., None] - count * prior))[..., 0]


def predict_effects(process: StateProcess, steps: Bool[Array, "N T"], rows: Members) -> Float[Array, "N T k"]:
    """Predict d, less its mean, from what the cluster's members in `rows` have shown up to each period."""
    totals, (_, shocks, units) = earlier_sum(process.surprises), process.used
    counts, initial = earlier_sum(steps.astype(totals.dtype)), jnp.broadcast_to(process.initial, totals.shape)
    shared_totals = rows.total(totals) * (counts * reciprocal(rows.total(counts)))[..., None]

    def one_period(period: tuple[Array, ...]) -> Float[Array, "N k"]:
        initial, mean_initial, total, shared, count, size = period
        size = size[:, None, None]
        from_mean = _best_predictor(units.of_mean(size), shocks.of_mean(size), mean_initial, shared, count)
        own = _best_predictor(units.of_deviation, shocks.of_deviation, initial - mean_initial, total - shared, count)
        return from_mean + own

    inputs = (initial, rows.mean(initial), totals, shared_totals, counts, rows.count)
    return jax.lax.map(one_period, tuple(array.swapaxes(0, 1) for array in inputs)).swapaxes(0, 1)


def forecast_deviations(
    process: StateProcess,
    state: Float[Array, "N T k"],
    effects: Float[Array, "N T k"],
    endogenous: Bool[ArrayLike, " k"],
    complete: Bool[Array, "N T"],
) -> Float[Array, "N T k"]:
    """Forecast each period's forward deviation of x_t, which is q_t, or where `endogenous`, q_{t+1}.

    The forecast of a sum of later x is affine in (q_t, d), so one backward pass carries its coefficients.
    """
    units, _, k = state.shape
    identity, gamma = jnp.eye(k, dtype=state.dtype), process.transition
    ahead = identity * jnp.asarray(endogenous, state.dtype)

    def step_back(later: tuple[Array, Array, Array], period: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (on_state, on_effect, constant), (q, d, drift, is_complete) = later, period
        following = q @ gamma.T + d + drift
        later_sum = jnp.matvec(on_state, following) + jnp.matvec(on_effect, d) + constant
        counted = is_complete[:, None, None].astype(q.dtype)
        on_following = on_state + counted * ahead
        on_state = counted * (identity - ahead) + on_following @ gamma
        carried = on_state, on_effect + on_following, constant + jnp.matvec(on_following, drift)
        return carried, (jnp.where(endogenous, following, q), later_sum)

    nothing = jnp.zeros((units, k, k), state.dtype)
    periods = tuple(array.swapaxes(0, 1) for array in (state, effects, process.drift, complete))
    current, later_sum = jax.lax.scan(step_back, (nothing, nothing, nothing[..., 0]), periods, reverse=True)[1]
    later = jnp.maximum(later_count(complete, state.dtype), 1).T[..., None]
    return (jnp.sqrt(later / (later + 1)) * (current - later_sum / later)).swapaxes(0, 1)
