"""Turn a time column into period numbers, inferring the step unless the user gives it."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from jaxgmm.frames.data._dates import Visits, read_dates
from jaxgmm.frames.data._grid import Calendar, IrregularTimesError, TimeStep, on_grid, quantity
from jaxgmm.frames.data._messages import show
from jaxgmm.frames.data._table import Table, as_float, is_numeric, plain

_CODES = {  # the multiplier of the year, and the range of the rest
    "year and quarter": (10, 1, 4),
    "year and month": (100, 1, 12),
    "year and week": (100, 1, 53),
    "year and day": (1000, 1, 366),
    "date": (10_000, 101, 1231),
}


def read_calendar(times: pd.Index, step: TimeStep, visits: Visits) -> Calendar:
    """Place distinct times on a regular grid. `times.name` is the column that messages blame."""
    name, values = times.name, _typed(pd.Series(times), times.name)
    if isinstance(values.dtype, pd.PeriodDtype) and not isinstance(step, str):
        ordinals = pd.PeriodIndex(values).asi8  # pyright: ignore[reportAttributeAccessIssue]
        positions, size = on_grid(ordinals, step, times)
        return Calendar(positions, quantity(size, _period_name(values.dtype)))
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if types.infer_dtype(values) in ("datetime", "datetime64"):
        return read_dates(values, step, times, visits)
    if isinstance(step, str):
        raise ValueError(f"Column {name!r} holds numbers such as {show(times[0])}, so time_step must be a number.")
    numbers = as_float(values)
    if not np.isfinite(numbers).all():
        raise ValueError(f"Column {name!r} holds {show(times[np.isinf(numbers).argmax()])}, which is not a time.")
    if step is None:
        _refuse_date_codes(numbers, times)
    positions, size = on_grid(numbers, step, times)
    return Calendar(positions, f"{size:g}")


def read_any_spacing(times: pd.Index, step: TimeStep, visits: Visits) -> Calendar:
    """As `read_calendar`, but rank times that lie on no grid, unless the user claims a step for them."""
    try:
        return read_calendar(times, step, visits)
    except IrregularTimesError as error:
        if step is not None:
            raise
        ranks, _ = pd.factorize(_typed(pd.Series(times), times.name), sort=True)
        return Calendar(ranks, "irregular", irregularity=str(error))


def disorder(table: Table) -> str:
    """Say what the index of the data shows, if that is not one series in the order of time, or in its reverse."""
    levels = [table.labels.get_level_values(at) for at in range(table.labels.nlevels)]
    levels = [level for level in levels if level.nunique() > 1]
    if len(levels) == 2 and set(levels[0]) <= set(range(1500, 2201)) and set(levels[1]) <= set(range(1, 13)):
        levels = [12 * levels[0].astype(int) + levels[1].astype(int)]  # years, and their quarters or months
    if len(levels) > 1 and not any(level.is_unique for level in levels):
        return "looks like that of a panel"
    for level in (level for level in levels if level.is_unique or len(levels) == 1):
        try:
            times = _typed(plain(pd.Series(level)), level.name)
        except ValueError:  # labels, which say nothing of time
            continue
        # Numbers may be the rows' places before they were sorted by some column.
        if _is_in_order(times) or (is_numeric(times) and any(_is_in_order(own) for _, own in table.frame.items())):
            continue
        return "is out of order" if times.is_unique else "repeats its values, as in a panel"
    return ""


def _is_in_order(values: pd.Series) -> bool:
    return (values.is_monotonic_increasing or values.is_monotonic_decreasing) and values.is_unique


def _typed(values: pd.Series, name: Hashable) -> pd.Series:
    """Read text and Python objects as numbers, periods or dates, where there is just one way to."""
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pd.Series(values.tolist())
    kind = types.infer_dtype(values)
    if kind != "boolean" and (is_numeric(values) or isinstance(values.dtype, pd.PeriodDtype)):
        return values
    if kind in ("date", "datetime", "datetime64"):
        return values if values.dtype.kind == "M" else pd.Series(list(map(pd.Timestamp, values)))
    text = values.astype(str).str.strip()
    readers = {
        r"-?\d+(\.\d+)?": lambda: text.astype(float),
        r"\d{4}-?[Qq][1-4]": lambda: pd.Series(pd.PeriodIndex(text.str.upper(), freq="Q")),
        r"\d{4}[-Mm](0?[1-9]|1[0-2])": lambda: pd.to_datetime(
            text.str.replace("[Mm]", "-", regex=True), format="%Y-%m"
        ),
        r"\d{4}-\d\d-\d\d([ T][\d:.]+)?": lambda: pd.to_datetime(text, format="ISO8601", errors="coerce"),
        r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[-+]\d\d:?\d\d)": lambda: pd.Series(
            [pd.to_datetime(time, errors="coerce") for time in text]
        ),
    }
    pattern = max(readers, key=lambda pattern: text.str.fullmatch(pattern).sum())
    unreadable = ~text.str.fullmatch(pattern)
    if not unreadable.any():
        parsed = readers[pattern]()
        unreadable = parsed.isna()
        if not unreadable.any():
            return parsed
    raise ValueError(
        f"Column {name!r} holds {show(values[unreadable].iloc[0])}, which cannot be read as a time without "  # pyright: ignore
        "guessing. Convert it to numbers, or with pd.to_datetime(..., format=...)."
    )


def _refuse_date_codes(numbers: np.ndarray, times: pd.Index) -> None:
    """Codes such as 199912 and 200001 look 89 periods apart. Recognise them by their endings."""
    for meaning, (base, low, high) in _CODES.items():
        for scaled in (np.sort(numbers), np.sort(numbers) * base):
            year, rest = np.divmod(np.round(scaled), base)
            fits = (abs(scaled - np.round(scaled)) < 0.02) & (low <= rest) & (rest <= high)
            if not (fits.all() and np.ptp(year) > 0 and np.ptp(rest) > 0):
                continue
            # Years of other widths need more evidence: the count starts again just where a year would end.
            turns = (np.diff(year) == 1) & (high - rest[:-1] + rest[1:] - low < max(1, 0.26 * (high - low)))
            are_years = ((numbers >= 1500) & (numbers <= 2200)).all() and base == 10
            if ((year >= 1500) & (year <= 2200)).all() or (turns.any() and not are_years and year.min() >= 1):
                raise ValueError(
                    f"Column {times.name!r} holds values such as {show(times[0])}, which look like codes for a "
                    f"{meaning}. Convert them to dates or periods; if they are plain numbers, give time_step."
                )


def _period_name(dtype: pd.PeriodDtype) -> str:
    names = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "B": "business day"}
    return names.get(dtype.name.removeprefix("period[")[0], "period")
