"""Effects with many levels, which are projected out without forming their dummies."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._linalg import epsilon, reciprocal
from jaxgmm.core.sampling._elimination import Elimination, plan_elimination
from jaxgmm.core.tracing import differentiated_as, is_traced

_SPARE_ITERATIONS = 1000


class _Descent(NamedTuple):
    """The state of conjugate gradients, with a column for each variable."""

    effects: Float[Array, "L k"]
    gradient: Float[Array, "L k"]
    direction: Float[Array, "L k"]
    gap: Float[Array, " k"]
    iterations: Int[Array, ""]


class Effects(eqx.Module):
    """Sets of effects, for `absorb`.

    Args:
        labels: for each set, the level of each row, numbered from 0.
        levels: for each set, the number of its levels, or a bound on it.

    Labels that are not traced are searched for long chains of levels, which are then solved for directly.
    """

    labels: tuple[Int[ArrayLike, " n"], ...]
    levels: tuple[int, ...] = eqx.field(static=True)
    _eliminations: tuple[Elimination | None, ...] = ()
    """Of each set together with the largest, or none at all."""

    def __init__(self, labels: Sequence[Int[ArrayLike, " n"]], levels: Sequence[int]):
        self.labels, self.levels = tuple(labels), tuple(levels)
        self._eliminations = () if is_traced(self.labels) else _plan(list(map(np.asarray, self.labels)), self.levels)

    def absorb(
        self, values: Float[ArrayLike, "n k"], weights: Float[ArrayLike, " n"] | None = None
    ) -> Float[Array, "n k"]:
        """Return each column's (weighted) least-squares residual on the dummies, or NaN if that was not reached.

        The largest set is removed exactly, by its means. Conjugate gradients find the others, in memory linear in n.
        """
        values = jnp.asarray(values, jnp.result_type(float, values))
        shares = jnp.ones_like(values[:, :1]) if weights is None else jnp.asarray(weights, values.dtype)[:, None]
        if len(self.levels) == 1:
            return self._residuals(values, shares)
        return differentiated_as(partial(self._residuals, values, shares), _as_linear_solve, (self, values, shares))

    def _residuals(self, values: Float[Array, "n k"], shares: Float[Array, "n 1"]) -> Float[Array, "n k"]:
        plans = self._eliminations or (None,) * len(self.levels)
        order = sorted(range(len(plans)), key=lambda at: (plans[at] is not None, -self.levels[at]))
        (largest, count), *others = ((self.labels[at], self.levels[at]) for at in order)

        def totals(columns: Float[Array, "n k"], labels: ArrayLike, levels: int) -> Float[Array, "l k"]:
            return jax.ops.segment_sum(columns * shares, labels, levels)

        def inverse_sizes(labels: ArrayLike, levels: int) -> Float[Array, "l 1"]:
            return reciprocal(jax.ops.segment_sum(shares, labels, levels))

        averaging = inverse_sizes(largest, count)

        def demeaned(columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
            return columns - (totals(columns, largest, count) * averaging)[largest]

        within = demeaned(demeaned(values))  # once more, for what rounding left of large means
        if not others:
            return within
        starts = [sum(levels for _, levels in others[:at]) for at in range(len(others))]

        def explained(effects: Float[Array, "L k"]) -> Float[Array, "n k"]:
            parts = [effects[start + labels] for start, (labels, _) in zip(starts, others, strict=True)]
            return demeaned(sum(parts[1:], parts[0]))

        def gathered(columns: Float[Array, "n k"]) -> Float[Array, "L k"]:
            return jnp.vstack([totals(columns, *way) for way in others])

        scale, eps = jnp.vstack([inverse_sizes(*way) for way in others]), epsilon(values)
        inverses = [plan and plan.inverse(shares[:, 0]) for plan in (plans[at] for at in order[1:])]

        def preconditioned(gradient: Float[Array, "L k"]) -> Float[Array, "L k"]:
            found = scale * gradient
            for start, (_, levels), inverse in zip(starts, others, inverses, strict=True):
                if inverse:
                    found = found.at[start : start + levels].set(inverse(gradient[start : start + levels]))
            return found

        goal = (shares * (eps**1.5 * within**2 + eps**2 * values**2)).sum(axis=0)

        def advance(last: _Descent) -> _Descent:
            change, going = gathered(explained(last.direction)), last.gap > goal
            step = jnp.where(going, last.gap * reciprocal((last.direction * change).sum(axis=0)), 0)
            gradient = last.gradient - step * change
            descent = preconditioned(gradient)
            gap = (descent * gradient).sum(axis=0)
            direction = descent + jnp.where(going, gap * reciprocal(last.gap), 0) * last.direction
            return _Descent(last.effects + step * last.direction, gradient, direction, gap, last.iterations + 1)

        def unfinished(last: _Descent) -> Array:
            return (last.gap > goal).any() & (last.iterations < 2 * len(scale) + _SPARE_ITERATIONS)

        gradient = gathered(within)
        descent = preconditioned(gradient)
        first = _Descent(0 * gradient, gradient, descent, (descent * gradient).sum(axis=0), jnp.int32(0))
        found = jax.lax.while_loop(unfinished, advance, first)
        return jnp.where(found.gap <= goal, within - explained(found.effects), jnp.nan)


def _as_linear_solve(_found: Array, operands: tuple[Effects, Array, Array]) -> Float[Array, "n k"]:
    """State the residuals r = M v as a linear system, whose derivatives JAX finds by absorbing again.

    u = W r solves W⁻¹u = v − Dα subject to D'u = 0, and the solution W M is symmetric. A row of weight zero has no u,
    so going backward from its residual gives NaN.
    """
    effects, values, shares = operands
    scale = jnp.where(shares > 0, shares, 1)

    def solve(_: Callable, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return scale * effects._residuals(right, shares)

    def solve_transposed(_: Callable, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return shares * effects._residuals(jnp.where((shares > 0) | (right == 0), right, jnp.nan), shares)

    return jax.lax.custom_linear_solve(lambda weighted: weighted / scale, values, solve, solve_transposed) / scale


def padded_effects(effects: Effects, labels: Sequence[Int[ArrayLike, " rows"]], levels: Sequence[int]) -> Effects:
    """Add rows, whose weights must be zero, and levels, without searching the labels again."""
    padded = copy.copy(effects)
    vars(padded).update(labels=tuple(labels), levels=tuple(levels))
    return padded


def _plan(labels: list[np.ndarray], levels: Sequence[int]) -> tuple[Elimination | None, ...]:
    largest = int(np.argmax(levels))
    plans = tuple(None if at == largest else plan_elimination(own, labels[largest]) for at, own in enumerate(labels))
    return plans if any(plans) else ()
