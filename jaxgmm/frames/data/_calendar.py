"""Turn a time column into period numbers, inferring the step unless the user gives it."""

import math
import re
from collections.abc import Hashable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.api import types

from jaxgmm.frames.data._messages import show
from jaxgmm.frames.data._table import as_float, is_numeric

TimeStep = float | str | None

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_DAYS = {"week": 7, "day": 1}
_ROUNDING = 0.07  # of a step: months written as years with two decimals are off by up to 0.06


class Calendar(NamedTuple):
    positions: Int[np.ndarray, " distinct"]
    """The period of each distinct time, counted from 0."""
    step: str


def read_calendar(times: pd.Index, step: TimeStep) -> Calendar:
    """Place distinct times on a regular grid. `times.name` is the column that messages blame."""
    name, values = times.name, _typed(pd.Series(times), times.name)
    if isinstance(values.dtype, pd.PeriodDtype) and not isinstance(step, str):
        ordinals = pd.PeriodIndex(values).asi8  # pyright: ignore[reportAttributeAccessIssue]
        positions, size = _regular(ordinals, step, times)
        return Calendar(positions, _quantity(size, _period_name(values.dtype)))
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if types.is_datetime64_any_dtype(values):
        return _dates(values.dt.tz_localize(None), step, times)
    if isinstance(step, str):
        raise ValueError(f"Column {name!r} holds numbers such as {show(times[0])}, so time_step must be a number.")
    numbers = as_float(values)
    if not np.isfinite(numbers).all():
        raise ValueError(f"Column {name!r} holds {show(times[np.isinf(numbers).argmax()])}, which is not a time.")
    if step is None:
        _refuse_date_codes(numbers, times)
    positions, size = _regular(numbers, step, times)
    return Calendar(positions, f"{size:g}")


def _typed(values: pd.Series, name: Hashable) -> pd.Series:
    """Read text and Python objects as numbers, periods or dates, where there is just one way to."""
    kind = types.infer_dtype(values)
    if kind != "boolean" and (is_numeric(values) or isinstance(values.dtype, pd.PeriodDtype)):
        return values
    if kind in ("date", "datetime", "datetime64"):
        return values if values.dtype.kind == "M" and values.dt.tz else pd.to_datetime(values)
    text = values.astype(str).str.strip()
    readers = {
        r"-?\d+(\.\d+)?": lambda: text.astype(float),
        r"\d{4}-?[Qq][1-4]": lambda: pd.Series(pd.PeriodIndex(text.str.upper(), freq="Q")),
        r"\d{4}[-Mm](0?[1-9]|1[0-2])": lambda: pd.to_datetime(
            text.str.replace("[Mm]", "-", regex=True), format="%Y-%m"
        ),
        r"\d{4}-\d\d-\d\d([ T][\d:.]+)?": lambda: pd.to_datetime(text, format="ISO8601", errors="coerce"),
    }
    pattern = max(readers, key=lambda pattern: text.str.fullmatch(pattern).sum())
    unreadable = ~text.str.fullmatch(pattern)
    if not unreadable.any():
        parsed = readers[pattern]()
        if not (unreadable := parsed.isna()).any():
            return parsed
    raise ValueError(
        f"Column {name!r} holds {show(values[unreadable].iloc[0])}, which cannot be read as a time without "  # pyright: ignore
        "guessing. Convert it to numbers, or with pd.to_datetime(..., format=...)."
    )


def _refuse_date_codes(numbers: np.ndarray, times: pd.Index) -> None:
    """Codes such as 199912 and 200001 look 89 periods apart. Recognise them by their endings."""
    codes = {"year and quarter": (10, 1, 4), "year and month": (100, 1, 12), "date": (10_000, 101, 1231)}
    for meaning, (base, low, high) in codes.items():
        for scaled in (numbers, numbers * base):
            year, rest = np.divmod(np.round(scaled), base)
            fits = (abs(scaled - np.round(scaled)) < 0.02) & (year >= 1500) & (year <= 2200)
            if (fits & (low <= rest) & (rest <= high)).all() and np.ptp(year) > 0 and np.ptp(rest) > 0:
                raise ValueError(
                    f"Column {times.name!r} holds values such as {show(times[0])}, which look like codes for a "
                    f"{meaning}. Convert them to dates or periods; if they are plain numbers, give time_step."
                )


