"""A fit's bootstrap draws and the tests that rest on them, in pure JAX."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxgmm import inference
from jaxgmm.batch import simulate_unchanging
from jaxgmm.core import Fit, Status, efficient_fit, epsilon
from jaxgmm.frames.fitting import Fitted, check_level, read_count, read_key
from jaxgmm.frames.results._restrictions import TESTS
from jaxgmm.frames.results.derived import DerivedDraws, Quantities, read_average, read_derived
from jaxgmm.inference import (
    BootstrapMethod,
    ByName,
    FixedG,
    Hypothesis,
    Inference,
    Interval,
    NullImposed,
    Patterns,
    Population,
    Reference,
    Restriction,
    Test,
    Tidy,
    WildPopulation,
    as_function,
    count_patterns,
    draw_footprint,
    draws_at_once,
    map_draws,
    map_numbers,
    reference,
    scheme_of,
    t_tests,
    wald_test,
)
from jaxgmm.runtime import accelerator, key_of, precision

if TYPE_CHECKING:
    from jaxgmm.frames.results._refit import Refit

_LONG_JOB = 1_000_000_000  # array elements over all draws, from which it pays to compile well and use every core
_DRAWS_A_PASS = 20  # a program of draws takes so much longer than most to compile well
_TRIALS = 12  # hypotheses that are tested to find both ends of an interval, roughly

Statistic = Callable[..., Any]
"""A module-level function of a draw, the true parameters and further arguments."""
Folder = str | os.PathLike[str] | None


class Resampling(eqx.Module):
    """A set of draws. Both ways of running them give draw b the same key."""

    key: UInt32[ArrayLike, " 2"]
    draws: int = eqx.field(static=True)
    scheme: type[Population] = eqx.field(static=True)
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    @property
    def imposes_null(self) -> bool:
        return bool(dict(self.options).get("impose_null"))

    def enumerates(self, clusters: int) -> bool:
        return self.imposes_null and count_patterns(clusters)[1] <= self.draws

    def population(self, fit: Fit, among: Bool[Array, " G"] | None) -> Population:
        """By default the draws are `among` the clusters that are not empty."""
        return self.scheme(fit, None, fit.model.sizes > 0 if among is None else among, **dict(self.options))

    def run(self, fitted: Fitted, fit: Fit, statistic: Statistic, *args: Any, checkpoint: Folder = None) -> Any:
        """Return `statistic` of every draw from `fit`, stacked. A result's long job runs as a simulation."""
        dtype = fitted.settings.dtype
        with precision(dtype):
            footprint = draw_footprint(fit)
        passes = 1 if fit.model.linear and not fit.method.searches else 10
        is_short = footprint * self.draws * passes < _LONG_JOB and checkpoint is None and jax.process_count() == 1
        among = _among(fitted)
        if is_short or fitted.is_refit or self.enumerates(fitted.groups.count):
            return fitted.run(
                _in_one_program, self, fit, among, statistic, args, repeats=self.draws // _DRAWS_A_PASS, briefly=True
            )
        population = fitted.run(Resampling.population, self, fit, among, repeats=self.draws // 10)
        design = {"population": population, "statistic": statistic, "args": list(args)}
        is_on_accelerator = accelerator(dtype) is not None
        with jax.default_device("cpu"):
            batch_size = None if is_on_accelerator else draws_at_once(footprint)
        seed = int(np.asarray(self.key)[1])
        return simulate_unchanging(_one_draw, self.draws, seed, design, batch_size, dtype, checkpoint).values


def _among(fitted: Fitted) -> Bool[np.ndarray, " G"] | None:
    return None if fitted.is_refit else np.arange(fitted.fit.model.sizes.size) < fitted.groups.count


def _patterns(fit: Fit, among: Bool[Array, " G"] | None, draws: int) -> Patterns:
    return Patterns.of(jnp.count_nonzero(fit.model.sizes if among is None else among), draws)


def _in_one_program(
    resampling: Resampling, fit: Fit, among: Bool[Array, " G"] | None, statistic: Statistic, args: Any
) -> Any:
    population, key = resampling.population(fit, among), key_of(jnp.asarray(resampling.key))
    draws, footprint = resampling.draws, draw_footprint(fit)
    if not resampling.imposes_null:
        return map_draws(lambda key: _one_draw(key, population, statistic, args), key, draws, footprint)
    wild = cast(WildPopulation, population)
    found = map_numbers(
        lambda number: statistic(wild.fit_with(wild.numbered_weights(key, number, draws)), wild.truth, *args),
        draws,
        footprint,
    )
    is_used = jnp.arange(draws) < wild.patterns(draws).used  # a refit learns only as it runs how many patterns it has

    def blanked(leaf: Array) -> Array:
        return jnp.where(is_used, leaf.T, jnp.asarray(jnp.nan if eqx.is_inexact_array(leaf) else 0, leaf.dtype)).T

    return jax.tree.map(blanked, found)


def _under_null(
    method: Callable[..., Any], resampling: Resampling, fit: Fit, among: Any, law: Inference, *args: Any
) -> Any:
    """Call a method of `NullImposed`."""
    population, key = cast(WildPopulation, resampling.population(fit, among)), key_of(jnp.asarray(resampling.key))
    return method(NullImposed(fit, population, key, resampling.draws, law), *args)


def _compared(stat: Array, draws: Array, fit: Fit, among: Bool[Array, " G"] | None) -> Test:
    return _patterns(fit, among, len(draws)).test(jnp.asarray(stat, draws.dtype), draws)


def _used(fit: Fit, draws: int) -> Int[Array, ""]:
    return _patterns(fit, None, draws).used


def _one_draw(key: PRNGKeyArray, population: Population, statistic: Statistic, args: list) -> Any:
    return statistic(population.draw(key), population.truth, *args)


class _Draw(NamedTuple):
    """Checkpoints hold these fields' names, and that of `_record`."""

    params: Float[Array, " d"]
    cov: Float[Array, "d d"]
    law: Reference
    t: Float[Array, " d"]
    """The t statistics for the true values: zero in the sample, the sample's estimates in a draw."""
    j: Float[Array, ""]
    status: Int[Array, ""]
    imposes_null: Bool[Array, ""] | None = None
    """Tells a checkpoint of such a wild bootstrap from one of plain signs."""


def _record(fit: Fit, truth: ArrayLike, law: Inference) -> _Draw:
    scaling = reference(fit, law)
    t = t_tests(fit.params - truth, fit.std_errors, scaling).stat
    if not fit.efficient:
        j = jnp.zeros_like(t[0])
    elif isinstance(scaling, FixedG):  # which has factorised Ω at the estimate already
        j = scaling.j_test().stat
    else:
        j = _j(fit, truth, law)
    return _Draw(fit.params, fit.cov, scaling, t, j, fit.status)


def _marked_record(fit: Fit, truth: ArrayLike, law: Inference) -> _Draw:
    return _record(fit, truth, law)._replace(imposes_null=jnp.array(True))


def _j(fit: Fit, _: ArrayLike, law: Inference) -> Float[Array, ""]:
    return inference.j_test(fit, inference=law).stat


def _restricted(fit: Fit, truth: Array, name: str, matrix: Array, law: Inference) -> Float[Array, ""]:
    return TESTS[name](fit, matrix, matrix @ truth, inference=law).stat


def _wald(params: Array, stacked: _Draw, restriction: Restriction) -> Float[Array, " draws"]:
    truth = as_function(restriction, params)(params)
    return jax.vmap(lambda draw: wald_test(draw.params, draw.cov, draw.law, restriction, truth).stat)(stacked)


def _columns(sample: _Draw, stacked: _Draw, level: Array, only: str | None) -> dict[str, Array]:
    """The intervals hold the values that the bootstrap t test does not reject."""
    count, dtype = (stacked.status == Status.OK.value).sum(), sample.t.dtype
    rank = jnp.ceil(jnp.asarray(level, dtype) * (count + 1).astype(dtype) * (1 - 4 * epsilon(sample.t))).astype(int)
    critical = jnp.where(rank <= count, jnp.sort(jnp.abs(stacked.t), axis=0)[rank - 1], jnp.inf)  # or too few to reject
    margin = jnp.where(count > 0, critical, jnp.nan) * jnp.sqrt(jnp.diag(sample.cov) * sample.law.variance_factor)
    table = {
        "estimate": sample.params,
        "std_error": jnp.nanstd(stacked.params, axis=0, ddof=1),
        "tstat": sample.t,
        "pvalue": inference.bootstrap_test(abs(sample.t), abs(stacked.t)).pval,
        "lower": sample.params - margin,
        "upper": sample.params + margin,
    }
    return {name: column for name, column in table.items() if only in (name, None)}


def _failed(status: Int[Array, " draws"]) -> Int[Array, ""]:
    return jnp.count_nonzero(status)


class Draws(eqx.Module):
    """What `Refit.bootstrap` returns. Its methods are those of a `BootstrapResult`."""

    _refit: "Refit"
    _resampling: Resampling
    _sample: _Draw
    _stacked: _Draw

    @property
    def n_draws(self) -> Any:
        """How many draws were made, failed ones included. Enumerated patterns may be fewer than were asked for."""
        if self._resampling.imposes_null and self._fitted.is_refit:
            return self._fitted.run(_used, self._fitted.fit, self._resampling.draws)
        return self._resampling.draws

    @property
    def n_failed(self) -> Int[Array, ""]:
        """How many draws could not be fitted. They are left out of everything else."""
        return self._fitted.run(_failed, self._stacked.status)

    @property
    def draws(self) -> dict[str, Float[Array, " draws"]]:
        """The estimates of each parameter; NaN where a draw failed, and beyond `n_draws`."""
        return self._refit._named({"": self._fitted.run(jnp.transpose, self._stacked.params)}, self._refit.names)[""]

    @property
    def params(self) -> ByName:
        """The estimates of the fit itself."""
        return self._column("estimate")

    @property
    def std_errors(self) -> ByName:
        """The standard deviation of the draws."""
        return self._column("std_error")

    @property
    def tstats(self) -> ByName:
        """The fit's t statistics."""
        return self._column("tstat")

    @property
    def pvalues(self) -> ByName:
        """Two-sided bootstrap p-values for each parameter being zero."""
        return self._column("pvalue")

    def tidy(self, *, level: float = 0.95) -> Tidy:
        """As `BootstrapResult.tidy`."""
        return self._table(level, None)

    def conf_int(self, *, level: float = 0.95) -> dict[str, Interval]:
        """Return each parameter's `lower` and `upper` bound."""
        table = self.tidy(level=level)
        return {name: Interval(table["lower"][name], table["upper"][name]) for name in self._refit.names}

    @property
    def j_stat(self) -> Test:
        """The test of overidentifying restrictions, with a bootstrap p-value."""
        return self._compare(*self._j_and_draws())

    def wald(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> Test:
        """As `BootstrapResult.wald`."""
        return self._test("Wald", hypothesis, value)[1]

    def lm(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> Test:
        """As `BootstrapResult.lm`."""
        return self._test("LM", hypothesis, value)[1]

    def qlr(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> Test:
        """As `BootstrapResult.qlr`."""
        return self._test("QLR", hypothesis, value)[1]

    def derive(self, quantities: Quantities) -> DerivedDraws:
        """As `BootstrapResult.derive`."""
        return self._measure(read_derived(quantities, self._refit))

    def average(self, quantities: Quantities) -> DerivedDraws:
        """As `BootstrapResult.average`."""
        return self._measure(read_average(quantities, self._refit))

    def _measure(self, measure: Any) -> DerivedDraws:
        return DerivedDraws.after(self, measure, _columns)

    @property
    def _fitted(self) -> Fitted:
        return self._refit._fitted

    def _table(self, level: float, only: str | None) -> Tidy:
        check_level(level)
        columns = self._fitted.run(_columns, self._sample, self._stacked, np.asarray(level), only)
        if self._resampling.imposes_null and "pvalue" in columns:
            columns["pvalue"] = self._t_tests().pval
        if self._resampling.imposes_null and "lower" in columns:
            columns["lower"], columns["upper"] = self._imposing(
                NullImposed.intervals, _TRIALS * len(self._refit.names), np.asarray(level)
            )
        return self._refit._named(columns, self._refit.names)

    def _t_tests(self) -> Test:
        return self._imposing(NullImposed.t_tests, len(self._refit.names))

    def _imposing(self, method: Callable[..., Any], hypotheses: int, *args: Any) -> Any:
        """Make the draws again, under each of about so many hypotheses."""
        fitted, resampling = self._fitted, self._resampling
        arguments = method, resampling, fitted.fit, _among(fitted), fitted.inference, *args
        return fitted.run(_under_null, *arguments, repeats=hypotheses * resampling.draws // _DRAWS_A_PASS, briefly=True)

    def _compare(self, stat: Any, draws: Any) -> Test:
        if self._resampling.imposes_null:
            return self._fitted.run(_compared, stat, draws, self._fitted.fit, _among(self._fitted))
        return self._fitted.run(inference.bootstrap_test, stat, draws)

    def _column(self, name: str) -> ByName:
        return self._table(0.95, name)[name]

    def _j_and_draws(self) -> tuple[Any, Any]:
        fitted = self._fitted
        if fitted.fit.efficient:
            return self._sample.j, self._stacked.j
        second = fitted.run(efficient_fit, fitted.fit)  # J has draws of its own, recentred at the two-step estimate
        return fitted.run(_j, second, 0, fitted.inference), self._resampling.run(fitted, second, _j, fitted.inference)

    def _test(self, name: str, hypothesis: Hypothesis, value: ArrayLike | None) -> tuple[Test, Test]:
        """Return the fit's own test, and the bootstrap's."""
        fitted = self._fitted
        restriction, value = self._refit._restrictions(hypothesis, value)
        if name != "Wald":
            inference.check_linear(name, restriction)
        own = fitted.run(TESTS[name], fitted.fit, restriction, value, inference=self._sample.law)
        if self._resampling.imposes_null:
            return own, self._imposing(NullImposed.test, 1, restriction, value, TESTS[name])
        if name == "Wald":
            draws = fitted.run(_wald, self._sample.params, self._stacked, restriction)
        else:
            draws = self._resampling.run(fitted, fitted.fit, _restricted, name, restriction, fitted.inference)
        return own, self._compare(own.stat, draws)


def bootstrap_draws(
    refit: "Refit",
    fitted: Fitted,
    draws: int,
    seed: int | PRNGKeyArray,
    method: BootstrapMethod,
    options: Mapping[str, Any],
    checkpoint: Folder = None,
) -> Draws:
    scheme = scheme_of(method, options, fitted.groups.count)
    chosen = tuple(sorted({**scheme.defaults, **options}.items()))
    resampling = Resampling(read_key(seed), read_count("draws", draws, 1), scheme, chosen)
    if resampling.enumerates(fitted.groups.count) and not fitted.is_refit:
        resampling = dataclasses.replace(resampling, draws=count_patterns(fitted.groups.count)[1])
    record = _marked_record if resampling.imposes_null else _record
    stacked = resampling.run(fitted, fitted.fit, record, fitted.inference, checkpoint=checkpoint)
    return Draws(refit, resampling, fitted.run(_record, fitted.fit, 0, fitted.inference), stacked)
