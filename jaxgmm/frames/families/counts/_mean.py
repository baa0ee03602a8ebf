"""The mean of a count panel: which regressors feed back linearly, or the user's own h0 and h1."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.core import check_choice
from jaxgmm.frames.data import Columns, Table, suggestion
from jaxgmm.frames.fitting import check_order
from jaxgmm.frames.functions import UserFunction
from jaxgmm.models.shared import real_number

MeanChoice = Literal["auto", "exponential", "linear_feedback"]
NamedPart = Callable[[Mapping[str, Array], Mapping[str, Array]], Any]


@dataclass(frozen=True)
class Mean:
    """What the user asked for."""

    model: MeanChoice
    h0: NamedPart | None
    h1: NamedPart | None
    start: Mapping[str, float] | None

    @staticmethod
    def read(model: MeanChoice, h0: NamedPart | None, h1: NamedPart | None, start: Any) -> "Mean":
        check_choice("model", model, get_args(MeanChoice))
        for name, part in (("h0", h0), ("h1", h1)):
            if part is not None and not callable(part):
                raise TypeError(f"{name} must be a function of (theta, x), not {type(part).__name__}.")
        start = start.to_dict() if isinstance(start, pd.Series) else start
        if not (start is None or (isinstance(start, Mapping) and all(map(_is_named_number, start.items())))):
            raise TypeError(f"start must be a dict with a finite number for each name, not {start!r}.")
        mean = Mean(model, h0, h1, start)
        if mean.is_own and model != "auto":
            raise ValueError(f"model={model!r} and h0 or h1 both define the mean. Give one or the other.")
        return mean

    @property
    def is_own(self) -> bool:
        return self.h0 is not None or self.h1 is not None

    def feedback_first(self, outcome: str, regressors: Columns) -> tuple[Columns, int]:
        """Move the lags of the outcome that enter linearly to the front, and count them."""
        if self.is_own or self.model == "exponential":
            return regressors, 0
        spellings = {outcome, re.sub(r"^I\((.*)\)$", r"\1", outcome)}
        pattern = re.compile(rf"lag\(({'|'.join(map(re.escape, spellings))}), [1-9]\d*\)")
        is_lag = np.array([bool(pattern.fullmatch(name)) for name in regressors.names], bool)
        if self.model == "linear_feedback" and not is_lag.any():
            raise ValueError(f"The linear feedback model needs a lag of the outcome. Add lag({outcome}, 1).")
        return regressors.take(np.argsort(~is_lag, stable=True)), int(is_lag.sum())

    def own_parts(
        self, terms: Columns, dummies: tuple[str, ...], table: Table, dtype: str
    ) -> tuple[tuple[str, ...], dict[str, Any], list[str]]:
        """Return the parameters' names, the arguments that give `CountPanel` the user's functions, and notes.

        `terms` are the regressors and then the `dummies`.
        """
        regressors = terms.names[: len(terms.names) - len(dummies)]
        own = regressors if self.start is None else tuple(name for name in self.start if name not in dummies)
        if not (own or dummies):
            check_order(0, parameters=0)
        start = np.nan_to_num(self.starting_values((*own, *dummies)))
        table = Table(pd.DataFrame(terms.values, columns=pd.Index(terms.names)), table.labels)
        h0, h1 = (
            UserFunction.read(role, partial(_on_vector, role, part, own, regressors, dummies), start, table, dtype)
            for role, part in (("h0", self.h0), ("h1", self.h1))
        )
        return (*own, *dummies), {"h0": h0.on_row, "h1": h1.on_row, "start": start}, h0.notes + h1.notes

    def starting_values(self, names: Sequence[str]) -> Float[np.ndarray, " d"]:
        """Return those that the user gave, and NaN for the others."""
        values = np.full(len(names), np.nan)
        for name, value in (self.start or {}).items():
            if name not in names:
                raise ValueError(f"start names {name!r}, which is not a parameter. {suggestion(name, names, 'names')}")
            values[names.index(name)] = value
        return values


def _on_vector(
    role: str,
    part: NamedPart | None,
    parameters: Sequence[str],
    regressors: Sequence[str],
    dummies: Sequence[str],
    theta: Float[Array, " d"],
    obs: Mapping[str, Array],
) -> Float[Array, ""]:
    """Call h0 or h1 with two dicts, in JAX's order. The entries of θ past theirs are time effects, and multiply h1."""
    x, periods = {name: obs[name] for name in regressors}, jnp.array([obs[name] for name in dummies], theta.dtype)
    named = {name: theta[parameters.index(name)] for name in sorted(parameters)}
    try:
        value = float(role == "h1") if part is None else part(named, {name: x[name] for name in sorted(x)})
    except KeyError as error:
        raise ValueError(
            f"{role} asks for {error}, but theta has {list(parameters)} and x has {list(regressors)}. Name the "
            "parameters in start, and the regressors in the formula."
        ) from error
    value = real_number(value, theta.dtype, role, "unit in one period")
    return value * jnp.exp(periods @ theta[len(parameters) :]) if role == "h1" else value


def _is_named_number(item: tuple[object, object]) -> bool:
    name, value = item
    return isinstance(name, str) and isinstance(value, Real) and math.isfinite(value)
