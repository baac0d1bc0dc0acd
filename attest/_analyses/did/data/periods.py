"""Put the periods in order, and place dates of first treatment among them."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.data import dates
from attest._analyses.did.data.dates import Steps
from attest._data.values import distinct_values, level_key
from attest._messages import count, listing
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Calendar:
    """The periods in order. All arithmetic is on their places, so that it is exact.

    A number is origin + step * place. Other periods are counted from 0, with any that they skip.
    """

    labels: pd.Index
    places: Array
    counted: bool
    origin: float = 0.0
    step: float = 1.0
    #: The labels of skipped periods in which some units are first treated, by their places.
    skipped: dict[float, Any] = field(default_factory=dict)

    def label(self, place: float) -> Any:
        """Return the period at a place. A cohort's need not be one of the data's."""
        if (found := np.flatnonzero(self.places == place)).size:
            return self.labels[found[0]]
        return self.skipped.get(place, _tidy(self.origin + self.step * place))

    def spell(self, place: float) -> str:
        return spell(self.label(place))

    def length(self, steps: float) -> float:
        """Express a distance between places in the user's units."""
        return _tidy(steps * self.step)

    def steps(self, length: float) -> float:
        """Express a distance in steps. One that is whole but for rounding becomes whole."""
        steps = length / self.step
        rounded = self.step != 1 and np.isfinite(steps) and abs(steps - round(steps)) < 0.01
        return float(round(steps)) if rounded else steps


def spell(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:.8g}" if isinstance(label, float) else str(label)


def _tidy(number: float) -> float:
    number = round(float(number), 6)
    return int(number) if number.is_integer() else number


