"""CU-GMM in a heteroskedastic IV model with 500 observations, 10 instruments and 3 parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.by_hand import TOLERANCE, in_numba
from benchmarks.case import Case, Contender, Job
from benchmarks.monte_carlo import batched, draws_alone, looped

ROWS, MOMENTS = 500, 10


def design(normals: Any, xp: Any) -> tuple[Any, Any, Any]:
    """Return y, X and Z, with either NumPy or JAX as `xp`."""
    v, e, z = normals[0], normals[1], xp.vstack([xp.ones(ROWS), normals[2:]])
    x = xp.vstack([z[:2], 0.2 * z[2:].sum(axis=0) + v])
    return x.sum(axis=0) + (0.5 * v + e) * xp.sqrt(0.5 + 0.5 * z[2] ** 2), x.T, z.T


def draw_with_numpy(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    return design(rng.standard_normal((MOMENTS + 1, ROWS)), np)


def two_steps(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    theta, rows = np.zeros(3), z
    for _ in range(2):
        weighted = np.linalg.solve(rows.T @ rows, z.T @ x).T
        theta = np.linalg.solve(weighted @ (z.T @ x), weighted @ (z.T @ y))
        rows = z * (y - x @ theta)[:, None]
    return theta


def analyse_with_scipy(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    def criterion(theta: np.ndarray) -> float:
        errors = y - x @ theta
        rows, total = z * errors[:, None], errors @ z
        return total @ np.linalg.solve(rows.T @ rows, total)

    return optimize.minimize(criterion, two_steps(y, x, z), method="BFGS", options={"gtol": 1e-3}).x


def analyse_with_statsmodels(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    from statsmodels.sandbox.regression.gmm import IVGMM

    objective = partial(IVGMM(y, x, z).gmmobjective_cu, wargs={"centered": False})  # its fit() would centre
    return optimize.fmin_bfgs(objective, two_steps(y, x, z), gtol=1e-3 / ROWS, disp=False)


def fixed_sample() -> tuple[np.ndarray, ...]:
    return draw_with_numpy(np.random.default_rng(0))


def draw_with_jax(key: Any) -> tuple[Any, ...]:
    import jax.numpy as jnp

    import jaxgmm as jg

    return design(jg.random.normal(key, (MOMENTS + 1, ROWS)), jnp)


def with_jaxgmm() -> Job:
    import jaxgmm as jg

    def analyse(y: Any, x: Any, z: Any) -> Any:
        model, solver = jg.models.LinearIV(y, x, z), jg.core.Solver(tolerance=TOLERANCE)
        return jg.core.estimate(model, estimator="cue", covariance="uncorrected", solver=solver).params

    return batched(draw_with_jax, analyse, 40_000, fixed_sample())


def with_peer(analyse: Callable[..., np.ndarray], replications: int) -> Job:
    return looped(draw_with_numpy, analyse, replications, fixed_sample())


CASES = [
    Case(
        "cue",
        "Monte Carlo of CU-GMM (n = 500, m = 10, 3 parameters)",
        [
            Contender("jaxgmm", with_jaxgmm),
            in_numba("cue", 20_000, fixed_sample),
            Contender("SciPy BFGS loop", partial(with_peer, analyse_with_scipy, 2000), target=20),
            Contender("statsmodels loop", partial(with_peer, analyse_with_statsmodels, 600), "statsmodels", 20),
            draws_alone(draw_with_jax, 100_000),
        ],
        tolerance=1e-4,
    )
]
