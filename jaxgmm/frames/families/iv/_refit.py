"""The numbers of a linear IV fit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgmm import inference
from jaxgmm.core import Dependence, Fit, Moments, Selection, fit_moments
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
    moments, is_iv = fit.moments, lambda node: isinstance(node, LinearIV)

    def widened(model: LinearIV) -> LinearIV:
        x, rest = model.unpredicted(added, moments.active)  # the latter spans the same, and is better conditioned
        return model.with_instruments(jnp.asarray(mixture, x.dtype), rest if untuned is None else x + 0 * rest)

    model = jax.tree.map(lambda node: widened(node) if is_iv(node) else node, fit.model, is_leaf=is_iv)
    dependence = moments.dependence if untuned is None else untuned.changed(center=moments.dependence.center)
    selection = moments.selection and Selection(*(jnp.append(mask, added >= 0) for mask in moments.selection))
    wider = fit_moments(
        Moments(model, dependence, selection=selection), model.start, "two_step", "uncorrected", fit.solver
    )
    test = inference.c_test(wider, doubted, **law)
    return dataclasses.replace(
        test, stat=jnp.where(fit.ok, test.stat, jnp.nan), pval=jnp.where(fit.ok, test.pval, jnp.nan)
    )
