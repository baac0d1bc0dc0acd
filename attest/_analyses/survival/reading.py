"""Read the times, and whether each ends in the event."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._design.design import Design
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest.exceptions import DataError


def _numbers(design: Design, given: Any, what: str, notes: list[Note]) -> tuple[str, Array]:
    """Return a column's name, and its values in the design's row order."""
    values = design.lookup(given, what, complete=False)
    name = what if values.name is None else str(values.name)
    if values.name in design.columns_of(design.spec.factors()):
        raise DataError(
            f"{name} is among the regressors of the weights. Weigh again without it: adjust only "
            "for variables that the treatment cannot affect."
        )
    if gaps := int(read.missing(values, name).sum()):
        raise DataError(
            f"{name} is missing in {count(gaps, 'row')}. For a row that was lost, give the last "
            "time that it was seen, with no event. Or weigh again without those rows, with subset=."
        )
    if values.dtype.kind in "mM" or isinstance(values.iloc[0], pd.Timestamp):
        raise DataError(f"{name} must be a number, such as (end - start).dt.days.")
    return name, read.as_numbers(values, name, notes)[design.order]


def read_times(design: Design, given: Any, notes: list[Note]) -> tuple[str, Array]:
    name, times = _numbers(design, given, "time", notes)
    if negative := int((times < 0).sum()):
        raise DataError(f"A time cannot be negative, but {name} is in {count(negative, 'row')}.")
    return name, times


def read_events(design: Design, given: Any, notes: list[Note]) -> tuple[str, Array]:
    name, events = _numbers(design, given, "event", notes)
    codes = np.unique(events).tolist()
    if codes == [0]:
        text = f"{name} marks no row as an event, so both curves stay at 1. Check how it is coded."
        notes.append(Note("no_events", text, Topic.WARNING))
    if set(codes) <= {0, 1}:
        return name, events == 1
    if set(codes) <= {1, 2}:
        way = "If 2 is the event, as in R, subtract 1 from the numbers."
    elif len(codes) <= 9:
        way = (
            "If those are competing risks, attest has no estimate for one cause alone. For any of "
            "them, give every cause the code 1."
        )
    else:
        way = "The time comes first, and then the event."
    raise DataError(
        f"{name} must be 1 for an event and 0 for a censored time, or boolean, or yes and no. It "
        f"has {listing(f'{x:g}' for x in codes)}. {way}"
    )
