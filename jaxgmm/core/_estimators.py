"""What sets each estimator apart: its last step, the criteria that its steps minimise, and its corrected variance."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._criteria import Criterion
from jaxgmm.core._linalg import Weight
from jaxgmm.core._moments import Moments
from jaxgmm.core._solver import Solver
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core._steps import Step, finite, has_closed_form, rounding_status, second_step, solve, step_at
from jaxgmm.core._variance import amplified, weight_effect, windmeijer
from jaxgmm.core.likelihood import LIKELIHOODS, Likelihood
from jaxgmm.core.search import Solution, lowest
from jaxgmm.core.tracing import Closure, differentiated_as, fixed_point

Estimator = Literal["two_step", "one_step", "iterated", "cue", "el", "et", "etel"]
Outcome = tuple[Step, Int[Array, ""]]
"""The final step, and how often the weight was updated."""


@dataclass(frozen=True)
class Method:
    """What an estimator's name stands for. This one stops after the first step, and the others add to it."""

    title: str
    likelihood: Likelihood | None = None

    updates_weight: ClassVar[bool] = False
    """Whether the final weight is Ω⁻¹."""
    lags_weight: ClassVar[bool] = False
    """Whether that Ω is the one at the first step's estimate, rather than at the final one."""
    takes_second_step: ClassVar[bool] = False
    """Whether it is the two-step estimate, or starts there."""
    iterates: ClassVar[bool] = False
    searches: ClassVar[bool] = False
    """Whether the weight moves within the criterion, so that even a linear model has no closed form."""

    def finish(self, moments: Moments, first: Step, second: Step | None, solver: Solver) -> Outcome:
        """Take the steps that remain. `second` is given if it has been taken already."""
        if moments.dependence.scales_first_weight:  # a second step only rescales the first weight to Ω⁻¹
            return second_step(moments, first, solver), jnp.int32(0)
        return first, jnp.int32(0)

    def criterion(self, final: Step) -> Criterion:
        """What a restricted estimate minimises."""
        return final.weight

    def decisive_steps(self, first: Step, final: Step) -> tuple[Step, ...]:
        """The steps whose first-order conditions together determine the estimate. The first sets the weight."""
        return (final,)

    def criteria(self, moments: Moments, thetas: list[Float[Array, " d"]]) -> list[Criterion]:
        """What each of those steps minimises, given their estimates."""
        return [moments.first_weight()]

    def corrected_variance(self, moments: Moments, first: Step, final: Step) -> Float[Array, "d d"]:
        """The variance that counts the noise in the weight."""
        return moments.sandwich(final.params, final.projection)

    def corrected_projection(self, moments: Moments, first: Step, final: Step) -> Float[Array, "d m"]:
        """P in θ̂ − θ ≈ −P s, with what passes through the weight."""
        return final.projection


class TwoStep(Method):
    """Hansen (1982): the weight is Ω(θ₁)⁻¹."""

    updates_weight = lags_weight = takes_second_step = True

    def finish(self, moments: Moments, first: Step, second: Step | None, solver: Solver) -> Outcome:
        return second or second_step(moments, first, solver), jnp.int32(1)

    def decisive_steps(self, first: Step, final: Step) -> tuple[Step, ...]:
        return first, final

    def criteria(self, moments: Moments, thetas: list[Float[Array, " d"]]) -> list[Criterion]:
        return [moments.first_weight(), moments.efficient_weight(thetas[0])]

    def corrected_variance(self, moments: Moments, first: Step, final: Step) -> Float[Array, "d d"]:
        return windmeijer(moments, first, final)

    def corrected_projection(self, moments: Moments, first: Step, final: Step) -> Float[Array, "d m"]:
        return final.projection + weight_effect(moments, first.params, final) @ first.projection


class _AtFixedPoint(Method):
    """The weight is Ω(θ̂)⁻¹, so an error in θ̂ feeds back on itself."""

    updates_weight = True

    def corrected_variance(self, moments: Moments, first: Step, final: Step) -> Float[Array, "d d"]:
        """(I − E)⁻¹ V (I − E)⁻ᵀ: Hwang (2020), eq. (B.44)."""
        root = amplified(moments, final, final.factors.root)
        return root @ root.T

    def corrected_projection(self, moments: Moments, first: Step, final: Step) -> Float[Array, "d m"]:
        return amplified(moments, final, final.projection)


class _Round(NamedTuple):
    solution: Solution
    rounds: Int[Array, ""]
    settled: Bool[Array, ""]

    def following(self, update: Closure) -> "_Round":
        """Follow the fixed point as the data change."""
        scale = jnp.linalg.norm(self.solution.factors.root, axis=1)
        params = fixed_point(lambda theta, update: update(theta).params, self.solution.params, scale, update)
        return self._replace(solution=self.solution._replace(params=params))


