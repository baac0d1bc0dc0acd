"""Read when and for whom each row stands, and who is treated when."""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.data import cohorts
from attest._analyses.did.data.cohorts import Adoption, Units
from attest._analyses.did.data.dates import as_date
from attest._analyses.did.data.periods import Calendar, Periods, spell
from attest._data import values as read
from attest._data.frames import column
from attest._design.rows import complete_rows
from attest._design.spec import Spec
from attest._formula.expressions import Expression
from attest._formula.matrices import left_side
from attest._messages import count, listing
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True)
class Timeline:
    """The rows that have a period, a unit and a treatment, even if they lack other values."""

    rows: Array
    #: Sorts them by period, and then by unit.
    order: Array
    periods: Periods
    units: Units
    adoption: Adoption
    lead: float


def is_dated(frame: pd.DataFrame, treatment: Expression, subset: Array, spec: Spec) -> bool:
    """Say whether the treatment is a column of first treated periods. A gap then means never."""
    values = column(frame, treatment.columns[0])
    return treatment.bare and not cohorts.is_binary(
        values if subset.all() else values[subset], treatment.name, spec.treated
    )


def read_timeline(
    frame: pd.DataFrame,
    keys: dict[str, pd.Series],
    treatment: Expression,
    dated: bool,
    subset: Array,
    spec: Spec,
    anticipation: Any,
    notes: list[Note],
) -> Timeline:
    known = subset.copy()
    for name, values in keys.items():
        known &= ~read.missing(values, name)
    if not dated:
        for needed in () if treatment.bare else treatment.needed:
            _refuse_missing_as_never(frame, needed, treatment, known, keys)
        known &= complete_rows(frame, treatment)
    rows = np.flatnonzero(known)

    (time, times), *unit = ((name, x if known.all() else x.iloc[rows]) for name, x in keys.items())
    periods = Periods(times, time)
    units = (
        _units(*unit[0], notes) if unit else Units(np.arange(len(rows)), frame.index[rows], None)
    )
    lead = _lead(anticipation, periods.calendar)
    order = _by_period_and_unit(periods, units)
    values = left_side(frame, treatment, known, notes)
    if dated or not cohorts.is_binary(values, treatment.name, spec.treated):
        adoption = cohorts.from_periods(values, treatment.name, periods, units, lead)
    else:
        adoption = cohorts.from_binary(values, treatment.name, periods, units, spec.treated)
    line = Timeline(rows, order, periods, units, adoption, lead)
    for needed in () if treatment.bare else treatment.needed:
        _refuse_zero_as_never(column(frame, needed)[known], treatment, line)
    return line


def _refuse_zero_as_never(values: pd.Series, treatment: Expression, line: Timeline) -> None:
    """In I(year >= law), a law of 0 makes a unit treated all along, and so it would be dropped."""
    (codes, distinct), periods = read.distinct_values(values, values.name), line.periods
    zeros = [j for j, x in enumerate(distinct) if read.level_key(x) == 0 or periods.may_be_zero(x)]
    if not zeros or values.name == periods.name or cohorts.is_binary(values, treatment.name, None):
        return
    start, end = periods.calendar.places[[0, -1]]
    firsts = line.adoption.first[line.units.codes[np.isin(codes, zeros)]]
    places = (found[0] for found in map(periods.place, distinct) if found)
    if (firsts <= start).all() and any(start < place <= end for place in places):
        raise DataError(
            f"The treatment {treatment.name} makes the rows where {values.name} is "
            f"{spell(distinct[zeros[0]])} treated from the start. If that means never treated, "
            "store each unit's first treated period as a column, with a gap for never, and use "
            "that as the treatment. Otherwise leave those rows out."
        )


def _refuse_missing_as_never(
    frame: pd.DataFrame,
    name: Hashable,
    treatment: Expression,
    rows: Array,
    keys: dict[str, pd.Series],
) -> None:
    """In I(year >= law), a unit with no law has a gap. Dropping it would lose the best controls."""
    values = column(frame, name)[rows]
    absent = read.missing(values, name)
    if len(keys) > 1 and absent.any():  # in a panel, only a unit that has no value at all
        units = read.distinct_values([*keys.values()][1][rows], "unit")[0]
        absent = ~np.isin(units, units[~absent])
    if not absent.any() or cohorts.is_binary(values, str(name), None):
        return
    distinct = read.distinct_values(values.dropna(), name)[1]
    if any(isinstance(read.level_key(x), float) or as_date(x) is not None for x in distinct):
        raise DataError(
            f"The treatment {treatment.name} uses {name}, which is missing in "
            f"{count(int(absent.sum()), 'row')}. If a gap means never treated, store each unit's "
            "first treated period as a column, gaps and all, and use that as the treatment. If it "
            f"means unknown, leave those rows out with subset='`{name}`.notna()'."
        )


def _units(name: str, values: pd.Series, notes: list[Note]) -> Units:
    codes = read.as_groups(values, name, notes)[0]
    a_row = np.empty(codes.max() + 1, dtype=int)
    a_row[codes] = np.arange(len(codes))
    return Units(codes, pd.Index(values.iloc[a_row], name=name), name)


def _lead(anticipation: Any, calendar: Calendar) -> float:
    number = isinstance(anticipation, numbers.Real) and not isinstance(anticipation, bool)
    if not number or not 0 <= anticipation < np.inf or (calendar.counted and anticipation % 1):
        kind = "a whole number of periods" if calendar.counted else "a length of time"
        raise DataError(f"anticipation must be {kind}, at least 0, not {anticipation!r}.")
    return calendar.steps(float(anticipation))


def _by_period_and_unit(periods: Periods, units: Units) -> Array:
    """Return the order of the rows, after checking that no two have the same place in it."""
    slots = periods.codes * len(units.labels) + units.codes
    if len(slots) == len(units.labels) * len(periods.calendar.places):  # a full panel needs no sort
        order = np.full(len(slots), -1)
        order[slots] = np.arange(len(slots))
        if order.min() >= 0:
            return order
    order = np.argsort(slots)
    slots = slots[order]
    if len(repeated := np.unique(slots[1:][slots[1:] == slots[:-1]])):
        period, unit = np.divmod(repeated, len(units.labels))
        calendar = periods.calendar
        pairs = zip(units.labels[unit], calendar.places[period], strict=True)
        raise DataError(
            f"A unit can have only one row in a period, but {count(len(repeated), 'pair')} of "
            f"{units.name} and {periods.name} came more than once: "
            f"{listing((f'{x} in {calendar.spell(t)}' for x, t in pairs), 5)}. If the rows are "
            f"samples from each {units.name}, leave out unit= and give groups={units.name!r}."
        )
    return order
