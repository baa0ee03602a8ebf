"""Which coefficients fit groups of rows exactly, judged by least squares on the regressors."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgmm.frames.data import INTERCEPT, Columns, Variation
from jaxgmm.frames.fitting._absorbed import Absorbed
from jaxgmm.frames.fitting._specification import Description

Index = Int[np.ndarray, " n"]
"""The group of each row of the data."""

_ZERO = 1e-12  # of the variance that the rows would give unclustered
_NOTICEABLE = 1e-3  # of a coefficient's variance
_SEED = 0x6A6178676D6D  # not one that a user would pick, or the arbitrary outcome could be a simulated regressor


@dataclass(frozen=True)
class Leverage:
    """A regression on the r rows that enter, each times the root of its weight. Answers are by parameter."""

    names: tuple[str, ...]
    terms: Columns
    rows: Int[np.ndarray, " r"]
    roots: Float[np.ndarray, " r"]
    influence: Float[np.ndarray, "k r"]
    """(X′X)⁻¹X′, a row for each term."""
    residuals: Float[np.ndarray, " r"]
    """Of an arbitrary outcome, which has a variance if any does."""

    @staticmethod
    def of(terms: Columns, about: Description, absorbed: Absorbed | None) -> "Leverage":
        within = about.n_units is not None and INTERCEPT not in terms.names
        variation = Variation.of(about.rows, "within" if within else "levels")
        rows, owner = variation.rows, variation.owner
        if absorbed is None:
            x, y = variation.levels(terms.values), np.random.default_rng(_SEED).normal(size=(1, len(rows)))
        else:  # the first term is the outcome, which unlike noise is already net of the effects
            x, y = (variation.levels(absorbed.net(part).values) for part in (terms, absorbed.terms.take([0])))
        x, y, roots = variation.transformed(x), variation.transformed(y), np.ones(len(rows))
        if about.weights is not None:
            roots = np.sqrt(weights := about.weights.values[rows])
            for column in (*x, *y):
                if within:
                    column -= np.bincount(owner, weights * column)[owner] / np.bincount(owner, weights)[owner]
                column *= roots
        gram = x @ x.T
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        influence = scale[:, None] * np.linalg.pinv(gram * scale[:, None] * scale, 1e-14, hermitian=True) * scale @ x
        return Leverage(about.names, terms, rows, roots, influence, y[0] - (influence @ y[0]) @ x)

    def is_zero(self, index: Index) -> Bool[np.ndarray, " d"]:
        """Mark the coefficients whose scores sum to zero in every group."""
        group, scores = index[self.rows], (own * self.residuals for own in self.influence)
        return self._by_parameter([(np.bincount(group, own) ** 2).sum() < _ZERO * (own @ own) for own in scores])

    def takes_up(self, index: Index) -> Bool[np.ndarray, " d"]:
        """Mark the coefficients that move with a shock to a group whose residuals must sum to zero."""
        group = index[self.rows]

        def between(values: Float[np.ndarray, " r"]) -> Float[np.ndarray, " G"]:
            return np.bincount(group, self.roots * values)[filled] ** 2 / sizes[filled]

        filled = (sizes := np.bincount(group, self.roots**2)) > 0
        exact = between(self.residuals) < _ZERO / len(sizes) * np.mean(self.residuals**2)
        return self._by_parameter([between(own)[exact].sum() > _NOTICEABLE * (own @ own) for own in self.influence])

    def effects(self, index: Index) -> Bool[np.ndarray, " d"]:
        """Mark the coefficients that take up shocks to groups, if a set of terms has a dummy for each group."""
        return self.takes_up(index) if self.dummies(index) else np.zeros(len(self.names), bool)

    def dummies(self, index: Index) -> set[str]:
        """Name the terms of each set that is wide enough to have a dummy for each group."""
        widths, least = Counter(self.terms.variables), max(index[self.rows].max(), 3)
        pairs = zip(self.terms.names, self.terms.variables, strict=True)
        return {name for name, used in pairs if used and widths[used] >= least}

    def _by_parameter(self, marks: list[np.bool_]) -> Bool[np.ndarray, " d"]:
        marked = {name for name, mark in zip(self.terms.names, marks, strict=True) if mark}
        return np.array([name in marked for name in self.names])
