"""Compile studies for a GPU or TPU that need not be here, and count what the optimised programs would do.

Nothing is run on that device, so no figure is a time on it. Sizes are multiples of one sample's. The exit code is 1 if
a study does not compile, or if on a GPU one of its loops moves next to no data, and so only waits for the host.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg
from benchmarks.hlo import Module
from jaxgmm.runtime import TARGETS, Target, keep_to_cpu, precision
from jaxgmm.studies import hwang

BATCH, ROWS, UNITS, PERIODS = 1024, 1000, 500, 6
IDLE = 0.05  # of the data, in one turn

Columns = dict[str, Any]
Study = tuple[Callable[[jax.Array], Any], int]
"""A replication, and how many numbers its sample has."""


def cross_section(key: jax.Array) -> Columns:
    *z, shared, own = jg.random.normal(key, (7, ROWS))
    x = 0.3 * sum(z[1:]) + 0.5 * shared
    return {"y": jnp.exp(0.1 + 0.4 * x + 0.3 * (z[0] + shared + own)), "x": x, **{f"z{j}": z[j] for j in range(5)}}


def autoregression(key: jax.Array) -> Columns:
    x, shocks, effects = jg.random.normal(key, (3, UNITS, PERIODS))
    decay = np.triu(0.5 ** np.abs(np.arange(PERIODS) - np.arange(PERIODS)[:, None]))
    return {"y": ((x + shocks + effects[:, :1]) @ decay).ravel(), "x": x.ravel()}


def counts(key: jax.Array) -> Columns:
    normal_key, count_key = jax.random.split(key)
    x, _, effects = jg.random.normal(normal_key, (3, UNITS, PERIODS))
    return {"y": jg.random.poisson(count_key, jnp.exp(1 + (x + effects[:, :1]) / 2)).ravel(), "x": x.ravel()}


def exponential_mean(theta: jax.Array, obs: Columns) -> jax.Array:
    instruments = jnp.array([1.0, *(obs[f"z{j}"] for j in range(5))])
    return (obs["y"] * jnp.exp(-theta[0] - theta[1] * obs["x"] - theta[2] * obs["z0"]) - 1) * instruments


def refits(draw: Callable[[jax.Array], Columns], call: Callable[..., jg.Result], dtype: str, **options: Any) -> Study:
    """Fit one sample, and refit that model on the others. A cross-section's J is tested too."""
    with precision(dtype):
        sample = jax.device_get(jax.jit(draw)(jax.random.key(0)))
    row, is_panel = np.arange(sample["y"].size), draw is not cross_section
    if is_panel:
        labels = {"id": row // PERIODS, "t": row % PERIODS, "g": row // (10 * PERIODS)}
        fit = call(sample | labels, unit="id", time="t", dtype=dtype, **options)
    else:
        fit = call(sample | {"g": row // 25, "h": row % 13}, dtype=dtype, **options)

    def replicate(key: jax.Array) -> Any:
        refit = fit.refit(draw(key))
        return refit.core.params, refit.core.std_errors, None if is_panel else refit.j_stat.pval

    return replicate, len(sample) * row.size


def hwangs(_dtype: str, draws: int = 0) -> Study:
    return partial(hwang.size_experiment, sizes=(50,) * 50, instruments="all", draws=draws), 2500 * 4 * 5


own = partial(refits, cross_section, partial(jg.gmm, exponential_mean, start=np.zeros(3)))
iv = partial(refits, cross_section, partial(jg.iv, "log(y) ~ 1 + z0 + [x ~ z1 + z2 + z3 + z4]"))
STUDIES: dict[str, Callable[[str], Study]] = {
    "own_moments": own,
    "own_cue": partial(own, estimator="cue"),
    "own_el": partial(own, estimator="el"),
    "iv": iv,
    "iv_cue": partial(iv, estimator="cue"),
    "iv_clusters": partial(iv, cluster="g"),
    "iv_hac": partial(iv, hac=jg.HAC("qs", "andrews")),
    "iv_absorb": partial(iv, absorb=["g", "h"]),
    "system": partial(refits, autoregression, partial(jg.dynamic_panel, "y ~ lag(y, 1) + x"), system=True),
    "poisson_fe": partial(refits, counts, partial(jg.poisson_fe, "y ~ x")),
    "feedback": partial(refits, counts, partial(jg.count_panel, "y ~ lag(y, 1) + x"), predetermined="x"),
    "optimal": partial(refits, autoregression, partial(jg.clustered_panel, "y ~ lag(y, 1)"), cluster="g"),
    "hwang": hwangs,
    "hwang_bootstrap": partial(hwangs, draws=199),
}


def report(name: str, target: Target) -> bool:
    """Print a study's row, and return whether it passes."""
    replicate, numbers = STUDIES[name](target.dtype)
    began = time.process_time()
    compiled = jg.compile_for(target.name, replicate, batch_size=BATCH, dtype=target.dtype)
    seconds, module = time.process_time() - began, Module(compiled.program.as_text() or "")
    data, once = BATCH * numbers * np.dtype(target.dtype).itemsize, module.once
    on_host = module.loops if target.platform == "gpu" else []  # a TPU runs its loops by itself
    cells = [
        f"`{name}`",
        f"{seconds:.0f}",
        f"{compiled.memory / data:.1f}",
        f"{once['kernels']:,}",
        f"{once['bytes'] / data:,.1f}",
        f"{once['bytes'] / BATCH / target.gigabytes_per_second / 1000:,.2f}",
        ", ".join(f"{turn['kernels']} / {turn['bytes'] / data:.1f} / {turn['waits']}" for turn in on_host),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return all(turn["bytes"] > IDLE * data for turn in on_host)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerators", description=__doc__)
    parser.add_argument("device", choices=TARGETS)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)}; default: all")
    args = parser.parse_args()
    if unknown := set(args.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()!r}. The studies are: {', '.join(STUDIES)}")
    keep_to_cpu()
    warnings.simplefilter("ignore", jg.EstimationWarning)
    target = TARGETS[args.device]
    print(f"{target.title} in {target.dtype}, batches of {BATCH:,}, JAX {jax.__version__}\n")
    print("| Study | Compiling, CPU s | Memory | Kernels | Moved | Bound, µs | A turn: kernels / moved / waits |")
    print("|---" * 7 + "|")
    idle = [name for name in args.studies or STUDIES if not report(name, target)]
    if idle:
        print(f"\nThese have a loop that only waits for the host: {', '.join(idle)}")
    return int(bool(idle))


if __name__ == "__main__":
    sys.exit(main())
