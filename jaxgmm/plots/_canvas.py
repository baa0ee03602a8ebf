"""What all the plots share: the axes, legends and labels."""

from collections.abc import Hashable
from typing import Any

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("jaxgmm.plots needs matplotlib. Install it with: pip install matplotlib") from error

GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": ":", "zorder": 0}
_MARKERS = "osD^vP"


def axes_or_new(ax: Axes | None, height: float = 3.8) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    ax = pyplot.figure(figsize=(6.4, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend(ax: Axes, **options: Any) -> None:
    ax.legend(fontsize="small", edgecolor="none", framealpha=0.9, **options)


def plain_text(name: Hashable) -> str:
    """Keep matplotlib from reading dollars as mathematics, and from hiding a label that starts with an underscore."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def marker_of(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def check_type(name: str, value: object, kind: Any, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be the result of {source}, not {type(value).__name__}.")
