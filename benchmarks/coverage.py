"""How often 95% intervals cover, and fits fail, where moments jump or are simulated.

Usage: python -m benchmarks.coverage [quantile] [probit] [volatility] [average]

Each design is fitted once, and then refitted on new samples. A simulator folds the column `draw` into its key, so that
each replication has simulations of its own. A fit without an interval, as on a bound, counts as failed.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jaxgmm as jg
from benchmarks import average_effect

Named = dict[str, Any]
Sampler = Callable[[jax.Array], Named]


def first_sample(sample: Sampler) -> Named:
    return {name: np.asarray(values, float) for name, values in sample(jax.random.key(0)).items()}


def own_draws(key: jax.Array, rows: int) -> jax.Array:
    return jnp.full(rows, jax.random.randint(key, (), 0, 2**24), float)


def report(title: str, fit: Any, sample: Sampler, truth: Named, replications: int) -> None:
    def replicate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        draw = fit.refit(sample(key))
        return jnp.array([draw.conf_int()[name] for name in truth]), draw.j_stat.pval

    intervals, pvalues = jg.simulate(replicate, replications, seed=1).values
    failed, values = ~np.isfinite(intervals).all(axis=(1, 2)), np.array(list(truth.values()))
    covered = ((intervals[..., 0] <= values) & (values <= intervals[..., 1]))[~failed].mean(axis=0)
    shares = ", ".join(f"{name} {share:.3f}" for name, share in zip(truth, covered, strict=True))
    print(f"{title}: covers {shares}; J rejects {(pvalues[~failed] < 0.05).mean():.3f}; failed {failed.mean():.3f}")


def quantile() -> None:
    """The lower quartile, with an endogenous regressor and three instruments."""
    rows, level, truth = 1_000, 0.25, {"a": 1.0, "b": 1.0}

    def sample(key: jax.Array) -> Named:
        z1, z2, z3, u, v = jax.random.normal(key, (5, rows))
        x = (z1 + z2 + z3 + u + 3**0.5 * v) / 2
        return {"y": truth["a"] + truth["b"] * x + u - float(ndtri(level)), "x": x, "z1": z1, "z2": z2, "z3": z3}

    def below(theta: Named, obs: Named) -> jax.Array:
        return (obs["y"] <= theta["a"] + theta["b"] * obs["x"]) - level

    fit = jg.nonlinear_iv(below, first_sample(sample), {"a": 0.0, "b": 0.0}, "z1 + z2 + z3", derivatives="numerical")
    report("IV quartile", fit, sample, truth, 1_000)


def probit() -> None:
    """Five simulated choices for each observation."""
    rows, truth = 1_000, {"a": 0.3, "b": 0.8}

    def sample(key: jax.Array) -> Named:
        own, simulated = jax.random.split(key)
        x, shock = jax.random.normal(own, (2, rows))
        return {"d": 1.0 * (truth["a"] + truth["b"] * x > shock), "x": x, "draw": own_draws(simulated, rows)}

    def choose(theta: Named, key: jax.Array, obs: Named) -> Named:
        shock = jax.random.normal(jax.random.fold_in(key, obs["draw"].astype("uint32")))
        return {"d": theta["a"] + theta["b"] * obs["x"] > shock}

    def matched(obs: Named) -> jax.Array:
        return obs["d"] * jnp.array([1, obs["x"], jnp.abs(obs["x"])])

    fit = jg.simulated_moments(choose, matched, first_sample(sample), {"a": 0.0, "b": 0.0}, 5, derivatives="numerical")
    report("Probit", fit, sample, truth, 1_000)


def volatility() -> None:
    """y = exp(h / 2) e, where h is a stationary AR(1). The statistics are moments and autocorrelations of |y|."""
    periods, lags, truth = 2_000, (1, 2, 4, 8, 16), {"mean": -7.36, "rho": 0.9, "sigma": 0.363}

    def returns(theta: Named, key: jax.Array) -> jax.Array:
        news, noise = jax.random.normal(key, (2, periods), "float32").astype(float)
        first = news[0] / jnp.sqrt(1 - theta["rho"] ** 2)
        later = jax.lax.scan(lambda h, shock: (theta["rho"] * h + shock,) * 2, first, news[1:])[1]
        return jnp.exp((theta["mean"] + theta["sigma"] * jnp.append(first, later)) / 2) * noise

    def sample(key: jax.Array) -> Named:
        own, simulated = jax.random.split(key)
        return {"y": returns(truth, own), "draw": own_draws(simulated, periods)}

    def simulate(theta: Named, key: jax.Array, data: Named) -> Named:
        return {"y": returns(theta, jax.random.fold_in(key, data["draw"][0].astype("uint32")))}

    def statistics(sample: Named) -> list[jax.Array]:
        size = jnp.abs(sample["y"])
        gaps = size - size.mean()
        return [jnp.log(size.mean()), jnp.log(size.std()), *(gaps[lag:] @ gaps[:-lag] / (gaps @ gaps) for lag in lags)]

    start, bounds = {"mean": -7.0, "rho": 0.8, "sigma": 0.3}, {"rho": (0, 0.999), "sigma": (0.01, 3)}
    fit = jg.indirect_inference(simulate, statistics, first_sample(sample), start, bounds=bounds)
    report("Stochastic volatility", fit, sample, truth, 600)


def average() -> None:
    print("Average partial effect: covers {:.3f}; failed {:.3f}".format(*average_effect.coverage(1_000)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quantile, probit, volatility, average)}
    for name in sys.argv[1:] or parts:
        parts[name]()
