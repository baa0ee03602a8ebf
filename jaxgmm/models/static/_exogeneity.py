"""Su, Zhang and Wei's (2016) test of strict exogeneity, of which Wooldridge's is one shift."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm.core import Clustered, Status, check_choice, estimate, failure, first_failure, listed_within
from jaxgmm.inference import AddedRegressors, Test, bootstrap_test, clustered_wald, map_draws
from jaxgmm.models.shared import as_floats
from jaxgmm.models.static._static_panel import StaticPanel
from jaxgmm.models.static._transforms import (
    complete_periods,
    is_rounding,
    static_rows,
    transformed,
    transformed_regressors,
)

Form = Literal["sup", "sum", "joint"]
EffectRemoval = Literal["within", "first_difference"]

_LEAST_BATCH = 16  # draws, so that each pass over a large panel's tables is a matrix product


class ExogeneityTest(Test):
    """The overall test, and an entry for each shift. A shift that cannot be tested is NaN, and is left out."""

    status: Int[Array, ""]
    """The null fit's failure; `UNIDENTIFIED` if no shift adds a regressor; `SINGULAR_WEIGHT` without a variance."""
    shifts: tuple[int, ...] = eqx.field(static=True)
    wald: Float[Array, " S"]
    restrictions: Int[Array, " S"]
    """The shifted regressors that are not collinear with the others."""
    pvals: Float[Array, " S"]
    """Bootstrap p-values of each shift on its own."""
    sequential_pvals: Float[Array, " S"]
    """The lowest level at which the sequential search names each shift."""
    coefficients: Float[Array, "S p"]
    std_errors: Float[Array, "S p"]
    nobs: Int[Array, " S"]
    n_clusters: Int[Array, " S"]

    @property
    def wooldridge(self) -> Test:
        """The test of the first lead alone."""
        if 1 not in self.shifts:
            raise ValueError("Wooldridge's test is that of shift 1: add it to shifts.")
        at = self.shifts.index(1)
        return Test(self.wald[..., at], self.pvals[..., at], self.df, self.distribution)


def strict_exogeneity(
    outcome: Float[ArrayLike, "N T"],
    regressors: Float[ArrayLike, "N T k"],
    key: PRNGKeyArray,
    *,
    transform: EffectRemoval = "within",
    shifts: Sequence[int] | None = None,
    variables: Float[ArrayLike, "N T p"] | None = None,
    form: Form = "sup",
    draws: int = 999,
    clusters: Int[ArrayLike, " N"] | None = None,
    n_clusters: int | None = None,
) -> ExogeneityTest:
    """Test δ_s = 0 in y_it = x_it'β + w_i,t+s'δ_s + α_i + u_it for every shift s, by a wild bootstrap.

    Args:
        outcome, regressors: y and x on one grid of periods, NaN where missing.
        key: draw b of the multipliers depends on `key` and b alone.
        transform: "within" or "first_difference", taken over the periods that each shift leaves.
        shifts: leads (positive) and lags (negative); by default ±1 … ±(T − 2).
        variables: w; by default x.
        form: the largest Wald statistic ("sup"), their "sum", or one "joint" statistic for all the δ_s.
        clusters, n_clusters: clusters wider than units, as for `Clustered`.
    """
    check_choice("transform", transform, get_args(EffectRemoval))
    check_choice("form", form, get_args(Form))
    y, x, w = as_floats(outcome, regressors, regressors if variables is None else variables)
    panel = StaticPanel(y, x, transform)
    if w.ndim != 3 or w.shape[:2] != y.shape or not w.shape[2]:
        raise ValueError(f"variables needs shape (N, T, p) with (N, T) = {y.shape}, not {w.shape}.")
    shifts = read_shifts(shifts, y.shape[1])
    null = estimate(panel if clusters is None else Clustered(panel, clusters, n_clusters), estimator="one_step")
    residuals = jnp.where(is_rounding(panel.residuals(null.params), panel.outcome), 0, y - x @ null.params)

    def augment(shift: Int[Array, ""]) -> tuple[AddedRegressors, Int[Array, ""]]:
        moved = jnp.take(w, _periods_at(shift, y.shape[1]), axis=1, fill_value=jnp.nan)
        window = complete_periods(y, x, moved)
        own, added = (transformed_regressors(values, window, transform) for values in (x, moved))
        regression = AddedRegressors(null.model, transformed(residuals, window, transform), own, added)
        return regression, static_rows(window, transform).sum()

    regressions, nobs = jax.lax.map(augment, jnp.array(shifts))
    wald = jnp.where(null.ok, jax.vmap(AddedRegressors.wald)(regressions), jnp.nan)
    testable = ~jnp.isnan(wald)

    def statistics(multipliers: Float[Array, " G"]) -> tuple[Float[Array, ""], Float[Array, " S"]]:
        each = jnp.where(testable, jax.vmap(AddedRegressors.wild_wald, (0, None))(regressions, multipliers), 0)
        return _combine(form, each, regressions, testable, multipliers), each

    stat = jnp.where(testable.any(), _combine(form, wald, regressions, testable, None), jnp.nan)
    stat_draws, wald_draws = _wild_draws(statistics, key, draws, regressions)
    overall = bootstrap_test(stat, stat_draws)
    status = first_failure(
        null.status,
        failure(jnp.isinf(w).any(), Status.NONFINITE),
        failure(~regressions.active.any(), Status.UNIDENTIFIED),
        failure(jnp.isnan(overall.pval), Status.SINGULAR_WEIGHT),
    )
    ok = status == Status.OK.value
    coefficients, std_errors = jax.vmap(_coefficients)(regressions, wald)
    return ExogeneityTest(
        stat=jnp.where(ok, stat, jnp.nan),
        pval=jnp.where(ok, overall.pval, jnp.nan),
        df=overall.df,
        distribution=overall.distribution,
        status=status,
        shifts=shifts,
        wald=wald,
        restrictions=regressions.active.sum(axis=1),
        pvals=bootstrap_test(wald, wald_draws).pval,
        sequential_pvals=_sequential_pvalues(wald, wald_draws),
        coefficients=coefficients,
        std_errors=std_errors,
        nobs=nobs,
        n_clusters=regressions.n_clusters,
    )


