"""What went wrong in a fit, or needs the user's attention, in words that name a remedy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.special import chdtri

from jaxgmm.core import Fit, Model, Moments, Status, over_chunks, unclustered
from jaxgmm.frames.data import first_few, show, show_values
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.fitting.dependence import Groups
from jaxgmm.inference import sizes_matter
from jaxgmm.runtime import to_host

CAUSES = {
    Status.NOT_CONVERGED: "it did not converge",
    Status.NONFINITE: "the moments or their derivatives were not finite",
    Status.SINGULAR_FIRST_WEIGHT: "the instruments were collinear",
    Status.SINGULAR_WEIGHT: "the covariance of the moments was singular",
    Status.UNIDENTIFIED: "the parameters were not identified",
    Status.ILL_CONDITIONED: "it was too ill-conditioned for float32",
    Status.DIVERGED: "a parameter ran off towards infinity",
    Status.DEGENERATE: "the moments vanished in every row",
    Status.INFEASIBLE: "no probabilities made the moments hold",
}


# A linear model's errors y − x′θ turn into ±x as θ grows. Below this correlation with the first step's errors, they
# have turned by over 60 of the 90 degrees to an infinite θ.
_LEAST_CORRELATION = 0.5
# Kish's (1965) design effect from which shocks to whole clusters make up a third of the moments' variance or more.
_LARGE_DESIGN_EFFECT = 1.5
_FAILED_SEARCHES = (Status.NOT_CONVERGED, Status.NONFINITE, Status.UNIDENTIFIED, Status.DIVERGED, Status.DEGENERATE)


def _correlation_with_first_step(fit: Fit) -> Float[Array, ""]:
    """Return the mean correlation of each moment at the estimate with itself at the first step's."""
    first, cross, final = fit.moments.summed(_products_at, fit.first.params, fit.final.params)
    return jnp.nanmean(jnp.where(fit.model.active, cross / jnp.sqrt(first) / jnp.sqrt(final), jnp.nan))


def _products_at(moments: Moments, *thetas: Float[Array, " d"]) -> list[Float[Array, " m"]]:
    first, final = map(moments.contributions, thetas)
    return [products.sum(axis=0) for products in (first**2, first * final, final**2)]


def _design_effect(fit: Fit) -> Float[Array, ""]:
    """Return Σ_g s_g² / Σ_i g_i², both centred: how many times clustering raises a moment's variance, on average."""
    theta, mean = fit.first.params, fit.first.total / fit.moments.size
    clustered, apart = _squares(fit.model, theta, mean), over_chunks(_squares, unclustered(fit.model), theta, mean)
    return jnp.nanmean(jnp.where(fit.model.active, clustered / apart, jnp.nan))


def _squares(model: Model, theta: Float[Array, " d"], mean: Float[Array, " m"]) -> Float[Array, " m"]:
    return ((model.cluster_sums(theta) - jnp.outer(model.sizes, mean)) ** 2).sum(axis=0)


