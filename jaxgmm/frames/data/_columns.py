"""Named columns on the rows of the data."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgmm.frames.data._rows import Exclusion

INTERCEPT = "Intercept"


class Columns(NamedTuple):
    """A design matrix on the rows of the data."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "n k"]
    variables: tuple[frozenset[str], ...]
    """The columns of the data from which each is computed."""

    def select(self, keep: Sequence[bool] | Bool[np.ndarray, " k"]) -> "Columns":
        at = np.flatnonzero(keep)
        return Columns(tuple(self.names[i] for i in at), self.values[:, at], tuple(self.variables[i] for i in at))

    def without_intercept(self) -> "Columns":
        return self.select([name != INTERCEPT for name in self.names]) if INTERCEPT in self.names else self

    def built_from(self, variable: "Columns") -> Bool[np.ndarray, " k"]:
        """Mark those that use every column of the data that `variable` does."""
        return np.array([variable.variables[0] <= used for used in self.variables], bool)

    def exclusions(self) -> Iterator[Exclusion]:
        for name, values in zip(self.names, self.values.T, strict=True):
            yield f"{name} is missing", np.isnan(values)
