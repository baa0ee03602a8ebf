"""The test of strict exogeneity from a formula."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Array, UInt32

from jaxgmm import models
from jaxgmm.core import EstimationError, Status, check_choice
from jaxgmm.frames.data import MAX_CELLS, Columns, TimeStep, noted, suggestion
from jaxgmm.frames.families.static._design import StaticDesign, not_varying, read_design
from jaxgmm.frames.families.static._exogeneity_result import ExogeneityResult, list_shifts
from jaxgmm.frames.fitting import CAUSES, Sized, Stage, as_list, read_count, read_seed
from jaxgmm.frames.formulas import stored_lags
from jaxgmm.frames.results import recorded
from jaxgmm.models.static import EffectRemoval, ExogeneityTest, Form, read_shifts
from jaxgmm.runtime import float_name, seeded_key

_NAMES = {"sup": "sup-Wald", "sum": "sum of Wald statistics", "joint": "joint Wald"}
_CLUSTERS_PER_TERM = 5  # a rule of thumb: a shift with p restrictions should have 5 (p + 1) clusters


@recorded
def strict_exogeneity(
    formula: str,
    data: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    transform: EffectRemoval | Literal["fd"] = "within",
    shifts: int | Iterable[int] | None = None,
    variables: str | Sequence[str] | None = None,
    form: Form = "sup",
    time_effects: bool = False,
    cluster: Hashable = None,
    draws: int = 999,
    seed: int = 0,
    time_step: TimeStep = None,
    dtype: str = "float64",
) -> ExogeneityResult:
    """Test that no lead or lag of the regressors enters a fixed-effects model: Su, Zhang and Wei (2016).

    Args:
        formula, data, unit, time, time_effects, time_step: the model, as in `static_panel`.
        transform: "within", or "first_difference" ("fd" for short).
        shifts: the leads (positive) and lags (negative) to try, one regression each; by default all that the
            panel allows. `shifts=1` is Wooldridge's test.
        variables: the regressors to shift, by name or by a column from which they are built; by default all.
        form: the largest Wald statistic ("sup"), their "sum", or one "joint" statistic for all the shifts.
        cluster: a column of clusters wider than units.
        draws, seed: of the wild bootstrap, which has one normal multiplier a cluster.
        dtype: "float64" or "float32".
    """
    check_choice("transform", transform, (*get_args(EffectRemoval), "fd"))
    check_choice("form", form, get_args(Form))
    draws = read_count("draws", draws, 1)
    kind, dtype, key_seed = "first_difference" if transform == "fd" else transform, float_name(dtype), read_seed(seed)
    design = read_design(formula, data, unit, time, time_step, kind, time_effects)
    listed: Any = shifts if isinstance(shifts, Iterable | None) else [shifts]
    tested, chosen = _tested(design, variables), read_shifts(listed, design.index.n_periods)
    clusters = None if cluster is None else design.sample.rows.groups(cluster)[0]
    units = int(design.sample.units.sum())
    n_clusters = units if clusters is None else int(clusters.max()) + 1
    _check_size(len(chosen), n_clusters, len(tested.names), len(design.names))

    arrays = *design.inputs(), design.input(tested), None if clusters is None else Sized.rows(clusters)
    choices = {"transform": kind, "shifts": chosen, "form": form, "draws": draws, "n_clusters": Sized.count(n_clusters)}
    stage = Stage(dtype, _run, *arrays, key_seed, repeats=len(chosen) * (1 + draws // 20), **choices)
    test = jax.device_get(stage.value)
    _raise_on_failure(test, shifts is not None, form, dtype)
    cautions = noted(*_cautions(test, "units" if cluster is None else "clusters", draws))

    rows = design.sample.rows
    conventions = {
        "Model": f"{design.outcome.names[0]} on {', '.join(design.regressors.names)}",
        "Shifted": ", ".join(tested.names) + "; a positive shift is a lead",
        "Transform": f"{kind.replace('_', ' ')}, over the periods that each shift leaves",
        **design.conventions,
        "Variance": f"clustered by {'unit' if cluster is None else cluster}",
        "Bootstrap": f"wild, from the null model's residuals, with one normal multiplier a cluster; seed {seed}",
        "Rows": rows.account,
        "Precision": dtype,
    }
    return ExogeneityResult(
        f"Strict exogeneity ({_NAMES[form]})",
        float(test.stat),
        float(test.pval),
        int(test.df[0]),
        test.distribution,
        notes=(*design.notes, *cautions),
        _test=test,
        _stage=stage,
        _index=design.index,
        _variables=tested.names,
        _counts={"Observations": int(rows.used.sum()), "Units": units}
        | ({} if cluster is None else {"Clusters": n_clusters}),
        _conventions=conventions,
    )


def _run(
    y: Array, x: Array, w: Array, clusters: Array | None, seed: UInt32[Array, ""], key: Any = None, **choices: Any
) -> Any:
    return models.strict_exogeneity(
        y, x, seeded_key(seed) if key is None else key, variables=w, clusters=clusters, **choices
    )


def _tested(design: StaticDesign, variables: str | Sequence[str] | None) -> Columns:
    regressors = design.regressors
    for name in regressors.names:
        if name.startswith(f"lag({design.outcome.names[0]},"):
            raise EstimationError(
                f"{name} is a lag of the outcome, which is never strictly exogenous. Use jaxgmm.dynamic_panel."
            )
    for found in stored_lags(regressors, design.outcome, design.sample.rows.table, design.index).values():
        raise EstimationError(f"{found}, which is never strictly exogenous. Use jaxgmm.dynamic_panel.")
    keep = np.full(len(regressors.names), variables is None)
    for name in as_list(variables):
        if name in design.constant_within:
            raise EstimationError(f"{not_varying((name,))}, so it cannot be tested. Remove it from variables.")
        named = np.array([name == own for own in regressors.names], bool)
        matches = named if named.any() else np.array([name in source for source in regressors.variables], bool)
        if not matches.any():
            raise ValueError(f"There is no regressor {name!r}. {suggestion(name, regressors.names, 'regressors')}")
        keep |= matches
    if not keep.any():
        raise EstimationError("There is no regressor to test. Name one that varies within units.")
    return regressors.select(keep)


def _check_size(shifts: int, clusters: int, tested: int, regressors: int) -> None:
    if (needed := shifts * clusters * (tested + 1) * (tested + regressors)) > MAX_CELLS:
        raise EstimationError(
            f"{shifts:,} shifts of {tested} variables in {clusters:,} clusters need {needed:,} numbers, past the size "
            f"limit of {MAX_CELLS:,}. Choose fewer with shifts= or variables=."
        )


def _raise_on_failure(test: ExogeneityTest, shifts_given: bool, form: str, dtype: str) -> None:
    status, empty = Status(int(test.status)), np.asarray(test.nobs) == 0
    if empty.all() or (shifts_given and empty.any()):
        which = f"for {list_shifts(test, empty)}" if shifts_given else "to test strict exogeneity"
        raise EstimationError(
            f"The panel is too short {which}: no unit has two complete periods (consecutive, for first differences) "
            "in which the shifted regressors exist too. Shift s needs |s| + 2 periods."
        )
    if status is Status.OK:
        return
    if status is Status.UNIDENTIFIED and not test.restrictions.any():
        raise EstimationError(
            "There is nothing to test: at every shift the shifted regressors do not vary within units, or are "
            "collinear with the model's own, as a trend is. Test other variables."
        )
    if status is not Status.SINGULAR_WEIGHT:
        remedy = "Use dtype='float64'." if dtype == "float32" else "Rescale the data, or drop a regressor."
        raise EstimationError(
            f"The model cannot be fitted: {CAUSES[status].replace('instruments', 'regressors')}. {remedy}"
        )
    testable, clusters = ~np.isnan(test.wald), int(test.n_clusters.max())
    if form == "joint" and testable.any():
        raise EstimationError(
            f"The joint test's {test.restrictions[testable].sum()} restrictions have a singular covariance from "
            f"{clusters} clusters. Use form='sup' or 'sum', or fewer shifts or variables."
        )
    raise EstimationError(
        f"No shift can be tested: the covariance of {test.restrictions.max()} shifted regressors from {clusters} "
        "clusters is singular. There are too few clusters, or the model fits exactly. Test fewer variables."
    )


def _cautions(test: ExogeneityTest, groups: str, draws: int) -> list[str]:
    restrictions, clusters = np.asarray(test.restrictions), np.asarray(test.n_clusters)
    untested = np.isnan(test.wald) & (np.asarray(test.nobs) > 0)
    thin = ~np.isnan(test.wald) & (clusters < _CLUSTERS_PER_TERM * (restrictions + 1))
    cautions = []
    if (collinear := untested & (restrictions == 0)).any():
        cautions.append(
            f"Left out {list_shifts(test, collinear)}: the shifted regressors do not vary within units there, or are "
            "collinear with the model's own."
        )
    if (singular := untested & (restrictions > 0)).any():
        cautions.append(
            f"Left out {list_shifts(test, singular)}: too few {groups} remain for a variance, or the fit is exact."
        )
    if thin.any():
        cautions.append(
            f"As few as {clusters[thin].min()} {groups} stand behind {list_shifts(test, thin)}. Such Wald statistics "
            "are erratic, and can distort the test or hide other shifts. Choose fewer with shifts= or variables=."
        )
    if failed := draws - int(test.df[0]):
        cautions.append(f"{failed} of {draws} bootstrap draws had a singular variance and are left out.")
    return cautions
