"""The numbers of a linear IV fit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgmm import inference
from jaxgmm.core import Dependence, Fit, Model, Moments, Selection, changed_rows, chunks_of, fit_moments
from jaxgmm.frames.data import suggestion
from jaxgmm.frames.fitting import Fitted, Suspects, as_list, read_suspects, row_residuals
from jaxgmm.frames.results import LinearRefit, endogenous
from jaxgmm.inference import Test
from jaxgmm.models.linear import LinearIV


class IVRefit(LinearRefit):
    """The refit of a linear IV model."""

    def c_test(self, suspects: Suspects) -> Test:
        """As `IVResult.c_test`."""
        about = self._fitted.about
        if about.moment_basis is None:
            return super().c_test(suspects)
        # The fit has mixed its instruments. Turn them so that the leading ones span those that are not doubted.
        doubted = read_suspects(suspects, about.moment_labels, about.n_moments)
        turn = np.linalg.qr(np.linalg.inv(about.moment_basis)[:, np.argsort(doubted, stable=True)])[0].T
        return self._overidentification(_c_test, self.core, turn, np.empty(0, int), None, np.sort(doubted))

    def endogeneity_test(self, regressors: str | Sequence[str] | None = None) -> Test:
        """As `IVResult.endogeneity_test`."""
        fitted = self._fitted
        about, tested = fitted.about, read_endogenous(fitted, regressors)
        added = np.flatnonzero(np.isin(about.names, tested))
        dependence = fitted.settings.dependence.untuned(fitted.groups, [*about.instruments, *dict.fromkeys(tested)])
        doubted = np.arange(about.n_moments + len(added)) >= about.n_moments
        return self._overidentification(_c_test, self.core, np.eye(about.n_moments), added, dependence, doubted)

    def residuals(self) -> Float[Array, " n"]:
        """As `IVResult.residuals`."""
        return self._run(row_residuals, self.core)


def read_endogenous(fitted: Fitted, regressors: str | Sequence[str] | None) -> list[str]:
    known = endogenous(fitted)
    if not (tested := known if regressors is None else as_list(regressors)) or not known:
        raise ValueError("The endogeneity test needs an endogenous regressor, as in y ~ [x ~ z].")
    for name in tested:
        if name not in known:
            raise ValueError(f"{name!r} is not endogenous. {suggestion(name, known, 'endogenous regressors')}")
    return tested


def _c_test(
    fit: Fit,
    mixture: Float[Array, "m m"],
    added: Int[Array, " k"],
    untuned: Dependence | None,
    doubted: Array,
    **law: Any,
) -> Test:
    """Test after mixing the instruments, and adding some regressors to them."""
    moments, form = fit.moments, "plain" if chunks_of(fit.model) else "rest" if untuned is None else "checked"
    model = changed_rows(fit.model, _Widening(mixture, added, moments.active, form))
    dependence = moments.dependence if untuned is None else untuned.changed(center=moments.dependence.center)
    selection = moments.selection and Selection(*(jnp.append(mask, added >= 0) for mask in moments.selection))
    wider = fit_moments(
        Moments(model, dependence, selection=selection), model.start, "two_step", "uncorrected", fit.solver
    )
    test = inference.c_test(wider, doubted, **law)
    return dataclasses.replace(
        test, stat=jnp.where(fit.ok, test.stat, jnp.nan), pval=jnp.where(fit.ok, test.pval, jnp.nan)
    )


class _Widening(eqx.Module):
    """Mixes a model's instruments, and adds some regressors to them.

    The "rest" that the instruments leave of those spans the same, and is better conditioned. It is NaN if there is
    none, and so are they when "checked". A chunk cannot tell it, and takes them "plain".
    """

    mixture: Float[Array, "m m"]
    added: Int[Array, " k"]
    active: Array
    form: str = eqx.field(static=True)

    def __call__(self, model: Model) -> Model:
        return jax.tree.map(lambda node: self._of_rows(node) if _is_iv(node) else node, model, is_leaf=_is_iv)

    def _of_rows(self, rows: LinearIV) -> LinearIV:
        x, rest = rows.unpredicted(self.added, self.active)
        added = {"rest": rest, "checked": x + 0 * rest, "plain": x}[self.form]
        return rows.with_instruments(jnp.asarray(self.mixture, x.dtype), added)


def _is_iv(node: object) -> bool:
    return isinstance(node, LinearIV)
