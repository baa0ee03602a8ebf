"""Indirect inference: a first estimate, the statistics' variance there, and then minimum distance."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxgmm.core import EstimationError, Model, Selection, Solver, Status, check_limit, estimate
from jaxgmm.frames.data import show_values
from jaxgmm.frames.families.own._design import SINGULAR, Missing, read_symmetric, read_weight
from jaxgmm.frames.families.own._distance_call import NO_J_TEST, kind_of_weight
from jaxgmm.frames.families.own._result import IndirectResult
from jaxgmm.frames.families.own._simulated_call import check_size, read_simulator
from jaxgmm.frames.fitting import (
    CAUSES,
    AllowedMoments,
    Bounds,
    Description,
    Fixed,
    Settings,
    Specification,
    Stage,
    Starts,
    Stated,
    fit_checked,
    front_ends,
    read_count,
    read_seed,
)
from jaxgmm.frames.functions import Frozen, values_by_name
from jaxgmm.frames.results import hold_fixed, recorded
from jaxgmm.models.own import Auxiliary, FunctionModel, IndirectInference, NamedWeight
from jaxgmm.runtime import precision, seeded_key, to_host

# S samples for the variance of m statistics make the errors too small by a share of about m / S.
_LEAST_SAMPLES, _SAMPLES_A_STATISTIC = 500, 50
_MOVES = 10.0 ** np.arange(-3, 4, 2)  # times max(|start|, 1), to see whether a simulator depends on θ at all


@recorded
def indirect_inference(
    simulate: Callable[[Any, PRNGKeyArray, Any], Mapping[Any, Any]],
    statistics: Callable[[Any], Any],
    data: Any,
    start: Any,
    simulations: int = 10,
    seed: int = 0,
    *,
    weight: NamedWeight | Float[ArrayLike, "m m"] = "efficient",
    variance_simulations: int | None = None,
    missing: Missing = "raise",
    fixed: Fixed = None,
    bounds: Bounds = None,
    starts: Starts = None,
    **options: Any,
) -> IndirectResult:
    """Match statistics of the whole sample to their mean over simulated samples. Errors include the simulation noise.

    The statistics' variance is simulated too, so any clustering or serial correlation is the simulator's own.

    Args:
        simulate: `simulate(theta, key, data)` draws a whole sample with `jax.random`, and returns a dict of the
            columns that it replaces. Keys stay the same at every `theta`.
        statistics: `statistics(sample)` gets whole columns, real or simulated, and returns a vector or a dict of
            numbers, such as autocovariances, quantiles or the coefficients of an auxiliary regression.
        simulations: the samples that are averaged. They raise the variance by a share of 1 / `simulations`.
        seed: for the draws, and for `starts`.
        weight: as in `minimum_distance`.
        variance_simulations: further samples, for the statistics' variance at a first estimate. Default: 50 for each
            statistic, and at least 500.
        data, start, missing, fixed, bounds, starts: as in `gmm`.
        **options: derivatives, optimizer, tolerance, max_iterations and dtype. If the simulator makes discrete
            choices, or either function is not JAX, give `derivatives="numerical"`.
    """
    kind, chosen = kind_of_weight(weight), weight if isinstance(weight, str) else read_weight(weight)
    choices = {"estimator": "two_step" if kind == "efficient" else "one_step", "covariance": "sandwich"}
    settings = Settings.read(
        front_ends.INDIRECT_INFERENCE, options, fixed=fixed, bounds=bounds, starts=starts, seed=seed, **choices
    )
    settings, simulations = replace(settings, dependence=Stated()), read_count("simulations", simulations, 1)

    user, *parts = read_simulator(simulate, statistics, _one_sample, data, start, missing, True, settings)
    auxiliary, rows = Auxiliary(*map(user.part, parts)), user.rows(user.exclusions(), settings)
    check_size(simulations, rows)
    with precision(settings.dtype):
        labels = _labels(auxiliary, {name: values[rows.used] for name, values in user.columns.items()})
    further = _read_variance_simulations(variance_simulations, len(labels))
    rough = "diagonal" if kind == "efficient" else chosen
    arguments = auxiliary, user.obs(rows), user.start, read_seed(seed), simulations, further, rough
    model: Stage = Stage(settings.dtype, _seeded, *arguments, repeats=further)

    conventions = {
        "Simulations": f"{simulations:,} samples, with seed {seed}; the errors include their noise",
        "Weight": kind,
        "Statistics": f"their covariance is that of {further:,} further samples at a first estimate",
    }
    described = {
        "unravel": partial(FunctionModel.unravel, model.value),
        "moment_labels": pd.DataFrame({"statistic": labels}),
        "start": values_by_name(user.start),
    }
    about = Description("Indirect inference", user.subject, user.names, rows, len(labels), conventions, **described)
    model, about, settings = hold_fixed(model, about, settings)
    if about.whole is not None:  # the variance was that at the start, before some of it was fixed
        model = Stage(settings.dtype, _measured_at, model, None, rough, repeats=further)
    first = _first_stage(Specification.of(model, about, replace(settings, estimator="one_step")), rough, labels)
    model = Stage(settings.dtype, _measured_at_first, model, first, chosen, repeats=further)
    is_singular = _check_variance(model, labels, about.names, kind, "first estimate")
    about = replace(about, notes=[*user.notes, NO_J_TEST] if is_singular else user.notes)
    return IndirectResult(fit_checked(Specification.of(model, about, settings, first)))


def _one_sample(simulate: Frozen, statistics: Frozen, theta: Any, data: Any) -> Float[Array, " m"]:
    auxiliary = Auxiliary(simulate, statistics)
    return auxiliary.measure(data) - auxiliary(theta, seeded_key(jnp.uint32(0)), data)


def _seeded(auxiliary: Auxiliary, data: Any, start: Any, seed: UInt32[Array, ""], *others: Any) -> IndirectInference:
    return IndirectInference(auxiliary, data, start, seeded_key(seed), *others)


def _labels(auxiliary: Auxiliary, sample: Mapping[Hashable, np.ndarray]) -> list[Hashable]:
    """Name the statistics by the keys of their dict, or else number them."""

    def named(sample: Any) -> Any:
        values = auxiliary.statistics(sample)
        return OrderedDict(values) if isinstance(values, Mapping) else None

    shapes, count = jax.eval_shape(named, sample), jax.eval_shape(auxiliary.measure, sample).size
    check_limit("moments", count, "The number of statistics")
    labels: list[Hashable] = []
    for name, value in (shapes or {}).items():
        labels += [f"{name}[{at}]" for at in range(value.size)] if value.shape else [name]
    return labels if len(labels) == count else list(range(count))


def _read_variance_simulations(given: int | None, statistics: int) -> int:
    if given is None:
        return max(_LEAST_SAMPLES, _SAMPLES_A_STATISTIC * statistics)
    return read_count("variance_simulations", given, 2 * statistics + 2)


class _First(NamedTuple):
    params: Float[Array, " d"]
    status: Int[Array, ""]


def _first_estimate(model: Model, weight: Any, solver: Solver, allowed: Bool[Array, " m"] | None) -> _First:
    """A diagonal weight rests on the variances at the start. A second round, on those found, all but forgets that."""
    selection = None if allowed is None else Selection(allowed, allowed)

    def advance(theta: Float[Array, " d"], _: None) -> tuple[Array, Array]:
        fit = estimate(_measured_at(model, theta, weight), estimator="one_step", solver=solver, _selection=selection)
        return jnp.where(fit.final.status <= Status.NOT_CONVERGED.value, fit.final.params, theta), fit.final.status

    theta, statuses = jax.lax.scan(advance, model.start, length=2 if isinstance(weight, str) else 1)
    return _First(theta, statuses[-1])


def _measured_at(model: Any, theta: Float[Array, " d"] | None, weight: Any) -> Model:
    """Move the model's start and its variance to θ, by default that start."""
    theta = model.start if theta is None else theta
    if isinstance(model, IndirectInference):
        return model.measured_at(theta, weight)  # pyright: ignore[reportArgumentType]
    return replace(model, inner=model.inner.measured_at(model.subspace(theta), weight), start=theta)


