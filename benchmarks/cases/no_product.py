"""Moments that are not one residual times instruments: the first four powers of a regression's normal error."""

from typing import Any

import numpy as np

from benchmarks.by_hand import TOLERANCE, in_numba
from benchmarks.case import Case, Contender, Job
from benchmarks.monte_carlo import batched, draws_alone

ROWS = 1000


def design(normals: Any) -> tuple[Any, Any]:
    x, e = normals
    return 0.2 + 0.3 * x + 0.8 * e, x


def draw_with_jax(key: Any) -> tuple[Any, Any]:
    import jaxgmm as jg

    return design(jg.random.normal(key, (2, ROWS)))


def fixed_sample() -> tuple[np.ndarray, np.ndarray]:
    return design(np.random.default_rng(0).standard_normal((2, ROWS)))


def with_jaxgmm() -> Job:
    import jax.numpy as jnp

    import jaxgmm as jg

    def moments(theta: Any, obs: Any) -> Any:
        u = (obs["y"] - theta[0] - theta[1] * obs["x"]) * jnp.exp(-theta[2])
        return jnp.array([u, u * obs["x"], u**2 - 1, (u**2 - 1) * obs["x"], u**3, u**4 - 3])

    def analyse(y: Any, x: Any) -> Any:
        model = jg.models.MomentFunction(moments, {"y": y, "x": x}, np.zeros(3))
        return jg.core.estimate(model, covariance="uncorrected", solver=jg.core.Solver(tolerance=TOLERANCE)).params

    return batched(draw_with_jax, analyse, 20_000, fixed_sample())


CASES = [
    Case(
        "no_product",
        "Monte Carlo of a user's moments that are no product (n = 1,000, m = 6, 3 parameters, two steps)",
        [
            Contender("jaxgmm", with_jaxgmm),
            in_numba("no_product", 40_000, fixed_sample),
            draws_alone(draw_with_jax, 100_000),
        ],
        tolerance=1e-4,
    )
]
