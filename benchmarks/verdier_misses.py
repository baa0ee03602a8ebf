"""Test the explanations of the misses in Verdier's chapter 1: python -m benchmarks.verdier_misses [REPLICATIONS]

Each group of cells is simulated as `jaxgmm replicate` does it, and again with the change that should explain it. The
seed is not that of the replication, so a miss that was chance does not return.
"""

import sys
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

import jaxgmm as jg
from jaxgmm import core, models
from jaxgmm.studies import verdier_ch1 as study
from jaxgmm.studies._tables import published_cells, standardised_difference

SEED, ROUNDING = 1, 0.0005
OTHER_STARTS = (0.0, 0.5, 0.9, 1.1, 1.5)
HARDEST = "rho == 0.8 and T == 5"
ITERATED = "estimator in ('estimator_1', 'estimator_2')"


def record(estimate: Any, std_error: Any) -> dict[str, Any]:
    margin = study.CRITICAL_VALUE * std_error
    return {"estimate": estimate, "length": 2 * margin, "interval": jnp.hstack([estimate - margin, estimate + margin])}


def other_variances(key: Any, clusters: int, periods: int, **design: Any) -> dict[str, Any]:
    """Count each pair of a cluster's units once in AB's variance, and give the unfeasible instrument no constant."""
    result = study.experiment(key, clusters, periods, **design)
    y, cluster = study.draw_panel(key, clusters, periods, **design)
    model = models.DynamicPanel(y, jnp.roll(y, 1, axis=1)[..., None], [models.GMMBlock(y)], presample=1)
    fit = core.estimate(model)
    of_units = fit.influence(corrected=False)
    of_clusters = jax.ops.segment_sum(of_units, cluster, clusters)
    pairs_once = jnp.sqrt((jnp.sum(of_clusters**2) + jnp.sum(of_units**2)) / 2)

    true = study.true_nuisance(**design)
    square, product = true["sigma2_c"] + true["mu_c"] ** 2, true["tau_c"] * true["sigma2_c"] + true["mu_c"] ** 2
    working = models.ClusteredAutoregression(y, cluster, clusters, clip=False)
    no_constant = working.model(true | {"mu_c": 0.0, "sigma2_c": square, "tau_c": product / square})
    unfeasible = core.estimate(no_constant, estimator="one_step")
    changed = {
        "ab": record(fit.params[0], pairs_once),
        "unfeasible_optimal": record(unfeasible.params[0], unfeasible.std_errors[0]),
    }
    return result | {"fits": result["fits"] | changed}


def other_starts(key: Any, clusters: int, periods: int, **design: Any) -> dict[str, Any]:
    """Where an iteration finds no root from AB, take the first that it finds from another start."""
    fits = study.experiment(key, clusters, periods, **design)["fits"]
    y, cluster = study.draw_panel(key, clusters, periods, **design)
    for name, correlated in {"estimator_1": True, "estimator_2": False}.items():
        working = models.ClusteredAutoregression(y, cluster, clusters, clip=False, cluster_correlation=correlated)

        def retried(last: Any, start: Any, working: Any = working) -> tuple[Any, None]:
            fit = models.estimate_optimal(working, estimator="iterated", start=start).fit
            keep = partial(jnp.where, jnp.isfinite(last["length"]))
            return jax.tree.map(keep, last, record(fit.params[0], fit.std_errors[0])), None

        fits[name] = jax.lax.scan(retried, fits[name], jnp.array(OTHER_STARTS))[0]
    return {"converged": jnp.isfinite(jnp.hstack(jax.tree.leaves(fits))).all(), "fits": fits}


def simulated(cells: pd.DataFrame, experiment: Any, count: int) -> pd.DataFrame:
    found = dict(study.simulate_cells(cells, lambda _, **design: jg.simulate(experiment, count, SEED, design=design)))
    values = pd.DataFrame([tuple(found[row])[:2] for row in cells.index], cells.index, ["simulated", "simulated_se"])
    return cells.join(values.astype(float))


def main(count: int = 500) -> None:
    warnings.simplefilter("ignore")  # of the replications without a root, which Table 1.1 counts
    cells = pd.concat(published_cells("verdier_ch1", f"1.{table}") for table in range(1, 14))
    plain, variances = (simulated(cells, experiment, count) for experiment in (study.experiment, other_variances))
    starts = simulated(cells.query(HARDEST), other_starts, count)
    unrounded = plain.assign(value=plain["simulated"].clip(plain["value"] - ROUNDING, plain["value"] + ROUNDING))
    other = f"{ITERATED} or (estimator == 'unfeasible_optimal' and scenario < 3)"
    lengths, inference = "measure == 'ci_length'", "measure in ('ci_length', 'se_over_sd', 'coverage')"
    groups = {
        "Convergence": (f"{HARDEST} and measure == 'converged'", starts),
        "Estimators 1 and 2": (f"{HARDEST} and {ITERATED}", starts),
        "AB's uncorrected errors": (f"estimator == 'ab' and {inference}", variances),
        "Unfeasible lengths": (f"estimator == 'unfeasible_optimal' and scenario == 3 and {lengths}", variances),
        "Other lengths": (f"({other}) and {lengths}", unrounded),
    }
    print("| Group | Cells | Agree | Agree after the change |\n|---|---|---|---|")
    for name, (query, changed) in groups.items():
        before, after = (standardised_difference(run.query(query), count).abs() <= 3 for run in (plain, changed))
        print(f"| {name} | {len(before)} | {before.sum()} | {after.sum()} |")
    missed = plain.assign(z=standardised_difference(plain, count)).query("abs(z) > 3")
    print(f"\nWithout any change, these {len(missed)} of {len(plain):,} cells miss:\n{missed.to_string(index=False)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
