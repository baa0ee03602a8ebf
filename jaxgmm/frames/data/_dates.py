"""Dates as periods. Of the ways to count them, the right one invents no gaps."""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxgmm.frames.data._grid import Calendar, IrregularTimesError, TimeStep, on_grid, quantity
from jaxgmm.frames.data._messages import show

Visits = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]
"""Each row's unit, and its position among the distinct times."""
Counts = Int[np.ndarray, " distinct"]

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_DAYS = {"week": 7, "day": 1}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_DAY, _MONTH = 86_400, 365.25 / 12
_SLIP = 7  # days by which a period of whole weeks, such as a year of 52 or 53, can end after the calendar's
# The most weekdays in a row that count as holidays. A whole week is more likely lost data, unless the user says that
# these are trading days: some exchanges close for six or seven at their new year.
_HOLIDAYS_INFERRED, _HOLIDAYS_GIVEN = 4, 9


def read_dates(dates: pd.Series, step: TimeStep, times: pd.Index, visits: Visits) -> Calendar:
    local, universal = _seconds(dates)
    if set(local % _DAY) == {0, _DAY - 3600}:  # midnights, seen from a zone whose clock changes on other days
        local = local + local % _DAY // (_DAY - 3600) * 3600 if np.ptp(local) > _DAY else local
    days = local // _DAY
    if step is not None:
        return _given(days, step, times, visits)

    calendars, errors = [], []
    for counts, sizes in _readings(days, local, universal):
        try:
            positions, size = on_grid(counts, None, times)
        except ValueError as error:
            errors.append(error)
        else:
            unit = next(unit for unit, length in sizes.items() if size % length == 0)
            calendars.append(Calendar(positions, quantity(size // sizes[unit], unit)))
    if not calendars:
        raise errors[0]
    calendar = min(calendars, key=lambda calendar: calendar.positions.max())
    if calendar.step == "1 day" and np.is_busday(days.astype("datetime64[D]")).all() and np.ptp(days) >= 7:
        trading, business = _trading_days(days, _HOLIDAYS_INFERRED), _trading_days(days, 0)
        holidays = business.positions.max() - trading.positions.max()
        # Exchanges close on under a tenth of weekdays, and three more allow for a short sample around Christmas.
        return trading if holidays <= len(days) / 10 + 3 else business
    order = np.argsort(days)
    distances, steps = np.diff(days[order]), np.diff(calendar.positions[order])
    usual = np.median(distances[steps == 1]) if (steps == 1).any() else 0
    invented = (steps > 1) & (distances < 1.25 * usual)
    if invented.any():
        before, after = order[invented.argmax() :][:2]
        raise IrregularTimesError(
            f"Column {times.name!r} is not regularly spaced: {show(times[before])} and {show(times[after])} are about "
            f"as far apart as other neighbours, but a step of {calendar.step} puts a gap between them. Number the "
            "periods 1, 2, 3, ..., or set time_step."
        )
    return calendar


def _trading_days(days: Counts, longest: int) -> Calendar:
    """Skip weekends, and as holidays up to `longest` weekdays in a row that have no data. More stay a gap."""
    dates, which = np.unique(days.astype("datetime64[D]"), return_inverse=True)
    closed = np.busday_count(dates[:-1] + np.timedelta64(1, "D"), dates[1:])
    gaps = np.where(closed > longest, closed, 0)
    holidays = (closed - gaps).sum()
    step = f"1 trading day, skipping {quantity(holidays, 'holiday')}" if holidays else "1 business day"
    kept = f", with {quantity((gaps > 0).sum(), 'gap')}" if gaps.any() else ""
    return Calendar(np.append(0, np.cumsum(1 + gaps))[which], step + kept)


def _seconds(dates: pd.Series) -> tuple[Counts, Counts]:
    """Count seconds by the local clock, and in universal time."""
    is_mixed = dates.dtype == object  # offsets differ
    local = pd.Series([date.tz_localize(None) for date in dates]) if is_mixed else dates.dt.tz_localize(None)
    universal = pd.to_datetime(dates, utc=True).dt.tz_localize(None)
    return local.to_numpy("datetime64[s]").astype(np.int64), universal.to_numpy("datetime64[s]").astype(np.int64)


def _months(days: Counts) -> Counts:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _readings(days: Counts, local: Counts, universal: Counts) -> Iterator[tuple[Counts, dict[str, int]]]:
    """Yield each way to count that keeps the times apart, with its units. Of equals, the first is preferred."""
    distances = np.diff(np.sort(days))
    for slip in (0, _SLIP) if (distances >= 20).all() else ():
        months = _months(days - slip)
        steps = np.diff(np.sort(months))
        is_monthly = (np.abs(distances - _MONTH * steps) <= _SLIP + 1).all()
        if steps.all() and (is_monthly or (not slip and (distances % distances.min()).any())):
            yield months, _MONTHS
    if len(set(days)) == len(days):
        yield days, _DAYS
    yield universal, _SECONDS
    if len(set(local)) == len(local):
        yield local, _SECONDS


def _given(days: Counts, step: TimeStep, times: pd.Index, visits: Visits) -> Calendar:
    if re.fullmatch(r"\s*1?\s*trading days?\s*", str(step)):
        return _trading_days(days, _HOLIDAYS_GIVEN)
    match = re.fullmatch(r"\s*(\d*)\s*(year|quarter|month|week|business day|day)s?\s*", str(step))
    if not match:
        raise ValueError(
            f"Column {times.name!r} holds dates, so time_step must be like 'year', '5 years', 'quarter', "
            f"'month', 'week', 'day', 'business day' or 'trading day', not {step!r}."
        )
    count, unit = int(match[1] or 1), match[2]
    name = quantity(count, unit)
    if unit in ("day", "business day"):
        counts = days if unit == "day" else np.busday_count(np.datetime64(0, "D"), days.astype("datetime64[D]"))
        return Calendar(on_grid(counts, count, times)[0], name)

    if unit == "week":  # weeks start on Monday, and day 0 was a Thursday
        length, slack, readings = 7 * count, 2, [(days + 3 - slip) // 7 for slip in range(7)]
    else:
        length, slack = _MONTH * _MONTHS[unit] * count, _SLIP + 1
        readings = [_months(days - slip) // _MONTHS[unit] for slip in (0, _SLIP)]
    before, after = _neighbours(days, visits)
    one_step = np.abs(days[after] - days[before] - length) <= slack
    for counts in readings:
        apart = counts[after] - counts[before]
        if (apart[one_step] == count).all() and (counts is readings[0] or apart.all()):
            with suppress(ValueError):
                return Calendar(on_grid(counts, count, times)[0], name)
    positions = on_grid(readings[0], count, times)[0]
    wrong = (one_step & (positions[after] - positions[before] != 1)).argmax()
    caution = (
        f"In column {times.name!r} a unit goes from {show(times[before[wrong]])} to {show(times[after[wrong]])}, about "
        f"{name}, but the calendar puts a gap between them. If they are consecutive, number the periods yourself."
    )
    return Calendar(positions, name, (caution,))


def _neighbours(days: Counts, visits: Visits) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Return the pairs of times that follow each other in some unit."""
    unit, time = (codes[np.lexsort((days[visits[1]], visits[0]))] for codes in visits)
    same = unit[1:] == unit[:-1]
    return time[:-1][same], time[1:][same]
