"""The S, K and CLR tests of named parameters."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxgmm.core import EstimationError, Fit, Status, check_choice, warn, without_bounds
from jaxgmm.frames.fitting import Fitted, check_level
from jaxgmm.frames.results._report import TestResult, labelled
from jaxgmm.frames.results.subspaces import check_free
from jaxgmm.inference import (
    Hypotheses,
    LinearHypotheses,
    RobustTest,
    Search,
    Test,
    accepted_set,
    hypotheses,
    read_hypothesis,
    run_robust_test,
    sizes_matter,
)

TestChoice = Literal["auto"] | RobustTest

_NAMES = {"s": "S (Anderson-Rubin)", "k": "K (Kleibergen)", "clr": "CLR"}
_REACH = 10  # standard errors either side of the estimate, where a nonlinear model is searched by default
_PASSES = 20  # a tenth of the values that a set tries: its program takes ten times as long as most to compile well


def own_instruments(fitted: Fitted, names: Sequence[str]) -> Bool[np.ndarray, "k m"] | None:
    """Mark the moments by which each of these regressors instruments itself, if a refit may have left any out."""
    labels = fitted.about.moment_labels
    if fitted.fit.moments.selection is None or labels is None or "instrument" not in labels:
        return None
    marks = np.array(names, object)[:, None] == labels["instrument"].to_numpy(object, na_value=None)
    return marks[marks.any(axis=1)]


def has_first_step(fit: Fit, own: Bool[Array, "k m"] | None) -> Bool[Array, ""]:
    """Whether all is there that these methods need. A later step may have failed."""
    status, selection = fit.first.status, fit.moments.selection
    found = (fit.status != Status.UNIDENTIFIED.value) & (
        (status == Status.OK.value) | (status == Status.NOT_CONVERGED.value)
    )
    return found if own is None or selection is None else found & (own & selection.allowed).any(axis=1).all()


def _family(fit: Fit, own: Bool[Array, "k m"] | None, *arguments: Any) -> Hypotheses:
    """A linear model leaves the other parameters unbounded. That keeps the size, and its sets can reach infinity."""
    family = hypotheses(without_bounds(fit) if fit.model.linear else fit, *arguments)
    return dataclasses.replace(family, clusters=jnp.where(has_first_step(fit, own), family.clusters, 0))


def _run(
    family: Hypotheses, values: list[Array], limits: Array, test: RobustTest, inference: str
) -> tuple[Test, Array]:
    value = jnp.stack([jnp.asarray(value, family.clusters.dtype) for value in values])
    low, high = limits.astype(value.dtype).T
    return run_robust_test(family, jnp.where((value < low) | (value > high), jnp.nan, value), test, inference)


def _search(
    family: Hypotheses,
    params: Array,
    at: Int[Array, ""],
    error: Array,
    alpha: Array,
    within: Any,
    limits: Array,
    test: RobustTest,
    inference: str,
) -> Search:
    estimate, dtype = jnp.asarray(params)[at], params.dtype
    within = estimate + _REACH * error * np.array([-1, 1], dtype) if within is None else jnp.asarray(within, dtype)
    within = jnp.clip(within, *limits.astype(dtype))
    return accepted_set(family, test, inference, estimate, error, jnp.asarray(alpha, dtype), within)


class Tester:
    """One test of the same parameters, at any number of values."""

    def __init__(self, fitted: Fitted, terms: Sequence[str], test: TestChoice) -> None:
        about, linear = fitted.about, fitted.fit.model.linear
        check_choice("test", test, ("auto", *get_args(RobustTest)))
        for term in terms:
            check_free(term, about)
        self.fitted, self.terms = fitted, list(terms)
        self.inference = "large_g" if fitted.settings.inference == "large_g" else "fixed_g"
        self.test = test if test != "auto" else "clr" if self.inference == "large_g" else "s"
        others = [name for name in about.names if name not in terms]
        exogenous = [name for name in others if linear and name in about.exogenous]
        self.free = [name for name in others if name not in exogenous]
        places = (np.array(list(map(about.names.index, part)), int) for part in (terms, self.free, exogenous))
        arguments = own_instruments(fitted, exogenous), *places, self.inference == "fixed_g", np.asarray(about.effects)
        self.family = fitted.run(_family, fitted.fit, *arguments)
        if not (fitted.is_refit or self.family.clusters > (moments := about.n_moments - len(exogenous))):
            raise EstimationError(
                f"The {self.name} test inverts the covariance of {moments} moments, which needs more than "
                f"{self.family.clusters:.0f} clusters. Use fewer moments: in a panel, collapse=True or max_lags."
            )

    @property
    def name(self) -> str:
        return _NAMES[self.test]

    def bounds(self, term: str) -> tuple[float, float]:
        sides, at = self.fitted.settings.bounds, self.fitted.about.names.index(term)
        return (-math.inf, math.inf) if sides is None else (float(sides[0][at]), float(sides[1][at]))

    def run(self, values: Sequence[Any], repeats: int = 1) -> tuple[Test, float]:
        """Return the test, and S. They are NaN outside the bounds."""
        values = [value if isinstance(value, jax.Array) else np.asarray(value, float) for value in values]
        limits = np.array(list(map(self.bounds, self.terms)))
        return self.fitted.run(_run, self.family, values, limits, self.test, self.inference, repeats=repeats)

    def checked_run(self, values: Mapping[str, Any]) -> Test:
        for term, value in values.items():
            low, high = self.bounds(term)
            if isinstance(value, Real) and not low <= float(value) <= high:
                raise ValueError(f"{term} = {value:g} is outside its bounds, {low:g} to {high:g}.")
        return self.run(list(values.values()))[0]

    def search(self, error: Any, level: float, within: Any) -> Search:
        """Invert the test of one parameter, whose standard `error` shows where to look most closely."""
        check_level(level)
        (term,), fitted, is_linear = self.terms, self.fitted, isinstance(self.family, LinearHypotheses)
        if within is not None or is_linear:
            given = np.clip(read_range((None, None) if within is None else within), *self.bounds(term))
            within = np.array(read_range(given.tolist(), f"Inside the bounds of {term}, within"))
            if not (is_linear or np.isfinite(within).all()):
                raise ValueError("A nonlinear model is searched over a finite range. Give within=(low, high).")
        elif not (fitted.is_refit or error > 0):
            raise ValueError(f"{term} has no standard error from which to choose a range. Give within=(low, high).")
        estimate = fitted.fit.final.params, np.asarray(fitted.about.names.index(term)), error
        ranges = np.asarray(1 - level), within, np.array(self.bounds(term))
        return fitted.run(_search, self.family, *estimate, *ranges, self.test, self.inference, repeats=_PASSES)

    def cautions(self) -> list[str]:
        """Warn of what spoils the size."""
        fitted, clusters, count = self.fitted, float(self.family.clusters), len(self.terms) + int(self.family.surplus)
        if self.inference == "fixed_g":  # the F laws allow for few clusters, but need their sums to be near normal
            clusters = fitted.about.n_rows
        sizes = fitted.groups.trim(fitted.fit.model.sizes)
        is_clustered = fitted.groups.are_the_rows
        cautions = {
            f"With {count} moments for {clusters:.0f} independent terms the {self.name} test can be far from its "
            "nominal size. Use fewer moments: in a panel, collapse=True or max_lags. With few clusters, use "
            "inference='fixed_g'.": count**2 > clusters,
            f"The clusters are very unequal, so the F law of the {self.name} test is only approximate.": (
                self.inference == "fixed_g" and is_clustered and sizes_matter(sizes, count - 1)
            ),
            f"The moments rest on an earlier estimate, which the {self.name} test takes as given. It is not robust to "
            "weak identification of that.": fitted.specification.preliminary is not None,
        }
        given = [caution for caution, applies in cautions.items() if applies]
        for caution in given:
            warn(caution)
        return given

    @property
    def assumption(self) -> str:
        """What the laws need of the parameters that S is minimised over."""
        if not self.free or (self.test == "s" and self.family.roots is not None):
            return ""
        shown = ", ".join(self.free) if len(self.free) <= 4 else "the other parameters"
        return f"assumes that {shown} {'is' if len(self.free) == 1 else 'are'} well identified"

    @property
    def failure(self) -> str:
        causes = "the moments are not finite there, or their covariance is not positive definite"
        return causes + ", or the search over the other parameters failed" * bool(self.free)


def robust_test(fitted: Fitted, null: Mapping[str, float] | str, test: TestChoice) -> TestResult:
    values = read_null(fitted, null)
    tester = Tester(fitted, list(values), test)
    outcome = tester.checked_run(values)
    note = "; ".join(filter(None, ["unreliable: see the warning" * bool(tester.cautions()), tester.assumption]))
    return labelled(tester.name, outcome, tester.failure, note)


def read_range(within: Any, name: str = "within") -> tuple[float, float]:
    try:
        low, high = within
        ends = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        ends = math.nan, math.nan
    if not ends[0] < ends[1]:
        raise ValueError(f"{name} must be a pair (low, high) with low below high, not {within!r}.")
    return ends


def _is_number(value: Any) -> bool:
    if isinstance(value, jax.Array | np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, Real) and math.isfinite(value)


def read_null(fitted: Fitted, null: Any) -> dict[str, Any]:
    about = fitted.about.unrestricted
    if isinstance(null, str):
        matrix, value = read_hypothesis(null, None, about.names, about.unravel)
        if not isinstance(matrix, np.ndarray) or np.count_nonzero(matrix.any(axis=0)) != np.linalg.matrix_rank(matrix):
            raise ValueError(
                f"A robust test needs a value for each parameter that it names, which {null!r} does not give. Write "
                "the model so that the quantity is a parameter."
            )
        if len(matrix) != (named := matrix.any(axis=0)).sum():
            raise ValueError(f"The restrictions in {null!r} repeat or contradict each other.")
        solved = np.linalg.solve(matrix[:, named], np.broadcast_to(value, len(matrix)))
        return dict(zip(np.array(about.names, object)[named], solved.tolist(), strict=True))
    values = dict(null) if hasattr(null, "keys") else {}
    if not values or not all(map(_is_number, values.values())):
        raise ValueError(f"null must give finite values by name, such as {{{about.names[-1]!r}: 0}}, not {null!r}.")
    return values
