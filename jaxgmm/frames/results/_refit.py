"""The numbers that a fit offers, in pure JAX. `Result.refit` returns them as they are, and `Result` labels them."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm import inference
from jaxgmm.core import EstimationError, Fit, Summarised, chi2_sf
from jaxgmm.core.restricted import Subspace
from jaxgmm.frames.fitting import (
    Fitted,
    Suspects,
    check_switches,
    estimates_concentration,
    front_ends,
    read_count,
    read_suspects,
)
from jaxgmm.frames.results._by_group import clustering_level, ibragimov_muller
from jaxgmm.frames.results._diagonal_j import Groups, diagonal_j, hansen_jagannathan
from jaxgmm.frames.results._resampling import Draws, bootstrap_draws
from jaxgmm.frames.results._restrictions import profile
from jaxgmm.frames.results.derived import Derived, NewValues, Quantities, read_average, read_derived
from jaxgmm.frames.results.subspaces import among_free, in_whole
from jaxgmm.frames.results.weak import TestChoice, Tester, endogenous, read_null, strength
from jaxgmm.inference import (
    AcceptedSet,
    BootstrapMethod,
    ByName,
    Distance,
    DrawOptions,
    Estimate,
    Hypothesis,
    Inference,
    Init,
    NamedFit,
    Objective,
    Reference,
    Restrictions,
    SmallSample,
    Test,
    Tidy,
    WeightedTest,
    read_hypothesis,
    rescaled,
    serial_test,
)
from jaxgmm.runtime import in_callers_trace, is_tracing, precision

if TYPE_CHECKING:
    from jaxgmm.frames.results._result import Result

Changes = tuple[tuple[str, Any], ...]
Class = TypeVar("Class", bound=type)


def as_the_table_allows(kind: Class) -> Class:
    """Have each method that the table of options lists refuse the front ends that lack it."""

    def guarded(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(self: Any, *args: Any, **kwargs: Any) -> Any:
            self._check_offered(name)
            return method(self, *args, **kwargs)

        return call

    for name in front_ends.METHODS:
        setattr(kind, name, guarded(name, getattr(kind, name)))
    return kind


@as_the_table_allows
class Refit(NamedFit):
    """What `Result.refit` returns. Its methods are that result's, with the same defaults, factors and laws.

    A series becomes a dict by name, and a frame a dict of those by column. What cannot be computed is NaN.
    """

    _j_inference: Inference = eqx.field(static=True)
    _cluster_factor: float = eqx.field(static=True)
    """What multiplies Ω in the result's own sample. Unless it is 1, it is G / (G − 1)."""
    _dtype: str = eqx.field(static=True)
    _result: "Result | None" = eqx.field(static=True, default=None)
    _changes: Changes | None = eqx.field(static=True, default=())
    """The options that differ from the result's. None in the numbers of the result itself."""
    _replaced: tuple[Hashable, ...] = eqx.field(static=True, default=())
    _subspace: Subspace | None = None
    """How all the parameters follow from those of `core`, if some are fixed or restricted."""
    _new_values: NewValues | None = None
    _when_restricted: ClassVar[Any]

    @classmethod
    def _of(
        cls, result: "Result", changes: Changes | None, fit: Fit, law: Reference | None, *replaced: Hashable
    ) -> Any:
        _, _, about, settings, groups, _ = result._specification(changes)
        j_law = settings.inference if settings.center or settings.inference == "large_g" else "fixed_g"
        is_scaled = result._scales_omega and settings.small_sample and groups.labels is not None
        factor = groups.count / (groups.count - 1) if is_scaled else 1.0
        own = j_law, factor, settings.dtype, result, changes, replaced, about.subspace
        return cls(fit, about.names, law, settings.inference, *own)

    @property
    def nobs(self) -> Int[Array, ""]:
        """As `Result.nobs`."""
        return self._fitted.counts.nobs

    @property
    def n_units(self) -> Int[Array, ""]:
        """As `Result.n_units`."""
        return self._fitted.counts.rows if self._fitted.about.n_units else self.nobs

    @property
    def n_clusters(self) -> Int[Array, ""]:
        """As `Result.n_clusters`."""
        return self._fitted.counts.clusters

    @property
    def effective_clusters(self) -> ByName:
        """As `Result.effective_clusters`."""
        return self._named({"": self._run(_effective_clusters, self.core)}, self.names)[""]

    @property
    def n_moments(self) -> Int[Array, ""]:
        """As `Result.n_moments`."""
        return self._fitted.counts.moments

    @property
    def converged(self) -> Bool[Array, ""]:
        """The same as `ok`."""
        return self.ok

    @property
    def rounds(self) -> Int[Array, ""]:
        """As `Result.rounds`."""
        return self.core.rounds

    @property
    def moments(self) -> dict[str, Array]:
        """The columns `used` and `mean` of `Result.moments`."""
        return self._run(_use_and_means, self.core, self._fitted.about.moment_basis)

    @property
    def j_stat(self) -> Test:
        """The test of overidentifying restrictions."""
        return self._overidentification(inference.j_test, self.core)

    @property
    def lr_stat(self) -> Test:
        """The same test by the likelihood ratio, after the estimator "el", "et" or "etel"."""
        return self._tested_by(inference.likelihood_ratio, self.core)

    @property
    def lm_stat(self) -> Test:
        """The same test by the size of those estimators' Lagrange multiplier."""
        return self._tested_by(inference.multiplier_test, self.core)

    @property
    def sargan(self) -> Test:
        """Sargan's test, for a linear model with instruments."""
        return self._tested_by(inference.sargan, self.core)

    def serial_correlation(self, order: int) -> Test:
        """Arellano and Bond's test, for a dynamic or count panel."""
        kind = "large_g" if self._law is None or self._inference == "large_g" else "fixed_g"
        small = self._law.variance_factor if isinstance(self._law, SmallSample) else np.ones(())
        order = np.asarray(read_count("order", order, 1))  # pyright: ignore[reportAssignmentType]
        return self._run(_serial_test, self.core, order, kind, self._omega_clusters, small)

    def implied_probabilities(self) -> Float[Array, " G"]:
        """As `Result.implied_probabilities`. A row that is left out has none."""
        return self._run(inference.implied_probabilities, self.core)

    def sensitivity(self, *, standardized: bool = False) -> Float[Array, "d m"]:
        """As `Result.sensitivity`, with a column for every row of `moments`."""
        check_switches(standardized=standardized)
        basis = self._fitted.about.moment_basis
        return self._run(inference.sensitivity, self.core, standardized=bool(standardized), _basis=basis)

    def c_test(self, suspects: Suspects) -> Test:
        """As `Result.c_test`."""
        about = self._fitted.about
        if about.moment_basis is not None:
            raise ValueError("The instruments are so nearly collinear that the fit mixes them. Centre them first.")
        doubted = read_suspects(suspects, about.moment_labels, self.core.final.total.shape[-1])
        return self._overidentification(inference.c_test, self.core, doubted)

    def selection_criteria(self) -> ByName:
        """As `Result.selection_criteria`."""
        dependence = self.core.moments.dependence
        if dependence.generalized_inverse:
            raise EstimationError("The criteria need a covariance of the moments with an inverse. Use fewer moments.")
        units = None if dependence.removes_mean else self._fitted.counts.clusters
        return self._run(_selection_criteria, self.core, units)

    def diagonal_j(
        self,
        groups: Groups = "auto",
        *,
        n_groups: int | None = None,
        max_size: int | None = None,
        distance: Distance | None = None,
        restarts: int | None = None,
        init: Init | None = None,
        objective: Objective | None = None,
        draws: int | None = None,
        seed: int | PRNGKeyArray = 0,
    ) -> WeightedTest:
        """As `Result.diagonal_j`. `seed` may be a key, here and in the other methods."""
        options = {"n_groups": n_groups, "max_size": max_size, "distance": distance, "restarts": restarts}
        options |= {"init": init, "objective": objective}
        return diagonal_j(self._fitted, self._source._active, groups, options, draws, seed).test

    def hansen_jagannathan(self, *, draws: int | None = None, seed: int | PRNGKeyArray = 0) -> WeightedTest:
        """As `Result.hansen_jagannathan`."""
        return hansen_jagannathan(self._fitted, draws, seed)

    def restrict(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> "Refit":
        """As `Result.restrict`. With a matrix, the `value` may be traced."""
        return self._when_restricted._after(self, hypothesis, value)

    def derive(self, quantities: Quantities) -> Derived:
        """As `Result.derive`."""
        return Derived.of(self, read_derived(quantities, self))

    def average(self, quantities: Quantities) -> Derived:
        """As `Result.average`, on the refit's columns and rows."""
        return Derived.of(self, read_average(quantities, self))

    def profile(self, term: str, values: ArrayLike | Sequence[float] | None = None) -> dict[str, Float[Array, " n"]]:
        """As `Result.profile`. The `values` are a column too."""
        return profile(self._fitted, term, values, self.std_errors)._asdict()

    def robust_test(self, null: Mapping[str, ArrayLike] | str, *, test: TestChoice = "auto") -> Test:
        """As `Result.robust_test`. The values may be traced."""
        values = read_null(self._fitted, null)
        return Tester(self._fitted, list(values), test).checked_run(values)

    def confidence_set(
        self,
        term: str,
        *,
        test: TestChoice = "auto",
        level: float = 0.95,
        within: tuple[float | None, float | None] | None = None,
    ) -> AcceptedSet:
        """As `Result.confidence_set`."""
        return Tester(self._fitted, [term], test).search(self.std_errors[term], level, within).found

    def bootstrap(
        self,
        draws: int = 999,
        key: PRNGKeyArray | None = None,
        *,
        seed: int = 0,
        method: BootstrapMethod = "pairs",
        **options: Unpack[DrawOptions],
    ) -> Draws:
        """As `Result.bootstrap`. In a simulation give a `key`, or every replication picks the same clusters."""
        return bootstrap_draws(self, self._fitted, draws, seed if key is None else key, method, options)

    def ibragimov_muller(self, groups: Hashable = None, *, value: ArrayLike = 0.0) -> Tidy:
        """As `Result.ibragimov_muller`."""
        self._check_unchanged([groups])
        return self._named(ibragimov_muller(self._fitted, groups, value), self.names)

    def clustering_level(self, groups: Hashable = None, *, draws: int = 10_000, seed: int | PRNGKeyArray = 0) -> Tidy:
        """As `Result.clustering_level`."""
        self._check_unchanged([groups])
        return self._named(clustering_level(self._fitted, groups, draws, seed), self.names)

    def _check_offered(self, method: str) -> None:
        if self._result is not None:
            self._result._check_offered(method)

    @property
    def _source(self) -> Any:
        """The result, which knows the labels and the layout of the data."""
        if self._result is None:
            raise ValueError("This refit was stored without the result that this method needs. Run the study again.")
        return self._result

    @property
    def _fitted(self) -> Fitted:
        if self._changes is None:
            return self._source._fitted
        return Fitted(self._source._specification(self._changes), self.core, self._law, True, (), is_refit=True)

    @property
    def _unravel(self) -> Callable[[Array], Any] | None:
        return super()._unravel if self._result is None else self._fitted.about.unravel

    @property
    def _all_names(self) -> tuple[str, ...]:
        return self.names if self._subspace is None else self._fitted.about.unrestricted.names

    @property
    def _estimate(self) -> Estimate:
        own = super()._estimate
        return own if self._subspace is None else self._run(in_whole, own, self._subspace)

    def _on_all(self, hypothesis: Hypothesis, value: ArrayLike | None) -> Restrictions:
        """Read a hypothesis on all the parameters. A panel's time effects also go by the name of their option."""
        index = None if self._result is None else self._result._panel_index
        if isinstance(hypothesis, str) and hypothesis == "time_effects" and index is not None:
            hypothesis = [name for name in self._all_names if name.startswith(f"{index.times.name}[")] or hypothesis
        return read_hypothesis(hypothesis, value, self._all_names, self._unravel)

    def _restrictions(self, hypothesis: Hypothesis, value: ArrayLike | None) -> Restrictions:
        found = self._on_all(hypothesis, value)
        return found if self._subspace is None else among_free(found, self._fitted.about, self._subspace, self._run)

    @property
    def _omega_clusters(self) -> Any:
        """G, if Ω is multiplied by G / (G − 1)."""
        if self._cluster_factor == 1:
            return None
        return np.asarray(1 + 1 / (self._cluster_factor - 1)) if self._result is None else self.n_clusters

    def _overidentification(self, test: Callable[..., Test], fit: Fit, *args: Any) -> Test:
        return self._tested_by(_overidentification, test, self._omega_clusters, fit, *args, inference=self._j_inference)

    def _run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._changes is None:
            return self._fitted.run(function, *args, **kwargs)
        return in_callers_trace(self._dtype, function, *args, **kwargs)

    def _tested_by(self, test: Callable[..., Test], *args: Any, **kwargs: Any) -> Test:
        """A result's χ² tests share one program for their p-values, which would take as long to compile as each."""
        if self._changes is not None or self._inference != "large_g":
            return self._run(test, *args, **kwargs)
        found = self._run(_without_pvalue, test, *args, **kwargs)
        pvalues = [self._run(chi2_sf, *pair) for pair in np.broadcast(found.stat, found.df[0].astype(np.int64))]
        return dataclasses.replace(found, pval=np.reshape(pvalues, found.stat.shape))

    def _check_unchanged(self, columns: Iterable[Hashable]) -> None:
        if replaced := [name for name in columns if name in self._replaced]:
            raise ValueError(f"This method would read {replaced[0]!r} from the fit's own data, but refit replaced it.")

    def _named(self, columns: Mapping[Any, Any], rows: Sequence[Any]) -> Tidy:
        with self._own_precision(columns):
            return super()._named(columns, rows)

    def _own_precision(self, values: Any = None) -> AbstractContextManager[Any]:
        """For work outside `_run`. A result's is in NumPy, and a trace has its own precision."""
        return nullcontext() if self._changes is None or is_tracing((self.status, values)) else precision(self._dtype)

    def _pick(self, values: Any, places: Int[np.ndarray, " n"]) -> Any:
        """Take some rows of an array. A result does so on the host, so that all sizes of a class share one program."""
        return values[places] if self._changes is None else self._run(_pick, values, places)


class LinearRefit(Refit):
    """The refit of a linear model with instruments."""

    @property
    def underidentification(self) -> Test:
        """As `LinearResult.underidentification`."""
        law = "large_g" if self._inference == "large_g" else "fixed_g"
        return self._tested_by(inference.underidentification, self.core, inference=law)

    def first_stage(self) -> Tidy:
        """As `LinearResult.first_stage`."""
        return self._strength()[0]

    def instrument_strength(self) -> ByName:
        """As `LinearResult.instrument_strength`."""
        return self._strength()[1]

    def _strength(self) -> tuple[Tidy, ByName]:
        columns, overall = strength(self._fitted, self._equations)
        return self._named(columns, endogenous(self._fitted)), overall

    @property
    def _equations(self) -> Any:
        return self.nobs


def _use_and_means(fit: Fit, basis: Float[Array, "m m"] | None) -> dict[str, Array]:
    means = fit.moments.total(fit.params) / fit.moments.size
    return {
        "used": fit.moments.active,
        "mean": means if basis is None else jnp.linalg.solve(basis.T.astype(means.dtype), means),
    }


def _effective_clusters(fit: Fit) -> Float[Array, " d"]:
    if isinstance(fit.model, Summarised):
        return jnp.full_like(fit.params, jnp.nan)
    return jnp.where(fit.ok, estimates_concentration(fit).effective, jnp.nan)


def _without_pvalue(test: Callable[..., Test], *args: Any, **kwargs: Any) -> Test:
    return dataclasses.replace(test(*args, **kwargs), pval=None)


def _omega_factor(fit: Fit, clusters: Array | None) -> Any:
    return 1.0 if clusters is None else 1 + 1 / (jnp.asarray(clusters, fit.params.dtype) - 1)


def _overidentification(test: Callable[..., Test], clusters: Array | None, fit: Fit, *args: Any, **law: Any) -> Test:
    outcome = test(fit, *args, **law)
    return outcome if clusters is None else rescaled(outcome, _omega_factor(fit, clusters))


def _serial_test(fit: Fit, order: Array, law: Inference, clusters: Array | None, small: Array) -> Test:
    return serial_test(fit, order, law, _omega_factor(fit, clusters), jnp.asarray(small, fit.params.dtype))


def _selection_criteria(fit: Fit, units: Array | None) -> ByName:
    """Without a surplus J is zero, even if there is no second step."""
    found = inference.selection_criteria(fit, units)
    return jax.tree.map(lambda value: jnp.where(fit.ok & (fit.surplus == 0), 0, value), found)


def _pick(values: Array, places: Int[Array, " n"]) -> Array:
    return jnp.asarray(values)[places]
