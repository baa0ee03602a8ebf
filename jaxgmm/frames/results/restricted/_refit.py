"""The numbers of a fit under linear restrictions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxgmm import inference
from jaxgmm.core import Fit
from jaxgmm.core.restricted import Subspace
from jaxgmm.frames.fitting import Fitted, reference_law
from jaxgmm.frames.results._refit import Refit
from jaxgmm.frames.results.restricted._imposed import Imposed, check_solvable, solved
from jaxgmm.frames.results.subspaces import among_free, as_matrix, narrowed, product
from jaxgmm.inference import Hypothesis, Restrictions


class RestrictedRefit(Refit):
    """What `Refit.restrict` returns. Its `core` and `names` are those of the free parameters."""

    _parent: Refit = eqx.field(kw_only=True)
    """The fit without restrictions."""
    _imposed: Imposed = eqx.field(static=True, kw_only=True)
    _value: Float[Any, " p"] = eqx.field(kw_only=True)

    @classmethod
    def _after(cls, refit: Refit, hypothesis: Hypothesis, value: ArrayLike | None) -> "RestrictedRefit":
        restrictions = refit._on_all(hypothesis, value)
        if callable(restrictions.function):
            raise ValueError(
                "restrict takes linear restrictions, as text or a matrix. Write another kind into the model, or test "
                "it with wald."
            )
        matrix = as_matrix(restrictions, len(refit._all_names))
        imposed, sides = Imposed.of(matrix, hypothesis, restrictions.value, refit._all_names), [restrictions.value]
        counts = [len(matrix)]
        if isinstance(refit, RestrictedRefit):  # all are imposed at once, on the same criterion
            counts, sides = [len(refit._imposed.rows), *counts], [refit._value, *sides]
            refit, imposed = refit._parent, refit._imposed.then(imposed)
        return cls._imposing(refit, imposed, refit._run(_joined, sides, counts))

    @classmethod
    def _imposing(cls, parent: Refit, imposed: Imposed, value: Float[Any, " p"]) -> "RestrictedRefit":
        fitted, run = parent._fitted, parent._run
        matrix, sides = among_free(Restrictions(np.array(imposed.rows), value), fitted.about, parent._subspace, run)
        check_solvable(np.asarray(matrix), sides, imposed.text)
        part = solved(np.asarray(matrix), fitted.settings)
        passes = 1 if fitted.fit.model.linear and not fitted.fit.method.searches else 10
        fit, origin = run(
            _restrict, parent._fit_to_test(inference.qlr), matrix, sides, part, parent._subspace, repeats=passes
        )
        specification = _narrowed(fitted, imposed, fit, origin).specification
        with parent._own_precision():
            law = reference_law(specification, fit, fitted.counts, run)
        shared = {field.name: getattr(parent, field.name) for field in dataclasses.fields(Refit)}
        own = {"core": fit, "names": specification.about.names, "_law": law, "_subspace": specification.about.subspace}
        return cls(**shared | own, _parent=parent, _imposed=imposed, _value=value)

    def residuals(self, *args: Any, **kwargs: Any) -> Float[Array, "n ..."]:
        """As the unrestricted refit's, at this estimate."""
        return dataclasses.replace(self._parent, core=self._in_parent).residuals(*args, **kwargs)  # pyright: ignore

    @property
    def _in_parent(self) -> Fit:
        """The unrestricted fit with this estimate in place of its own, for what reads nothing else."""
        fit = self._parent.core
        params = self._estimate.params
        if self._parent._subspace is not None:
            params = self._pick(params, np.array(self._parent._subspace.free))
        return dataclasses.replace(fit, status=self.status, final=dataclasses.replace(fit.final, params=params))

    @property
    def _fitted(self) -> Fitted:
        assert self._subspace
        return _narrowed(self._parent._fitted, self._imposed, self.core, self._subspace.origin)._replace(law=self._law)

    def _run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return self._parent._run(function, *args, **kwargs)


Refit._when_restricted = RestrictedRefit


def _narrowed(fitted: Fitted, imposed: Imposed, fit: Fit, origin: Any) -> Fitted:
    matrix, outer, settings = np.array(imposed.rows), fitted.about.subspace, fitted.settings
    part = solved(matrix if outer is None else product(matrix, outer.basis), settings)
    if fit.estimator != fitted.fit.estimator:  # `qlr` took a second step
        settings = dataclasses.replace(settings, estimator=fit.estimator, covariance=fit.covariance)
    about, settings = narrowed(fitted.about, settings, part, origin, {"Restrictions": imposed.text})
    return fitted._replace(specification=fitted.specification._replace(about=about, settings=settings), fit=fit)


def _joined(sides: list[Array], counts: list[int]) -> Float[Array, " p"]:
    return jnp.concatenate([jnp.broadcast_to(side.ravel(), count) for side, count in zip(sides, counts, strict=True)])


def _restrict(
    fit: Fit, matrix: Float[Array, "p k"], value: Float[Array, " p"], part: Subspace, outer: Subspace | None
) -> tuple[Fit, Float[Array, " d"]]:
    """Also return the origin among all the parameters. What rests on a withheld variance is withheld."""
    part = dataclasses.replace(part, origin=(jnp.asarray(part.origin) @ value).astype(fit.params.dtype))
    found = inference.restricted_fit(fit, matrix, value, part)
    withheld = jnp.isnan(jnp.diag(fit.unmasked_cov))
    withheld = withheld if fit.undefined is None else withheld & ~fit.undefined
    withheld = (withheld[:, None] & (part.basis != 0)).any(axis=0)
    cov = jnp.where(withheld[:, None] | withheld, jnp.nan, found.unmasked_cov)
    return dataclasses.replace(found, unmasked_cov=cov), part.origin if outer is None else outer(part.origin)
