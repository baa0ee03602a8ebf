"""The speed of nonlinear IV, and simulated coverage for minimum distance, simulated moments and empirical likelihood.

Usage: python benchmarks/structural.py [speed] [distance] [simulated] [likelihood]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg

REPLICATIONS = 2000


def exponential(theta: Any, obs: Any) -> Any:
    return obs["y"] - jnp.exp(obs["x"] @ theta)


def gauss_newton(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two steps with the Jacobian derived by hand, to 1.5e-8 standard errors. Return estimates and plain errors."""
    theta, covariance = np.zeros(x.shape[1]), z.T @ z
    for _ in range(2):
        root, step, errors = np.linalg.inv(np.linalg.cholesky(covariance)), np.inf, 0.0
        while np.any(np.abs(step) > 1.5e-8 * errors):
            mean = np.exp(x @ theta)
            slope = root @ (z.T @ (x * mean[:, None]))
            variance = np.linalg.inv(slope.T @ slope)
            step, errors = variance @ (slope.T @ (root @ (z.T @ (y - mean)))), np.sqrt(np.diag(variance))
            theta = theta + step
        rows = z * (y - np.exp(x @ theta))[:, None]
        covariance = rows.T @ rows
    return theta, errors


def speed(rows: int = 20_000, parameters: int = 120) -> None:
    rng = np.random.default_rng(0)
    z, (v, u) = rng.standard_normal((rows, parameters + 2)), rng.standard_normal((2, rows))
    z[:, 0] = 1
    x = np.column_stack([z[:, :-3], 0.3 * z[:, -3:].sum(axis=1) + 0.5 * v])
    y = np.exp(x.sum(axis=1) * 0.5 / parameters**0.5) + 0.3 * (v + u)
    named = {f"z{at}": z[:, at].copy() for at in range(1, z.shape[1])}

    def ours(**options: Any) -> Any:
        data = {"y": y, "x": x, **named}
        return jg.nonlinear_iv(exponential, data, np.zeros(parameters), " + ".join(named), **options).params

    jobs: dict[str, Callable[[], Any]] = {
        "NumPy Gauss-Newton": lambda: gauss_newton(y, x, z)[0],
        "jaxgmm, the same errors": lambda: ours(covariance="uncorrected"),
        "jaxgmm, corrected errors": ours,
    }
    answers, seconds = [job() for job in jobs.values()], {name: [] for name in jobs}
    np.testing.assert_allclose(answers[1:], [answers[0]] * 2, atol=1e-8)
    for name, job in list(jobs.items()) * 5:
        began = time.process_time()
        job()
        seconds[name].append(time.process_time() - began)
    print("Warm CPU seconds, median of 5", pd.DataFrame(seconds).median().round(2).to_string(), sep="\n")


def judged(fit: jg.core.Fit, truth: Any, test: Callable[..., Any] = jg.inference.j_test) -> dict[str, Any]:
    return {"t": jg.inference.t_test(fit, truth).pval, "overidentification": test(fit).pval}


def report(label: str, replicate: Callable[..., Any], **design: Any) -> None:
    run = jg.simulate(replicate, REPLICATIONS, design=design)
    coverage, size = 1 - run.rejection_rate("t")[0], run.rejection_rate("overidentification")[0]
    failed = np.isnan(run.values["overidentification"]).sum()
    print(f"{label} {design}: coverage {np.round(coverage, 3)}, size {size:.3f}, {failed} failed", flush=True)


def distance(periods: int = 5) -> None:
    """Earnings are a permanent part plus an AR(1), and the statistics their 15 distinct covariances."""
    first, second = np.triu_indices(periods)
    truth = np.array([0.3, 0.7, 0.5])

    def covariances(theta: Any) -> Any:
        return theta[0] + theta[1] * jnp.stack([theta[2] ** lag for lag in range(periods)])[second - first]

    matrix = truth[0] + truth[1] * truth[2] ** np.abs(np.subtract.outer(range(periods), range(periods)))

    def replicate(key: Any, people: int, weight: str) -> dict[str, Any]:
        earnings = jg.random.normal(key, (people, periods)) @ np.linalg.cholesky(matrix).T
        products = earnings[:, first] * earnings[:, second]
        variance = jnp.cov(products.T) / people
        model = jg.models.MinimumDistance(covariances, products.mean(0), variance, np.full(3, 0.4), weight=weight)
        return judged(jg.core.estimate(model, estimator="two_step" if weight == "efficient" else "one_step"), truth)

    for people, weight in ((5000, "efficient"), (500, "efficient"), (500, "diagonal")):
        report("Minimum distance", replicate, people=people, weight=weight)


def simulated(rows: int = 1000) -> None:
    """A regression that is smoothly censored at zero, matched on y, xy, x²y and the square root of 1 + y."""
    truth = np.array([0.5, 1.0, 1.0])

    def draw(theta: Any, key: Any, obs: Any) -> dict[str, Any]:
        return {"y": jax.nn.softplus(4 * (theta[0] + theta[1] * obs["x"] + theta[2] * jax.random.normal(key))) / 4}

    def statistics(obs: Any) -> list[Any]:
        return [obs["y"], obs["x"] * obs["y"], obs["x"] ** 2 * obs["y"], jnp.sqrt(1 + obs["y"])]

    def replicate(key: Any, simulations: int) -> dict[str, Any]:
        of_x, of_y, of_model = jax.random.split(key, 3)
        data = {"x": jax.random.normal(of_x, (rows,))}
        data |= jax.vmap(draw, (None, 0, 0))(truth, jax.random.split(of_y, rows), data)
        model = jg.models.SimulatedMoments(draw, statistics, data, np.full(3, 0.7), of_model, simulations=simulations)
        return judged(jg.core.estimate(model), truth)

    for simulations in (1, 5):
        report("Simulated moments", replicate, simulations=simulations)


def likelihood(rows: int = 500) -> None:
    """One endogenous regressor, and five instruments."""

    def replicate(key: Any, estimator: str) -> dict[str, Any]:
        noise = jg.random.normal(key, (rows, 7))
        x = 0.3 * noise[:, :5].sum(axis=1) + noise[:, 5]
        model = jg.models.LinearIV(x + 0.5 * noise[:, 5] + noise[:, 6], x[:, None], noise[:, :5])
        return judged(jg.core.estimate(model, estimator=estimator), 1.0, jg.inference.likelihood_ratio)

    for estimator in ("el", "et", "etel"):
        report("Likelihood", replicate, estimator=estimator)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, distance, simulated, likelihood)}
    for name in sys.argv[1:] or parts:
        parts[name]()
