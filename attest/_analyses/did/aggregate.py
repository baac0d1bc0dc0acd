"""Means of the cells: by event time, by cohort, by period, or overall."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did import describe
from attest._analyses.did.base import StudyResult
from attest._analyses.did.cells import StudyFit, fit_study
from attest._analyses.did.entries import Aggregation, Entries, aggregated, event_of
from attest._analyses.did.trends.results import TrendSensitivity, read_target
from attest._inference import joint
from attest._notes import Note
from attest._report.summary import Summary
from attest._results import hypotheses
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError


@saved("aggregate")
class DiDAggregate(StudyResult):
    """Means of the cells of a difference in differences, with their joint covariance.

    Returned by `DiDResults.aggregate`. In a hypothesis, a row is written as ``event[-1]``,
    ``cohort[2007]`` or ``time[2008]``.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_castle()
    >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
    >>> events = study.aggregate("event", min_event=-1, max_event=1)
    >>> events.table[["estimate", "std_err"]].round(3)
           estimate  std_err
    event
    -1       -0.058    0.045
     0        0.097    0.041
     1        0.112    0.050
    """

    _aggregates = True

    def __init__(self, cells: Any, asked: Aggregation, only_overall: bool = False) -> None:
        """`cells` is the result that is averaged. Its one overall mean can stand for the rows."""
        entries = aggregated(cells._study, cells._fit, asked)
        if only_overall and (mean := entries.overall):
            entries = Entries("overall", pd.Index(["ATT"], name="overall"), ["ATT"], [mean], mean)
        super().__init__(cells._model, cells._fit, entries)
        self._cells, self._asked, self._only_overall = cells, asked, only_overall
        several = entries.by != "overall" and not describe.has_two_periods(self._study)
        self._has_overall = several and entries.overall is not None
        self._limits = asked.limits or "all"

    def _of_fit(self, fit: StudyFit) -> DiDAggregate:
        return DiDAggregate(self._cells._of_fit(fit), self._asked, self._only_overall)

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        return self._with_bases(super()._paper_rows(alpha))

    def _with_bases(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Put a row of 0 in the place of each event time that only serves as the base."""
        if not self._bases:
            return rows
        times = dict(zip(self._names, self._index, strict=True)) | self._bases
        rows = pd.concat([rows, pd.DataFrame({"estimate": 0.0}, list(self._bases))])
        return rows.loc[sorted(rows.index, key=lambda name: times.get(name, np.inf))]

    def _table(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(reason=np.where(self._estimate.alone, describe.ALONE, ""))

    @property
    def overall(self) -> pd.Series:
        """The one mean of these rows: its ``estimate``, ``std_err``, ``pvalue`` and 95% limits."""
        return self._overall(0.05)

    def _whole(self) -> DiDAggregate | None:
        return DiDAggregate(self._cells, self._asked, True) if self._entries.overall else None

    @property
    def _leads(self) -> Array:
        """Mark the event times before treatment and its anticipation."""
        if self._entries.by != "event":
            return np.zeros(len(self._index), dtype=bool)
        return np.asarray(self._index < -self._study.calendar.length(self._study.plan.lead))

    def test_pretrends(self, kind: str | None = None) -> Any:
        """Test that this event study's rows before treatment and its anticipation are all 0.

        See `DiDResults.test_pretrends`. Here the Wald test is on these rows too.
        """
        wald, tested = hypotheses.is_wald(kind, "averages", self._fit.variance), self._leads
        if self._entries.by != "event":
            raise DataError("Pre-trends are tested by event time. Use aggregate('event').")
        if not tested.any():
            raise DataError("There is no test: no row is from before treatment.")
        if not (tested := tested & ~self._estimate.alone).any():
            raise DataError("There is no test: the rows before treatment have no standard error.")
        self._estimate.require_three_treated(tested, "test")
        rows = self._estimate.each[tested]
        if wald:
            return self.wald_test(rows)
        cov, errors = self._estimate.covariance.of(rows), self._estimate.errors[tested]
        hypotheses.require_variance(self._estimate, rows, cov)
        test = joint.all_zero(self._estimate.pvalues()[tested], cov / np.outer(errors, errors))
        return hypotheses.as_results(test)

    def sensitivity(self, event: float | None = None, alpha: float = 0.05) -> TrendSensitivity:
        """Ask what this event study still shows if trends are not parallel.

        It measures every period from the last one before treatment. So a study with
        ``base="varying"`` is fitted again, back to the period that its first row is compared with.

        Parameters
        ----------
        event : number, optional
            The event time whose effect to bound. The default is the mean of those from 0 on.
        alpha : float
            One less the confidence level.
        """
        if self._entries.by != "event":
            raise DataError("A sensitivity analysis is of an event study. Use aggregate('event').")
        events = self if self._study.plan.base == "universal" else self._from_one_base()
        target = read_target(events, events._entries.references, event, alpha)
        return TrendSensitivity(events, target, event, events._changing_cohorts(event))

    def _from_one_base(self) -> DiDAggregate:
        study, fit, asked = self._study, self._fit, self._asked
        if study.cross_fit and not study.cross_fit.learners:
            raise DataError(
                "This needs a refit, and the learners are not saved. Build the model anew; with "
                "base='universal', a saved study needs no refit."
            )
        if asked.min_event is not None and self._index[0] < 0:
            step = study.calendar.length(np.diff(study.periods).min())
            asked = replace(asked, min_event=self._index[0] - step)
        study = replace(study, plan=replace(study.plan, base="universal"))
        refit = fit_study(study, fit.method, fit.variance, fit.cov_type, fit.use_t)
        return DiDAggregate(self._cells._of_fit(refit), asked)

    def _changing_cohorts(self, event: float | None) -> list[Note]:
        """Bounds on the effect at one event time read no later one."""
        study, last = self._study, np.inf if event is None else event
        read = [x for x in self._used if event_of(study, x) <= last]
        fewest = min(Counter(x.cohort for x in read).values())
        return [describe.CHANGING_COHORTS] * int(fewest < (self._index <= last).sum())

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        table = self._table(self.summary_frame(alpha))
        found = [] if self._entries.by == "overall" else self._overall_fact(alpha)
        tested = self if self._leads.any() else self._cells
        whose = "of the whole study: " * (tested is not self and bool(self._asked.limits))
        found.append(("Pre-trends", whose + hypotheses.verdict(tested.test_pretrends)))
        panel = self._layout(table, alpha, self._statistic)
        return self._report(self._describe(), table, panel, found, [])

    def __repr__(self) -> str:
        return f"<DiDAggregate by {self._entries.by}: see .table, .overall, .summary() and .plot()>"