def _dates(dates: pd.Series, step: TimeStep, times: pd.Index) -> Calendar:
    months = (12 * dates.dt.year + dates.dt.month - 1).to_numpy(np.int64)
    days = dates.to_numpy("datetime64[D]").astype(np.int64)
    if step is not None:
        match = re.fullmatch(r"\s*(\d*)\s*(year|quarter|month|week|business day|day)s?\s*", str(step))
        if not match:
            raise ValueError(
                f"Column {times.name!r} holds dates, so time_step must be like 'year', '5 years', 'quarter', "
                f"'month', 'week', 'day' or 'business day', not {step!r}."
            )
        count, unit = int(match[1] or 1), match[2]
        if unit == "business day":
            units = np.busday_count(np.datetime64(0, "D"), days.astype("datetime64[D]"))
        else:  # weeks start on Monday, and day 0 was a Thursday
            units = months // _MONTHS[unit] if unit in _MONTHS else (days + 3) // _DAYS[unit]
        return Calendar(_regular(units, count, times)[0], _quantity(count, unit))

    if len(set(months)) == len(months) and (np.diff(np.sort(days)) >= 20).all():
        units, sizes = months, _MONTHS
    elif len(set(days)) == len(days):
        units, sizes = days, _DAYS
    else:
        units, sizes = dates.to_numpy("datetime64[s]").astype(np.int64), {"hour": 3600, "minute": 60, "second": 1}
    positions, size = _regular(units, None, times)
    if sizes is _DAYS and size == 1 and (dates.dt.day_of_week < 5).all() and np.ptp(days) >= 7:
        raise ValueError(
            f"Column {times.name!r} holds weekdays only, such as {show(times[0])}. Say whether a weekend is a gap: "
            "time_step='day' or time_step='business day'."
        )
    unit = next(unit for unit, length in sizes.items() if size % length == 0)
    return Calendar(positions, _quantity(size // sizes[unit], unit))


def _regular(numbers: np.ndarray, step: object, times: pd.Index) -> tuple[Int[np.ndarray, " distinct"], float]:
    """Count steps from the earliest time. The inferred step is the shortest distance between two times."""
    if step is not None and not (isinstance(step, Real) and 0 < float(step) < math.inf):
        raise ValueError(f"time_step must be a positive number for column {times.name!r}, not {step!r}.")
    offsets = numbers - numbers.min()
    gaps = np.diff(np.unique(offsets))
    whole = bool((offsets % 1 == 0).all())
    if step is not None or not gaps.size:
        size = float(step or 1)  # pyright: ignore[reportArgumentType]
    elif whole:
        size = float(gaps.min())
    else:  # averaging over the whole span undoes rounding
        size = float(offsets.max() / np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum())
    counts = offsets / size
    if (off := abs(counts - np.round(counts)) > (1e-9 if whole else _ROUNDING)).any():
        raise ValueError(
            f"Column {times.name!r} is not regularly spaced: {show(times[off.argmax()])} is not a whole number of "
            f"steps after {show(times[offsets.argmin()])}. Correct it, set time_step to a step that divides every "
            "distance, or number the periods 1, 2, 3, ..."
        )
    if step is None and counts.max() > 50 + 10 * len(counts):
        before, after = np.argsort(counts)[np.diff(np.sort(counts)).argmax() :][:2]
        raise ValueError(
            f"Column {times.name!r} jumps from {show(times[before])} to {show(times[after])}, and most periods "
            "in its range are empty. Correct the value, or set time_step if that is as meant."
        )
    return np.round(counts).astype(np.int64), size


def _period_name(dtype: pd.PeriodDtype) -> str:
    names = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "B": "business day"}
    return names.get(dtype.name.removeprefix("period[")[0], "period")


def _quantity(count: float, unit: str) -> str:
    return f"{count:g} {unit}{'' if count == 1 else 's'}"
