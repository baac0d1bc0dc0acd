"""Means of the cells: by event time, by cohort, by period, or overall."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from attest._inference import joint
from attest._inference.covariance import SameUnits
from attest._report.summary import Summary
from attest._results import hypotheses
from attest._results.did import describe
from attest._results.did.bootstrap import DiDBootstrap, resample
from attest._results.did.entries import Entries
from attest._results.did.findings import StudyContext
from attest._results.did.shown import StudyEstimates, overall_entries, overall_fact
from attest._results.estimates import estimate_panel
from attest._results.resampling import Request
from attest._solve.tape import Array
from attest.exceptions import DataError


class DiDAggregate(StudyEstimates):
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

    def __init__(
        self, entries: Entries, context: StudyContext, pretrends: Callable[[], Any]
    ) -> None:
        found = context.findings
        averages = found.averages(entries.means)
        params = pd.Series(averages.values, entries.index)
        covariance = SameUnits([averages.root], found.variance)
        super().__init__(params, covariance, found.cov_type, found.use_t, context.study.y)
        self._attach(entries, context)
        self._test_of_the_study = pretrends

    @property
    def overall(self) -> pd.Series:
        """The one mean of these rows: its ``estimate``, ``std_err``, ``pvalue`` and 95% limits."""
        return self._overall(0.05)

    def _whole(self) -> DiDAggregate | None:
        entries = overall_entries(self._entries)
        return DiDAggregate(entries, self._context, self._test_of_the_study) if entries else None

    @property
    def _leads(self) -> Array:
        """Mark the event times before treatment and its anticipation."""
        if self._entries.by != "event":
            return np.zeros(len(self._params), dtype=bool)
        return np.asarray(self._params.index < -self._study.calendar.length(self._study.plan.lead))

    def test_pretrends(self, kind: str | None = None) -> Any:
        """Test that this event study's rows before treatment and its anticipation are all 0.

        See `DiDResults.test_pretrends`. Here the Wald test is on these rows too.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> print(study.aggregate("event", min_event=-3).test_pretrends().pvalue.round(2))
        0.32
        """
        wald, tested = hypotheses.is_wald(kind, "averages", self._findings.variance), self._leads
        if self._entries.by != "event":
            raise DataError("Pre-trends are tested by event time. Use aggregate('event').")
        if not tested.any():
            raise DataError("There is no test: no row is from before treatment.")
        if not (tested := tested & ~self._alone).any():
            raise DataError("There is no test: the rows before treatment have no standard error.")
        self._require_three_treated(tested, "test")
        rows, cov = np.eye(len(tested))[tested], self._cov[np.ix_(tested, tested)]
        if wald:
            return self.wald_test(rows)
        self._require_variance(rows, cov)
        pvalues, errors = self.pvalues.to_numpy()[tested], self._bse[tested]
        return hypotheses.as_results(joint.all_zero(pvalues, cov / np.outer(errors, errors)))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> print(study.aggregate("cohort").summary())
        Differences in differences, by cohort
        ...
        Overall effect:    0.1084 (std err 0.0371), ...
        """
        table = self._table(self.summary_frame(alpha))
        facts = describe.covariance_fact(self._findings)
        if self._entries.by != "overall":
            facts += overall_fact(self._overall(alpha), alpha)
        test = self.test_pretrends if self._leads.any() else self._test_of_the_study
        facts.append(("Pre-trends", hypotheses.verdict(test)))
        panel = estimate_panel(table, alpha, "t" if self.use_t else "z")
        return self._summary(table, panel, facts, [])

    def bootstrap(
        self,
        reps: int = 999,
        seed: Any = None,
        scheme: str = "pairs",
        groups: Any = None,
        n_jobs: int | None = 1,
    ) -> DiDBootstrap:
        """Resample, and refit the cells that these means need. See `DiDResults.bootstrap`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> boot = study.aggregate("overall").bootstrap(reps=49, seed=1)
        >>> boot.bse.round(3).to_dict()
        {'ATT': 0.045}
        """
        return resample(self._entries, self._context, Request(reps, seed, scheme, groups, n_jobs))

    def __repr__(self) -> str:
        return f"<DiDAggregate by {self._entries.by}: see .table, .overall, .summary() and .plot()>"