def _measured_at_first(model: Model, first: _First, weight: Any) -> Model:
    return _measured_at(model, first.params, weight)


def _first_stage(specification: Specification, weight: Any, labels: Sequence[Hashable]) -> Stage[_First]:
    """Return the first estimate of a model whose variance is that at the start. If there is none, say why."""
    model, names, settings = specification.model, specification.about.names, specification.settings
    _check_variance(model, labels, names, weight if isinstance(weight, str) else "", "starting values")
    arguments = model, weight, settings.solver, AllowedMoments(None, None)
    first: Stage[_First] = Stage(settings.dtype, _first_estimate, *arguments, repeats=_LEAST_SAMPLES)
    if (status := Status(int(first.value.status))) is Status.OK:
        return first
    start = np.asarray(model.value.start)
    points = start + np.outer([*_MOVES, *-_MOVES], np.maximum(np.abs(start), 1))
    points = np.vstack([start, points if settings.bounds is None else points.clip(*settings.bounds)])
    gaps = to_host(settings.dtype, _gaps, model.value, points.astype(start.dtype))
    if (gaps == gaps[0]).all():
        raise EstimationError(
            "The simulated statistics are the same at every theta. Either simulate ignores theta, or statistics reads "
            "none of the columns that theta moves. Draw from theta, and return those columns under the data's names."
        )
    fit_checked(specification)  # which explains most failures
    raise EstimationError(
        f"The first estimate, at which the statistics' variance is simulated, failed: {CAUSES[status]}. It had reached "
        f"{show_values(names, first.value.params)}. Try other starting values, or pass starts=30."
    )


