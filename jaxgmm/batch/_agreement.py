"""Whether replications that are computed again, by other software or on another device, are the stored ones.

Rounding moves every replication a little, and sends the rare unstable fit elsewhere. A change to the study moves
many replications, or moves them all one way, or changes a flag while the numbers beside it stay.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgmm.batch._encoding import Json, decode_result
from jaxgmm.batch._simulation import named_leaves
from jaxgmm.runtime import Columns

Values = Float[np.ndarray, "replications numbers"]


class _Tolerance(NamedTuple):
    """In units of a column's spread, except for `zero`."""

    each: float
    shift: float
    """Of the median, with its sign."""
    zero: float
    """A column that stays below this is taken for a zero with its rounding."""


_TOLERANCES = {
    "float64": _Tolerance(1e-3, 5e-5, 1e-12),  # `jg.random.normal` has seven digits in any precision
    "float64, exact draws": _Tolerance(1e-5, 1e-5, 1e-12),
    "float32": _Tolerance(3e-2, 3e-3, 1e-6),
}
_RECOMPUTED, _WITH_FLAGS, _ONLY_FLAGS = 64, 256, 1024  # counts and flags agree by chance more easily
_UNSTABLE, _FLIPPED = 1 / 20, 1 / 500  # the shares allowed: of replications that move, and that differ only in a flag
_EFFORT = re.compile(r"(^|[._])n?(iter(ation)?s?|rounds|steps|evaluations)$")  # a solver's own business


class Agreement(NamedTuple):
    same: bool
    compared: int
    differing: int
    entry: str
    """The one that differs most often."""

    def __str__(self) -> str:
        if not self.differing:
            return f"{self.entry!r} is shifted in the first {self.compared} replications"
        return f"{self.differing} of the first {self.compared} replications differ, most often in {self.entry!r}"

    @property
    def caution(self) -> str | None:
        if not self.differing:
            return None
        return (
            f"when computed again, {self}. So few are taken for unstable fits, and the stored ones are kept. If you "
            "have changed how the study treats rare cases, use a new folder."
        )


def compare_replications(
    study: Json, columns: Columns, recompute: Callable[[int], Columns], exact_draws: bool
) -> Agreement:
    """Compute the first replications again, and compare. `exact_draws` are integers, which no software rounds."""
    tolerance = _TOLERANCES["float64, exact draws" if exact_draws and study["dtype"] == "float64" else study["dtype"]]
    names, old = _numbers(study, [column[:_ONLY_FLAGS] for column in columns])
    whole = _is_whole(old)
    has_flags = (old[:, whole] != old[0, whole]).any() and not exact_draws
    old = old[: _ONLY_FLAGS if whole.all() else _WITH_FLAGS if has_flags else _RECOMPUTED]
    new = _numbers(study, recompute(len(old)))[1]

    whole &= _is_whole(new)
    negligible = ~whole & (np.nan_to_num(np.abs([old, new])).max(axis=(0, 1)) < tolerance.zero)
    ignored = whole & np.array([bool(_EFFORT.search(name)) for name in names], bool)
    ignored |= negligible & (~whole & ~negligible).any()
    ignored &= not ignored.all()
    names, old, new, whole = names[~ignored], old[:, ~ignored], new[:, ~ignored], whole[~ignored]

    failed_before, failed_now = _failed(names, old), _failed(names, new)
    compared = ~(failed_before & failed_now)  # what a failure leaves behind is arbitrary
    if compared.any():
        old, new = old[compared], new[compared]
    gaps = _gaps(old, new, np.finfo(study["dtype"]).eps / tolerance.shift)
    differs = np.where(whole, gaps != 0, ~(abs(gaps) <= tolerance.each))
    unstable = differs[:, ~whole].any(axis=1) | (_failed(names, old) != _failed(names, new))
    flipped = differs.any(axis=1) & ~unstable
    shifted = ~whole & (abs(_median(gaps)) > tolerance.shift) & (len(old) >= 1 / _UNSTABLE)
    same = unstable.mean() <= _UNSTABLE and flipped.mean() <= _FLIPPED and not shifted.any()
    entry = names[np.argmax(differs.sum(axis=0) + shifted)]
    return Agreement(bool(same), len(compared), int(differs.any(axis=1).sum()), str(entry))


def _numbers(study: Json, columns: Columns) -> tuple[np.ndarray, Values]:
    """Lay all the results out as one real matrix, with the entry that each column belongs to."""
    blocks = {}
    for name, leaf in named_leaves(decode_result(study["result"], columns)).items():
        block = leaf.reshape(len(leaf), leaf[0].size)
        blocks[name] = np.hstack([np.real(block), np.imag(block)]) if leaf.dtype.kind == "c" else block
    names = np.repeat(list(blocks), [block.shape[1] for block in blocks.values()])
    return names, np.hstack(list(blocks.values()), dtype=float)


def _is_whole(values: Values) -> Bool[np.ndarray, " numbers"]:
    return (np.isnan(values) | (values == np.round(values))).all(axis=0)


def _failed(names: np.ndarray, values: Values) -> Bool[np.ndarray, " replications"]:
    """A number that is never finite, such as J without a surplus, says nothing about a replication."""
    finite = np.isfinite(values)
    return ~finite[:, finite.any(axis=0)].all(axis=1) | (values[:, names == "ok"] == 0).any(axis=1)


def _gaps(old: Values, new: Values, floor: float) -> Values:
    """Return the changes in units of spread. An outlier is judged by its own distance from the centre."""
    with np.errstate(all="ignore"):
        distance = abs(old - _median(old))
        spread = 1.5 * _median(distance)  # about the standard deviation, for a normal law
        gaps = (new - old) / (np.maximum(spread, distance) + np.where(spread > 0, 16 * floor, 1e-2 + floor) * abs(old))
    return np.where((old == new) | (np.isnan(old) & np.isnan(new)), 0, gaps)


def _median(values: Values) -> Float[np.ndarray, " numbers"]:
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0)
