"""Reference distributions: how a Wald-type or J statistic becomes a p-value."""

import dataclasses
from abc import abstractmethod
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxgmm.core import EstimationError, Fit, check_choice, chi2_isf, chi2_sf, f_isf, f_sf
from jaxgmm.inference._unequal import simulate_limit

Inference = Literal["large_g", "fixed_g", "simulated"]
Count = int | Array


class Test(eqx.Module):
    """A test's outcome. `stat` and `pval` are NaN if the fit failed or the test has no degrees of freedom."""

    __test__ = False  # not for pytest to collect

    stat: Float[Array, "..."]
    pval: Float[Array, "..."]
    df: tuple[Array, ...]
    distribution: str = eqx.field(static=True)


class Interval(NamedTuple):
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]


def chi2_test(stat: Float[Array, "..."], df: ArrayLike) -> Test:
    return Test(jnp.where(jnp.asarray(df) > 0, stat, jnp.nan), chi2_sf(stat, df), (jnp.asarray(df),), "chi2")


def f_test(stat: Float[Array, "..."], df1: ArrayLike, df2: ArrayLike) -> Test:
    df = (jnp.asarray(df1), jnp.asarray(df2))
    return Test(jnp.where((df[0] > 0) & (df[1] > 0), stat, jnp.nan), f_sf(stat, *df), df, "F")


def two_sided(squared: Test, sign: Float[Array, "..."]) -> Test:
    """Turn a test of one restriction into its z or t form."""
    name = {"chi2": "normal", "F": "t", "simulated F": "simulated t"}[squared.distribution]
    return Test(jnp.sign(sign) * jnp.sqrt(squared.stat), squared.pval, squared.df[1:], name)


class Reference(eqx.Module):
    """The law of the statistics that are χ² in large samples."""

    @abstractmethod
    def test(self, wald: Float[Array, "..."], restrictions: Count) -> Test:
        """Rescale a statistic in χ² form, and find its p-value."""

    @abstractmethod
    def critical_value(self, level: ArrayLike) -> Float[Array, ""]:
        """Return the two-sided critical value of the rescaled t statistic."""

    @property
    @abstractmethod
    def variance_factor(self) -> ArrayLike:
        """The multiple of the variance that makes estimate / error the rescaled t statistic."""

    def without_correction(self) -> "Reference":
        """Return the law of the LM and QLR statistics, which do not use the fit's variance."""
        return self


class LargeG(Reference):
    def test(self, wald: Float[Array, "..."], restrictions: Count) -> Test:
        return chi2_test(wald, restrictions)

    def critical_value(self, level: ArrayLike) -> Float[Array, ""]:
        return jnp.sqrt(chi2_isf(1 - jnp.asarray(level), 1))

    @property
    def variance_factor(self) -> ArrayLike:
        return 1.0


class SmallSample(Reference):
    """A degrees-of-freedom factor on the variance, with t and F laws."""

    factor: Float[Array, ""]
    df: Float[Array, ""]

    def test(self, wald: Float[Array, "..."], restrictions: Count) -> Test:
        return f_test(wald / self.variance_factor / restrictions, restrictions, self.df)

    def critical_value(self, level: ArrayLike) -> Float[Array, ""]:
        return jnp.sqrt(f_isf(1 - jnp.asarray(level), 1, self.df))

    @property
    def variance_factor(self) -> ArrayLike:
        return self.factor


class SmallSampleJackknife(SmallSample):
    """The same laws for a variance that needs no factor. The LM and QLR tests keep it."""

    @property
    def variance_factor(self) -> ArrayLike:
        return 1.0

    def without_correction(self) -> Reference:
        return SmallSample(self.factor, self.df)


class FixedG(Reference):
    """(G − p − q)/G · F / (1 + J/G) against F(p, G − p − q): Hwang (2020), eq. (18) and (31).

    After one step no weight is estimated, and q and J are zero.
    """

    clusters: Float[Array, ""]
    surplus: Float[Array, ""]
    j: Float[Array, ""]
    scale: float = eqx.field(static=True, default=1.0, kw_only=True)
    """The dependence's `fixed_g_scale`."""
    j_in_variance: bool = eqx.field(static=True, default=False, kw_only=True)
    """A doubly corrected variance already grows by about 1 + J/G, through each cluster's effect on the weight."""

    def _factor(self, restrictions: Count) -> Float[Array, ""]:
        df = self.clusters - restrictions - self.surplus
        return jnp.where(df > 0, (self.clusters / self.scale + (0 if self.j_in_variance else self.j)) / df, jnp.nan)

    def without_correction(self) -> Reference:
        return dataclasses.replace(self, j_in_variance=False)

    def test(self, wald: Float[Array, "..."], restrictions: Count) -> Test:
        stat = wald / self._factor(restrictions) / restrictions
        return f_test(stat, restrictions, self.clusters - restrictions - self.surplus)

    def critical_value(self, level: ArrayLike) -> Float[Array, ""]:
        return jnp.sqrt(f_isf(1 - jnp.asarray(level), 1, self.clusters - 1 - self.surplus))

    @property
    def variance_factor(self) -> ArrayLike:
        return self._factor(1)

    def j_test(self) -> Test:
        return centred_j_test(self.scale * self.j, self.clusters, self.surplus)


