"""Choose the units and periods that a study can use, and say what was left out."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from attest._analyses.did.data.study import Plan
from attest._analyses.did.data.timeline import Timeline
from attest._messages import count, listing
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError


class Selection:
    """The rows that remain, each with its period's place and its unit's first treated period.

    Attributes
    ----------
    rows : ndarray
        Positions among the timeline's rows, by period and then by unit.
    periods, rows_per_period, rows_per_unit : ndarray
        The places of their periods, and how many of the rows each period and each unit has.
    first : ndarray
        For each unit. It is infinite for those that are untreated in all the periods that remain.
    """

    def __init__(self, line: Timeline, usable: Array, keep_unbalanced: bool) -> None:
        """Start from a mask of the frame, and apply the rules until none leaves anything out."""
        self.first, self._calendar = line.adoption.first.copy(), line.periods.calendar
        self._periods, self._units, self._lead = line.periods, line.units, line.lead
        self.notes: list[Note] = []
        self._keep(line.order if usable.all() else line.order[usable[line.rows[line.order]]])
        size = None
        while size != len(self.rows):
            size = len(self.rows)
            self._require_rows()
            self._find_controls()
            self._require_rows()
            self._drop_always_treated()
            if self._units.name is not None and not keep_unbalanced:
                self._drop_incomplete()

    def _keep(self, rows: Array) -> None:
        self.rows, places, whole = rows, self._calendar.places, len(rows) == len(self._units.codes)
        periods, units = (x.codes if whole else x.codes[rows] for x in (self._periods, self._units))
        sizes = np.bincount(periods, minlength=len(places))
        self.periods, self.rows_per_period = places[sizes > 0], sizes[sizes > 0]
        self.rows_per_unit = np.bincount(units, minlength=len(self.first))

    @property
    def is_balanced(self) -> bool:
        sizes = self.rows_per_unit
        return bool(self._units.name and sizes[sizes > 0].min() == len(self.periods))

    def last_read(self, plan: Plan) -> Array:
        """Return for each unit the last period whose regressors and weight some cell reads."""
        first, last = self.first, np.full(len(self.first), -np.inf)
        for cohort in np.unique(first[np.isfinite(first) & (self.rows_per_unit > 0)]).tolist():
            cells = plan.cells(cohort, self.periods)
            last[first == cohort] = max(min(x.time, x.base) for x in cells)
        last[np.isinf(first)] = last.max()
        return last

    def _require_rows(self) -> None:
        if len(self.periods) < 2:
            problem = "A difference in differences needs rows in at least 2 periods."
        elif np.isinf(self.first[self.rows_per_unit > 0]).all():
            problem = "Nobody is seen both before and during treatment, beside untreated controls."
        else:
            return
        raise DataError(" ".join([problem, *map(str, self.notes)]))

    def _find_controls(self) -> None:
        """If nobody is never treated, stop before the last cohort starts."""
        self._mark_never()
        last = self.first[self.rows_per_unit > 0].max()
        if np.isfinite(last):
            spell, periods = self._calendar.spell, self.periods
            self._keep(self.rows[self._periods.places[self.rows] < last - self._lead])
            text = (
                f"Nobody is never treated, so the last cohort, {spell(last)}, serves as such. The "
                f"periods from {spell(periods[periods >= last - self._lead][0])} on are left out."
            )
            self.notes.append(Note("last_cohort_as_controls", text))
            self.first[self.first == last] = np.inf
            self._mark_never()

    def _mark_never(self) -> None:
        late = np.isfinite(self.first) & (self.rows_per_unit > 0)
        late &= self.first > self.periods.max(initial=-np.inf) + self._lead
        if late.any() and len(self.rows):
            text = (
                f"Counted as never treated: {self._who(late)}, first treated after the last period."
            )
            self.notes.append(Note("treated_after_last_period", text))
            self.first[late] = np.inf

    def _drop_always_treated(self) -> None:
        start = self.periods[0]
        early = (self.first <= start + self._lead) & (self.rows_per_unit > 0)
        if early.any():
            state = "treated or anticipating it" if self._lead else "treated"
            when = self._calendar.spell(start)
            self._drop(early, "always_treated", f"already {state} in the first period, {when}")

    def _drop_incomplete(self) -> None:
        sizes = self.rows_per_unit
        incomplete = (sizes > 0) & (sizes < len(self.periods))
        if not incomplete.any():
            return
        why = "for lack of a period; unbalanced='keep' keeps such units"
        self._drop(incomplete, "incomplete_units", why)
        if len(gone := np.setdiff1d(self.first[incomplete], self.first[self.rows_per_unit > 0])):
            names = [f"the cohort {self._calendar.spell(x)}" for x in gone[np.isfinite(gone)]]
            names += ["the never treated"] * bool(np.isinf(gone).any())
            self.notes.append(Note("cohorts_dropped", f"That removes all of {listing(names)}."))

    def _drop(self, units: Array, kind: str, why: str) -> None:
        self._keep(self.rows[~units[self._units.codes[self.rows]]])
        self.notes.append(Note(kind, f"Dropped {self._who(units)}, {why}."))

    def _who(self, units: Array) -> str:
        if self._units.name is None:
            return count(int(units.sum()), "row")
        return self._units.listing(np.flatnonzero(units))


def exempt_rows(line: Timeline, usable: Array, lacking: Array, plan: Plan, keep: bool) -> Array:
    """Mark the rows that lack a regressor or a weight, but can stay. Masks are of the whole frame.

    A panel's cell takes its regressors and weights from one period, so gaps elsewhere do no harm.
    Leaving rows out changes the cells, so it goes in steps: whole periods, the treated, the rest.
    """
    usable = usable.copy()
    with suppress(DataError):  # it comes again when the rows are chosen, with the notes on them
        while True:
            chosen = Selection(line, usable, keep)
            rows, units = line.rows[chosen.rows], line.units.codes[chosen.rows]
            periods, harmful = line.periods.places[chosen.rows], lacking[rows]
            if chosen.is_balanced:
                harmful &= periods <= chosen.last_read(plan)[units]
            if not harmful.any():
                break
            empty = np.setdiff1d(periods[harmful], periods[~lacking[rows]])
            steps = np.isin(periods, empty), harmful & np.isfinite(chosen.first[units]), harmful
            usable[rows[next(x for x in steps if x.any())]] = False
    return np.asarray(lacking & usable)
