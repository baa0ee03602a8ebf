"""The most that may be asked for. docs/limits.md lists these.

Each lies above what applied work needs, and stops a slip from exhausting the memory or the stack.
"""

from collections.abc import Iterable, Sized
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

from jaxgmm.core._errors import EstimationError


class Limit(NamedTuple):
    most: int
    remedy: str


LIMITS = {
    # Arguments, by their names
    "draws": Limit(10_000_000, "Use fewer: 100,000 give a p-value a standard error below 0.002"),
    "simulations": Limit(100_000, "Use fewer: 100 add only 1% to the variance"),
    "variance_simulations": Limit(1_000_000, "Use fewer: 100 for each statistic get the errors to 1%"),
    "starts": Limit(100_000, "Use fewer, and narrow the search with bounds"),
    "restarts": Limit(10_000, "Use fewer"),
    "max_iterations": Limit(1_000_000_000, "Use fewer"),
    "max_rounds": Limit(1_000_000_000, "Use fewer"),
    "order": Limit(1_000_000_000, "Use a lower one"),
    "digits": Limit(100, "Use fewer: float64 holds 17"),
    "degree": Limit(100, "Use a lower one, or a spline such as bs(x, df=10)"),
    "df": Limit(1_000, "Use fewer"),
    "levels": Limit(5_000, "Use fewer. iv and poisson_fe take effects with many levels in absorb="),
    # Sizes
    "cells": Limit(250_000_000, "Use fewer dummies. iv and poisson_fe take effects with many levels in absorb="),
    "columns": Limit(5_000, "Use fewer terms or dummies. iv and poisson_fe take effects with many levels in absorb="),
    "instruments": Limit(
        5_000, "Collapse the instruments (collapse=True), or limit their lags (max_lags, or lags= in GMMStyle)"
    ),
    "simulated observations": Limit(25_000_000, "Use fewer simulations: 100 add only 1% to the variance"),
    "ways": Limit(8, "Leave out a way whose clusters lie within those of another, which changes nothing"),
    "grid points": Limit(100_000, "Use a coarser grid"),
    "periods": Limit(10_000_000, "Number the periods 1, 2, 3, ..."),
    "panel periods": Limit(10_000, "Check that unit and time are not swapped, or use longer periods"),
    "parameters": Limit(10_000, "Give one starting value for each parameter, not for each row"),
    "moments": Limit(10_000, "Return one vector of moments for one observation, not a value for each row"),
    "shifts": Limit(5_000, "Choose fewer, as in shifts=[-1, 1]"),
    # Text
    "characters": Limit(100_000, "Shorten it with wildcards, ranges or a column built beforehand"),
    "lags": Limit(1_000, "Use fewer lags"),
    "products": Limit(200_000, "Use a lower power, or write out the interactions"),
    "power": Limit(1_000, "Use a lower one"),
    "nesting": Limit(50, "Use fewer brackets and operators inside each other"),
    "term depth": Limit(300, "Build the column first"),
    "operations": Limit(2_000, "Pass a matrix or a function instead"),
}


def check_limit(name: str, count: int, subject: str = "") -> None:
    """Refuse a count past the limit of this name. `subject` says what was counted, if that is not the argument."""
    most, remedy = LIMITS[name]
    if count > most:
        shown = f"{count:,}" if count < 10**18 else "over 10^18"
        raise EstimationError(f"{subject or name} is {shown}, past the limit of {most:,}. {remedy}.")


def read_count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if name in LIMITS:
        check_limit(name, int(value))
    return int(value)


def listed_within(name: str, values: Iterable[Any], subject: str) -> list[Any]:
    """List values, unless they are past the limit. An iterator may never end."""
    if isinstance(values, Sized):
        check_limit(name, len(values), subject)
    listed = list(islice(values, LIMITS[name].most + 1))
    check_limit(name, len(listed), f"{subject}, so far,")
    return listed
