"""A whole Monte Carlo study, from a new process to its table: through `refit`, and as a NumPy loop on every core.

Usage: python -m benchmarks.study [REPLICATIONS]

The grid has three sample sizes, two numbers of instruments and two strengths. A replication has the t tests of 2SLS,
two-step and CU-GMM, the Anderson-Rubin test, and a pairs bootstrap of the two-step t test with 99 draws.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing import get_context
from typing import Any

GRID = {"n": [100.0, 200.0, 400.0], "m": [3.0, 10.0], "strength": [8.0, 32.0]}
DRAWS = 99

Table = list[list[float]]


def through_refit(replications: int) -> Table:
    import jax
    import jax.numpy as jnp
    import numpy as np

    import jaxgmm as jg

    def sample(noise: Any, n: Any, m: Any, strength: Any, xp: Any = jnp) -> dict[str, Any]:
        *z, v, e = noise
        x = xp.where(xp.arange(10) < m, xp.sqrt(strength / (n * m)), 0) @ noise[:10] + v
        return {"y": 0.5 * v + 0.75**0.5 * e, "x": x} | {f"z{k}": z[k] for k in range(10)}

    data = sample(np.random.default_rng(0).normal(size=(12, 400)), 400, 10, 100, np)
    fit = jg.iv(f"y ~ [x ~ {' + '.join(list(data)[2:])}]", data, covariance="uncorrected")

    def replicate(key: Any, n: Any, m: Any, strength: Any) -> Any:
        data_key, bootstrap_key = jax.random.split(key)
        columns = sample(jg.random.normal(data_key, (12, 400)), n, m, strength)
        kept = {"rows": n, "moments": jnp.arange(11) <= m}  # the intercept comes first
        one, two, cue = (fit.refit(columns, **kept, estimator=name) for name in ("one_step", "two_step", "cue"))
        robust, drawn = two.robust_test({"x": 0.0}, test="s"), two.bootstrap(DRAWS, bootstrap_key)
        return jnp.stack([one.pvalues["x"], two.pvalues["x"], cue.pvalues["x"], robust.pval, drawn.pvalues["x"]])

    runs = jg.simulate_grid(replicate, GRID, replications, progress=False)
    return [(run.values <= 0.05).mean(axis=0).tolist() for run in runs]


def numpy_point(task: tuple[float, float, float, int]) -> list[float]:
    """Gradients are derived by hand, and the draws of a bootstrap are fitted all at once."""
    import numpy as np
    from scipy import optimize, special

    n, m, strength, replications = int(task[0]), int(task[1]), *task[2:]
    rng, ones = np.random.default_rng([n, m]), np.ones((n, 1))

    def gmm(omega: Any, zx: Any, zy: Any) -> tuple[Any, Any, Any]:
        """Return the estimate, the inverse information and the projection."""
        tilted = np.linalg.solve(omega, zx).mT
        inverse = np.linalg.inv(tilted @ zx)
        return (inverse @ tilted @ zy[..., None])[..., 0], inverse, inverse @ tilted

    def replicate() -> list[float]:
        excluded, (v, e) = rng.standard_normal((n, m)), rng.standard_normal((2, n))
        y, z = 0.5 * v + 0.75**0.5 * e, np.hstack([excluded, ones])
        x = np.column_stack([excluded.sum(axis=1) * (strength / (n * m)) ** 0.5 + v, ones])
        zx, zy = z.T @ x, z.T @ y

        def omega(theta: Any) -> Any:
            return (z.T * (y - x @ theta) ** 2) @ z

        def criterion(theta: Any) -> tuple[float, Any]:
            errors = y - x @ theta
            tilt = z @ np.linalg.solve(omega(theta), z.T @ errors)
            return errors @ tilt, 2 * x.T @ (tilt * (tilt * errors - 1))

        one, _, projection = gmm(z.T @ z, zx, zy)
        two, variance, _ = gmm(first := omega(one), zx, zy)
        cue = optimize.minimize(criterion, two, jac=True, method="BFGS", options={"gtol": 1e-3}).x
        variances = projection @ first @ projection.T, variance, gmm(omega(cue), zx, zy)[1]
        t = np.array([theta[0] / v[0, 0] ** 0.5 for theta, v in zip((one, two, cue), variances, strict=True)])
        scores = (excluded - excluded.mean(axis=0)).T * (y - y.mean())
        s = scores.sum(axis=1) @ np.linalg.solve(scores @ scores.T, scores.sum(axis=1))

        rows, mean = rng.integers(n, size=(DRAWS, n)), (zy - zx @ two) / n
        yb, xb, zb = y[rows], x[rows], z[rows]
        zxb, zyb = zb.mT @ xb, (zb.mT @ yb[..., None])[..., 0] - n * mean
        scores = zb * (yb[..., None] - xb @ gmm(zb.mT @ zb, zxb, zyb)[0][..., None]) - mean
        drawn, spread, _ = gmm(scores.mT @ scores, zxb, zyb)
        beyond = np.count_nonzero(np.abs(drawn[:, 0] - two[0]) >= abs(t[1]) * spread[:, 0, 0] ** 0.5)
        return [*2 * special.ndtr(-np.abs(t)), special.chdtrc(m, s), (1 + beyond) / (1 + DRAWS)]

    return (np.array([replicate() for _ in range(replications)]) <= 0.05).mean(axis=0).tolist()


def with_numpy(replications: int) -> Table:
    with get_context("spawn").Pool(len(os.sched_getaffinity(0))) as pool:
        return pool.map(numpy_point, [(*point, replications) for point in itertools.product(*GRID.values())], 1)


def timed(contender: Callable[[int], Table], replications: int, **variables: str) -> tuple[float, Table]:
    """Run in a new process, with bytecode caching on."""
    unset = ("PYTHONDONTWRITEBYTECODE", "JAXGMM_CACHE", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset} | variables
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, __file__, str(replications), contender.__name__], env=environment)
    return time.perf_counter() - began, json.loads(output)


def main(replications: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        (first, table), (second, again) = (timed(through_refit, replications, XDG_CACHE_HOME=cache) for _ in range(2))
    theirs, other = timed(with_numpy, replications, OPENBLAS_NUM_THREADS="1")
    gap = max(abs(a - b) for rows in zip(table, other, strict=True) for a, b in zip(*rows, strict=True))
    if table != again or gap > 4 * (0.5 / replications) ** 0.5:
        sys.exit(f"The tables differ, by up to {gap:.3f}.")
    print(f"NumPy {theirs:.1f} s; jaxgmm {first:.1f} s, and {second:.1f} s in a second process")
    print(f"{theirs / first:.2f} and {theirs / second:.2f} times as fast. Rejection rates differ by at most {gap:.3f}")


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 2000
    print(json.dumps(globals()[sys.argv[2]](count))) if sys.argv[2:] else main(count)
