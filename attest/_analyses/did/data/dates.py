"""Read dates as people write them, and find the steps of the calendar in which they run."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._solve.tape import Array
from attest.exceptions import DataError

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?)?")
_ADVICE = "Make the periods dates, or count them from 1."
#: What a 0 becomes when it is read as a date from Stata, Unix or a spreadsheet.
_ZEROS = {"1960-01-01", "1970-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "0001-01-01"}


def as_date(value: Any) -> Any:
    """Return a Timestamp or a Period, or None. Of text, only ISO's spelling is beyond doubt."""
    if isinstance(value, pd.Period):
        return value
    with suppress(ValueError):
        if isinstance(value, str) and (found := _ISO.fullmatch(value.strip())):
            return pd.Timestamp(found[0]) if found[1] else pd.Period(found[0], "M")
        if isinstance(value, datetime.date | np.datetime64):
            return pd.Timestamp(value)
    return None


def start_of(date: Any) -> pd.Timestamp:
    return date.start_time if isinstance(date, pd.Period) else date


def may_be_zero(date: Any) -> bool:
    start = start_of(date)
    return any(
        str(x.date()) in _ZEROS for x in (start, start.tz_convert(None) if start.tz else start)
    )


class Code(NamedTuple):
    """A way to write a date as a number, such as 202012 for a month."""

    meaning: str
    #: Gives the date of a number, or None.
    read: Callable[[float], Any]
    #: Says whether some such dates can hardly be anything else.
    is_likely: Callable[[Sequence[Any]], bool] = bool


def _digits(pattern: str, build: Callable[..., Any], scale: int, number: float) -> Any:
    """Read a year and then a `pattern`, in the whole number that `scale` makes of this one."""
    if not np.isfinite(number) or abs(number * scale - round(number * scale)) > 0.02:
        return None
    found = re.fullmatch(r"((?:18|19|20|21)\d\d)" + pattern, str(round(number * scale)))
    with suppress(ValueError):
        return build(*map(int, found.groups())) if found else None
    return None


def _days_since(origin: str, number: float) -> Any:
    """Smaller numbers may be years, or the days since a study began."""
    return pd.Timestamp(origin) + pd.Timedelta(days=number) if 3000 < number < 80_000 else None


def _years_follow(dates: Sequence[Any]) -> bool:
    """20454 and 20821 could be quarters, but are more likely days as Stata counts them."""
    return bool(np.diff([x.year for x in dates]).min(initial=9) <= 2)


def _cross_a_year(dates: Sequence[Any]) -> bool:
    return dates[0].year != dates[-1].year and _years_follow(dates)


def _bound_months(dates: Sequence[Any]) -> bool:
    firsts, lasts = all(x.is_month_start for x in dates), all(x.is_month_end for x in dates)
    return len({x.date() for x in dates}) == len(dates) > 2 and (firsts or lasts)


def _turns_the_year(dates: Sequence[Any]) -> bool:
    return any((b - a).n == 1 and b.month == 1 for a, b in pairwise(dates))


def _two_digit_year(number: float) -> Any:
    return _months(1, 200_000 + number) if 100 < number < 10_000 else None


def _school_year(year: int, next_year: int) -> pd.Period | None:
    return pd.Period(year=year, freq="Y") if (year + 1) % 100 == next_year else None


_months = partial(_digits, "(0[1-9]|1[0-2])", lambda y, m: pd.Period(year=y, month=m, freq="M"))
_quarters = partial(_digits, "([1-4])", lambda y, q: pd.Period(year=y, quarter=q, freq="Q"))
_year_of_week = partial(_digits, r"(0[1-9]|[1-4]\d|5[0-3])", lambda year, _: year, 1)
_CODES = [
    Code("years with months and days", partial(_digits, r"(\d\d)(\d\d)", pd.Timestamp, 1)),
    Code("school years", partial(_digits, r"(\d\d)", _school_year, 1), lambda x: len(x) > 1),
    Code("years with months", partial(_months, 1)),
    Code("years with months", _two_digit_year, _turns_the_year),
    Code("years with quarters", partial(_quarters, 1), _years_follow),
    Code("years with quarters", partial(_quarters, 10), _cross_a_year),
    Code("years with months", partial(_months, 100), _cross_a_year),
    *(  # as spreadsheets, Stata and R count them
        Code(f"days since {origin}", partial(_days_since, origin), _bound_months)
        for origin in ("1899-12-30", "1960-01-01", "1970-01-01")
    ),
]