class Jackknifed(FixedG):
    """The jackknife needs no factor: t(G − 1), and for p restrictions Hotelling's (G − p)/(G − 1) · F ~ F(p, G − p).

    These are exact for the mean of equal, normal clusters. The J, LM and QLR tests keep their own laws.
    """

    def test(self, wald: Float[Array, "..."], restrictions: Count) -> Test:
        df = self.clusters - restrictions
        return f_test(wald * df / (self.clusters - 1) / restrictions, restrictions, df)

    def critical_value(self, level: ArrayLike) -> Float[Array, ""]:
        return jnp.sqrt(f_isf(1 - jnp.asarray(level), 1, self.clusters - 1))

    @property
    def variance_factor(self) -> ArrayLike:
        return 1.0

    def without_correction(self) -> Reference:
        return FixedG(self.clusters, self.surplus, self.j)


def centred_j_test(j: Float[Array, "..."], clusters: ArrayLike, surplus: ArrayLike) -> Test:
    """(G − q)/(G q) · J against F(q, G − q)."""
    df = jnp.asarray(clusters) - surplus
    return f_test(df * j / clusters / surplus, surplus, df)


def uncentred_j_test(j: Float[Array, "..."], clusters: ArrayLike, surplus: ArrayLike) -> Test:
    """J/G against Beta(q/2, (G − q)/2), in its F form."""
    return centred_j_test(j / (1 - j / clusters), clusters, surplus)


def simulated_pvalue(stat: Float[Array, "..."], draws: Float[Array, " draws"]) -> Float[Array, "..."]:
    """Return (1 + draws at least as large) / (1 + draws), leaving out draws that are NaN."""
    valid = jnp.isfinite(draws).sum()
    exceed = (draws >= jnp.asarray(stat)[..., None]).sum(axis=-1)
    return jnp.where(jnp.isnan(stat) | (valid == 0), jnp.nan, (1 + exceed) / (1 + valid)).astype(draws.dtype)


class SimulatedFixedG(FixedG):
    """The same statistics against their limit for clusters of these `sizes`: Hwang's Proposition B.5."""

    sizes: Float[Array, " G"]
    most_surplus: int = eqx.field(static=True)

    def _draws(self, restrictions: int) -> tuple[Float[Array, " draws"], Float[Array, " draws"]]:
        in_use = jnp.arange(self.most_surplus) < self.surplus
        wald, j = simulate_limit(self.sizes, restrictions, in_use, jax.random.key(0, impl="threefry2x32"))
        return wald / FixedG(self.clusters, self.surplus, j)._factor(restrictions) / restrictions, j

    def test(self, wald: Float[Array, "..."], restrictions: Count) -> Test:
        plain = super().test(wald, restrictions)
        return Test(
            plain.stat,
            simulated_pvalue(plain.stat, self._draws(int(restrictions))[0]),
            plain.df,
            "simulated F",
        )

    def critical_value(self, level: ArrayLike) -> Float[Array, ""]:
        return jnp.sqrt(jnp.nanquantile(self._draws(1)[0], level))

    def j_test(self) -> Test:
        plain = super().j_test()
        pval = jnp.where(self.surplus > 0, simulated_pvalue(self.j, self._draws(1)[1]), jnp.nan)
        return Test(plain.stat, pval, plain.df, "simulated F")


def j_at_estimate(fit: Fit) -> Float[Array, ""]:
    """Return s'Ω⁻¹s with Ω at the final estimate, the J of Hwang's fixed-G statistics."""
    moments, theta = fit.moments, fit.params
    weight = moments.efficient_weight(theta) if fit.method.lags_weight else fit.final.weight
    return jnp.where(fit.ok, weight.quadratic(fit.final.total), jnp.nan)


def check_fixed_g(fit: Fit) -> None:
    """Refuse fixed-G inference where Ω is not a sum over independent clusters."""
    if not fit.moments.dependence.has_fixed_g_laws or fit.final.weight.generalized:
        raise EstimationError(
            "Fixed-G inference needs a clustered covariance with an inverse, or the cosine estimator; not a "
            "HAC kernel, two-way clusters, or a homoskedastic or singular one. Use inference='large_g'."
        )


def reference(fit: Fit, inference: Inference | Reference) -> Reference:
    """Return the law that `inference` names, for tests on the parameters of `fit`."""
    if isinstance(inference, Reference):
        return inference
    check_choice("inference", inference, get_args(Inference))
    if inference == "large_g":
        return LargeG()
    check_fixed_g(fit)
    clusters = fit.moments.n_clusters
    if not fit.efficient:
        surplus, j, most_surplus = jnp.zeros_like(clusters), jnp.zeros_like(clusters), 0
    elif fit.moments.dependence.center:
        surplus, j = fit.surplus.astype(clusters.dtype), j_at_estimate(fit)
        most_surplus = fit.model.width - fit.params.size * (fit.final.held is None)
    else:
        raise EstimationError(
            "Tests on an efficient estimator with uncentred moments have no fixed-G reference distribution "
            "(Hwang 2020, Proposition 6). Use center=True, or inference='large_g'."
        )
    if fit.covariance == "jackknife":
        if inference == "simulated":
            raise EstimationError("The jackknife allows for unequal clusters itself. Use inference='fixed_g'.")
        return Jackknifed(clusters, surplus, j)
    doubly = fit.efficient and fit.covariance == "doubly_corrected"
    if inference == "fixed_g":
        return FixedG(clusters, surplus, j, scale=fit.moments.dependence.fixed_g_scale, j_in_variance=doubly)
    if fit.moments.dependence.removes_mean or fit.model.copies is not None:
        raise EstimationError("The simulated law is for clusters of unequal sizes. Use inference='fixed_g'.")
    return SimulatedFixedG(clusters, surplus, j, fit.model.sizes, most_surplus, j_in_variance=doubly)
