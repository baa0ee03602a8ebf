"""Verdier's linear feedback model with 500 units, 4 periods and all lags: draw, and fit in two steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, optimize

from benchmarks.by_hand import TOLERANCE, in_numba
from benchmarks.case import Case, Contender, Job
from benchmarks.monte_carlo import batched, draws_alone, looped

UNITS, PERIODS, MOMENTS = 500, 4, 12
EQUATION = np.repeat([0, 1, 2], [2, 4, 6])  # of each moment


def design(normals: Any, poisson: Callable[[int, Any], Any], xp: Any) -> tuple[Any, Any]:
    """Return y_t and (y_{t−1}, x_t), with either NumPy or JAX as `xp`."""
    eta, *shocks = 0.5**0.5 * normals
    x = [0.2 * eta + shocks[0] / 0.75**0.5]
    y = [poisson(0, 2 * xp.exp(0.5 * x[0] + eta))]
    for t in range(1, PERIODS + 1):
        x.append(0.5 * x[-1] + 0.1 * eta + shocks[t])
        y.append(poisson(t, 0.5 * y[-1] + xp.exp(0.5 * x[-1] + eta)))
    return xp.stack(y[1:], axis=1), xp.stack([xp.stack(y[:-1], axis=1), xp.stack(x[1:], axis=1)], axis=2)


def draw_with_numpy(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return design(rng.standard_normal((PERIODS + 2, UNITS)), lambda _, rate: rng.poisson(rate).astype(float), np)


def moment_functions(y: np.ndarray, w: np.ndarray) -> tuple[Callable[..., np.ndarray], ...]:
    """Return the moments of each unit, their sum, and the first-step covariance Z'Z."""
    z = np.hstack([w[:, :t].reshape(UNITS, -1) for t in range(1, PERIODS)])
    last_y, x = w[..., 0].copy(), w[..., 1] - w[..., 1].mean()

    def errors(theta: np.ndarray) -> np.ndarray:
        u = (y - theta[0] * last_y) * np.exp(-theta[1] * x)
        return u[:, 1:] - u[:, :-1]

    return (
        lambda theta: z * errors(theta)[:, EQUATION],
        lambda theta: (z.T @ errors(theta))[np.arange(MOMENTS), EQUATION],
        lambda: z.T @ z * (EQUATION[:, None] == EQUATION),
    )


def analyse_with_scipy(y: np.ndarray, w: np.ndarray) -> np.ndarray:
    by_unit, total, first_covariance = moment_functions(y, w)

    def step(covariance: np.ndarray, start: np.ndarray) -> Any:
        root = linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(MOMENTS), lower=True)
        return optimize.least_squares(lambda theta: root @ total(theta), start, method="lm", ftol=1e-9)

    first = step(first_covariance(), np.zeros(2)).x
    second = step(by_unit(first).T @ by_unit(first), first)
    return second.x


def analyse_with_statsmodels(y: np.ndarray, w: np.ndarray) -> np.ndarray:
    from statsmodels.sandbox.regression.gmm import GMM

    by_unit, _, first_covariance = moment_functions(y, w)
    model = GMM(y[:, 0], w[:, 0], None, k_moms=MOMENTS, k_params=2)
    model.momcond = by_unit
    options = {"optim_args": {"disp": 0, "gtol": 1e-6}, "wargs": {"centered": False}}
    fit = model.fit(np.zeros(2), maxiter=2, inv_weights=first_covariance() / UNITS, **options)
    return fit.params


def fixed_sample() -> tuple[np.ndarray, np.ndarray]:
    return draw_with_numpy(np.random.default_rng(0))


def draw_with_jax(key: Any) -> tuple[Any, Any]:
    import jax
    import jax.numpy as jnp

    import jaxgmm as jg

    *keys, key = jax.random.split(key, PERIODS + 2)
    return design(jg.random.normal(key, (PERIODS + 2, UNITS)), lambda t, rate: jg.random.poisson(keys[t], rate), jnp)


def with_jaxgmm() -> Job:
    import jaxgmm as jg

    def analyse(y: Any, w: Any) -> Any:
        blocks = [jg.models.GMMBlock(w, (1, None))]
        model = jg.models.CountPanel(y, w, blocks, feedback=1, constant=False, first_weight="identity")
        fit = jg.core.estimate(model, covariance="uncorrected", solver=jg.core.Solver(tolerance=TOLERANCE))
        return fit.params

    return batched(draw_with_jax, analyse, 20_000, fixed_sample())


def with_peer(analyse: Callable[..., np.ndarray], replications: int) -> Job:
    return looped(draw_with_numpy, analyse, replications, fixed_sample())


CASES = [
    Case(
        "feedback",
        "Monte Carlo of the linear feedback model (N = 500, T = 4, two steps)",
        [
            Contender("jaxgmm", with_jaxgmm),
            in_numba("feedback", 10_000, fixed_sample),
            Contender("SciPy least_squares loop", partial(with_peer, analyse_with_scipy, 2000), target=20),
            Contender("statsmodels loop", partial(with_peer, analyse_with_statsmodels, 400), "statsmodels", 20),
            draws_alone(draw_with_jax, 40_000),
        ],
        tolerance=1e-4,
    )
]
