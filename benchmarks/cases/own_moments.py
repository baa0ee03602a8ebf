"""A user's own moments: an exponential mean with an endogenous regressor, in a Monte Carlo and in large fits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, optimize

from benchmarks.by_hand import TOLERANCE, in_c, in_numba
from benchmarks.case import Case, Contender, Job, Outcome
from benchmarks.monte_carlo import batched, draws_alone, looped

ROWS, MOMENTS = 1000, 6


def design(normals: Any, xp: Any) -> tuple[Any, Any, Any]:
    """Return y, X and Z, with either NumPy or JAX as `xp`."""
    v, u, z = normals[0], normals[1], xp.vstack([xp.ones(ROWS), normals[2:]])
    x = xp.vstack([z[:2], 0.3 * z[2:].sum(axis=0) + 0.5 * v])
    return xp.exp(0.1 + 0.3 * x[1] + 0.4 * x[2] + 0.3 * (v + u)), x.T, z.T


def draw_with_numpy(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    return design(rng.standard_normal((MOMENTS + 1, ROWS)), np)


def draw_with_jax(key: Any) -> tuple[Any, ...]:
    import jax.numpy as jnp

    import jaxgmm as jg

    return design(jg.random.normal(key, (MOMENTS + 1, ROWS)), jnp)


def moments(theta: Any, obs: Any) -> Any:
    import jax.numpy as jnp

    return (obs["y"] * jnp.exp(-obs["x"] @ theta) - 1) * obs["z"]


def two_steps(step: Callable[..., Any], rows: Callable[..., Any], start: Any, xp: Any, solve: Any) -> Any:
    """`step(root, start)` minimises the length of root s(θ)."""
    first = step(identity := xp.eye(rows(start).shape[1]), start)
    return step(solve(xp.linalg.cholesky(rows(first).T @ rows(first)), identity, lower=True), first)


def analyse_with_scipy(y: np.ndarray, x: np.ndarray, z: np.ndarray, by_hand: bool = False) -> np.ndarray:
    def ratio(theta: np.ndarray) -> np.ndarray:
        return y * np.exp(-x @ theta)

    def step(root: np.ndarray, start: np.ndarray) -> np.ndarray:
        slope = (lambda theta: -root @ (z.T @ (x * ratio(theta)[:, None]))) if by_hand else "2-point"
        found = optimize.least_squares(lambda t: root @ ((ratio(t) - 1) @ z), start, slope, method="lm", ftol=1e-9)
        return found.x

    return two_steps(step, lambda t: z * (ratio(t) - 1)[:, None], np.zeros(x.shape[1]), np, linalg.solve_triangular)


def fixed_sample() -> tuple[np.ndarray, ...]:
    return draw_with_numpy(np.random.default_rng(0))


def with_jaxgmm() -> Job:
    import jaxgmm as jg

    def analyse(y: Any, x: Any, z: Any) -> Any:
        model = jg.models.MomentFunction(moments, {"y": y, "x": x, "z": z}, np.zeros(3))
        return jg.core.estimate(model, covariance="uncorrected", solver=jg.core.Solver(tolerance=TOLERANCE)).params

    return batched(draw_with_jax, analyse, 40_000, fixed_sample())


def with_optimistix() -> Job:
    """Its Levenberg-Marquardt, with our draws and on all cores through `simulate`, so that only the fit differs."""
    import jax
    import jax.numpy as jnp
    import optimistix

    def analyse(y: Any, x: Any, z: Any) -> Any:
        def rows(theta: Any) -> Any:
            return jax.vmap(moments, (None, 0))(theta, {"y": y, "x": x, "z": z})

        def step(root: Any, start: Any) -> Any:
            solver = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-5)
            return optimistix.least_squares(lambda t, _: root @ rows(t).mean(axis=0), solver, start, throw=False).value

        return two_steps(
            step, lambda theta: rows(theta) / ROWS**0.5, jnp.zeros(3), jnp, jax.scipy.linalg.solve_triangular
        )

    return batched(draw_with_jax, analyse, 10_000, fixed_sample())


def large_sample(rows: int, parameters: int) -> dict[str, np.ndarray]:
    """One regressor is endogenous, and has three instruments."""
    rng = np.random.default_rng(0)
    z, (v, u) = rng.standard_normal((rows, parameters + 2)), rng.standard_normal((2, rows))
    z[:, 0] = 1
    x = np.column_stack([z[:, :-3], 0.3 * z[:, -3:].sum(axis=1) + 0.5 * v])
    return {"y": np.exp(x.sum(axis=1) * 0.5 / parameters**0.5 + 0.3 * (v + u)), "x": x, "z": z}


def large_with_jaxgmm(rows: int, parameters: int) -> Job:
    import jaxgmm as jg

    data = large_sample(rows, parameters)
    return Job(lambda: Outcome(jg.gmm(moments, data, np.zeros(parameters)).params))


def large_with_scipy(rows: int, parameters: int) -> Job:
    data = large_sample(rows, parameters)
    return Job(lambda: Outcome(analyse_with_scipy(**data, by_hand=True)))


CASES = [
    Case(
        "own_moments",
        "Monte Carlo of a user's nonlinear moments (n = 1,000, m = 6, 3 parameters, two steps)",
        [
            Contender("jaxgmm", with_jaxgmm),
            in_c(40_000, fixed_sample),
            in_numba("own_moments", 20_000, fixed_sample),
            Contender("Optimistix", with_optimistix, "optimistix"),
            Contender(
                "SciPy least_squares loop", lambda: looped(draw_with_numpy, analyse_with_scipy, 3000, fixed_sample())
            ),
            draws_alone(draw_with_jax, 100_000),
        ],
        tolerance=1e-4,
    ),
    *(
        Case(
            name,
            f"One nonlinear fit, {size[0]:,} rows and {size[1]} parameters",
            [
                Contender("jaxgmm, with corrected errors", partial(large_with_jaxgmm, *size)),
                Contender("SciPy, derived by hand, no errors", partial(large_with_scipy, *size)),
            ],
            tolerance=1e-4,
        )
        for name, size in (("wide_gmm", (20_000, 150)), ("long_gmm", (1_000_000, 10)))
    ),
]
