"""Hwang's design with 50 clusters of 50 units and 24 moments: draw, fit in two steps, correct the variance, test."""

from functools import cache, partial
from typing import Any

import numpy as np
from scipy import fft, special

from benchmarks.case import Case, Contender, Job
from benchmarks.monte_carlo import batched, draws_alone, looped

CLUSTERS, SIZE, MOMENTS, PARAMETERS = 50, 50, 24, 4
UNITS, RING, STEPS = CLUSTERS * SIZE, 2560, 54
FILTER = np.sqrt((1 - 0.6**2) / (1 - 1.2 * np.cos(2 * np.pi * np.fft.rfftfreq(RING)) + 0.6**2))


def mix(shocks: np.ndarray) -> np.ndarray:
    """Give the units on the last axis the correlation 0.6^|i − j|."""
    return fft.irfft(fft.rfft(shocks) * FILTER, RING)[..., :UNITS]


def recursion(eta: np.ndarray, e: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return y_t, y_{t−1} and x_t in the four periods kept, shaped (4, 5, units)."""
    u = u * (0.5 + 0.1 * np.maximum(np.arange(STEPS) - 50, 0))[:, None]
    x = eta / 0.4 + e[0] / 0.4**0.5
    y, kept = (x.sum(axis=0) + eta + u[0]) / 0.5, []
    for t in range(1, STEPS):
        x = 0.6 * x + (eta + 0.6 * u[t - 1]) + e[t]
        y, last = 0.5 * y + x.sum(axis=0) + eta + u[t], y
        kept.append([y, last, *x])
    return np.array(kept[-4:])


def draw_literally(rng: np.random.Generator) -> tuple[np.ndarray]:
    skewed = rng.uniform(0.5, 1.5, RING) * (rng.standard_normal((STEPS, RING)) ** 2 - 1)
    panel = recursion(mix(rng.standard_normal(RING)), mix(rng.standard_normal((STEPS, 3, RING))), mix(skewed))
    return (panel.transpose(2, 0, 1),)


@cache
def loadings() -> tuple[np.ndarray, np.ndarray]:
    shocks = np.eye(1 + 4 * STEPS)
    responses = recursion(shocks[0], shocks[1:-STEPS].reshape(STEPS, 3, -1), shocks[-STEPS:]).reshape(20, -1)
    return np.linalg.qr(responses[:, :-STEPS].T, mode="r").T, responses[:, -STEPS:]


def draw_with_shortcuts(rng: np.random.Generator) -> tuple[np.ndarray]:
    """As `jaxgmm.studies.hwang` does: the burn-in as two matrices, single-precision normals, and mixing last."""
    gaussian, skewed = loadings()
    normals = rng.standard_normal((20 + STEPS, RING), np.float32).astype(float)
    panel = mix(gaussian @ normals[:20] + rng.uniform(0.5, 1.5, RING) * (skewed @ (normals[20:] ** 2 - 1)))
    return (panel.reshape(4, 5, UNITS).transpose(2, 0, 1),)


def cluster_tables(panel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cluster's Z'[y X] and Z'Z."""
    clusters = panel.reshape(CLUSTERS, SIZE, 4, 5)
    changes, grams, products = np.diff(clusters, axis=2), np.zeros((CLUSTERS, MOMENTS, MOMENTS)), []
    for t, (first, stop) in enumerate([(0, 4), (4, 12), (12, 24)]):
        z = clusters[:, :, : t + 1, 1:].reshape(CLUSTERS, SIZE, -1)
        products.append(z.mT @ changes[:, :, t])
        grams[:, first:stop, first:stop] = z.mT @ z
    return np.concatenate(products, axis=1), grams


def two_step(tables: np.ndarray, gram: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return β₁, its corrected error, the fixed-G t for β₁ = 1, and J. `gram` and `counts` may be batches."""
    total = (counts @ tables.reshape(CLUSTERS, -1)).reshape(*counts.shape[:-1], MOMENTS, -1)
    zy, zx, weights = total[..., :1], total[..., 1:], counts[..., None]

    def centred(theta: np.ndarray) -> np.ndarray:
        sums = (tables[..., 0].ravel() - theta[..., 0] @ tables[..., 1:].reshape(-1, PARAMETERS).T).reshape(
            *counts.shape, MOMENTS
        )
        return sums - counts[..., None, :] @ sums / CLUSTERS

    def step(covariance: np.ndarray) -> tuple[np.ndarray, ...]:
        weighted = np.linalg.solve(covariance, total)
        variance = np.linalg.inv(zx.mT @ weighted[..., 1:])
        theta = variance @ (zx.mT @ weighted[..., :1])
        return theta, variance, variance @ weighted[..., 1:].mT, weighted[..., :1] - weighted[..., 1:] @ theta

    first, _, first_projection, _ = step(gram)
    sums = centred(first)
    omega = sums.mT @ (weights * sums)
    theta, plain, projection, held = step(omega)
    along = (held[..., 0] @ tables[..., 1:].transpose(1, 0, 2).reshape(MOMENTS, -1)).reshape(*counts.shape, -1)
    across = ((weights * (sums @ held))[..., 0] @ tables[..., 1:].reshape(CLUSTERS, -1)).reshape(zx.shape)
    effect = projection @ (across + sums.mT @ (weights * along))  # centring drops out, as the sums add to zero
    corrected = plain + effect @ plain + plain @ effect.mT
    corrected += effect @ first_projection @ omega @ first_projection.mT @ effect.mT

    sums, moments = centred(theta), zy - zx @ theta
    j = (moments.mT @ np.linalg.solve(sums.mT @ (weights * sums), moments))[..., 0, 0]
    slope, error = theta[..., 1, 0], np.sqrt(corrected[..., 1, 1])
    factor = (CLUSTERS + j) / (CLUSTERS - 1 - (MOMENTS - PARAMETERS))
    return np.stack([slope, error, (slope - 1) / error / np.sqrt(factor), j], axis=-1)


def analyse_with_numpy(panel: np.ndarray) -> list[float]:
    tables, grams = cluster_tables(panel)
    slope, error, t, j = two_step(tables, grams.sum(axis=0), np.ones(CLUSTERS))
    surplus = MOMENTS - PARAMETERS
    df = CLUSTERS - surplus
    return [slope, error, 2 * special.stdtr(df - 1, -abs(t)), special.fdtrc(surplus, df, j * df / CLUSTERS / surplus)]


def fixed_sample() -> tuple[np.ndarray]:
    return draw_literally(np.random.default_rng(0))


def draw_with_jax(key: Any) -> tuple[Any]:
    import jax.numpy as jnp

    from jaxgmm.studies import hwang

    return (hwang.draw_line(key, UNITS, 4, hwang.loadings(4, jnp.ones(3), hwang.RHO), hwang.LAMBDA),)


def with_jaxgmm(replications: int = 5000) -> Job:
    import jax.numpy as jnp

    from jaxgmm import core, inference
    from jaxgmm.studies import hwang

    def analyse(panel: Any) -> Any:
        fit = core.estimate(hwang.arellano_bond(panel, [SIZE] * CLUSTERS, "all"), center=True)
        t, j = inference.t_test(fit, 1.0, inference="fixed_g"), inference.j_test(fit, inference="fixed_g")
        return jnp.stack([fit.params[1], fit.std_errors[1], t.pval[1], j.pval])

    return batched(draw_with_jax, analyse, replications, fixed_sample())


def with_numpy(draw: Any, replications: int) -> Job:
    return looped(draw, analyse_with_numpy, replications, fixed_sample())


CASES = [
    Case(
        "hwang",
        "Monte Carlo of Hwang's design (G = L = 50, m = 24), drawing included",
        [
            Contender("jaxgmm", with_jaxgmm),
            Contender("NumPy loop", partial(with_numpy, draw_literally, 400), target=10),
            Contender("NumPy loop, same shortcuts", partial(with_numpy, draw_with_shortcuts, 1000), target=1),
            draws_alone(draw_with_jax, 10_000),
        ],
    )
]
