"""A panel's cell takes its regressors and weights from one period. Gaps elsewhere do no harm."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from attest._analyses.did.data.selection import Selection
from attest._analyses.did.data.study import Plan, cells_of
from attest._analyses.did.data.timeline import Timeline
from attest._solve.tape import Array
from attest.exceptions import DataError


def last_read(chosen: Selection, plan: Plan) -> Array:
    """Return for each unit the last period whose regressors and weight some cell reads."""
    first, last = chosen.first, np.full(len(chosen.first), -np.inf)
    cohorts = np.unique(first[np.isfinite(first) & (chosen.rows_per_unit > 0)])
    cells = cells_of(cohorts, chosen.periods, plan)
    for cohort in cohorts:
        last[first == cohort] = max(min(x.time, x.base) for x in cells if x.cohort == cohort)
    last[np.isinf(first)] = last.max()
    return last


def exempt_rows(line: Timeline, usable: Array, lacking: Array, plan: Plan, keep: bool) -> Array:
    """Mark the rows that lack a regressor or a weight, but can stay. Masks are of the whole frame.

    Leaving rows out changes the cells, so it goes in steps: whole periods, the treated, the rest.
    """
    usable = usable.copy()
    with suppress(DataError):  # it comes again when the rows are chosen, with the notes on them
        while True:
            chosen = line.select(usable, keep)
            rows, units = line.rows[chosen.rows], line.units.codes[chosen.rows]
            periods, harmful = line.periods.places[chosen.rows], lacking[rows]
            if chosen.is_balanced:
                harmful &= periods <= last_read(chosen, plan)[units]
            if not harmful.any():
                break
            empty = np.setdiff1d(periods[harmful], periods[~lacking[rows]])
            steps = np.isin(periods, empty), harmful & np.isfinite(chosen.first[units]), harmful
            usable[rows[next(x for x in steps if x.any())]] = False
    return np.asarray(lacking & usable)
