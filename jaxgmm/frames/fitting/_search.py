"""Read bounds and further starts, once the parameters are known."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Number, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.core import (
    Independent,
    Model,
    Moments,
    Solver,
    check_limit,
    first_step,
    over_chunks,
    read_count,
    suggestion,
)
from jaxgmm.frames.fitting._arguments import read_seed
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.fitting._stages import Stage
from jaxgmm.frames.functions import read_start, values_by_name
from jaxgmm.runtime import to_host

Vector = Float[np.ndarray, " d"]
Points = Float[np.ndarray, "starts d"]

_WIDEST = 10  # times a parameter's scale: the spread of the boldest start. The others narrow down to the scale itself


def with_search(settings: Settings, model: Stage[Model], names: Sequence[str], given: Mapping[str, float]) -> Settings:
    """Fill in the settings' bounds and starts.

    The starting values that the user has `given` must respect the bounds. The model's own are moved onto them.
    """
    bounds, starts, seed = map(settings.given.get, ("bounds", "starts", "seed"))
    rng = np.random.default_rng(int(read_seed(0 if seed is None else seed)))
    if bounds is None and starts is None:
        return settings
    lower, upper = _read_bounds(bounds, names)
    computed = model.value.start
    if starts is not None and model.value.linear:  # its start is zero, which says nothing of where to look
        computed = to_host(model.dtype, _first_estimate, model.value)
    computed = np.clip(np.asarray(computed, float), lower, upper)
    first = np.array([given.get(name, value) for name, value in zip(names, computed, strict=True)], float)
    _check_inside("The start", first[None], lower, upper, names)

    if starts is not None and not isinstance(starts, Number):
        listed = _read_starts(starts, dict(zip(names, first, strict=True)), given)
        _check_inside("One of starts", listed, lower, upper, names)
        further = listed[(listed != first).any(axis=1)]
    elif starts is not None and read_count("starts", starts, 1) > 1:
        scales, is_given = np.maximum(np.abs(first), 1), np.array([name in given for name in names])
        if not is_given.all():  # those are in the data's units
            scales = np.where(is_given, scales, to_host(model.dtype, _natural_scales, model.value, first))
        further = _draw(rng, read_count("starts", starts, 1) - 1, first, scales, lower, upper)
    else:
        further = []
    box = (lower, upper) if np.isfinite([lower, upper]).any() else None
    return replace(settings, bounds=box, starts=np.vstack([first, further]) if len(further) else None)


def _read_bounds(bounds: Any, names: Sequence[str]) -> Float[np.ndarray, "2 d"]:
    """The name of an array, a dict or a factor bounds all its entries, unless an entry has bounds of its own."""
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == len(names):
        bounds = dict(zip(names, bounds, strict=True))
    if not isinstance(bounds, Mapping | None):
        raise TypeError(
            f"bounds must be a dict such as {{{names[0]!r}: (0, None)}}, or list a pair for each parameter."
        )
    limits = np.outer([-np.inf, np.inf], np.ones(len(names)))
    for key, pair in sorted((bounds or {}).items(), key=lambda item: len(str(item[0]))):
        covered = covered_by("bounds", key, names)
        is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
        if not is_pair or not all(isinstance(side, Real | None) for side in pair):
            raise TypeError(f"The bounds of {key} must be a pair of numbers or None, such as (0, None), not {pair!r}.")
        low, high = (default if side is None else side for side, default in zip(pair, (-np.inf, np.inf), strict=True))
        if not low < high:
            raise ValueError(
                f"The lower bound of {key} must be below its upper one, but they are {low:g} and {high:g}. To fix a "
                "parameter, use fixed= or restrict()."
            )
        limits[:, covered] = [[low], [high]]
    return limits


def covered_by(option: str, key: Any, names: Sequence[str]) -> list[bool]:
    """Mark the parameter of this name, or else the entries of the array, dict or factor."""
    covered = [name == key if key in names else name.startswith((f"{key}.", f"{key}[")) for name in names]
    if not any(covered):
        raise ValueError(f"{option} names {key!r}, which is no parameter. {suggestion(key, names, 'parameters')}")
    return covered


def _check_inside(subject: str, points: Points, lower: Vector, upper: Vector, names: Sequence[str]) -> None:
    outside = np.argwhere((points < lower) | (points > upper))
    if len(outside):
        row, at = outside[0]
        raise ValueError(
            f"{subject} has {names[at]} = {points[row, at]:g}, outside its bounds of {lower[at]:g} and "
            f"{upper[at]:g}. Start within them."
        )


def _read_starts(starts: Any, first: Mapping[str, float], given: Mapping[str, float]) -> Points:
    """Each has the form of the user's start. If there is none, it names any parameters, or lists them all."""
    starts = starts.to_dict("records") if isinstance(starts, pd.DataFrame) else starts
    if not isinstance(starts, list | tuple | np.ndarray | jax.Array) or not len(starts):
        raise TypeError(f"starts must be a number of starts, or a list of them in the form of start, not {starts!r}.")
    check_limit("starts", len(starts), "The number of starts")
    points = []
    for point in map(read_start, starts):
        values, is_named = values_by_name(point), isinstance(point, Mapping)
        labels = list(point) if is_named else list(first)
        if len(labels) == len(values) and (set(labels) <= set(first) if is_named else not given):
            values = dict(zip(labels, values.values(), strict=True))
        if not set(given) <= set(values) <= set(first):
            raise ValueError(f"Each of starts needs the parameters {list(given or first)}, but one has {list(values)}.")
        points.append([values.get(name, value) for name, value in first.items()])
    return np.array(points)


def _first_estimate(model: Model) -> Float[Array, " d"]:
    return jnp.nan_to_num(first_step(Moments(model, Independent()), model.start, Solver()).params)


def _natural_scales(model: Model, theta: Float[Array, " d"]) -> Float[Array, " d"]:
    """Return the move in each θ_j that changes the rows' moments by their own size, or 1 if there is none.

    That is the median over the moments of ‖s‖ / ‖∂s/∂θ_j‖. In a regression it is about the error's size over x_j's.
    """

    def scale(direction: Float[Array, " d"]) -> Float[Array, ""]:
        ratios = jnp.sqrt(jnp.divide(*over_chunks(_squares, model, theta, direction)))
        return jnp.nanmedian(jnp.where((ratios > 0) & (ratios < jnp.inf), ratios, jnp.nan))

    return jnp.nan_to_num(jax.lax.map(scale, jnp.eye(theta.size, dtype=theta.dtype)), nan=1)


def _squares(model: Model, theta: Float[Array, " d"], direction: Float[Array, " d"]) -> list[Float[Array, " m"]]:
    return [(rows**2).sum(axis=0) for rows in jax.jvp(model.cluster_sums, (theta,), (direction,))]


def _draw(rng: np.random.Generator, count: int, first: Vector, scales: Vector, lower: Vector, upper: Vector) -> Points:
    """Spread starts evenly between two bounds, as a Latin hypercube. Elsewhere scatter them near and far."""
    shape = count, len(first)
    strata = rng.permuted(np.indices(shape)[0], axis=0)
    points = first + np.geomspace(_WIDEST, 1, count)[:, None] * scales * rng.standard_normal(shape)
    points = np.where(points < lower, 2 * lower - points, np.where(points > upper, 2 * upper - points, points))
    boxed = np.isfinite(upper - lower)
    points[:, boxed] = lower[boxed] + ((strata + rng.random(shape)) / count)[:, boxed] * (upper - lower)[boxed]
    return points
