"""The S, K and CLR tests of named parameters."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import ArrayLike

from jaxgmm.core import EstimationError, check_choice, warn
from jaxgmm.frames.fitting import Fitted
from jaxgmm.frames.formulas import read_hypothesis
from jaxgmm.frames.results._estimates import check_term
from jaxgmm.frames.results._report import TestResult, labelled
from jaxgmm.inference import RobustTest, Test, hypotheses, run_robust_test, sizes_matter

TestChoice = Literal["auto"] | RobustTest

_NAMES = {"s": "S (Anderson-Rubin)", "k": "K (Kleibergen)", "clr": "CLR"}


class Tester:
    """One test of the same parameters, at any number of values."""

    def __init__(self, fitted: Fitted, terms: Sequence[str], test: TestChoice, effects: int) -> None:
        about, linear = fitted.about, fitted.fit.model.linear and fitted.fit.solver.bounds is None
        check_choice("test", test, ("auto", *get_args(RobustTest)))
        for term in terms:
            check_term(term, about.names)
        self.fitted, self.terms = fitted, list(terms)
        self.inference = "large_g" if fitted.settings.inference == "large_g" else "fixed_g"
        self.test = test if test != "auto" else "clr" if self.inference == "large_g" else "s"
        others = [name for name in about.names if name not in terms]
        exogenous = [name for name in others if linear and name in about.exogenous]
        self.free = [name for name in others if name not in exogenous]
        self.moments = about.n_moments - len(exogenous)
        places = (np.array(list(map(about.names.index, part)), int) for part in (terms, self.free, exogenous))
        self.family = fitted.run(hypotheses, fitted.fit, *places, self.inference == "fixed_g", np.asarray(effects))
        if not self.family.clusters > self.moments:
            raise EstimationError(
                f"The {self.name} test inverts the covariance of {self.moments} moments, which needs more than "
                f"{self.family.clusters:.0f} clusters. Use fewer moments: in a panel, collapse=True or max_lags."
            )

    @property
    def name(self) -> str:
        return _NAMES[self.test]

    def bounds(self, term: str) -> tuple[float, float]:
        sides, at = self.fitted.fit.solver.bounds, self.fitted.about.names.index(term)
        return (
            (-math.inf, math.inf) if sides is None else (float(np.ravel(sides[0])[at]), float(np.ravel(sides[1])[at]))
        )

    def run(self, values: ArrayLike | Sequence[float], repeats: int = 1) -> tuple[Test, float]:
        """Return the test, and S."""
        values = np.atleast_1d(np.asarray(values, self.fitted.settings.dtype))
        return self.fitted.run(run_robust_test, self.family, values, self.test, self.inference, repeats=repeats)

    def cautions(self) -> list[str]:
        """Warn of what spoils the size."""
        fitted, clusters, count = self.fitted, float(self.family.clusters), len(self.terms) + int(self.family.surplus)
        if self.inference == "fixed_g":  # the F laws allow for few clusters, but need their sums to be near normal
            clusters = fitted.about.n_rows
        sizes = np.asarray(fitted.fit.model.sizes, float)[: fitted.groups.count]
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


def robust_test(fitted: Fitted, null: Mapping[str, float] | str, test: TestChoice, effects: int) -> TestResult:
    values = _read_null(fitted, null)
    tester = Tester(fitted, list(values), test, effects)
    for term, value in values.items():
        low, high = tester.bounds(term)
        if not low <= value <= high:
            raise ValueError(f"{term} = {value:g} is outside its bounds, {low:g} to {high:g}.")
    outcome = tester.run(list(values.values()))[0]
    note = "; ".join(filter(None, ["unreliable: see the warning" * bool(tester.cautions()), tester.assumption]))
    return labelled(tester.name, outcome, tester.failure, note)


def _read_null(fitted: Fitted, null: Any) -> dict[str, float]:
    about = fitted.about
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
    if not values or not all(isinstance(value, Real) and math.isfinite(value) for value in values.values()):
        raise ValueError(f"null must give finite values by name, such as {{{about.names[-1]!r}: 0}}, not {null!r}.")
    return values
