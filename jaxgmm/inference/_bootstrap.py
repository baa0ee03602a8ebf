"""Cluster bootstraps. A draw is a vector of counts, as in Hall and Horowitz (1996), or of signs."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, TypedDict, TypeVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxgmm.core import (
    LANES,
    EstimationError,
    Fit,
    Independent,
    Kernel,
    Moments,
    Solver,
    Status,
    Tabulated,
    check_choice,
    check_limit,
    failure,
    first_failure,
    fit_moments,
    fold_in,
    in_lanes,
    is_for_cpu,
    random_bits,
    read_count,
    remainder,
    reweighable,
    stored,
)
from jaxgmm.inference._blocks import blocks_of
from jaxgmm.inference._reference import Test, simulated_pvalue
from jaxgmm.inference._wild import Flipped, Patterns

Statistic = TypeVar("Statistic")
BootstrapMethod = Literal["pairs", "wild", "block"]

_CPU_BATCH_SIZE, _ACCELERATOR_BATCH_SIZE = 2**21, 2**25  # array elements
_CPU_DRAWS = 128  # beyond which a batch's small matrices leave the cache


class DrawOptions(TypedDict, total=False):
    """The options that only some methods take."""

    length: int
    impose_null: bool


def bootstrap(
    fit: Fit,
    statistic: Callable[[Fit], Statistic],
    key: PRNGKeyArray,
    *,
    draws: int = 999,
    center: bool | None = None,
    method: BootstrapMethod = "pairs",
    **options: Unpack[DrawOptions],
) -> Statistic:
    """Refit on resampled clusters, and stack `statistic(draw)` along a new first axis.

    The moments are recentred at `fit.params`, which is therefore the true value in every draw. A draw that
    fails has `ok` false and NaN results. Draw b depends on `key` and b alone.

    Args:
        center: whether a draw's Ω also subtracts the draw's own mean. By default it does if the fit's did, so
            that a draw's statistic is built like the sample's. Hwang's (2020) tables use False.
        method: "wild" keeps every cluster and its Jacobian, and flips the sign of its moments at the estimate.
            "block" draws circular blocks of `length` periods, after a HAC kernel.
    """
    if options.get("impose_null"):
        raise ValueError(
            "These draws serve any statistic, and know no null to impose. Use a result's or refit's bootstrap."
        )
    scheme: Any = scheme_of(method, options, fit.model.sizes.size)
    population = scheme(fit, center, None, **options)
    return map_draws(lambda key: statistic(population.draw(key)), key, draws, draw_footprint(fit))


def map_draws(
    function: Callable[[PRNGKeyArray], Statistic], key: PRNGKeyArray, draws: int, footprint: int, least_batch: int = 1
) -> Statistic:
    """Stack `function` of each draw's key, in batches sized for the device. One draw needs `footprint` elements."""
    return map_numbers(lambda number: function(fold_in(key, number)), draws, footprint, least_batch)


def map_numbers(
    function: Callable[[Int[Array, ""]], Statistic], draws: int, footprint: int, least_batch: int = 1
) -> Statistic:
    """The same for a function of each draw's number."""
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws}.")
    check_limit("draws", draws)
    batches = -(-draws // max(least_batch, draws_at_once(footprint)))
    size = -(-draws // batches)
    size += -size % LANES if size > LANES else 0
    numbers = jnp.arange(batches * size).reshape(batches, size)  # padded, to compile once
    results = jax.lax.map(in_lanes(function), numbers)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:draws], results)


