"""When a fit's effective clusters are too few for its tests, and what helps then."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri, stdtr, stdtrit

from jaxgmm.core import MOST_REFITS, Concentration, Fit, concentration_of_estimates
from jaxgmm.frames.data import first_few, show
from jaxgmm.frames.fitting._specification import Specification
from jaxgmm.runtime import to_host

# Two bounds on `expected_size`, which runs a little below the simulated sizes (benchmarks/cluster_sizes.py).
_NOTICEABLE = 0.08  # where a 5% test rejects about 10%: 14 effective clusters of very many, 9 of 20, or 4 of 6
_UNSAFE = 0.2  # where the remedies fail too: 3.5 of very many, 3 of 20, or 2.2 of 6


def expected_size(effective: np.ndarray, clusters: float, captured: np.ndarray | float = 1.0) -> np.ndarray:
    """Approximate how often a 5% test rejects, if it takes G* effective clusters for G equal ones.

    The test compares t √((G − 1)/G) with t(G − 1), or if G is infinite t with the normal law. But the plain sandwich
    has G* − 1 degrees of freedom, and about 1 − 1/G* of the true variance, times what a HAC estimator has `captured`.
    """
    critical = ndtri(0.975) if np.isinf(clusters) else stdtrit(clusters - 1, 0.975) / np.sqrt(1 - 1 / clusters)
    effective = np.maximum(np.minimum(np.asarray(effective, float), clusters), 1 + 1e-6)
    return 2 * stdtr(effective - 1, -critical * np.sqrt(np.maximum(captured, 0) * (1 - 1 / effective)))


def are_few(effective: np.ndarray, clusters: float) -> Bool[np.ndarray, "..."]:
    return expected_size(effective, clusters) > _NOTICEABLE


def are_persistent(
    effective: np.ndarray, clusters: float, roots: np.ndarray, captured: np.ndarray, periods: int
) -> Bool[np.ndarray, "..."]:
    """T terms of an AR(1) are as good as T (1 − ρ)/(1 + ρ) independent ones. ρ must be two standard errors or more."""
    captured = captured * (1 - 1 / clusters)  # cosines have a t law, but not the factor G / (G − 1) of clusters
    sizes = expected_size(effective * (1 - roots) / (1 + roots), clusters, captured)
    return (sizes > _NOTICEABLE) & (roots > 2 / np.sqrt(periods))


def estimates_concentration(fit: Fit) -> Concentration:
    return concentration_of_estimates(fit.model, fit.moments.dependence, fit.final)


def _concentration_in_first_step(fit: Fit) -> Concentration:
    return concentration_of_estimates(fit.model, fit.moments.dependence, fit.first)


def persistence(fit: Fit) -> tuple[Float[Array, " d"], Float[Array, " d"]] | None:
    """Return the first autocorrelation ρ of each row of P s_t, and the share of such an AR(1)'s variance that Ω has."""
    scores = fit.moments.contributions(fit.final.params) @ fit.final.projection.T
    roots = jnp.clip((scores[1:] * scores[:-1]).sum(axis=0) / (scores**2).sum(axis=0), 0, 0.99)
    captured = fit.moments.dependence.captured(roots, fit.model.sizes)
    return None if captured is None else (roots, captured)


def where_it_rests(specification: Specification, found: Concentration, at: int) -> tuple[str, str]:
    """Name the clusters of one estimate, and say how few of them count."""
    model, _, about, settings, groups, _ = specification
    ways = list(settings.dependence.ways(model, about.rows, groups))
    way = ways[found.way[at]] if ways else None
    labels = way.labels if way and not way.are_periods else None  # those of periods lack the empty ones
    one = "one" if labels is None else f"one ({show(labels[found.largest[at]])})"
    count = (
        f"they are as good as {found.effective[at]:.1f} equal ones, and {one} has {found.share[at]:.0%} of the weight"
    )
    return way.title if way else str(about.independent_rows if groups.lost else groups), count


def is_unsafe(specification: Specification, effective: Float[np.ndarray, " k"]) -> np.ndarray:
    """Judge by the t law, so that a choice of the normal law alone is never grave."""
    return expected_size(effective, specification.groups.count) > _UNSAFE


