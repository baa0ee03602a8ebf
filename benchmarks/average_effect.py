"""How often the 95% interval of an average partial effect covers: python -m benchmarks.average_effect [replications]

A logit is fitted by two-step GMM, with two more moments than parameters. The effect of x, averaged over the sample,
estimates its average in the population, which quadrature gives.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxgmm as jg

Named = dict[str, Any]
ROWS, TRUTH = 1_000, {"constant": -0.3, "x": 1.0, "w": 0.5}


def index(theta: Named, obs: Named) -> jax.Array:
    return theta["constant"] + theta["x"] * obs["x"] + theta["w"] * obs["w"]


def moments(theta: Named, obs: Named) -> jax.Array:
    instruments = jnp.array([1, obs["x"], obs["w"], jnp.abs(obs["x"]), jnp.abs(obs["w"])])
    return instruments * (obs["y"] - jax.nn.sigmoid(index(theta, obs)))


def partial_effect(theta: Named, obs: Named) -> jax.Array:
    probability = jax.nn.sigmoid(index(theta, obs))
    return theta["x"] * probability * (1 - probability)


def sample(key: jax.Array) -> Named:
    regressors, choices = jax.random.split(key)
    x, w = jax.random.normal(regressors, (2, ROWS))
    chosen = jax.random.uniform(choices, (ROWS,)) < jax.nn.sigmoid(index(TRUTH, {"x": x, "w": w}))
    return {"y": chosen.astype(x.dtype), "x": x, "w": w}


def true_effect() -> float:
    """The index is normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    probability = expit(TRUTH["constant"] + np.hypot(TRUTH["x"], TRUTH["w"]) * nodes)
    return TRUTH["x"] * np.average(probability * (1 - probability), weights=weights)


def coverage(replications: int) -> tuple[float, float]:
    """Return the share of the intervals that cover, and the share of the replications that have none."""
    data = {name: np.asarray(values, float) for name, values in sample(jax.random.key(0)).items()}
    fit = jg.gmm(moments, data, dict.fromkeys(TRUTH, 0.0))

    def replication(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return fit.refit(sample(key)).average(partial_effect).conf_int()["partial_effect"]

    lower, upper = map(np.asarray, jg.simulate(replication, replications).values)
    failed, truth = ~np.isfinite(lower + upper), true_effect()
    return float(((lower <= truth) & (truth <= upper))[~failed].mean()), float(failed.mean())


if __name__ == "__main__":
    print("coverage {:.4f}, failed {:.4f}".format(*coverage(int(sys.argv[1]) if sys.argv[1:] else 2_000)))