def read_shifts(shifts: Iterable[int] | None, periods: int) -> tuple[int, ...]:
    """Return the shifts in order. Each must leave two periods, since one is lost to the unit's effect."""
    longest = periods - 2
    if longest < 1:
        raise ValueError(f"The panel is too short to test strict exogeneity: it has {periods} periods, and needs 3.")
    every = [s for s in range(-longest, longest + 1) if s]
    chosen = listed_within("shifts", every if shifts is None else shifts, "The number of shifts")
    whole = all(isinstance(s, Integral) and not isinstance(s, bool) and s for s in chosen)
    if not chosen or not whole or len(set(chosen)) < len(chosen):
        raise ValueError(f"shifts must be distinct whole numbers other than 0, such as [-1, 1, 2], not {shifts!r}.")
    if abs(worst := max(chosen, key=abs)) > longest:
        raise ValueError(
            f"The panel is too short for shift {worst}: {periods} periods allow shifts from {-longest} to {longest}."
        )
    return tuple(sorted(map(int, chosen)))


def _periods_at(shift: Int[Array, ""], periods: int) -> Int[Array, " T"]:
    """Return t + s, sent past the end where a negative index would wrap around."""
    source = jnp.arange(periods) + shift
    return jnp.where(source < 0, periods, source)


def _combine(
    form: str, wald: Float[Array, " S"], regressions: AddedRegressors, testable: Bool[Array, " S"], multipliers: Any
) -> Float[Array, ""]:
    """Return the overall statistic of the sample, or with `multipliers` of a draw."""
    if form != "joint":
        return (jnp.max if form == "sup" else jnp.sum)(jnp.where(testable, wald, 0))
    coefficients, influence = jax.vmap(AddedRegressors.refit, (0, None))(regressions, multipliers)
    active = (regressions.active & testable[:, None]).ravel()
    joint = clustered_wald(coefficients.ravel(), jnp.concatenate(influence, axis=1), active)
    return jnp.where(active.sum() < regressions.n_clusters.max(), joint, jnp.nan)


def _wild_draws(statistics: Callable[[Array], Any], key: PRNGKeyArray, draws: int, tables: AddedRegressors) -> Any:
    """Stack `statistics` of one standard normal multiplier a cluster, in batches that bound the memory."""
    shifts, clusters, added, _ = tables.overlaps.shape

    def draw(key: PRNGKeyArray) -> Any:
        multipliers = jax.random.normal(key, (clusters,), jnp.float32)
        return statistics(multipliers.astype(tables.scores.dtype))  # the same draws in either precision

    return map_draws(draw, key, draws, shifts * clusters * added, _LEAST_BATCH)


def _sequential_pvalues(wald: Float[Array, " S"], draws: Float[Array, "draws S"]) -> Float[Array, " S"]:
    """Remark 3: test, remove the largest statistic, and test again. A shift is reached only if all before reject."""
    order = jnp.argsort(-wald)  # NaN goes last
    largest_left = jax.lax.cummax(draws[:, order], axis=1, reverse=True)
    return jax.lax.cummax(bootstrap_test(wald[order], largest_left).pval)[jnp.argsort(order)]


def _coefficients(regression: AddedRegressors, wald: Float[Array, ""]) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Return δ_s and its clustered standard errors."""
    coefficients, influence = regression.refit()
    root = jnp.where(regression.active[:, None] & ~jnp.isnan(wald), regression.root, jnp.nan)
    return root @ coefficients, jnp.linalg.norm(influence @ root.T, axis=0)