def _refuse_short_years(numbers: Sequence[float], name: str) -> None:
    """In 202003, 202004, 202101, a year may have four quarters, or its other months be skipped."""
    for base, last in ((100, 4), (100, 3), (100, 2), (10, 2)):
        years, parts = np.divmod(numbers, base)
        dated = 1800 <= years[0] < years[-1] < 2200
        if dated and set(parts) == set(range(1, last + 1)) and 1 in np.diff(numbers):
            raise DataError(
                f"{name} runs from {numbers[0]:.0f} to {numbers[-1]:.0f}, and never passes {last} "
                f"within a year. A year may have {last} periods, or its others be skipped. "
                + _ADVICE
            )


def code_of(numbers: Sequence[float], name: str) -> Code | None:
    """Recognise numbers, which are in order, whose differences would not follow the calendar."""
    _refuse_short_years(numbers, name)
    for code in _CODES:
        dates = list(takewhile(lambda date: date is not None, map(code.read, numbers)))
        if len(dates) == len(numbers) and code.is_likely(dates):
            return code
    years = set(map(_year_of_week, numbers))
    if None not in years and len(years) > 1:
        raise DataError(
            f"{name} seems to hold years with weeks or terms, such as {numbers[0]:.0f}, and it is "
            f"unknown how many a year has. {_ADVICE}"
        )
    return None


class Steps(NamedTuple):
    """Where some periods lie on a calendar, which may have others between them."""

    places: Array
    #: Gives the period that is so many steps after another.
    after: Callable[[Any, int], Any]
    #: Whether each period stands for a whole day or more, whatever its time of day.
    whole_days: bool = False

    @classmethod
    def counted(cls, size: int, whole_days: bool = False) -> Steps:
        return cls(np.arange(size, dtype=float), lambda period, _: period, whole_days)

    @classmethod
    def of(cls, dates: Sequence[Any]) -> Steps:
        """Dates that are in order follow the first unit of time that suits them, or are counted."""
        if isinstance(dates[0], pd.Period):
            ticks = np.array([x.ordinal for x in dates])
            return cls._by(ticks, lambda x, k: pd.Period(ordinal=x.ordinal + k, freq=x.freq), False)
        seconds = np.array([(x - dates[0]).total_seconds() for x in dates])
        whole_days = bool((np.diff(seconds) >= 22 * 3600).all())  # clocks change by an hour or two
        for ticks, after in _long_units(dates, seconds) if whole_days else _short_units(seconds):
            return cls._by(ticks, after, whole_days)
        return cls.counted(len(dates), whole_days)

    @classmethod
    def _by(cls, ticks: Array, after: Callable[[Any, int], Any], whole_days: bool) -> Steps:
        step = int(np.gcd.reduce(np.diff(ticks))) or 1
        return cls((ticks - ticks[0]) / step, lambda x, k: after(x, k * step), whole_days)


_Unit = tuple[Array, Callable[[Any, int], Any]]


def _is_regular(ticks: Array) -> bool:
    """Say whether they are evenly spaced, but for some that are skipped."""
    spacing = np.diff(ticks)
    return len(spacing) > 0 and spacing.min() > 0 and not (spacing % spacing.min()).any()


def _short_units(seconds: Array) -> Iterator[_Unit]:
    if _is_regular(ticks := np.round(1000 * seconds).astype(np.int64)):
        yield ticks, lambda x, k: x + pd.Timedelta(milliseconds=k)


def _long_units(dates: Sequence[pd.Timestamp], seconds: Array) -> Iterator[_Unit]:
    days, years = np.round(seconds / 86400).astype(int), np.array([x.year for x in dates])
    months, least = 12 * years + [x.month for x in dates], np.diff(days).min(initial=366)
    in_months = months, lambda x, k: x + pd.DateOffset(months=k)
    if all(x.is_month_end for x in dates):
        yield months, lambda x, k: x + pd.offsets.MonthEnd(k)
    if len({x.day for x in dates}) == 1:
        yield in_months
    if least == 1 and all(x.weekday() < 5 for x in dates):
        working_days = np.busday_count(dates[0].date(), [x.date() for x in dates])
        yield working_days, lambda x, k: x + pd.offsets.BDay(k)
    if _is_regular(days):
        yield days, lambda x, k: x + pd.DateOffset(days=k)
    if least >= 25 and _is_regular(months):  # such as the last working day of each month
        yield in_months
    if least >= 270 and _is_regular(years):
        yield years, lambda x, k: x + pd.DateOffset(years=k)
