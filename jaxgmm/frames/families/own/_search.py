"""Bounds and further starts: reading them, and reporting what they led to."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Number, Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtri

from jaxgmm.core import Solver, Status, check_limit, parameter_names
from jaxgmm.frames.data import show_values, suggestion
from jaxgmm.frames.fitting import Fitted, Settings, read_count, read_seed
from jaxgmm.frames.functions import read_start

Pair = tuple[float | None, float | None]
Bounds = Mapping[str, Pair] | Sequence[Pair] | None
Starts = int | Sequence[Any] | None
Vector = Float[np.ndarray, " d"]

_ALIKE = 0.01  # in standard errors: minima that are closer count as one


@dataclass(frozen=True, eq=False)
class SearchSettings(Settings):
    takes_starts = True
    bounds: tuple[Vector, Vector] | None = None
    starts: Float[np.ndarray, "starts d"] | None = None

    @property
    def solver(self) -> Solver:
        return dataclasses.replace(super().solver, bounds=self.bounds, starts=self.starts)


def with_search(settings: Settings, start: Any, bounds: Bounds, starts: Starts, seed: int) -> Settings:
    """Add bounds and starts to the settings. `start` has been read."""
    names, first, seed = parameter_names(start), _flat(start), int(read_seed(seed))
    lower, upper = _read_bounds(bounds, names)
    if starts is None or isinstance(starts, Number):
        points = _draw(first, lower, upper, 1 if starts is None else read_count("starts", starts, 1), seed)
    else:
        points = np.array([first, *(point for point in _read_starts(starts, names) if (point != first).any())])
    for row, at in np.argwhere((points < lower) | (points > upper)):
        raise ValueError(
            f"{'One of starts' if row else 'The start'} has {names[at]} = {points[row, at]:g}, outside its bounds of "
            f"{lower[at]:g} and {upper[at]:g}. Start within them."
        )
    box = (lower, upper) if np.isfinite([lower, upper]).any() else None
    return SearchSettings(**vars(settings), bounds=box, starts=points if len(points) > 1 else None)


def _flat(start: Any) -> Vector:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(eqx.filter(start, eqx.is_array))])


def _read_bounds(bounds: Any, names: Sequence[str]) -> Float[np.ndarray, "2 d"]:
    """The name of an array or a dict bounds all its entries, unless an entry has bounds of its own."""
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == len(names):
        bounds = dict(zip(names, bounds, strict=True))
    if not isinstance(bounds, Mapping | None):
        raise TypeError(
            f"bounds must be a dict such as {{{names[0]!r}: (0, None)}}, or list a pair for each parameter."
        )
    limits = np.outer([-np.inf, np.inf], np.ones(len(names)))
    for key, pair in sorted((bounds or {}).items(), key=lambda item: len(str(item[0]))):
        if not (chosen := [at for at, name in enumerate(names) if f"{name}.".startswith((f"{key}.", f"{key}["))]):
            raise ValueError(f"bounds names {key!r}, which is no parameter. {suggestion(key, names, 'parameters')}")
        is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
        if not is_pair or not all(isinstance(side, Real | None) for side in pair):
            raise TypeError(f"The bounds of {key} must be a pair of numbers or None, such as (0, None), not {pair!r}.")
        low, high = (default if side is None else side for side, default in zip(pair, (-np.inf, np.inf), strict=True))
        if not low < high:
            raise ValueError(
                f"The lower bound of {key} must be below its upper one, but they are {low:g} and {high:g}. To fix a "
                "parameter, write its value into the function."
            )
        limits[:, chosen] = [[low], [high]]
    return limits


def _read_starts(starts: Any, names: Sequence[str]) -> Iterator[Vector]:
    starts = starts.to_dict("records") if isinstance(starts, pd.DataFrame) else starts
    if not isinstance(starts, list | tuple | np.ndarray | jax.Array) or not len(starts):
        raise TypeError(f"starts must be a number of starts, or a list of them in the form of start, not {starts!r}.")
    check_limit("starts", len(starts), "The number of starts")
    for given in starts:
        values = dict(zip(parameter_names(start := read_start(given, may_fix=True)), _flat(start), strict=True))
        if set(values) != set(names):
            raise ValueError(f"Each of starts needs the parameters {list(names)}, but one has {list(values)}.")
        yield np.array([values[name] for name in names])


def _draw(first: Vector, lower: Vector, upper: Vector, count: int, seed: int) -> Float[np.ndarray, "starts d"]:
    """Spread starts evenly between two bounds, as a Latin hypercube. Elsewhere scatter them near and far."""
    rng, shape = np.random.default_rng(seed), (count - 1, len(first))
    strata = rng.permuted(np.indices(shape)[0], axis=0)
    reach = np.geomspace(10, 1, count - 1)[:, None] * np.maximum(np.abs(first), 1)
    points = first + reach * rng.standard_normal(shape)
    points = np.where(points < lower, 2 * lower - points, np.where(points > upper, 2 * upper - points, points))
    boxed = np.isfinite(upper - lower)
    points[:, boxed] = lower[boxed] + ((strata + rng.random(shape)) / (count - 1))[:, boxed] * (upper - lower)[boxed]
    return np.vstack([first, points])


def distinct_minima(fitted: Fitted) -> pd.DataFrame:
    """Return a row for each minimum, the estimate first, and then one for each way in which searches failed."""
    step, names = fitted.fit.final, fitted.about.names
    if step.minima is None:
        raise ValueError("This fit had one start. Pass starts=30, or a list of starts, to look for other minima.")
    params, criteria, status = map(np.asarray, step.minima[:3])
    rounding = np.finfo(params.dtype).eps ** 0.5 * np.abs(step.params)
    margin = np.fmax(_ALIKE * np.sqrt(np.diag(fitted.fit.unmasked_cov)), rounding)
    groups: dict[int, list[int]] = {}
    for at in np.lexsort((criteria, status, (params != np.asarray(step.params)).any(axis=1))):
        peers = (head for head in groups if status[head] == status[at])
        head = next((head for head in peers if status[at] or (np.abs(params[head] - params[at]) <= margin).all()), at)
        groups.setdefault(head, []).append(at)
    heads = list(groups)
    counts = [np.count_nonzero(members) for members in groups.values()]  # search 0 went on from the step before
    found = {"criterion": criteria[heads], "starts": counts, "status": [Status(code).name for code in status[heads]]}
    table = pd.concat([pd.DataFrame(params[heads], columns=pd.Index(names)), pd.DataFrame(found)], axis=1)
    return table.rename_axis("minimum")


def search_notes(fitted: Fitted) -> Iterator[str]:
    step, solver, names = fitted.fit.final, fitted.fit.solver, fitted.about.names
    for at in np.flatnonzero(False if step.held is None else step.held):
        side = "lower" if step.params[at] <= np.asarray(solver.bounds, step.params.dtype)[0, at] else "upper"
        yield (
            f"The estimate of {names[at]} lies on its {side} bound, {step.params[at]:g}. Its law is not normal, so it "
            "has no standard error. The other errors and the J test treat it as known to be there."
        )
    if step.minima is None or not fitted.converged:
        return
    table = distinct_minima(fitted).to_numpy()
    points, excess = table[1:, :-3], (table[1:, -3] - table[0, -3]).astype(float) / float(step.minima.unit)
    for point in points[(table[1:, -1] == "OK") & (excess < chdtri(len(names), 0.05))][:1]:
        yield (
            f"Another minimum is nearly as low, at {show_values(names, point)}. The data do not tell it from the "
            "estimate at 5%, so the standard errors understate the uncertainty. See minima, and rule one out by bounds."
        )
    for point in points[np.isin(table[1:, -1], ["NOT_CONVERGED", "DIVERGED", "UNIDENTIFIED"]) & (excess < -0.01)][:1]:
        yield (
            f"The estimate is only a local minimum: a search that failed reached a lower criterion, at "
            f"{show_values(names, point)}. See minima."
        )


def search_conventions(settings: Settings, names: Sequence[str]) -> dict[str, str]:
    solver, lines = settings.solver, {}
    if solver.bounds is not None:
        boxes = zip(names, *solver.bounds, strict=True)  # pyright: ignore[reportArgumentType]
        lines["Bounds"] = "; ".join(f"{name} from {a:g} to {b:g}" for name, a, b in boxes if np.isfinite([a, b]).any())
    if solver.starts is not None:
        lines["Starts"] = f"{np.shape(solver.starts)[0]} in each step"
    return lines
