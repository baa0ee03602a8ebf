"""A fit's estimates and tests by name, in pure JAX."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Fit, Status, nan_unless, parameter_names
from jaxgmm.inference._hypothesis import Hypothesis, Restrictions, read_hypothesis
from jaxgmm.inference._overidentification import j_test
from jaxgmm.inference._reference import Inference, Interval, Reference, Test, reference
from jaxgmm.inference._restrictions import check_linear, lm, qlr, t_tests, wald

ByName = dict[str, Float[Array, ""]]
Tidy = dict[str, dict[Any, Float[Array, ""]]]
"""A table's columns by name, each with its values by row."""


class Estimate(NamedTuple):
    """All that a table needs, besides a law."""

    status: Int[Array, ""]
    params: Float[Array, " d"]
    cov: Float[Array, "d d"]
    """Without the law's factor."""
    is_known: Bool[Array, " d"] | None = None
    """Marks constants, such as a fixed parameter, which have no test."""


class NamedEstimates(eqx.Module):
    """Estimates and their table, as JAX arrays in dicts by name."""

    @property
    def params(self) -> ByName:
        """The estimates."""
        return self._column("estimate")

    @property
    def std_errors(self) -> ByName:
        """With the small-sample or one-restriction fixed-G factor, which `core.std_errors` lacks."""
        return self._column("std_error")

    @property
    def cov(self) -> Float[Array, "d d"]:
        """The variance with the same factor, in the order of `params`."""
        return self._run(_covariance, self._estimate, self._reference)

    @property
    def tstats(self) -> ByName:
        """The estimates over their standard errors."""
        return self._column("tstat")

    @property
    def pvalues(self) -> ByName:
        """Two-sided p-values for each parameter being zero."""
        return self._column("pvalue")

    def conf_int(self, *, level: float = 0.95) -> dict[str, Interval]:
        """Return each parameter's `lower` and `upper` bound."""
        table = self.tidy(level=level)
        return {name: Interval(table["lower"][name], table["upper"][name]) for name in self._all_names}

    def tidy(self, *, level: float = 0.95) -> Tidy:
        """Return the columns of `Result.tidy`, each by name."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        return self._named(self._run(_columns, self._estimate, self._reference, np.asarray(level)), self._all_names)

    @property
    @abstractmethod
    def _all_names(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def _estimate(self) -> Estimate: ...

    @property
    @abstractmethod
    def _reference(self) -> Reference | None: ...

    def _column(self, name: str) -> ByName:
        return self._named(self._run(_columns, self._estimate, self._reference, None, name), self._all_names)[name]

    def _named(self, columns: Mapping[Any, Any], rows: Sequence[Any]) -> Tidy:
        """Take the columns apart outside `_run`, which would compile a kernel for each number."""
        return {name: dict(zip(rows, column, strict=True)) for name, column in columns.items()}

    def _run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)


class NamedFit(NamedEstimates):
    """A fit whose numbers are JAX arrays in dicts by name. They are NaN unless `ok`.

    Attributes:
        core: the fit itself, for the rest of `jaxgmm.inference`.
        names: of the parameters, in the flat order of `core`.
    """

    core: Fit
    names: tuple[str, ...] = eqx.field(static=True)
    _law: Reference | None
    _inference: Inference = eqx.field(static=True)

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status` value."""
        return self.core.status

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the fit succeeded."""
        return self.core.ok

    @property
    def j_stat(self) -> Test:
        """The test of overidentifying restrictions."""
        return self._run(j_test, self.core, inference=self._inference)

    def wald(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> Test:
        """As `Result.wald`. To test a traced `value`, give a function such as `lambda theta: theta["x"]`."""
        return self._test(wald, hypothesis, value)

    def lm(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> Test:
        """As `Result.lm`."""
        return self._test(lm, hypothesis, value)

    def qlr(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> Test:
        """As `Result.qlr`."""
        return self._test(qlr, hypothesis, value)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self.names)}>"

    def _test(self, test: Callable[..., Test], hypothesis: Hypothesis, value: ArrayLike | None) -> Test:
        restrictions = self._restrictions(hypothesis, value)
        if test is not wald:
            check_linear(test.__name__.upper(), restrictions.function)
        return self._run(test, self._fit_to_test(test), *restrictions, inference=self._law or self._inference)

    def _restrictions(self, hypothesis: Hypothesis, value: ArrayLike | None) -> Restrictions:
        """Read a hypothesis as one on the parameters of `core`."""
        return read_hypothesis(hypothesis, value, self._all_names, self._unravel)

    def _fit_to_test(self, test: Callable[..., Test]) -> Fit:
        return self.core

    @property
    def _unravel(self) -> Callable[[Array], Any] | None:
        return _unravel_of(self.core)

    @property
    def _all_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def _estimate(self) -> Estimate:
        return Estimate(self.core.status, self.core.final.params, self.core.unmasked_cov)

    @property
    def _reference(self) -> Reference | None:
        return self._law


def by_name(fit: Fit, names: Sequence[str] | None = None, *, inference: Inference = "large_g") -> NamedFit:
    """Give a fit's estimates and tests by name. A dict's parameters are flat in sorted order, not in yours.

    Args:
        names: one for each flat parameter. A model of your own function has them from its `start`, as in `gmm`.
    """
    count = fit.params.shape[-1]
    if names is None:
        if (unravel := _unravel_of(fit)) is None:
            raise ValueError(f"{type(fit.model).__name__} has no names for its parameters. Give {count} as names.")
        names = parameter_names(unravel(jnp.zeros(count)))
    if isinstance(names, str) or len(names) != count or len(set(names)) != count:
        raise ValueError(f"names must list a different name for each of {count} parameters, not {names!r}.")
    return NamedFit(fit, tuple(names), reference(fit, inference), inference)


def _unravel_of(fit: Fit) -> Callable[[Array], Any] | None:
    model: Any = fit.model
    while not hasattr(model, "unravel") and hasattr(model, "inner"):
        model = model.inner
    return getattr(model, "unravel", None)


def t_table(
    estimates: Float[Array, "d ..."], variances: Float[Array, "d ..."], law: Reference | None, level: ArrayLike | None
) -> dict[str, Float[Array, "d ..."]]:
    """Return the columns of `tidy()`, with intervals if there is a `level`. `variances` lack the law's factor."""
    plain = jnp.sqrt(variances)
    errors = plain if law is None else jnp.sqrt(variances * law.variance_factor)
    pvalues = jnp.nan * estimates if law is None else t_tests(estimates, plain, law).pval
    table = {"estimate": estimates, "std_error": errors, "tstat": estimates / errors, "pvalue": pvalues}
    if level is None:
        return table
    margin = errors * (jnp.nan if law is None else law.critical_value(jnp.asarray(level, errors.dtype)))
    return table | {"lower": estimates - margin, "upper": estimates + margin}


# Parameters come first in these, so that a law broadcasts over a batch of fits.


def _covariance(estimate: Estimate, law: Reference | None) -> Float[Array, "d d"]:
    status, _, cov, _ = estimate
    return nan_unless(Status.OK.value == status.T, cov.T * (1 if law is None else law.variance_factor)).T


def _columns(
    estimate: Estimate, law: Reference | None, level: ArrayLike | None, only: str | None = None
) -> dict[str, Array]:
    status, params, cov, is_known = estimate
    both = params.T, jnp.diagonal(cov, axis1=-2, axis2=-1).T
    table = t_table(*(nan_unless(Status.OK.value == status.T, part) for part in both), law, level)  # pyright: ignore
    if is_known is not None:
        table |= {name: jnp.where(is_known.T, jnp.nan, table[name]) for name in ("tstat", "pvalue")}
    return {name: jnp.moveaxis(column.T, -1, 0) for name, column in table.items() if only in (name, None)}
