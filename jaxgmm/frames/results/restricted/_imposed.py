"""Linear restrictions, solved on the host for as many parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.linalg import qr

from jaxgmm.core.restricted import Subspace
from jaxgmm.frames.fitting import Settings
from jaxgmm.frames.results.subspaces import product
from jaxgmm.runtime import is_tracing

_BOUNDED = 1e-4  # times its coefficients, so that a bounded parameter is solved for only if no other will do


@dataclass(frozen=True)
class Imposed:
    """R in R θ = r, for all the parameters. It is static, so it is held as tuples."""

    rows: tuple[tuple[float, ...], ...]
    text: str

    @staticmethod
    def of(matrix: Float[np.ndarray, "p d"], hypothesis: Any, value: Any, names: Sequence[str]) -> "Imposed":
        if isinstance(hypothesis, str) or (isinstance(hypothesis, list | tuple) and isinstance(hypothesis[0], str)):
            text = hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis)
        else:
            sides = (
                ["r"] * len(matrix)
                if is_tracing(value)
                else map("{:g}".format, np.broadcast_to(np.ravel(value), len(matrix)))
            )
            text = ", ".join(f"{_combination(row, names)} = {side}" for row, side in zip(matrix, sides, strict=True))
        return Imposed(tuple(map(tuple, matrix.tolist())), text)

    def then(self, later: "Imposed") -> "Imposed":
        return Imposed(self.rows + later.rows, f"{self.text}, {later.text}")


def _combination(row: Float[np.ndarray, " d"], names: Sequence[str]) -> str:
    return " + ".join(f"{weight:g} * {name}" for weight, name in zip(row, names, strict=True) if weight) or "0"


def check_solvable(matrix: Float[np.ndarray, "p k"], value: Any, text: str) -> None:
    lengths = np.linalg.norm(matrix, axis=1)
    scale = 1 / np.where(lengths > 0, lengths, 1)[:, None]
    rank = np.linalg.matrix_rank(matrix * scale)
    if rank < len(matrix):
        fault = "repeat or contradict each other"
        if not is_tracing(value):
            sides = np.asarray(value, float) * scale[:, 0]
            gaps = sides - matrix * scale @ np.linalg.lstsq(matrix * scale, sides)[0]
            fault = "contradict each other" if np.abs(gaps).max() > 1e-6 * np.abs(sides).max() else "repeat each other"
        raise ValueError(f"The restrictions {text!r} {fault}. Remove one.")
    if rank == matrix.shape[1]:
        raise ValueError(
            f"The restrictions {text!r} determine every parameter, which leaves nothing free to estimate. To test "
            "them, use wald, qlr or robust_test."
        )


def solved(matrix: Float[np.ndarray, "p k"], settings: Settings) -> Subspace:
    """Solve R θ = r for p parameters, the later if they do as well. In place of an origin stands its slope in r."""
    p, size = matrix.shape
    is_bounded = np.zeros(size, bool) if settings.bounds is None else np.isfinite(settings.bounds).any(axis=0)
    scaled = matrix / np.linalg.norm(matrix, axis=1, keepdims=True) * np.where(is_bounded, _BOUNDED, 1)
    pivots: Any = qr(scaled[:, ::-1], pivoting=True)[-1]
    chosen = size - 1 - pivots[:p]
    free = np.setdiff1d(np.arange(size), chosen)
    inverse, basis = np.zeros((size, p)), np.eye(size)[:, free]
    inverse[chosen] = np.linalg.inv(matrix[:, chosen])
    return Subspace(inverse, basis - product(inverse, matrix[:, free]), tuple(free.tolist()))