@dataclass(frozen=True)
class Judgement:
    """Which of a fit's tests are likely to over-reject."""

    specification: Specification
    fit: Fit
    spared: Collection[str]
    """Controls, whose tests are not judged."""

    @cached_property
    def found(self) -> Concentration:
        return to_host(self.specification.settings.dtype, estimates_concentration, self.fit)

    def warnings(self) -> list[str]:
        """Whoever chose the jackknife has done what can be done, and gets a note only."""
        return [] if self._is_jackknife else self._very_few()

    def notes(self) -> list[str]:
        return [*(self._very_few() or self._few()), *self._persistent()]

    def _very_few(self) -> list[str]:
        unsafe = is_unsafe(self.specification, self._effective)
        if unsafe.any() and self.fit.method.updates_weight:
            # An estimated weight favours the clusters with small errors, for which the count does not allow. So only
            # what the first step shows too is grave.
            first = to_host(self.specification.settings.dtype, _concentration_in_first_step, self.fit)
            unsafe &= is_unsafe(self.specification, first.effective)
        if not unsafe.any():
            return []
        title, count = self._worst()
        risk = (
            "Even the jackknife can over-reject" if self._is_jackknife else "Such a standard error can be far too small"
        )
        remedies = self._remedies()
        advice = f"Use {remedies}, but with so few no test is safe" if remedies else "Do not rely on its p-value"
        return [f"Very few of the {title} carry {self._named(unsafe)}: {count}. {risk}. {advice}."]

    def _few(self) -> list[str]:
        few = are_few(self._effective, self._law_clusters)
        if self._is_jackknife or not few.any():
            return []
        (title, count), remedies = self._worst(), self._remedies()
        note = f"The {title} are too few or too unequal for the tests of {self._named(few)}, which may over-reject"
        return [f"{note}: {count}. Use {remedies}." if remedies else f"{note}: {count}."]

    def _persistent(self) -> list[str]:
        settings = self.specification.settings
        calls = settings.dependence.for_persistence("bootstrap" in settings.front_end.takes)
        if not calls or (serial := to_host(settings.dtype, persistence, self.fit)) is None:
            return []
        (roots, captured), periods = serial, int(np.count_nonzero(self.fit.model.sizes))
        doubted = are_persistent(self._effective, self._law_clusters, roots, captured, periods)
        if not doubted.any():
            return []
        return [
            f"The moments are persistent, with an autocorrelation of {roots[doubted].max():.2f}, so the HAC tests of "
            f"{self._named(doubted)} may over-reject. Compare {' or '.join(calls)}. Near a unit root nothing holds its "
            "size: difference the series, or add lags to the model."
        ]

    def _remedies(self) -> str:
        """Name the calls that help, of those that this fit accepts."""
        settings, fit, model = self.specification.settings, self.fit, self.fit.model
        if not settings.dependence.is_independent:
            return ""
        takes, held, calls = settings.front_end.takes, fit.final.held, []
        is_too_large = model.shares_effects and model.sizes.size > MOST_REFITS
        if "jackknife" in takes and not (
            self._is_jackknife or is_too_large or fit.moments.dependence.generalized_inverse
        ):
            laws = {"large_g": " with small_sample=True", "simulated": " with inference='fixed_g'"}
            calls.append("covariance='jackknife'" + ("" if settings.small_sample else laws.get(settings.inference, "")))
        if "bootstrap" in takes and model.copies is None and (held is None or not held.any()):
            calls.append("bootstrap(method='wild')")
        return " or ".join(calls)

    @property
    def _effective(self) -> Float[np.ndarray, " d"]:
        """NaN for a parameter that is not judged, or has no test."""
        is_judged = ~np.isin(self.specification.about.names, list(self.spared)) & ~np.isnan(
            np.diag(self.fit.unmasked_cov)
        )
        return np.where(is_judged, self.found.effective, np.nan)

    @property
    def _law_clusters(self) -> float:
        settings = self.specification.settings
        return self.specification.groups.count if settings.inference != "large_g" or settings.small_sample else np.inf

    @property
    def _is_jackknife(self) -> bool:
        return self.specification.settings.covariance == "jackknife"

    def _worst(self) -> tuple[str, str]:
        at = int(np.nanargmin(self._effective))
        title, count = where_it_rests(self.specification, self.found, at)
        return title, f"for {self.specification.about.names[at]} {count}"

    def _named(self, marks: Bool[np.ndarray, " d"]) -> str:
        return first_few(list(compress(self.specification.about.names, marks)))