def _gaps(model: Model, points: Float[Array, "k d"]) -> Float[Array, "k m"]:
    return jax.lax.map(model.residuals, points)


def _at_start(model: Model) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    return model.residuals(model.start), model.error_variance(model.start, model.sizes)


def _check_variance(model: Stage, labels: Sequence[Hashable], names: Sequence[str], weight: str, where: str) -> bool:
    """Refuse statistics that are not finite, or whose weight would be infinite. Say if their variance is singular."""
    gaps, covariance = to_host(model.dtype, _at_start, model.value)
    where = f"at the {where} {show_values(names, model.value.start)}"
    if not np.isfinite(gaps).all() or not np.isfinite(covariance).all():
        which = (
            "A statistic" if np.isfinite(gaps).all() else f"The statistic {labels[int(np.isfinite(gaps).argmin())]!r}"
        )
        raise EstimationError(
            f"{which} is not finite in the data, or in a sample simulated {where}. Choose statistics that every "
            "sample has, or other starting values."
        )
    variances = np.diag(covariance)
    if not variances.any():
        raise EstimationError(
            f"The simulated statistics are the same for every key {where}. Either simulate ignores its key, or no "
            "noise reaches the statistics there. Take every draw from the key, and start with positive variances."
        )
    if weight in ("efficient", "diagonal") and not variances.all():
        raise EstimationError(
            f"The statistic {labels[int(variances.argmin())]!r} is the same in every sample simulated {where}, so its "
            "weight is infinite. Leave it out if it reads no simulated column, or else start elsewhere."
        )
    is_singular = read_symmetric("covariance", covariance)[1] <= SINGULAR
    if is_singular and weight == "efficient":
        raise EstimationError(
            f"The covariance of the statistics is singular {where}, so there is no efficient weight. Remove any "
            "statistic that the others determine, or use weight='diagonal'."
        )
    return is_singular
