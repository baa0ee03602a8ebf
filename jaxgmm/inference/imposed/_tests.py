"""The wild bootstrap with the null imposed.

With θ̃ the estimate under the hypothesis, a draw has the moments v_g s_g(θ̃) + Γ_g (θ − θ̃), and tests the same
hypothesis. For least squares this is the restricted wild cluster bootstrap of Cameron, Gelbach and Miller (2008).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxgmm.core import Fit, Status, first_step, has_instruments, inverse_quadratic, jacobian
from jaxgmm.inference._bootstrap import WildPopulation, draw_footprint, map_numbers
from jaxgmm.inference._reference import Inference, Interval, Test, reference
from jaxgmm.inference._restricted import estimate_under
from jaxgmm.inference._restrictions import Restriction, wald
from jaxgmm.inference._wild import Patterns, tie_margin
from jaxgmm.inference.imposed._inversion import reach

_SANDWICHES = ("corrected", "uncorrected", "sandwich")  # which are one and the same when the weight is fixed


class NullImposed(NamedTuple):
    """All tests of a fit on one set of v."""

    fit: Fit
    population: WildPopulation
    key: PRNGKeyArray
    draws: int
    inference: Inference

    def test(self, restriction: Restriction, value: ArrayLike, statistic: Callable[..., Test] = wald) -> Test:
        """`statistic` is `wald`, `lm` or `qlr`."""
        own = statistic(self.fit, restriction, value, inference=self.inference).stat
        return self._patterns.test(own, self._statistics(restriction, value, statistic))

    def t_tests(self) -> Test:
        """Test that each parameter is zero. The statistics are squares."""
        return jax.lax.map(lambda row: self.test(row[None], 0.0), self._identity)

    def intervals(self, level: ArrayLike) -> Interval:
        """Return the values of each parameter that its t test does not reject."""
        fit, theta = self.fit, self.fit.params
        errors = fit.std_errors * jnp.sqrt(reference(fit, self.inference).variance_factor)
        lower, upper = fit.solver.limits(theta)

        def end(side: tuple[Float[Array, " d"], Float[Array, ""], Float[Array, ""]]) -> Float[Array, ""]:
            row, step, bound = side

            def critical(distance: Float[Array, ""]) -> Float[Array, ""]:
                draws = self._statistics(row[None], row @ theta + distance * step, wald)
                return jnp.sqrt(self._patterns.critical_value(draws, level))

            return row @ theta + step * reach(critical, (bound - row @ theta) / step, tie_margin(theta) / 4)

        sides = jnp.tile(self._identity, (2, 1)), jnp.concatenate([-errors, errors]), jnp.concatenate([lower, upper])
        return Interval(*jnp.split(jax.lax.map(end, sides), 2))

    @property
    def _identity(self) -> Float[Array, "d d"]:
        return jnp.eye(self.fit.params.size, dtype=self.fit.params.dtype)

    @property
    def _patterns(self) -> Patterns:
        return self.population.patterns(self.draws)

    def _statistics(
        self, restriction: Restriction, value: ArrayLike, test: Callable[..., Test]
    ) -> Float[Array, " draws"]:
        fit, patterns = self.fit, self._patterns
        truth = jnp.where(jnp.isnan(self.population.truth), jnp.nan, _restricted(fit, restriction, value))
        population = self.population.at(truth)

        def by_fitting(weights: Float[Array, " G"]) -> Float[Array, ""]:
            return test(population.fit_with(weights), restriction, value, inference=self.inference).stat

        has_fixed_weight = not fit.efficient or fit.model.width == truth.size
        is_plain = has_fixed_weight and fit.covariance in _SANDWICHES and fit.solver.bounds is None
        if is_plain and test is wald and not callable(restriction):
            statistic, footprint = self._sandwich_wald(population, restriction), fit.model.sizes.size * truth.size
        else:
            statistic, footprint = by_fitting, draw_footprint(fit)

        def draw(number: Array) -> Float[Array, ""]:
            weights = population.numbered_weights(self.key, number, self.draws)
            highest, lowest = (jnp.where(weights == 0, -2, side * weights).max() for side in (1, -1))
            return jnp.where(highest == -lowest, jnp.inf, statistic(weights))  # equal weights give the sample itself

        found = map_numbers(draw, self.draws, footprint)
        return jnp.where((jnp.arange(self.draws) < patterns.used) & jnp.isfinite(truth).all(), found, jnp.nan)

    def _sandwich_wald(self, population: WildPopulation, restriction: ArrayLike) -> Callable[[Array], Float[Array, ""]]:
        """Under a fixed weight no draw need be fitted.

        Its estimate is θ* = θ̃ − Σ v_g P s_g, and its scores are P s*_g = v_g P s_g + P Γ_g (θ* − θ̃).
        """
        truth, law, ones = population.truth, reference(self.fit, self.inference), population.moments.weights
        matrix, moments = jnp.atleast_2d(jnp.asarray(restriction, truth.dtype)), population.moments_with(ones)
        step, model = first_step(moments, truth, population.solver), moments.model
        scores = jnp.where(step.status == Status.OK.value, model.cluster_sums(truth) @ step.projection.T, jnp.nan)
        tested = matrix @ scores.T
        slopes = jacobian(lambda theta: matrix @ step.projection @ model.cluster_sums(theta).T, truth, model.footprint)

        def statistic(weights: Float[Array, " G"]) -> Float[Array, ""]:
            move = -weights @ scores
            own = weights * tested + slopes @ move
            return law.test(inverse_quadratic(own @ own.T, matrix @ move), len(matrix)).stat

        return statistic


def _restricted(fit: Fit, restriction: Restriction, value: ArrayLike) -> Float[Array, " d"]:
    """Return θ̃. If the fit is exactly identified its weight has no say in θ̂, so that of least squares is taken."""
    if not (fit.efficient and has_instruments(fit.model)):
        return estimate_under(fit, restriction, value)
    one_step = dataclasses.replace(fit, estimator="one_step", final=fit.first)
    if fit.model.width == fit.params.size:
        return estimate_under(one_step, restriction, value)
    own = estimate_under(fit, restriction, value)
    if fit.moments.selection is None:
        return own
    return jnp.where(fit.surplus == 0, estimate_under(one_step, restriction, value), own)
