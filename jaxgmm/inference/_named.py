"""A fit's estimates and tests by name, in pure JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxgmm.core import Fit, parameter_names
from jaxgmm.inference._hypothesis import Hypothesis, read_hypothesis
from jaxgmm.inference._overidentification import j_test
from jaxgmm.inference._reference import Inference, Interval, Reference, Test, reference
from jaxgmm.inference._restrictions import check_linear, lm, qlr, t_tests, wald

ByName = dict[str, Float[Array, ""]]


class NamedFit(eqx.Module):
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
    def params(self) -> ByName:
        """The estimates."""
        return self._column("params")

    @property
    def std_errors(self) -> ByName:
        """With the small-sample or one-restriction fixed-G factor, which `core.std_errors` lacks."""
        return self._column("std_errors")

    @property
    def cov(self) -> Float[Array, "d d"]:
        """The variance with the same factor, in the order of `names`."""
        return self._run(_covariance, self.core, self._law)

    @property
    def tstats(self) -> ByName:
        """The estimates over their standard errors."""
        return self._column("tstats")

    @property
    def pvalues(self) -> ByName:
        """Two-sided p-values for each parameter being zero."""
        return self._column("pvalues")

    def conf_int(self, *, level: float = 0.95) -> dict[str, Interval]:
        """Return each parameter's `lower` and `upper` bound."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        return dict(zip(self.names, self._run(_intervals, self.core, self._law, level), strict=True))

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
        restrictions = read_hypothesis(hypothesis, value, self.names, _unravel_of(self.core))
        if test is not wald:
            check_linear(test.__name__.upper(), restrictions.function)
        return self._run(test, self.core, *restrictions, inference=self._law or self._inference)

    def _column(self, name: str) -> ByName:
        return dict(zip(self.names, self._run(_column, self.core, self._law, name), strict=True))

    def _run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)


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


def _covariance(fit: Fit, law: Reference | None) -> Float[Array, "d d"]:
    return fit.cov if law is None else (fit.cov.T * law.variance_factor).T


def _column(fit: Fit, law: Reference | None, name: str) -> list[Array]:
    """Parameters come first, so that a law broadcasts over a batch of fits."""
    params, errors = fit.params.T, jnp.sqrt(jnp.diagonal(_covariance(fit, law), axis1=-2, axis2=-1)).T
    if name == "pvalues":
        values = jnp.nan * params if law is None else t_tests(params, fit.std_errors.T, law).pval
    else:
        values = {"params": params, "std_errors": errors, "tstats": params / errors}[name]
    return [row.T for row in values]


def _intervals(fit: Fit, law: Reference | None, level: float) -> list[Interval]:
    critical = jnp.nan if law is None else law.critical_value(level)
    pairs = zip(_column(fit, law, "params"), _column(fit, law, "std_errors"), strict=True)
    return [Interval(value - critical * error, value + critical * error) for value, error in pairs]
