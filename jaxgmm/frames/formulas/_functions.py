"""The functions that a formula may call."""

import builtins
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from jaxgmm.frames.data import suggestion

_ELSEWHERE = {
    "ln": "Write log(x)",
    "lead": "Write lag(x, -1)",
    "shift": "Write lag(x, 1)",
    "ifelse": "Write np.where(condition, a, b)",
    "cond": "Write np.where(condition, a, b)",
    "c": "For several lags write lag(x, 1:2), and for a list [1, 2]",
    "offset": "Move it into the outcome, as in I(y - x), or in poisson_fe give exposure=",
}


def formula_functions(lag_by: Callable[..., Any]) -> dict[str, Any]:
    """Return formulaic's functions, with a lag that follows the calendar where its own shifts rows."""

    def lag(*arguments: Any, **named: Any) -> Any:
        listed = [*arguments, *named.values()]
        if not arguments or len(listed) > 2 or named.keys() - {"k", "n", "periods"}:
            raise ValueError("write lag(x, 2) for one lag, or lag(x, 1:2) for several")
        return lag_by(*listed)

    def diff(*arguments: Any, **named: Any) -> Any:
        if len(arguments) != 1 or named:
            raise ValueError(
                "diff takes one variable. Write I(x - lag(x, 2)) for the change over two periods, or diff(diff(x)) "
                "for the second difference"
            )
        return 1.0 * arguments[0] - lag_by(arguments[0], 1)

    return TRANSFORMS | {"lag": lag, "diff": diff, "exp10": lambda x: 10.0**x}  # formulaic's exp10 is x**10


def find_function(name: str, functions: dict[str, Any]) -> Callable[..., Any]:
    if callable(found := functions.get(name, getattr(builtins, name, None))):
        return found
    if name in _ELSEWHERE or callable(getattr(np, name, None)):
        remedy = f"{_ELSEWHERE.get(name, f'Write np.{name}')}."
    else:
        remedy = f"Build the column first. {suggestion(name, functions, 'functions')}"
    raise ValueError(f"A formula has no function {name!r}. {remedy}")
