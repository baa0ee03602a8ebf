"""What the front end raises and warns with. The pure layers return a `Status` instead."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class EstimationError(ValueError):
    """The model cannot be estimated or tested on these data. The message names cause and remedy."""


class EstimationWarning(UserWarning):
    """A result was produced, but needs the user's attention."""


def warn(message: str) -> None:
    """Issue an `EstimationWarning` that points at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)