class Periods:
    """A column of periods.

    Attributes
    ----------
    calendar : Calendar
    codes : ndarray
        The number of each row's period in the calendar.
    notes : list of Note
    """

    def __init__(self, values: pd.Series, name: str) -> None:
        codes, distinct = distinct_values(values, name)
        self.name, self._kind = name, _kind(values, distinct, name)
        self._categories = list(values.cat.categories) if self._kind == "categories" else []
        self._numbers = sorted(map(float, distinct)) if self._kind == "numbers" else []
        self._code = dates.code_of(self._numbers, name) if self._numbers else None
        self._example = self._date(distinct[0])
        keys = [self._key(x) for x in distinct]
        self._keys = self._in_order(keys)
        if self._kind == "numbers" and not self._code:
            self.calendar = _numbered(np.array(self._keys), name)
        else:
            self._steps = (
                Steps.counted(len(self._keys)) if self._categories else Steps.of(self._keys)
            )
            labels = dict(zip(keys, map(self._label, distinct), strict=True))
            index = pd.Index([labels[key] for key in self._keys], tupleize_cols=False)
            self.calendar = Calendar(index, self._steps.places, counted=True)
        ranks = np.array([bisect_left(self._keys, key) for key in keys])
        self.codes = codes if (np.diff(ranks) > 0).all() else ranks[codes]

    def _in_order(self, keys: list[Any]) -> list[Any]:
        try:
            return [key for key, _ in groupby(sorted(keys))]
        except TypeError:
            raise DataError(f"Only some of the times in {self.name} have a time zone.") from None

    @property
    def notes(self) -> list[Note]:
        notes, places = [], self.calendar.places
        if self._code:
            notes.append(Note("coded_periods", f"{self.name} is read as {self._code.meaning}."))
        if self.calendar.counted and (skipped := int(places[-1]) + 1 - len(places)):
            text = (
                f"{self.name} skips {count(skipped, 'period')} of the calendar, which event time "
                "and anticipation count all the same."
            )
            notes.append(Note("skipped_periods", text))
        return notes

    @property
    def places(self) -> Array:
        """The place of each row's period."""
        return self.calendar.places[self.codes]

    def _date(self, value: Any) -> Any:
        if self._code:
            return self._code.read(key) if isinstance(key := level_key(value), float) else None
        return dates.as_date(value) if self._kind == "dates" else None

    def _label(self, value: Any) -> Any:
        if self._code:
            return _tidy(round(float(value), 2))
        return self._date(value) if self._kind == "dates" and isinstance(value, str) else value

    def _key(self, value: Any) -> Any:
        """Return something that sorts as the value does, or None if it is of another kind."""
        if self._kind == "categories":
            return self._categories.index(value) if value in self._categories else None
        if self._example is None:
            return key if isinstance(key := level_key(value), float) else None
        if (date := self._date(value)) is None:
            return None
        if isinstance(self._example, pd.Period):  # a date belongs to the period that holds it
            return pd.Period(dates.start_of(date).tz_localize(None), self._example.freqstr)
        return dates.start_of(date)

    def may_be_zero(self, value: Any) -> bool:
        """Say whether a start no later than the first period is what a 0 becomes as a date."""
        date = None if self._code else self._date(value)
        return date is not None and dates.may_be_zero(date) and self.place(value) == (0, False)

    def place(self, value: Any) -> tuple[float, bool] | None:
        """Return the place of a value, or None if it is of another kind than the periods.

        Also say whether it was moved: where periods are counted, one that is between two counts
        as the next. Beyond the last, its place is infinite.
        """
        if (key := self._key(value)) is None:
            number = level_key(value)
            beyond = self._code and isinstance(number, float) and number > self._numbers[-1]
            return (np.inf, True) if beyond else None
        if not self.calendar.counted:
            return self.calendar.steps(key - self.calendar.origin), False
        j = bisect_left(self._keys, 0, key=partial(self._sign, key))
        if j in (0, len(self._keys)):
            return (np.inf, True) if j else (0, False)
        places, after = self.calendar.places, partial(self._steps.after, self._keys[j - 1])
        skipped = range(1, int(places[j] - places[j - 1]))
        k = 1 + bisect_left(skipped, 0, key=lambda k: self._sign(key, after(k)))
        moved = self._sign(key, after(k) if k in skipped else self._keys[j]) > 0
        if k in skipped:
            label = self._label(value) if self._code and not moved else after(k)
            self.calendar.skipped[float(places[j - 1] + k)] = label
        return float(places[j - 1] + k), moved

    def _sign(self, start: Any, period: Any) -> int:
        """Return -1, 0 or 1 for a period that is before a start, holds it, or is after it."""
        if isinstance(period, pd.Timestamp):
            if start.tz and period.tz:
                start = start.tz_convert(period.tz)
            elif (start.tz or period.tz) and not self._steps.whole_days:
                raise DataError(
                    f"Either {self.name} or the first treated period has a time zone, but not "
                    "both. Give the other its own, with .dt.tz_localize."
                )
            if self._steps.whole_days:
                start, period = start.date(), period.date()
        return int(period > start) - int(period < start)


def _kind(values: pd.Series, distinct: list[Any], name: str) -> str:
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
    keys = [level_key(x) for x in (values.cat.categories if ordered else distinct)]
    if all(isinstance(x, float) for x in keys) and (not ordered or keys == sorted(keys)):
        return "numbers"
    if all(dates.as_date(x) is not None for x in distinct):
        return "dates"
    if ordered:
        return "categories"
    strays = [x for x in distinct if isinstance(level_key(x), str) and dates.as_date(x) is None]
    raise DataError(
        f"The periods in {name} have no order: {listing(map(repr, strays or distinct), 5)}. Make "
        "them numbers, dates (pd.to_datetime), or ordered categories (pd.Categorical(x, [first, "
        "second, ...], ordered=True))."
    )


def _numbered(numbers: Array, name: str) -> Calendar:
    if not np.isfinite(numbers).all():
        raise DataError(f"{name} is infinite in some rows. Mend or drop them.")
    if (numbers == np.round(numbers)).all():
        return Calendar(pd.Index(numbers.astype(np.int64)), numbers, counted=False)
    if len(numbers) > 1:  # months as twelfths of a year are evenly spaced only before rounding
        span = numbers[-1] - numbers[0]
        step = span / np.round(span / np.diff(numbers).min())
        places = (numbers - numbers[0]) / step
        if np.abs(places - np.round(places)).max() < 0.01:
            return Calendar(pd.Index(numbers), np.round(places), False, numbers[0], step)
    return Calendar(pd.Index(numbers), numbers, counted=False)
