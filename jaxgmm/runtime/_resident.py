"""Results that stay on an accelerator, so that the next stage of a fit need not send them back."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxgmm.core.tracing import Program
from jaxgmm.runtime._devices import Hardware

_MOST_ARRAYS = 1000  # enough for several fits
_twins: dict[int, tuple[Any, Array]] = {}
"""By the id of a live, read-only NumPy copy: the precision and the device, and the array there. Oldest first."""


def passed_through(program: Program) -> dict[int, int]:
    """Map the position of each result that is just an argument, as a fit's model is, to that argument's."""
    positions = {value: number for number, value in enumerate(program.arguments)}
    return {number: positions[value] for number, value in enumerate(program.results) if value in positions}


def run_resident(
    compiled: Any, passed: dict[int, int], arrays: Sequence[np.ndarray], dtype: str, device: Any
) -> tuple[Any, list[np.ndarray]]:
    """Run a program on the device's twins of these arrays, where it has any. Copy to the host what is new."""
    found = (_twins.get(id(array), (None, None)) for array in arrays)
    sent = [twin if place == (dtype, device) else array for array, (place, twin) in zip(arrays, found, strict=True)]
    skeleton, results = compiled(*sent)
    copies = []
    for number, result in enumerate(results):
        if number in passed and sent[passed[number]] is not arrays[passed[number]]:
            copies.append(arrays[passed[number]])
            continue
        copies.append(np.asarray(result).view())  # `result` holds its own copy, which would never be freed
        _twins[id(copies[-1])] = (dtype, device), result
        weakref.finalize(copies[-1], _twins.pop, id(copies[-1]), None)
    _forget_oldest(Hardware((device,), fell_back=False).memory // 2)
    return skeleton, copies


def _forget_oldest(room: int) -> None:
    for number, (key, (_, twin)) in enumerate(reversed(_twins.copy().items())):
        room -= twin.nbytes
        if room < 0 or number >= _MOST_ARRAYS:
            _twins.pop(key, None)
