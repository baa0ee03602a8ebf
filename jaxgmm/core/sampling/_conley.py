"""Spatial correlation: Conley (1999)."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxgmm.core._dependence import Dependence
from jaxgmm.core._errors import EstimationError

_RADIUS = 6371.0  # of the Earth, in kilometres
_MOST_PAIRS = 100_000_000  # which take about 5 GB
_CHUNK = 2**16  # pairs in one turn of a loop, so that memory follows their number and not also that of the moments


class Conley(Dependence):
    """A covariance of the moments that allows correlation between nearby places, for the option `hac`.

    Ω = Σ_i Σ_j k(d_ij / cutoff) g_i g_j′. In a panel, all periods of nearby units may be correlated.

    Args:
        latitude, longitude: columns of degrees; or of x and y, on a plane.
        cutoff: the distance from which places are uncorrelated: in kilometres, or on a plane in its own units.
        kernel: "bartlett" for k(u) = 1 − u, or "uniform" for k(u) = 1.
        metric: "great_circle", on a radius of 6,371 km, or "euclidean" for a plane.
    """

    latitude: Hashable = eqx.field(static=True)
    longitude: Hashable = eqx.field(static=True)
    cutoff: float = eqx.field(static=True)
    kernel: Literal["bartlett", "uniform"] = eqx.field(static=True, default="bartlett")
    metric: Literal["great_circle", "euclidean"] = eqx.field(static=True, default="great_circle")
    _pairs: Int[ArrayLike, "turns 2 chunk"] | None = eqx.field(default=None, kw_only=True, repr=False)
    _weights: Float[ArrayLike, "turns chunk"] | None = eqx.field(default=None, kw_only=True, repr=False)
    """k of each pair of neighbours, and zero in what fills the last chunk."""
    _places: int = eqx.field(static=True, default=0, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if not all(isinstance(name, Hashable) and not hasattr(name, "__array__") for name in self.columns):
            raise TypeError("Conley takes the names of two columns. For arrays, use Conley(...).read(lat, lon).")
        if self.latitude == self.longitude:
            raise ValueError(f"Conley names {self.latitude!r} twice. For a line, add a column of zeros.")
        if isinstance(self.cutoff, bool) or not (isinstance(self.cutoff, Real) and 0 < float(self.cutoff) < math.inf):
            raise ValueError(f"cutoff must be a positive distance, not {self.cutoff!r}.")
        if self.kernel not in ("bartlett", "uniform"):
            raise ValueError(f"kernel must be 'bartlett' or 'uniform', not {self.kernel!r}.")
        if self.metric not in ("great_circle", "euclidean"):
            raise ValueError(f"metric must be 'great_circle' or 'euclidean', not {self.metric!r}.")

    @property
    def columns(self) -> tuple[Hashable, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The two coordinates."""
        return self.latitude, self.longitude

    def read(self, *columns: np.ndarray) -> "Conley":
        """Find the neighbours of each row, given both coordinates. The result suits `core.estimate`."""
        from scipy.spatial import KDTree

        first, second = (_coordinate(*named) for named in zip(self.columns, columns, strict=True))
        if self.metric == "euclidean":
            points, reach = np.column_stack([first, second]), self.cutoff
        else:  # neighbours on a sphere are within a chord's length in space
            points, reach = self._in_space(first, second), 2 * math.sin(min(self.cutoff / _RADIUS, math.pi) / 2)
        tree = KDTree(points)
        self._check_count((int(tree.count_neighbors(tree, reach * (1 + 1e-9))) - len(points)) // 2, len(points))
        pairs = tree.query_pairs(reach, output_type="ndarray").astype(np.int32).T
        distances = np.sqrt(sum((axis[pairs[0]] - axis[pairs[1]]) ** 2 for axis in points.T))
        if self.metric == "great_circle":
            distances = 2 * _RADIUS * np.arcsin(np.minimum(distances / 2, 1))
        ratios = distances / self.cutoff
        weights = np.where(ratios < 1, 1 - ratios if self.kernel == "bartlett" else 1.0, 0.0)

        chunk = min(_CHUNK, max(len(weights), 1))
        spare = -len(weights) % chunk
        pairs = np.pad(pairs, ((0, 0), (0, spare))).reshape(2, -1, chunk).swapaxes(0, 1)
        return self.changed(_pairs=pairs, _weights=np.pad(weights, (0, spare)).reshape(-1, chunk), _places=len(points))

    def _in_space(self, latitudes: np.ndarray, longitudes: np.ndarray) -> Float[np.ndarray, "G 3"]:
        for name, degrees, low, high in (self.latitude, latitudes, -90, 90), (self.longitude, longitudes, -180, 360):
            if (outside := (degrees < low) | (degrees > high)).any():
                raise ValueError(
                    f"Column {name!r} holds {degrees[outside][0]:g}, outside {low} to {high} degrees. Name the "
                    "latitude first and the longitude second, or for projected coordinates use metric='euclidean'."
                )
        north, east = np.radians(latitudes), np.radians(longitudes)
        return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])

    def _check_count(self, pairs: int, places: int) -> None:
        if pairs == places * (places - 1) // 2:
            raise EstimationError(
                f"The cutoff of {self._distance} spans the whole sample: all {places:,} places are within it of each "
                "other, so the variance would be near zero. Use a shorter cutoff, and check its units."
            )
        if pairs > _MOST_PAIRS:
            raise EstimationError(
                f"The cutoff of {self._distance} gives {pairs:,} pairs of neighbours, past the limit of "
                f"{_MOST_PAIRS:,}. Use a shorter cutoff, or round the coordinates so that nearby rows share a place."
            )

    def smooth(self, values: Float[Array, "b G"]) -> Float[Array, "b G"]:
        """Add to each place's values those of its neighbours, times k."""
        if self._pairs is None or values.shape[1] != self._places:
            raise ValueError(f"Conley needs the coordinates of {values.shape[1]:,} rows. Pass its read(lat, lon).")
        own = values.T

        def add_neighbours(total: Float[Array, "G b"], chunk: tuple[Array, Array]) -> tuple[Array, None]:
            (i, j), k = chunk[0], chunk[1][:, None]
            return total.at[i].add(k * own[j]).at[j].add(k * own[i]), None

        return jax.lax.scan(add_neighbours, own, (jnp.asarray(self._pairs), jnp.asarray(self._weights, values.dtype)))[
            0
        ].T

    def describe(self) -> str:
        """Name the kernel and the cutoff, and count the neighbours."""
        neighbours = 2 * np.count_nonzero(np.asarray(self._weights)) / max(self._places, 1)
        kernel = "Bartlett" if self.kernel == "bartlett" else self.kernel
        return f"Conley, {kernel} kernel with a cutoff of {self._distance}, {neighbours:.1f} neighbours on average"

    @property
    def _distance(self) -> str:
        return f"{self.cutoff:g} km" if self.metric == "great_circle" else f"{self.cutoff:g}"


def _coordinate(name: Hashable, values: Any) -> Float[np.ndarray, " G"]:
    try:
        numbers = np.asarray(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"Column {name!r} must hold numbers to be a coordinate. Convert it.") from None
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"Column {name!r} holds {numbers[~np.isfinite(numbers)][0]}, which is no coordinate. Correct it."
        )
    return numbers
