"""The starting values of a user's function."""

from collections import OrderedDict
from collections.abc import Mapping
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxgmm.core import check_limit, parameter_names


def read_start(start: Any) -> Any:
    """Keep dicts in the user's order, which JAX would sort, and make lists of numbers arrays.

    Leaves such as functions, words and switches stay as they are, and are no parameters.
    """

    def number(leaf: Any) -> Any:
        try:
            return leaf if isinstance(leaf, bool) else np.array(leaf, float)[()]
        except (TypeError, ValueError):
            if not hasattr(leaf, "shape"):
                return leaf
            raise

    if isinstance(start, Mapping | pd.Series):
        return OrderedDict((name, read_start(value)) for name, value in start.items())
    if type(start) in (list, tuple) and not all(isinstance(value, Real) for value in start):
        return type(start)(read_start(value) for value in start)
    try:
        values = np.asarray(start, float) if type(start) in (list, tuple) else jax.tree.map(number, start)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Starting values must be numbers or arrays, not {start!r}.") from error
    arrays = [leaf for leaf in jax.tree.leaves(values) if eqx.is_array(leaf)]
    check_limit("parameters", sum(map(np.size, arrays)), "The size of start")
    if not all(np.isfinite(leaf).all() for leaf in arrays):
        raise ValueError(f"Starting values must be finite, not {start!r}.")
    return values


def values_by_name(start: Any) -> dict[str, float]:
    """Flatten a start that has been read."""
    values = [float(value) for leaf in jax.tree.leaves(eqx.filter(start, eqx.is_array)) for value in np.ravel(leaf)]
    return dict(zip(parameter_names(start), values, strict=True))
