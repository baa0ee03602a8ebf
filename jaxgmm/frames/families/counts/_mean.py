"""The mean of a count panel: which regressors feed back linearly, or the user's own h0 and h1."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxgmm.core import check_choice
from jaxgmm.frames.data import Columns, Table, suggestion
from jaxgmm.frames.functions import Frozen, Traced, check_ranges, not_pure
from jaxgmm.runtime import precision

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
    ) -> tuple[tuple[str, ...], dict[str, Any]]:
        """Return the parameters' names, and the arguments that give `CountPanel` the user's functions."""
        regressors = terms.names
        own = regressors if self.start is None else tuple(name for name in self.start if name not in dummies)
        with precision(dtype):
            start = {name: np.float64((self.start or {}).get(name, 0)) for name in own}
            h0, h1 = (_trace(name, part, start, terms, table) for name, part in (("h0", self.h0), ("h1", self.h1)))
        parts = {"h0": _ByName(h0, own, regressors, False), "h1": _ByName(h1, own, regressors, True)}
        return (*own, *dummies), parts | {"start": np.zeros(len(own) + len(dummies))}

    def starting_values(self, names: Sequence[str]) -> Float[np.ndarray, " d"]:
        """Return those that the user gave, and NaN for the others."""
        values = np.full(len(names), np.nan)
        for name, value in (self.start or {}).items():
            if name not in names:
                raise ValueError(f"start names {name!r}, which is not a parameter. {suggestion(name, names, 'names')}")
            values[names.index(name)] = value
        return values


@dataclass(frozen=True)
class _ByName:
    """A user's function on vectors. Entries past the named ones are time effects, which multiply h1."""

    function: Traced | None
    parameters: tuple[str, ...]
    regressors: tuple[str, ...]
    is_h1: bool

    def __call__(self, theta: Float[Array, " d"], x: Float[Array, " k"]) -> Any:
        value = float(self.is_h1)
        if self.function is not None:
            value = self.function(_named(self.parameters, theta), _named(self.regressors, x))
        return value * jnp.exp(x[len(self.regressors) :] @ theta[len(self.parameters) :]) if self.is_h1 else value


def _is_named_number(item: tuple[object, object]) -> bool:
    name, value = item
    return isinstance(name, str) and isinstance(value, Real) and math.isfinite(value)


def _named(names: Sequence[str], values: Float[Array, " n"]) -> dict[str, Array]:
    return {name: values[number] for number, name in enumerate(names)}


def _trace(name: str, part: NamedPart | None, start: dict[str, Any], terms: Columns, table: Table) -> Traced | None:
    """Check that JAX can follow a function, and note its program so that a changed global is noticed."""
    if part is None:
        return None
    parameters, regressors, frozen = list(start), terms.names, Frozen(part)
    try:
        program = jax.make_jaxpr(lambda theta, x: frozen(theta, x))(start, dict.fromkeys(regressors, np.zeros(())))
    except jax.errors.JAXTypeError as error:
        raise not_pure(name, error) from error
    except KeyError as error:
        raise ValueError(
            f"{name} asks for {error}, but theta has {list(parameters)} and x has {list(regressors)}. Name the "
            "parameters in start, and the regressors in the formula."
        ) from error
    if [getattr(value, "size", 0) for value in program.out_avals] != [1]:
        raise ValueError(f"{name} must return one number, for one unit in one period.")
    traced = Traced.of(frozen, program, len(start))
    check_ranges(name, traced, program, start, dict(zip(regressors, terms.values.T, strict=True)), table)
    return traced
