"""Derived quantities in each draw of a bootstrap, in pure JAX."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgmm.core import Fit, Status, failure, first_failure
from jaxgmm.frames.fitting import check_level
from jaxgmm.frames.results.derived._measures import Average, Derivation, Measure
from jaxgmm.frames.results.derived._numbers import Derived
from jaxgmm.inference import ByName, Estimate, Tidy, t_tests

if TYPE_CHECKING:
    from jaxgmm.frames.results._resampling import Draws


class DerivedDraws(Derived):
    """What `Draws.derive` and `Draws.average` return. Its methods are those of a `DerivedBootstrap`."""

    _sample: Any
    _stacked: Any
    """The bootstrap's records of the sample and the draws, with the quantities in place of the parameters."""
    _n_draws: Any
    _columns: Callable[..., dict[str, Array]] = eqx.field(static=True)
    """Makes its table of those."""

    @staticmethod
    def after(draws: "Draws", measure: Measure, columns: Callable[..., dict[str, Array]]) -> "DerivedDraws":
        """An average is taken again in the same draws, since it also depends on their rows."""
        refit, resampling = draws._refit, draws._resampling
        own = Derived.of(refit, measure)._estimate
        if isinstance(measure, Average):
            options = "length" in resampling.scheme.options, dict(resampling.options).get("length")
            drawn = resampling.run(draws._fitted, refit.core, _average, measure, refit.core, *options)
        else:
            drawn = refit._run(_derivations, measure, draws._stacked)
        sample, stacked = refit._run(_records, draws._sample, draws._stacked, own, drawn)
        return DerivedDraws(refit, own, measure.names, sample, stacked, draws.n_draws, columns)

    @property
    def n_draws(self) -> Any:
        """How many draws were made, failed ones included."""
        return self._n_draws

    @property
    def n_failed(self) -> Int[Array, ""]:
        """In how many the fit failed, or a quantity was not finite. They are left out of everything else."""
        return self._run(_failed, self._stacked.status, self._n_draws)

    @property
    def draws(self) -> dict[str, Float[Array, " draws"]]:
        """The values of each quantity; NaN where a draw failed."""
        return self._named({"": self._run(jnp.transpose, self._stacked.params)}, self.names)[""]

    @property
    def cov(self) -> Float[Array, "k k"]:
        """The covariance of the draws."""
        return self._run(_covariance, self._stacked.params)

    def tidy(self, *, level: float = 0.95) -> Tidy:
        """As `DerivedBootstrap.tidy`."""
        check_level(level)
        return self._table(level, None)

    def _column(self, name: str) -> ByName:
        return self._table(0.95, name)[name]

    def _table(self, level: float, only: str | None) -> Tidy:
        return self._named(self._run(self._columns, self._sample, self._stacked, np.asarray(level), only), self.names)


def _average(
    draw: Fit, _: Array, measure: Average, fit: Fit, in_blocks: bool, length: int | None
) -> tuple[Array, Array]:
    return tuple(measure.in_draw(fit, draw, in_blocks, length))  # pyright: ignore[reportReturnType]


def _derivations(measure: Derivation, stacked: Any) -> tuple[Array, Array]:
    found = jax.vmap(measure.of)(Estimate(stacked.status, stacked.params, stacked.cov))
    return found.params, found.cov


def _records(sample: Any, stacked: Any, own: Estimate, drawn: tuple[Array, Array]) -> tuple[Any, Any]:
    """The t statistics are for the true values: zero in the sample, and the sample's estimates in a draw."""

    def record(old: Any, values: Array, cov: Array, truth: Any) -> Any:
        is_lost = ~jnp.isfinite(values).all() | (jnp.isfinite(own.cov) & ~jnp.isfinite(cov)).any()
        status = first_failure(old.status, failure(is_lost, Status.NONFINITE))
        values = jnp.where(status == Status.OK.value, values, jnp.nan)
        errors = jnp.sqrt(jnp.diag(cov))
        t = t_tests(values - truth, jnp.where(errors > 0, errors, jnp.nan), old.law).stat
        return old._replace(params=values, cov=cov, t=t, status=status)

    return record(sample, own.params, own.cov, 0), jax.vmap(record, (0, 0, 0, None))(stacked, *drawn, own.params)


def _failed(status: Int[Array, " draws"], made: Any) -> Int[Array, ""]:
    return made - (status == Status.OK.value).sum()


def _covariance(values: Float[Array, "draws k"]) -> Float[Array, "k k"]:
    gaps = jnp.nan_to_num(values - jnp.nanmean(values, axis=0))
    return gaps.T @ gaps / (jnp.isfinite(values[:, 0]).sum() - 1).astype(values.dtype)
