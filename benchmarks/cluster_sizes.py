"""How often 5% tests of a slope reject a true null with few or unequal clusters, and how often the fit says so.

Usage: python -m benchmarks.cluster_sizes [REPLICATIONS]

Each family of designs is one program: its pattern, rows and instruments are traced.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg
from benchmarks.hac_sizes import PERIODS, ROOTS, autoregressions
from jaxgmm.frames.fitting import are_few, are_persistent, persistence

DRAWS, ROWS = 199, 10
PATTERNS = {
    "independent": "Independent rows",
    "within": "Half of x is common to the cluster",
    "normal": "x is normal, one value a cluster",
    "lognormal": "x is lognormal, one value a cluster",
    "growing": "Sizes grow as exp(4g/G)",
    "two": "Two clusters are treated",
    "one": "The instrument varies in one cluster",
}
Row = tuple[str, int, dict[str, np.ndarray], np.ndarray]
"""A design's name and G, each replication's p-values, and whether its fit has a note."""


def exponential(theta: Any, obs: Any) -> Any:
    return obs["y"] - jnp.exp(theta["a"] + theta["x"] * obs["x"])


FAMILIES: dict[str, tuple[Callable[[Any], Any], tuple[int, int], dict[str, list[int]]]] = {
    "Least squares": (
        lambda data: jg.iv("y ~ x", data, cluster="g"),
        (40, 30),
        {"independent": [6, 20], "within": [6, 20, 40], "normal": [6, 20], "lognormal": [6, 20], "growing": [6, 20]}
        | {"two": [20]},
    ),
    "2SLS": (
        lambda data: jg.iv("y ~ [x ~ z0 + z1 + z2]", data, cluster="g", estimator="one_step"),
        (40, 10),
        {"within": [6, 20], "one": [40]},
    ),
    "Two-step": (
        lambda data: jg.iv("y ~ [x ~ z0 + z1 + z2]", data, cluster="g"),
        (20, 30),
        {"independent": [20], "within": [6, 20], "normal": [20], "lognormal": [20], "growing": [6, 20]},
    ),
    "Exponential mean, two-step": (
        lambda data: jg.nonlinear_iv(exponential, data, {"a": 1.0, "x": 0.0}, "z0 + z1 + z2", cluster="g"),
        (20, 10),
        {"within": [6, 20], "normal": [20], "lognormal": [20]},
    ),
}


def columns(key: Any, pattern: Any, shape: tuple[int, int], instrumented: bool) -> dict[str, Any]:
    """Half of each variance is common to the cluster. Any instruments follow the pattern, and x is endogenous."""
    own_key, common_key = jax.random.split(key)
    own, common = jg.random.normal(own_key, (5, *shape)), jg.random.normal(common_key, (5, shape[0], 1))
    mixed, (cluster, row) = (own + common) / np.sqrt(2), np.indices(shape)
    versions = {"independent": own, "normal": common, "lognormal": jnp.exp(common), "two": 1.0 * (cluster < 2)}
    versions["one"] = 3.0 * ((cluster == 0) & (row >= ROWS // 2))
    z = jnp.stack([jnp.broadcast_to(versions.get(name, mixed), own.shape)[:3] for name in PATTERNS])[pattern]
    v, e = jnp.where(pattern == 0, own, mixed)[3:]
    found = {"y": 3 + e, "x": z[0]}
    if instrumented:
        found = {"y": 3 + (v + e) / np.sqrt(2), "x": (z.sum(axis=0) + v) / 2, **{f"z{k}": z[k] for k in range(3)}}
    return {name: values.ravel() for name, values in found.items()}


def pvalues(fit: Any, new: dict[str, Any], key: Any, **masks: Any) -> dict[str, Any]:
    draw = fit.refit(new, **masks)
    return {
        "default": draw.pvalues["x"],
        "jackknife": fit.refit(new, **masks, covariance="jackknife").pvalues["x"],
        "wild": draw.bootstrap(DRAWS, key, method="wild").wald("x = 0").pval,
        "effective": jnp.min(
            jnp.stack([each for name, each in draw.effective_clusters.items() if name != "Intercept"])
        ),
    }


def clustered(family: str, replications: int) -> Iterator[Row]:
    call, shape, designs = FAMILIES[family]
    instrumented, (cluster, row) = family != "Least squares", np.indices(shape).reshape(2, -1)
    template = jax.device_get(columns(jax.random.key(0), 0, shape, instrumented))
    fit = call(template | {"g": cluster})

    def replicate(key: Any, pattern: Any, rows: Any, moments: Any) -> dict[str, Any]:
        data_key, draws_key = jax.random.split(key)
        masks = {"rows": rows, "moments": moments} if family == "2SLS" else {"rows": rows}
        return pvalues(fit, columns(data_key, pattern, shape, instrumented), draws_key, **masks)

    for name, counts in designs.items():
        for count in counts:
            sizes = shape[1] * np.exp(4 * ((cluster + 1) / count - 1)) if name == "growing" else ROWS
            design = {"pattern": np.array(list(PATTERNS).index(name)), "rows": (cluster < count) & (row < sizes)}
            design["moments"] = np.arange(4) < (2 if name == "one" else 4)
            found = jg.simulate(replicate, replications, design=design, progress=False).values
            yield f"{family}: {PATTERNS[name]}", count, found, are_few(found["effective"], count)


def weighted(replications: int, count: int = 200) -> Iterator[Row]:
    """A refit keeps its weights. So take least squares on rows times √w, and the weights h of the instruments w x."""
    template = dict(zip(["y", "c", "x", "wc", "wx"], np.random.default_rng(0).normal(size=(5, count)), strict=True))
    scaled, instrumented = jg.iv("y ~ 0 + c + x", template), jg.iv("y ~ 0 + [c + x ~ wc + wx]", template)

    def replicate(key: Any) -> dict[str, Any]:
        data_key, draws_key = jax.random.split(key)
        y, x, noise = jg.random.normal(data_key, (3, count))
        root, w = jnp.exp(1.5 * noise), jnp.exp(3 * noise)
        found = pvalues(scaled, {"y": root * y, "c": root, "x": root * x}, draws_key)
        weights = instrumented.refit({"y": y, "c": 1 + 0 * x, "x": x, "wc": w, "wx": w * x}, estimator="one_step")
        return found | {"effective": weights.effective_clusters["x"]}

    found = jg.simulate(replicate, replications, progress=False).values
    yield "Least squares: rows with weights exp(3 × normal)", count, found, are_few(found["effective"], np.inf)


def serial(replications: int) -> Iterator[Row]:
    data = dict(zip("xy", np.random.default_rng(0).normal(size=(2, PERIODS)), strict=True))
    options = {"Bartlett": jg.HAC(), "Prewhitened": jg.HAC(prewhiten=True), "Cosines": jg.HAC("cosine")}
    fits = {name: jg.iv("y ~ x", data, hac=hac, estimator="one_step") for name, hac in options.items()}

    def tested(draw: Any) -> dict[str, Any]:
        roots, captured = persistence(draw.core)  # pyright: ignore[reportGeneralTypeIssues]
        found = {"default": draw.pvalues["x"], "effective": draw.effective_clusters["x"]}
        return found | {"root": roots[1], "captured": captured[1]}

    def replicate(key: Any, root: Any) -> dict[str, Any]:
        new = dict(zip("xy", autoregressions(key, root), strict=True))
        return {name: tested(fit.refit(new)) for name, fit in fits.items()}

    runs = [jg.simulate(replicate, replications, design={"root": np.array(root)}, progress=False) for root in ROOTS]
    for name, fit in fits.items():
        for root, run in zip(ROOTS, runs, strict=True):
            found, law = run.values[name], fit.n_clusters if name == "Cosines" else np.inf
            persistent = are_persistent(found["effective"], law, found["root"], found["captured"], PERIODS)
            yield (
                f"{name}: x and the error have the root {root:g}",
                PERIODS,
                found,
                persistent | are_few(found["effective"], law),
            )


def line(name: str, count: int, found: dict[str, np.ndarray], noted: np.ndarray) -> str:
    """A test that failed is left out, and counted."""

    def rate(test: str, among: Any = True) -> str:
        if test not in found:
            return ""
        failed = np.isnan(found[test]).sum()
        share = 100 * np.sum((found[test] <= 0.05) & among) / (len(noted) - failed)
        return f"{share:.1f} ({failed} failed)" if failed and among is True else f"{share:.1f}"

    cells = (
        f"{np.nanmedian(found['effective']):.1f}",
        rate("default"),
        f"{100 * noted.mean():.0f}",
        rate("default", ~noted),
    )
    return f"| {name} | {count} | {' | '.join(cells)} | {rate('jackknife')} | {rate('wild')} |"


def main(replications: int = 2000) -> None:
    warnings.simplefilter("ignore", jg.EstimationWarning)
    print("| Design | G | Median G* | Default | Notes | Without a note | Jackknife | Wild |\n" + "|---" * 8 + "|")
    for rows in (
        *(clustered(family, replications) for family in FAMILIES),
        weighted(replications),
        serial(replications),
    ):
        for row in rows:
            print(line(*row), flush=True)
    print(f"\n{replications:,} replications, {time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