class Iterated(_AtFixedPoint):
    """Update weight and estimate in turn until Γ'Ω(θ)⁻¹s = 0."""

    iterates = True

    def finish(self, moments: Moments, first: Step, second: Step | None, solver: Solver) -> Outcome:
        def reestimate(theta: Float[Array, " d"]) -> Solution:
            weight = moments.efficient_weight(theta)
            found = solve(moments, weight, theta, solver)
            status = first_failure(moments.weight_status(weight), found.status, finite(found.params))
            return Solution(found.params, status, found.iterations, found.factors, held=found.held)

        update = Closure.of(reestimate, first.params)

        def advance(last: _Round) -> _Round:
            found = update(last.solution.params)
            solution = found._replace(iterations=last.solution.iterations + found.iterations)
            return _Round(solution, last.rounds + 1, found.iterations == 0)

        def unfinished(last: _Round) -> Bool[Array, ""]:
            return ~last.settled & (last.solution.status == Status.OK.value) & (last.rounds < solver.max_rounds)

        def search(start: Float[Array, " d"]) -> Outcome:
            zero = jnp.int32(0)
            initial = _Round(Solution(start, zero, zero, first.factors, held=first.held), zero, jnp.array(False))
            loop = partial(jax.lax.while_loop, unfinished, advance, initial)
            solution, rounds, settled = differentiated_as(loop, _Round.following, update)
            status = first_failure(solution.status, failure(~settled, Status.NOT_CONVERGED))
            weight = moments.efficient_weight(solution.params)
            solution = solution._replace(iterations=zero) if has_closed_form(moments, solver) else solution
            return step_at(moments, weight, status, solution, moments.total(solution.params)), rounds

        final, rounds = lowest(search, first.params, solver, lambda: moments.model.footprint)
        return final.after(
            rounding_status(moments.efficient_weight(first.params), first.params, first.jacobian)
        ), rounds

    def criteria(self, moments: Moments, thetas: list[Float[Array, " d"]]) -> list[Criterion]:
        return [moments.efficient_weight(thetas[0])]


class ContinuouslyUpdated(_AtFixedPoint):
    """Hansen, Heaton and Yaron (1996): minimise s(θ)'Ω(θ)⁻¹s(θ), from the two-step estimate."""

    takes_second_step = searches = True

    def finish(self, moments: Moments, first: Step, second: Step | None, solver: Solver) -> Outcome:
        second = second or second_step(moments, first, solver)
        # A linear model is searched in standard errors, which lets the search pass through infinity.
        directions = second.factors.root if has_closed_form(moments, solver) else None

        def search(start: Float[Array, " d"]) -> tuple[Step, Float[Array, ""]]:
            return self._judge(moments, second, solve(moments, self.likelihood, start, solver, directions=directions))

        final, _ = lowest(search, second.params, solver, lambda: moments.model.footprint, lambda _, value: (value, 1))
        return final.after(second.status), jnp.int32(1)

    def _judge(self, moments: Moments, second: Step, solution: Solution) -> tuple[Step, Float[Array, ""]]:
        """Return the step at a solution, and its criterion."""
        weight = Weight(solution.kept, moments.active)
        status = first_failure(solution.status, moments.weight_status(weight))
        slope = second.jacobian if moments.model.linear else None
        step = step_at(moments, weight, status, solution, solution.table[0], slope)
        return step, step.criterion

    def criterion(self, final: Step) -> Criterion:
        return self.likelihood

    def criteria(self, moments: Moments, thetas: list[Float[Array, " d"]]) -> list[Criterion]:
        return [self.likelihood]


class EmpiricalLikelihood(ContinuouslyUpdated):
    """Minimise a likelihood ratio instead. Ω and Γ are those under the implied probabilities."""

    def _judge(self, moments: Moments, second: Step, solution: Solution) -> tuple[Step, Float[Array, ""]]:
        assert self.likelihood
        tilt = self.likelihood.tilt(moments, solution.params)
        tilted, infeasible = tilt.applied_to(moments), failure(tilt.defined & ~tilt.feasible, Status.INFEASIBLE)
        weight = tilted.efficient_weight(solution.params)
        status = first_failure(infeasible, solution.status, moments.weight_status(weight))
        return step_at(tilted, weight, status, solution, moments.total(solution.params)), tilt.ratio

    def corrected_variance(self, moments: Moments, first: Step, final: Step) -> Float[Array, "d d"]:
        """There is no weight to correct for."""
        return final.inverse_information

    def corrected_projection(self, moments: Moments, first: Step, final: Step) -> Float[Array, "d m"]:
        return final.projection


ESTIMATORS: dict[str, Method] = {
    "two_step": TwoStep("two-step GMM"),
    "one_step": Method("one-step GMM"),
    "iterated": Iterated("iterated GMM (CU-GEE)"),
    "cue": ContinuouslyUpdated("continuously updated GMM"),
    "el": EmpiricalLikelihood("empirical likelihood", LIKELIHOODS["el"]),
    "et": EmpiricalLikelihood("exponential tilting", LIKELIHOODS["et"]),
    "etel": EmpiricalLikelihood("exponentially tilted empirical likelihood", LIKELIHOODS["etel"]),
}