def draws_at_once(footprint: int) -> int:
    """Size a batch for the device that the program is traced for, which need not be the host's best."""
    if not is_for_cpu():
        return max(1, _ACCELERATOR_BATCH_SIZE // footprint)
    count = min(max(1, _CPU_BATCH_SIZE // footprint), _CPU_DRAWS)
    return count - count % LANES or 1


def draw_footprint(fit: Fit) -> int:
    """Roughly how many array elements a draw needs."""
    model = fit.model
    has_tables = Tabulated.suits(model) and not fit.moments.dependence.scales_first_weight
    return (model.sizes.size * model.width if has_tables else model.footprint) * (1 + model.start.size)


class Population(eqx.Module):
    """The sample's clusters, with moments that hold exactly at `truth`."""

    truth: Float[Array, " d"]
    moments: Moments
    estimator: str = eqx.field(static=True)
    covariance: str = eqx.field(static=True)
    solver: Solver
    among: Bool[ArrayLike, " G"] | None
    """The clusters that are drawn from, if not all. The draws are those of a sample that lacks the others."""

    title: ClassVar[str] = "Bootstrap"
    description: ClassVar[str] = "whole clusters, moments recentred at the estimate (Hall-Horowitz)"
    options: ClassVar[tuple[str, ...]] = ()
    defaults: ClassVar[Mapping[str, Any]] = {}
    """Of a result's and a refit's bootstrap, where they are not those of `bootstrap` here."""
    repeats_clusters: ClassVar[bool] = True
    """Whether a draw repeats some of the fit's clusters, and lacks others."""

    @classmethod
    def check(cls, clusters: int, **options: Any) -> None:
        """Refuse values of the options that do not suit so many clusters."""

    def __init__(self, fit: Fit, center: bool | None = None, among: Bool[ArrayLike, " G"] | None = None):
        self.among = among
        moments, model = fit.moments, fit.model
        moments.dependence.check_resampling()
        self.truth, self.estimator, self.covariance, self.solver = fit.params, fit.estimator, fit.covariance, fit.solver
        if fit.final.held is not None:  # resampling misses the law of an estimate on its bound, so every draw fails
            self.truth = jnp.where(fit.final.held.any(), jnp.nan, self.truth)
        self.moments = dataclasses.replace(
            moments if center is None else moments.centred(center),
            model=reweighable(model, fit.params, moments.dependence.scales_first_weight),
            shift=moments.total(fit.params) / moments.size,
        )

    def draw(self, key: PRNGKeyArray) -> Fit:
        """Fit G clusters drawn with replacement."""
        weights = self.moments.weights
        count, drawn = map(jnp.uint32, self._from_and_drawn())
        picks = remainder(random_bits(key, weights.size), count)  # the leading ones ignore the length
        is_drawn = (jnp.arange(weights.size, dtype=jnp.uint32) < drawn).astype(weights.dtype)
        moments = dataclasses.replace(
            self.moments, counts=self._placed(jnp.zeros_like(weights).at[picks].add(is_drawn))
        )
        return fit_moments(moments, self.truth, self.estimator, self.covariance, self.solver)

    def _from_and_drawn(self) -> tuple[Any, Any]:
        """Return how many clusters there are to draw from, and how many a draw has."""
        count = self.moments.weights.size if self.among is None else self.among.sum()  # pyright: ignore
        return count, count

    def _placed(self, leading: Float[Array, " G"]) -> Float[Array, " G"]:
        """Hand the leading values to the clusters that are drawn from, in order. The others get zero."""
        return leading if self.among is None else jnp.where(self.among, leading[jnp.cumsum(self.among) - 1], 0)


class WildPopulation(Population):
    """The sample's clusters, whose moments at `truth` are multiplied by a random weight each.

    That is a sign, or with `impose_null` one of the `Patterns`. The tests then move `truth` to their own hypotheses.
    """

    title, options, defaults, repeats_clusters = "Wild bootstrap", ("impose_null",), {"impose_null": True}, False
    description = "each cluster's moments with a random sign, its Jacobian kept (wild)"

    impose_null: bool = eqx.field(static=True, default=False)

    @classmethod
    def check(cls, clusters: int, **options: Any) -> None:
        check_choice("impose_null", options.get("impose_null", False), (True, False))

    def __init__(self, fit: Fit, center: bool | None = None, among: Any = None, impose_null: bool = False):
        if not fit.moments.dependence.is_robust:
            raise EstimationError("The wild bootstrap needs a robust covariance. Choose one, or use method='pairs'.")
        super().__init__(fit, center, among)
        self.moments, self.impose_null = dataclasses.replace(self.moments, shift=None), bool(impose_null)

    def patterns(self, draws: int) -> Patterns:
        return Patterns.of(self._from_and_drawn()[0], draws)

    def at(self, truth: Float[Array, " d"]) -> "WildPopulation":
        """Return the population with this true value. A nonlinear model is tabulated there, if it is small."""
        moved = eqx.tree_at(lambda population: population.truth, self, truth)
        model = self.moments.model
        if model.linear or model.has_products or not Tabulated.suits(moved.moments_with(model.sizes).model):
            return moved
        return eqx.tree_at(lambda population: population.moments.model, moved, Tabulated(model, truth))

    def draw(self, key: PRNGKeyArray) -> Fit:
        """Fit all clusters, with a random weight each."""
        sizes = self.moments.model.sizes
        if self.impose_null:
            return self.fit_with(self._placed(stored(self.patterns(0).weights(key, None, sizes))))
        return self.fit_with(self._placed(stored(1 - 2 * (random_bits(key, sizes.size) % 2).astype(sizes.dtype))))

    def numbered_weights(self, key: PRNGKeyArray, number: Int[Array, ""], draws: int) -> Float[Array, " G"]:
        """Return those of one of so many draws. Unless they are enumerated, they are the ones that `draw` takes."""
        return self._placed(stored(self.patterns(draws).weights(fold_in(key, number), number, self.moments.weights)))

    def moments_with(self, weights: Float[Array, " G"]) -> Moments:
        model = self.moments.model
        return dataclasses.replace(
            self.moments, model=Flipped(inner=model, start=self.truth, sizes=model.sizes, signs=weights)
        )

    def fit_with(self, weights: Float[Array, " G"]) -> Fit:
        return fit_moments(self.moments_with(weights), self.truth, self.estimator, self.covariance, self.solver)


class BlockPopulation(Population):
    """The circular blocks of a series. A draw takes ⌈T / length⌉ as independent clusters: Götze and Künsch (1996).

    By default the length is the fit's bandwidth, rounded up.
    """

    title, options, repeats_clusters = "Block bootstrap", ("length",), False
    description = "circular blocks of periods, by default as long as the bandwidth, moments recentred at the estimate"

    periods: Int[Array, ""]
    blocks: Int[Array, ""]

    @classmethod
    def check(cls, clusters: int, **options: Any) -> None:
        if options.get("length") is not None and read_count("length", options["length"], 1) > clusters / 2:
            raise ValueError(
                f"A block of length {options['length']:,} is longer than half of the series, which has {clusters:,} "
                "periods, so the draws would hardly vary. Use a shorter length, near the bandwidth."
            )

    def __init__(self, fit: Fit, center: bool | None = None, among: Any = None, length: int | None = None):
        kernel = fit.moments.dependence
        if not isinstance(kernel, Kernel):
            raise EstimationError(
                "The block bootstrap compares its draws with statistics that allow for serial correlation by a kernel. "
                "Fit with hac=HAC() or hac_lags, but not with cosines, whose laws are their own. With unit=, "
                "cluster by it, or give hac a period."
            )
        blocks = blocks_of(fit, length)
        self.periods, self.blocks = blocks.periods, -(-blocks.periods // blocks.length)
        has_two = 2 * blocks.length <= blocks.periods  # or every draw fails
        moments = Moments(blocks, Independent(center=kernel.center), selection=fit.moments.selection)
        status = first_failure(fit.status, failure(~has_two, Status.SINGULAR_WEIGHT))
        super().__init__(dataclasses.replace(fit, moments=moments, status=status), center)

    def _from_and_drawn(self) -> tuple[Any, Any]:
        return self.periods, self.blocks


SCHEMES: dict[str, type[Population]] = {"pairs": Population, "wild": WildPopulation, "block": BlockPopulation}


def scheme_of(method: BootstrapMethod, options: Mapping[str, Any], clusters: int) -> type[Population]:
    """Return the class of this method's populations, having checked its options."""
    check_choice("method", method, list(SCHEMES))
    for name in options:
        owners = [other for other, scheme in SCHEMES.items() if name in scheme.options]
        if method not in owners:
            raise TypeError(f"{name} needs method={owners[0]!r}." if owners else f"bootstrap has no option {name!r}.")
    SCHEMES[method].check(clusters, **options)
    return SCHEMES[method]


def bootstrap_test(stat: Float[ArrayLike, "..."], draws: Float[Array, "draws ..."]) -> Test:
    """Compare a statistic with its bootstrap draws; large values reject.

    The p-value is (1 + draws at least as large) / (1 + draws). Failed draws are NaN and are left out, and `df`
    holds the number of draws that remain.
    """
    pval = jnp.vectorize(simulated_pvalue, signature="(),(n)->()")(stat, jnp.moveaxis(draws, 0, -1))
    return Test(jnp.asarray(stat), pval, (jnp.isfinite(draws).sum(axis=0),), "bootstrap")
