"""The user's data as one pandas frame, and the checks on its columns."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.api import types

from jaxgmm.frames.data._messages import show, suggestion

Found = TypeVar("Found")
Merge = Callable[[Any, Any], Any]
"""From what two parts of the data show, what both together do. It is pickled, so it must be at module level."""


class Totals(NamedTuple):
    """The counts of a sample in chunks. Frequency weights count their copies."""

    nobs: int
    rows: int
    """The model's: observations, or units."""
    distinct_rows: int
    variance_rows: int
    clusters: pd.Series | None
    """The rows in each, by its label."""

    def merged(self, other: "Totals") -> "Totals":
        sizes = None if self.clusters is None else pd.concat([self.clusters, other.clusters]).groupby(level=0).sum()  # pyright: ignore
        return Totals(*(a + b for a, b in zip(self[:-1], other[:-1], strict=True)), sizes)  # pyright: ignore


@dataclass(frozen=True)
class Table:
    """Columns by position, with the labels that the user's rows had."""

    frame: pd.DataFrame
    labels: pd.Index
    matrices: Mapping[Hashable, np.ndarray] = field(default_factory=dict)
    """The entries of a dict that have several numbers in a row. Zeros stand for them in `frame`."""
    index: Any = None
    """A `PanelIndex`, if the model is one of observations and these follow a calendar."""
    is_chunk: ClassVar[bool] = False

    @staticmethod
    def of(data: Any) -> "Table":
        """Accept a pandas, Polars or Arrow frame, or a dict of arrays. Named index levels become columns too."""
        if isinstance(data, Table):
            return data
        matrices = {}
        if type(data).__module__.startswith("polars"):
            data = data.collect() if hasattr(data, "collect") else data
            data = {column.name: column for column in data.get_columns()}
        if type(data).__module__.startswith("pyarrow") and hasattr(data, "to_pandas"):
            data = data.to_pandas()
        if isinstance(data, Mapping):
            data = {name: _unwrapped(values) for name, values in data.items()}
            matrices = {name: np.array(values) for name, values in data.items() if np.ndim(values) > 1}
            data = _from_mapping({**data, **{name: np.zeros(len(values)) for name, values in matrices.items()}})
        if isinstance(data, str | PathLike):
            raise TypeError(
                f"data must be a frame, not the text or path {str(data)[:60]!r}. The formula comes first and the data "
                "second. Read a file yourself, as with pandas.read_csv, or pass a pyarrow dataset."
            )
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a pandas or Polars frame or a dict of arrays, not {type(data).__name__}.")
        if not len(data):
            raise ValueError("data has no rows.")
        frame = data.reset_index(drop=True)
        for name in data.index.names:
            if name is not None and name not in frame.columns:
                frame[name] = data.index.get_level_values(name).array  # pyright: ignore[reportArgumentType]
        return Table(frame, data.index, matrices)

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, name: Hashable) -> pd.Series:
        if not isinstance(name, Hashable):
            raise TypeError(f"Expected the name of one column, not a {type(name).__name__}.")
        if name not in self.frame.columns:
            hint = suggestion(name, self.frame.columns, "columns")
            if str(name).startswith(("lag(", "lead(", "diff(")):
                hint += " A residual function can read such terms in nonlinear_iv, given time=."
            raise ValueError(f"The data have no column {name!r}. {hint}")
        if name in self.matrices:
            raise ValueError(f"Column {name!r} must be one-dimensional, but has shape {self.matrices[name].shape}.")
        column = self._values(name)
        if not isinstance(column, pd.Series):
            raise ValueError(f"The data have {column.shape[1]} columns named {name!r}. Rename or drop all but one.")
        return column

    def _values(self, name: Hashable) -> Any:
        return self.frame[name]

    def numbers(self, name: Hashable) -> np.ndarray:
        """Return a numeric column or matrix. Integers stay so, since they can index, and are widened."""
        if (values := self.matrices.get(name)) is None:
            if not is_numeric(column := self.column(name)):
                raise not_a_number(name, column)
            values = column.to_numpy() if column.to_numpy().dtype.kind in "iub" else as_float(column)
        return values.astype({"b": bool, "i": np.int64, "u": np.int64}.get(values.dtype.kind, float), copy=False)

    def variables(self, name: Any) -> frozenset[str]:
        """Return the columns that `numbers` reads."""
        return frozenset([name])

    def row(self, where: Bool[np.ndarray, " n"]) -> str:
        """Name the first row at which `where` holds."""
        return f"row {show(self.labels[int(np.argmax(where))])}"

    def codes(
        self, name: Hashable, needed: Bool[np.ndarray, " n"] | None = None
    ) -> tuple[Int[np.ndarray, " n"], pd.Index]:
        """Number an identifier's values in sorted order. Rows that are not `needed` get −1."""
        column = plain(self.column(name))
        needed = np.ones(len(self), bool) if needed is None else needed
        if (missing := column.isna().to_numpy() & needed).any():
            raise ValueError(f"Column {name!r} is missing in {self.row(missing)}. Fill it in, or drop such rows.")
        codes = np.full(len(self), -1)
        codes[needed], labels = pd.factorize(column if needed.all() else column[needed], sort=True)
        labels = pd.Index(labels, name=name)
        if not types.is_numeric_dtype(labels):
            spelled = labels.astype(str).str.strip()
            if spelled.has_duplicates:
                first, second = labels[spelled == spelled[spelled.duplicated()][0]][:2]
                raise ValueError(
                    f"Column {name!r} has both {show(first)} and {show(second)}. "
                    "Spell them alike if they are the same, or rename one."
                )
        return codes, labels

    # A chunk (frames/chunks) overrides the rest. A whole table has nothing to agree on.

    def settle(self, key: Hashable, find: Callable[[], Found], merge: Merge, binding: bool = True) -> Found:
        """Return what all the data show. Until a `wait` it may be this chunk's own finding.

        One that is not `binding` goes only into messages.
        """
        return find()

    def wait(self) -> None:
        """Go on only if all that was asked for is settled."""

    def skip(self) -> None:
        """Leave out a chunk that has no row to use."""

    def once(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """Return what the first chunk shows."""
        return find()

    def decide(
        self,
        question: Hashable,
        judge: Callable[[Any], tuple[Found, bool]],
        key: Hashable,
        find: Callable[[], Any],
        merge: Merge,
    ) -> Found:
        """Judge what is to `settle`. `judge` also says whether its answer leaves the model as it is."""
        return judge(find())[0]

    def gathered(self, model: Any, rows: Any, weights: Any, settings: Any, behind: Any = None) -> Any:
        """Return the stage of the model on all the data. `behind` marks a panel's rows behind σ²."""
        return model

    def inspect(self) -> None:
        """Read the chunks again, so that each `checks_rows`."""

    def prefer_whole(self) -> None:
        """Give up chunks that nobody asked for."""

    @property
    def totals(self) -> Totals | None:
        return None

    @property
    def has_whole(self) -> bool:
        """Whether all the rows are in memory."""
        return True

    @property
    def checks_rows(self) -> bool:
        """Whether to make the checks that take a program's pass over the rows."""
        return True


def _unwrapped(values: Any) -> Any:
    """Return an array or a series, with what np.asarray would lose: a mask, a time zone, NaN among text."""
    if type(values).__module__.startswith("polars"):
        zone = getattr(getattr(values, "dtype", None), "time_zone", None)
        return pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(zone).array if zone else values.to_numpy()
    if isinstance(values, list | tuple) and any(isinstance(value, np.ma.MaskedArray) for value in values):
        values = np.ma.stack(values)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        if values.dtype.kind in "mM":
            return np.where(np.ma.getmaskarray(values), np.array("NaT", values.dtype), values.data)
        return np.where(np.ma.getmaskarray(values), np.nan if values.dtype.kind in "biuf" else None, values.data)  # pyright: ignore
    if isinstance(values, pd.Series):
        return values
    array = np.asarray(values)
    return np.array(values, object) if array.dtype.kind == "U" else array


def _from_mapping(columns: Mapping) -> pd.DataFrame:
    for name, values in columns.items():
        if values.ndim != 1:
            raise ValueError(f"Column {name!r} must be one-dimensional, but has shape {values.shape}.")
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of data differ in length: {lengths}.")
    return pd.DataFrame(columns)


def plain(column: pd.Series) -> pd.Series:
    """Replace a categorical by its values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series(np.asarray(column, dtype=object), name=column.name).infer_objects()
    return column


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds real numbers or booleans, in whatever container."""
    if column.dtype == object:
        return types.infer_dtype(column) in (
            "integer",
            "floating",
            "mixed-integer-float",
            "decimal",
            "boolean",
            "empty",
        )
    return (types.is_numeric_dtype(column) or types.is_bool_dtype(column)) and not types.is_complex_dtype(column)


def as_float(column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=float, na_value=np.nan)


def not_a_number(name: object, column: pd.Series) -> ValueError:
    """Return the error for a column that should be numeric, with a value that shows why it is not."""
    values = plain(column).dropna()
    unreadable = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]  # pyright: ignore
    example = (unreadable if len(unreadable) else values).iloc[0]  # pyright: ignore
    return ValueError(
        f"Column {name!r} is not numeric: it holds {show(example)} and has type {column.dtype}. Convert it with "
        f"pd.to_numeric, after removing any separators and symbols, or write C({name}) if it is a categorical "
        "regressor."
    )
