"""Read who is treated when, from any of the three codings of the treatment."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.data.periods import Periods, spell
from attest._data import values as read
from attest._data.treatment import Levels
from attest._messages import count, listing
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True)
class Units:
    """Who each row is. In repeated cross-sections, every row is a unit of its own."""

    codes: Array
    labels: pd.Index
    #: The column, or None for repeated cross-sections.
    name: str | None

    def listing(self, units: Array) -> str:
        """Count and name the units with these codes."""
        units = np.unique(units)
        return f"{count(len(units), 'unit')} ({listing(self.labels[units], 5)})"

    def constant(self, values: Array, name: str, advice: str) -> Array:
        """Return each unit's value, or name the units in which it varies."""
        each = np.zeros(len(self.labels), dtype=values.dtype)
        each[self.codes] = values
        if (varies := each[self.codes] != values).any():
            raise DataError(f"{name} varies within {self.listing(self.codes[varies])}. {advice}")
        return each


@dataclass(frozen=True)
class Adoption:
    #: The place of each unit's first treated period, or infinity.
    first: Array
    #: How the column was read, in words.
    reading: str
    notes: list[Note] = field(default_factory=list)
    #: The units that may have been treated earlier, in a period for which they have no row.
    uncertain: Array = field(default_factory=lambda: np.zeros(0, dtype=int))


def is_binary(values: pd.Series, name: str, treated: Any) -> bool:
    """Say whether a treatment has yes and no for values, and not periods."""
    absent = read.missing(values, name)
    distinct = read.distinct_values(values[~absent] if absent.any() else values, name)[1]
    meanings = {read.meaning(read.level_key(x)) for x in distinct}
    only_ones = meanings == {1.0} and absent.any()  # period 1, or never
    return treated is not None or (meanings <= {0.0, 1.0} and not only_ones)


def from_periods(
    values: pd.Series, name: str, periods: Periods, units: Units, lead: float
) -> Adoption:
    """Read a column that holds each unit's first treated period. `lead` is the anticipation."""
    codes, distinct = read.distinct_values(values, name)
    found = [_first_period(value, name, periods, lead) for value in distinct]
    first = np.array([*(place for place, _ in found), np.inf])[codes]
    advice = "It is read as the first treated period, so all the rows of a unit must agree."
    moved = [
        f"{spell(value)} as {periods.calendar.spell(place)}"
        for value, (place, was_moved) in zip(distinct, found, strict=True)
        if was_moved and place < np.inf
    ]
    text = f"In {name}, a date between two periods counts as the next: {listing(moved, 4)}."
    notes = [Note("date_between_periods", text)] if moved else []
    never = [repr(x) if isinstance(x, str) else spell(x) for x in distinct if _is_never(x)]
    never += ["missing"] * bool((codes < 0).any())
    reading = f"{name} is the first treated period"
    reading += f"; {' or '.join(never)} is never" if never else ""
    return Adoption(units.constant(first, name, advice), reading, notes)


def _is_never(value: Any) -> bool:
    return read.level_key(value) in (0, np.inf, "")


def _first_period(value: Any, name: str, periods: Periods, lead: float) -> tuple[float, bool]:
    calendar, found = periods.calendar, periods.place(value)
    if _is_never(value):
        if found and found[0] in calendar.places[1:]:
            raise DataError(
                f"{name} is 0 for some rows, and 0 is also one of the periods in {periods.name}. "
                "That could mean never treated, or first treated then. Shift both columns so that "
                "no period is 0, and mark the never treated as missing."
            )
        return np.inf, False
    if found is None:
        raise DataError(
            f"{name} has the value {value!r}, which is not like the periods in {periods.name}, "
            f"such as {spell(calendar.labels[0])}. Give the first treated period, with a gap "
            "for never; or for a column of two levels, name the treated one with treated=."
        )
    if periods.may_be_zero(value):
        raise DataError(
            f"{name} is {spell(value)} for some rows, which is what a 0 becomes when it is read as "
            "a date. If it means never treated, make it missing. If those rows were treated all "
            "along, leave them out."
        )
    if not calendar.counted and float(read.level_key(value)) < 0 <= calendar.labels[0]:
        raise DataError(
            f"{name} is {spell(value)} for some rows, but no period is negative. If that means "
            "never treated, recode it as missing."
        )
    if found == (np.inf, True) and lead:
        raise DataError(
            f"{name} is {spell(value)} for some rows, which is after the last period, so it is "
            "unknown how many periods before it those rows are. With anticipation, number the "
            "periods, or mark such rows as never treated."
        )
    return found


def from_binary(
    values: pd.Series, name: str, periods: Periods, units: Units, treated: Any
) -> Adoption:
    """Read a column that marks either the rows that are treated now, or the treated group."""
    levels = Levels(values, name)
    key = levels.treated(treated)
    on, where = levels.rows(key), f"{name} = {levels.labels[key]}"
    first, last_off = np.full(len(units.labels), np.inf), np.full(len(units.labels), -np.inf)
    np.minimum.at(first, units.codes[on], periods.places[on])
    np.maximum.at(last_off, units.codes[~on], periods.places[~on])
    if not (np.isfinite(first) & np.isfinite(last_off)).any():
        return _fixed_groups(first, where, periods, units)
    if len(stopped := np.flatnonzero(last_off > first)):
        raise DataError(
            f"The treatment {name} switches off again in {units.listing(stopped)}. These methods "
            "need it to stay on. Leave those units out, or ask about having ever been treated: "
            "give each unit's first treated period."
        )
    places = periods.calendar.places
    unseen = np.searchsorted(places, first) > np.searchsorted(places, last_off, side="right")
    uncertain = np.flatnonzero(unseen & np.isfinite(first))
    return Adoption(first, f"{where} marks a unit's treated periods", [], uncertain)


def _fixed_groups(first: Array, where: str, periods: Periods, units: Units) -> Adoption:
    places = periods.calendar.places
    if len(places) != 2:
        why = "never changes within a unit" if units.name else "marks a group of rows"
        raise DataError(
            f"{where} {why}, and {periods.name} has {count(len(places), 'period')}, so it does "
            "not say when treatment began. Give the first treated period instead, with a gap "
            "for never."
        )
    if not (first == places[0]).any():
        raise DataError(
            f"No row of the first period has {where}, so the treated group is not seen before "
            "treatment. Give a column that marks that group in both periods."
        )
    reading = f"{where} is the group that is treated in {periods.calendar.spell(places[1])}"
    return Adoption(np.where(np.isfinite(first), places[1], np.inf), reading)