@dataclass(frozen=True)
class Diagnosis:
    names: Sequence[str]
    n_moments: int
    groups: Groups
    is_panel: bool
    settings: Settings

    @property
    def surplus(self) -> int:
        return self.n_moments - len(self.names)

    @property
    def too_few(self) -> bool:
        """Whether there are too few groups for Ω to have an inverse."""
        return self.settings.dependence.lacks_groups(self.groups, self.n_moments + self.settings.center)

    def error(self, fit: Fit | None, status: Status) -> str:
        """Explain a fatal status. There is no `fit` if counting clusters was enough to tell."""
        if cause := self.settings.dependence.failure(fit, status, self.groups, self.n_moments):
            return cause
        if fit is None or (status is Status.SINGULAR_WEIGHT and self.too_few):
            return (
                f"Too few clusters for the weight: the {'centred ' * self.settings.center}covariance of "
                f"{self.n_moments} moments from {self.groups} is singular and has no inverse, which needs at least "
                f"{self.n_moments + self.settings.center}. Use estimator='one_step', or fewer moments."
            )
        if fit.deletions is not None and not int(fit.final.status) and (failed := fit.deletions.status != 0).any():
            cause = CAUSES[Status(int(fit.deletions.status[failed][0]))]
            return (
                f"The jackknife needs a fit without each of the {self.groups}, but without {self._some(failed)} "
                f"{cause}. Use another covariance."
            )
        step = fit.first if int(fit.first.status) == status else fit.final
        if status is Status.UNIDENTIFIED and int(step.weight.rank) < len(self.names):
            return (
                f"The covariance of the moments has rank {int(step.weight.rank)}, below the {len(self.names)} "
                f"parameters: {self.groups} are too few, or the outcome is constant within units or fitted exactly."
            )
        where = "" if fit.model.linear else f" at {show_values(self.names, step.params)}"
        weakest = self.names[int(np.nan_to_num(np.asarray(step.factors.pivots), nan=1).argmin())]
        remedy = "Add instruments that predict it, or remove it." if fit.model.linear else "Fix it, or start elsewhere."
        messages = {
            Status.UNIDENTIFIED: f"The model is not identified{where}: the moments do not depend on {weakest}, given "
            f"the other parameters. {remedy}",
            Status.NONFINITE: f"The moments or their derivatives are not finite{where}. Rescale the data, start "
            "elsewhere, or write the model so that every parameter value is allowed.",
            Status.SINGULAR_FIRST_WEIGHT: "The first-step weight is singular: the instruments are almost collinear. "
            "Centre those with a large mean, or drop some.",
            Status.SINGULAR_WEIGHT: f"The covariance of the {self.n_moments} moments is singular{where}: one repeats "
            "others or is always zero, as with a perfect fit or a dummy for a single cluster or period. Remove or "
            "absorb it, or use estimator='one_step'.",
            Status.ILL_CONDITIONED: "The fit is too ill-conditioned, or too precise, for float32. Centre the data.",
            Status.DIVERGED: f"The search diverged{where}: {weakest} runs off towards infinity, where the moments no "
            "longer depend on it. Its best value may be a limit of the model, such as a variance of 0 written as "
            "exp(t), or the data may separate the outcomes. Fix it or remove it, or start nearer the solution.",
            Status.DEGENERATE: f"The search ended{where}, where a moment is zero in every row whatever the data. That "
            "is no solution. Start elsewhere, or divide the moment by the factor that vanishes.",
            Status.INFEASIBLE: f"estimator={fit.estimator!r} has no feasible start: at the two-step estimate, "
            f"{show_values(self.names, step.params)}, zero is outside the convex hull of the moments, so no "
            f"probabilities on the {self.groups} make them all hold. A moment may have one sign in every row, or "
            "there may be too many moments, or false ones. Remove some, or use estimator='cue'.",
        }
        precision = " Or use dtype='float64'." if self.settings.dtype == "float32" else ""
        return " ".join([*self._flat_starts(fit), messages[status] + precision + self._more_starts(status)])

    def cautions(self, fit: Fit, status: Status, has_law: bool) -> Iterator[str]:
        settings, groups = self.settings, self.groups
        yield from self._flat_starts(fit)
        if status is Status.NOT_CONVERGED:
            yield self._not_converged(fit)
        passes_infinity = fit.method.searches and fit.model.linear
        if passes_infinity and to_host(settings.dtype, _correlation_with_first_step, fit) < _LEAST_CORRELATION:
            kind = fit.estimator.upper().replace("CUE", "CU")
            yield (
                f"The {kind} estimate lies far from the first step's, close to infinite coefficients or beyond them. "
                "The model is weakly identified, or its moments are false, so its standard errors are unreliable. "
                "Compare the two-step estimate, and report confidence_set(), which holds at any strength."
            )
        if fit.moments.dependence.generalized_inverse:
            yield (
                f"The covariance of {self.n_moments} instruments from {groups} is singular. Its generalised inverse "
                "(Moore-Penrose, on the correlation matrix) is used, so the Hansen and difference-in-Hansen tests and "
                "any second step are unreliable. Collapse the instruments or limit their lags."
            )
        # An uncentred J is the explained sum of squares in a regression of ones on the G clusters' moments.
        dependence = fit.moments.dependence
        j_is_bounded = dependence.has_fixed_g_laws and not (dependence.center or self.too_few or fit.method.likelihood)
        if settings.inference == "large_g" and j_is_bounded and groups.count < (cutoff := chdtri(self.surplus, 0.05)):
            yield (
                f"With {groups} the uncentred J statistic cannot exceed {groups.count}, but its 5% chi2 cut-off is "
                f"{cutoff:.2f}, so the test never rejects. Use inference='fixed_g'."
            )
        if self.surplus and fit.efficient and groups.are_the_rows and settings.inference != "large_g":
            yield from self._j_on_unequal_clusters(fit)
        if not has_law:
            yield (
                "With center=False this estimator has no fixed-G reference distribution (Hwang 2020, Proposition 6), "
                "so only its J test has a p-value. Use center=True, or inference='large_g'."
            )

    def _j_on_unequal_clusters(self, fit: Fit) -> Iterator[str]:
        """J has no coefficient whose effective clusters could tell, so its laws are judged by the clusters' sizes."""
        sizes = self.groups.trim(fit.model.sizes)
        if not sizes_matter(sizes, self.surplus):
            return
        if self.settings.inference == "fixed_g":
            is_jackknife = self.settings.covariance == "jackknife"
            yield (
                f"The {self.groups} are very unequal: they hold from {sizes.min():,.0f} to {sizes.max():,.0f} "
                f"{'units' if self.is_panel else 'observations'}, so the F law of the J test will over-reject. Use "
                + ("bootstrap(method='wild') for it." if is_jackknife else "inference='simulated'.")
            )
        elif (effect := to_host(self.settings.dtype, _design_effect, fit)) > _LARGE_DESIGN_EFFECT:
            yield (
                "The simulated law assumes that a cluster's variance is proportional to its size. But the "
                f"{self.groups} are very unequal and share shocks, which make the moments' variance {effect:.1f} times "
                "that of independent rows, so its tests can still over-reject. Compare bootstrap(method='wild'), or "
                "merge the small clusters."
            )

    def remarks(self, fit: Fit) -> Iterator[str]:
        """What is too routine for a warning."""
        if fit.deletions is None or not fit.deletions.singular.any():
            return
        taken = f"The jackknife took a generalised inverse, since without {self._some(fit.deletions.singular)}"
        if lost := [name for name, is_lost in zip(self.names, fit.deletions.unidentified, strict=True) if is_lost]:
            yield (
                f"{taken} the other data do not identify {first_few(lost)}. What is not identified counts as zero "
                "there, so those standard errors reflect the size of the estimates. The others are not affected."
            )
        else:
            yield f"{taken} a weight is singular: an instrument rests on it alone, or the moments are too many."

    def _some(self, marked: Bool[ArrayLike, " G"]) -> str:
        """Name the first of these groups, and count the others."""
        places, labels = np.flatnonzero(marked), self.groups.labels
        if labels is None:
            return f"{'one' if len(places) == 1 else f'any one of {len(places):,}'} of the {self.groups.noun}"
        return f"cluster {show(labels[places[0]])}" + (
            f", or any of {len(places) - 1:,} more," if places[1:].size else ""
        )

    def _not_converged(self, fit: Fit) -> str:
        if self.settings.method.iterates and int(fit.rounds) >= self.settings.solver.max_rounds:
            return (
                f"Iterated GMM did not converge: it had not settled after {int(fit.rounds)} rounds. Raise max_rounds, "
                "or use two steps."
            )
        step = fit.first if int(fit.first.status) else fit.final
        if self.settings.is_numerical:
            return (
                f"The {'first' if step is fit.first else 'final'} GMM step did not converge, so these numbers are not "
                "estimates. Try other starting values, or raise max_iterations. Secants also fail if single jumps are "
                "as large as the moments' standard errors, as for a quantile of a discrete outcome or on a coarse "
                f"grid.{self._more_starts(Status.NOT_CONVERGED)}"
            )
        return (
            f"The {'first' if step is fit.first else 'final'} GMM step did not converge: the gradient is not zero "
            f"after {int(step.iterations)} iterations, so these numbers are not estimates. Try other starting values, "
            f"raise max_iterations, or check that the criterion has a minimum.{self._more_starts(Status.NOT_CONVERGED)}"
        )

    def _more_starts(self, status: Status) -> str:
        if status not in _FAILED_SEARCHES or not self.settings.takes_starts:
            return ""
        if self.settings.solver.starts is None:
            return " To search from many starting values, pass starts=30."
        return " The other starts did no better."

    def _flat_starts(self, fit: Fit) -> Iterator[str]:
        """Name the parameters that never left a bound at which their slope is zero, as that of σ² is at σ = 0."""
        if (bounds := self.settings.solver.bounds) is None:
            return
        theta = np.asarray(fit.final.params)
        stayed = (theta == np.asarray(fit.model.start)) & (theta == np.asarray(bounds, theta.dtype)).any(axis=0)
        if not stayed.any():
            return
        slopes = to_host(self.settings.dtype, Moments.jacobian, fit.moments, theta)
        for at in np.flatnonzero(stayed & (slopes == 0).all(axis=0)).tolist():
            yield (
                f"{self.names[at]} starts on its bound of {theta[at]:g}, where the moments have a slope of zero in it, "
                "and the search never moved it. Start it inside its bounds."
            )
