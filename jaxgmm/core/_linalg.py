"""Weight matrices, least squares and rank decisions, all indifferent to the units of the data."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._factorisations import thin_qr
from jaxgmm.core._small import combination, diagonal, identity, inner
from jaxgmm.core._status import Status, failure, first_failure

WORKING_SIZE = 2**23
"""Elements in an intermediate array above which work is done piece by piece."""

_SINGULAR = 1e-12  # share of a column's variance left by the columns before it
_FLOAT32_MARGIN = 1e-3
DEPENDENT = 500  # in units of epsilon: share of a column's length left by the columns before it


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def reciprocal(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return 1 / values, and 1 at zeros, which scaling cannot change anyway."""
    return 1 / jnp.where(values == 0, 1, values)


@jax.custom_jvp
def square_root(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """As `jnp.sqrt`, for values whose zeros stay zero. There the derivative is zero rather than NaN."""
    return jnp.sqrt(values)


square_root.defjvps(lambda change, roots, _: change * jnp.where(roots == 0, 0, reciprocal(2 * roots)))


def _equilibrate(
    covariance: Float[Array, "m m"], active: Bool[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """Return 1 / sd and the correlation matrix; inactive entries get 0 and a row of the identity."""
    scale = jnp.where(active, jnp.sqrt(reciprocal(diagonal(covariance))), 0)
    return scale, jnp.where(active, scale[:, None] * covariance * scale, identity(len(scale), scale.dtype))


def _cholesky(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Only the lower triangle of the result means anything."""
    return jax.lax.linalg.cholesky_p.bind(matrix)


def independent_columns(gram: Float[Array, "m m"], candidates: Bool[Array, " m"] | None = None) -> Bool[Array, " m"]:
    """Mark each candidate column of X that earlier candidates do not span, given X'X.

    Under a tiny ridge a dependent column's squared Cholesky pivot is proportional to the ridge, while an
    independent one hardly notices it. So two factorisations reveal the rank, in the columns' own order.
    """
    candidates = jnp.ones(len(gram), bool) if candidates is None else candidates
    _, correlation = _equilibrate(gram, candidates)
    ridge = (1e-13 if gram.dtype == jnp.float64 else 2e-6) * identity(len(gram), gram.dtype)
    low, high = (diagonal(_cholesky(correlation + k * ridge)) ** 2 for k in (1, 4))
    return candidates & ~(high > 2 * low)  # NaN keeps the column, for a later check to report


class Weight(eqx.Module):
    """The inverse W of a covariance matrix, held as a factor. Inactive moments get no weight."""

    covariance: Float[Array, "m m"]
    scale: Float[Array, " m"]
    factor: Float[Array, "m m"]
    margin: Float[Array, ""]
    """The smallest squared pivot of the correlation matrix: 1 at best, 0 or NaN if singular."""
    rank: Int[Array, ""]
    generalized: bool = eqx.field(static=True)

    def __init__(self, covariance: Float[Array, "m m"], active: Bool[Array, " m"], generalized: bool = False):
        self.scale, correlation = _equilibrate(covariance, active)
        self.covariance, self.generalized = covariance, generalized
        if generalized:  # Moore-Penrose on the correlations, so neither units nor order matter
            values, vectors = jnp.linalg.eigh(correlation)
            kept = values > values[-1] * len(values) * epsilon(values) * 10
            self.factor = jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, values, 1)), 0)[:, None] * vectors.T
            self.margin = jnp.where(jnp.isfinite(values).all(), 1, jnp.nan).astype(values.dtype)
            self.rank = kept.sum() - (~active).sum()
        else:
            self.factor = _cholesky(correlation)
            self.margin = diagonal(self.factor).min() ** 2
            self.rank = active.sum()

    def whiten(self, values: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        """Return C x, where C'C = W."""
        scaled = (values.T * self.scale).T
        return self.factor @ scaled if self.generalized else solve_triangular(self.factor, scaled, lower=True)

    def whiten_transposed(self, values: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        """Return C'x."""
        if self.generalized:
            solved = self.factor.T @ values
        else:
            solved = solve_triangular(self.factor, values, lower=True, trans="T")
        return (solved.T * self.scale).T

    @property
    def root(self) -> Float[Array, "m m"]:
        """C itself, for a loop that whitens many times."""
        return self.whiten(identity(len(self.scale), self.scale.dtype))

    def times(self, vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """Return W x."""
        return self.whiten_transposed(self.whiten(vector))

    def quadratic(self, vector: Float[Array, " m"]) -> Float[Array, ""]:
        """Return x'W x."""
        return jnp.sum(self.whiten(vector) ** 2)

    def status(self, if_singular: Status = Status.SINGULAR_WEIGHT) -> Int[Array, ""]:
        return first_failure(failure(~(self.margin > _SINGULAR), if_singular), _precision_status(self.margin))


def _precision_status(margin: Float[Array, ""]) -> Int[Array, ""]:
    return failure((margin.dtype != jnp.float64) & (margin < _FLOAT32_MARGIN), Status.ILL_CONDITIONED)


def inverse_quadratic(matrix: Float[Array, "p p"], vector: Float[Array, " p"]) -> Float[Array, ""]:
    """Return x'A⁻¹x, or NaN unless A is positive definite."""
    weight = Weight(matrix, jnp.ones(len(vector), bool))
    return jnp.where(weight.margin > _SINGULAR, weight.quadratic(vector), jnp.nan)


class Repair(NamedTuple):
    eigenvalues: Int[Array, ""]
    """How many were negative."""
    negative: Bool[Array, " d"]
    """The variances that were, and that have no repair."""


def semidefinite(variance: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Repair]:
    """Repair the correlations alone, so that no coefficient's error depends on the units or on the other coefficients.

    They are taken in turn, as in Cholesky's factorisation, and each partial correlation is clipped to ±1. So a leading
    block that is positive definite stays as it is. Those that weigh least in the negative eigenvalues go first, which
    keeps the joint tests of slopes when dummies are at fault. Rows with a negative variance become zero.
    """
    spreads = square_root(jnp.abs(diagonal(variance)))
    scaled = variance * jnp.outer(reciprocal(spreads), reciprocal(spreads))
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(scaled))
    repair = Repair((values < -(epsilon(variance) ** 0.75)).sum(), diagonal(variance) < 0)
    order = jnp.argsort(vectors**2 @ jnp.maximum(-values, 0))
    correlations, is_kept = scaled[order][:, order], diagonal(variance)[order] > 0

    def add_column(j: Int[Array, ""], factor: Float[Array, "d d"]) -> Float[Array, "d d"]:
        left = square_root(jnp.maximum(is_kept - (factor**2).sum(axis=1), 0))  # of each standard deviation
        column = jnp.clip((correlations[j] - factor @ factor[j]) * reciprocal(left[j]), -left, left)
        return factor.at[:, j].set(jnp.where((jnp.arange(len(left)) >= j) & (left[j] > 0), column, 0))

    root = spreads[:, None] * jax.lax.fori_loop(0, len(order), add_column, 0 * correlations)[jnp.argsort(order)]
    fixed = jnp.where(repair.negative.all(), jnp.nan, root @ root.T)
    return jnp.where(repair.eigenvalues > 0, fixed, variance), repair


class LeastSquares(eqx.Module):
    """A design matrix A in the form A `root` = `basis`, whose columns are orthonormal.

    So (A'A)⁻¹ = `root` `root`' and A⁺ = `root` `basis`'.
    """

    basis: Float[Array, "m d"]
    root: Float[Array, "d d"]
    pivots: Float[Array, " d"]
    """The share of each column's length that the columns before it leave."""

    @staticmethod
    def of(
        design: Float[Array, "m d"], frozen: Bool[Array, " d"] | None = None, graded: bool = False
    ) -> "LeastSquares":
        """Factorise `design`. A unit ridge holds the coefficients marked `frozen` at zero.

        With `graded`, the largest rows go first, which keeps QR accurate when rows differ hugely in size.
        """
        # The scale cancels. A maximum's derivative is NaN where XLA rounds two copies of its argument differently.
        scale = reciprocal(jnp.abs(jax.lax.stop_gradient(design)).max(axis=0))
        scaled = design * scale
        if frozen is not None:
            scaled = jnp.vstack([scaled, jnp.diag(frozen).astype(design.dtype)])
        order = jnp.argsort(-jnp.abs(scaled).max(axis=1)) if graded else slice(None)
        basis, triangle = thin_qr(scaled[order])
        return LeastSquares(
            basis.at[order].set(basis, unique_indices=True)[: len(design)],
            scale[:, None] * solve_triangular(triangle, identity(len(scale), design.dtype)),
            jnp.abs(diagonal(triangle)) * reciprocal(jnp.linalg.norm(scaled, axis=0)),
        )

    @staticmethod
    def without(design: Float[Array, "m d"], held: Bool[Array, " d"] | None) -> "LeastSquares":
        """Factorise as if the `held` columns were absent. Their rows of `root` are zero."""
        if held is None:
            return LeastSquares.of(design)
        factors = LeastSquares.of(jnp.where(held, 0, design), held)
        return LeastSquares(factors.basis, jnp.where(held[:, None] | held, 0, factors.root), factors.pivots)

    @property
    def dependent(self) -> Bool[Array, " d"]:
        """The columns that earlier columns span."""
        return self.pivots < DEPENDENT * epsilon(self.pivots)

    @property
    def pseudo_inverse(self) -> Float[Array, "d m"]:
        return self.root @ self.basis.T

    def solve(self, target: Float[Array, " m"]) -> Float[Array, " d"]:
        """Return A⁺ b."""
        return inner(self.root, combination(target, self.basis))

    def status(self) -> Int[Array, ""]:
        least = self.pivots.min()
        return first_failure(
            failure(~jnp.isfinite(least), Status.NONFINITE),
            failure(least < DEPENDENT * epsilon(least), Status.UNIDENTIFIED),
            _precision_status(least),
        )
