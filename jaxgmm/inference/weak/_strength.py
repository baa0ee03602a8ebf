"""How well the excluded instruments predict the endogenous regressors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core import epsilon, noncentral_chi2_isf
from jaxgmm.inference.weak._first_stage import FirstStage

_BIAS = 0.1  # the share of the worst-case bias that the effective F's critical value tolerates


class Strength(NamedTuple):
    """A first stage whose e regressors have length one, since no statistic depends on their units."""

    coefficients: Float[Array, "e l"]
    covariance: Float[Array, "e e l l"]
    """With its small-sample factor."""
    active: Bool[Array, " l"]
    products: Float[Array, "e e"]
    residual_df: Float[Array, ""]

    @staticmethod
    def of(stage: FirstStage, residual_df: Float[Array, ""], factor: Float[Array, ""] | None) -> "Strength":
        """`factor` multiplies the robust covariance. Without one, the errors are homoskedastic."""
        scale = jnp.sqrt(jnp.diag(stage.products))
        scales, df = jnp.outer(scale, scale), jnp.where(residual_df > 0, residual_df, jnp.nan)
        coefficients = jnp.where(stage.active, stage.coefficients, 0) / scale[:, None]
        products, identity = stage.products / scales, jnp.diag(stage.active).astype(scale.dtype)
        if factor is None:
            covariance = (products - coefficients @ coefficients.T)[..., None, None] * identity / df
        else:
            covariance = (
                identity @ stage.covariance @ identity * jnp.where(df > 0, factor / scales, jnp.nan)[..., None, None]
            )
        return Strength(coefficients, covariance, stage.active, products, df)

    def by_regressor(self) -> dict[str, Float[Array, " e"]]:
        count, instruments = len(self.products), self._instruments
        inverse = jnp.linalg.inv(self._explained)  # its rows are each regressor less its 2SLS fit on the others
        alone, rest = jax.lax.map(self._wald, jnp.vstack([jnp.eye(count, dtype=inverse.dtype), inverse])).reshape(2, -1)
        return {
            "f": alone / instruments,
            "partial_r2": jnp.diag(self._explained) / jnp.diag(self.products),
            "shea_r2": jnp.diag(jnp.linalg.inv(self.products)) / jnp.diag(inverse),
            "conditional_f": rest / (instruments - count + 1),
        }

    def overall(self) -> dict[str, Float[Array, ""]]:
        root = jnp.linalg.inv(jnp.linalg.cholesky(self.products))
        combinations, correlations, directions = jnp.linalg.svd(root @ self.coefficients, full_matrices=False)
        share = jnp.minimum(correlations[-1] ** 2, 1 - epsilon(root) / 2)
        effective, critical = self._effective() if len(root) == 1 else (jnp.full_like(share, jnp.nan),) * 2
        return {
            "cragg_donald_f": self.residual_df * share / (1 - share) / self._instruments,
            "kleibergen_paap_f": self._wald(combinations[:, -1] @ root, directions[:-1]) / self._instruments,
            "effective_f": effective,
            "effective_f_critical": critical,
        }

    @property
    def _instruments(self) -> Float[Array, ""]:
        return self.active.sum().astype(self.products.dtype)

    @property
    def _explained(self) -> Float[Array, "e e"]:
        return self.coefficients @ self.coefficients.T

    def _wald(self, combination: Float[Array, " e"], spared: Float[Array, "k l"] | None = None) -> Float[Array, ""]:
        """Test that the instruments do not predict a combination of regressors, but in the `spared` directions."""
        tested = jnp.diag(self.active).astype(combination.dtype) - (0 if spared is None else spared.T @ spared)
        covariance = tested @ jnp.einsum("i,j,ijmn->mn", combination, combination, self.covariance) @ tested
        # Filling the other directions makes the matrix invertible and leaves the statistic as it is.
        filling = jnp.trace(covariance) / jnp.trace(tested) * (jnp.eye(len(tested), dtype=tested.dtype) - tested)
        values, vectors = jnp.linalg.eigh(covariance + filling)
        stat = jnp.sum((combination @ self.coefficients @ tested @ vectors) ** 2 / values)
        rounding = epsilon(stat) ** 0.75
        explained, total = (combination @ squares @ combination for squares in (self._explained, self.products))
        is_exact = (explained > (1 - rounding) * total) & (self.residual_df > 0)  # as a panel's second lag is
        return jnp.where(is_exact, jnp.inf, jnp.where(values[0] > rounding * values[-1], stat, jnp.nan))

    def _effective(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return the effective F of Montiel Olea and Pflueger (2013), and its simplified 5% critical value."""
        covariance = self.covariance[0, 0]
        total = jnp.where(jnp.trace(covariance) > 0, jnp.trace(covariance), jnp.nan)
        shares = jnp.linalg.eigvalsh(covariance) / total
        df = (1 + 2 / _BIAS) / (shares @ shares + 2 / _BIAS * shares[-1])
        return self._explained[0, 0] / total, noncentral_chi2_isf(0.05, df, df / _BIAS) / df
