"""The cells of a difference in differences."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.data.study import Cell
from attest._messages import count
from attest._report.summary import Summary
from attest._results import hypotheses
from attest._results.balance_table import Balance
from attest._results.did import describe
from attest._results.did.aggregate import DiDAggregate
from attest._results.did.bootstrap import DiDBootstrap, resample
from attest._results.did.entries import (
    Aggregation,
    aggregated,
    cell_name,
    event_of,
    of_cells,
    require_fitted,
)
from attest._results.did.findings import StudyContext
from attest._results.did.shown import StudyEstimates, overall_fact
from attest._results.effect import EffectResults
from attest._results.estimates import estimate_panel
from attest._results.resampling import Request
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError


class DiDResults(StudyEstimates):
    """The effect on each cohort in each period, with their joint covariance.

    Returned by `DiD.fit`. `params`, `cov_params` and the tests cover the cells that gave an
    estimate; `table` also has those that did not. In a hypothesis, a cell is written as
    ``ATT(2007,2008)``, with the cohort first.

    Attributes
    ----------
    model : DiD
    method : str
    nobs, n_dropped : int
        The rows used, and those left out for missing values.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_castle()
    >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
    >>> study.table.loc[2006, ["event", "estimate", "std_err"]].tail(2).round(3)
          event  estimate  std_err
    time
    2009      3     0.129    0.073
    2010      4     0.089    0.058
    """

    def __init__(self, context: StudyContext) -> None:
        found, entries = context.findings, of_cells(context.study, context.findings)
        params = pd.Series(found.estimates, entries.index)
        super().__init__(params, found.covariance, found.cov_type, found.use_t, context.study.y)
        self._attach(entries, context)

    def aggregate(
        self, by: str = "event", min_event: Any = None, max_event: Any = None, balance: Any = None
    ) -> DiDAggregate:
        """Average the cells. The standard errors allow for the cohorts' shares being estimated.

        Parameters
        ----------
        by : {"event", "cohort", "time", "overall"}
            A mean for each time since treatment began, for each cohort, for each period, or one.
        min_event, max_event : number, optional
            The first and last event times to keep. `max_event` also limits the means by cohort
            and overall.
        balance : number, optional
            Keep only the cohorts that are seen up to this event time, so that the same cohorts
            are behind every effect from 0 to then.

        Raises
        ------
        AttestError
            If a cell that is needed could not be fitted.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> study.aggregate("overall").overall.round(3).to_dict()
        {'estimate': 0.11, 'std_err': 0.04, 'pvalue': 0.01, 'lower': 0.029, 'upper': 0.192}
        """
        asked = Aggregation(by, min_event, max_event, balance)
        entries = aggregated(self._study, self._findings, asked)
        return DiDAggregate(entries, self._context, self.test_pretrends)

    def _require_units(self, r: Array) -> None:
        """Each cohort must carry the restrictions on its own cells, too."""
        super()._require_units(r)
        cohorts = np.array([cell.cohort for cell in self._findings.cells])
        for cohort in self._study.cohorts:
            if len(own := r[~r[:, cohorts != cohort].any(axis=1)]) > 1:
                super()._require_units(own)

    def test_pretrends(self, kind: str | None = None) -> Any:
        """Test that the effects before treatment and its anticipation are all 0.

        A small p-value speaks against parallel trends. A large one does not show them.

        Parameters
        ----------
        kind : {"averages", "wald"}, optional
            ``"averages"`` tests the means by event time, and holds its size with small cohorts.
            ``"wald"`` is the test of R's ``did``, on all the cells, and needs large ones. It is
            the default only if the fit asked for ``"HC0"`` or ``"cluster"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> print(study.test_pretrends().pvalue.round(2))
        0.24
        """
        study, found = self._study, self._findings
        wald = hypotheses.is_wald(kind, "averages", found.variance)
        early = [x for x in study.cells if x.time < x.cohort - study.plan.lead]
        if not early:
            raise DataError("There is no test: no cohort is seen twice before its treatment.")
        require_fitted(early, study, found)
        if not wald:
            last = max(event_of(study, cell) for cell in early)
            return self.aggregate("event", max_event=last).test_pretrends("averages")
        if not (tested := np.array([x in early for x in found.cells]) & ~self._alone).any():
            raise DataError("There is no test: the cells before treatment have no standard error.")
        self._require_three_treated(tested, "test")
        try:
            return self.wald_test(np.eye(len(tested))[tested])
        except DataError:
            unit = "cluster" if study.groups and found.cov_type != "HC0" else study.noun
            raise DataError(
                f"There is no Wald test: the {count(int(tested.sum()), 'cell')} before treatment "
                f"rest on too few {unit}s for their covariance to be inverted. Use "
                "test_pretrends(kind='averages')."
            ) from None

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> print(study.summary())
        Differences in differences, by cohort and period
        ...
        Treatment:        adopted is the first treated period; 0 is never
        ...
        """
        table = self._table(self.summary_frame(alpha))
        facts = describe.covariance_fact(self._findings)
        try:
            facts += overall_fact(self.aggregate("overall")._overall(alpha), alpha)
        except AttestError as error:
            facts.append(("Overall effect", hypotheses.first_sentence(error)))
        facts.append(("Pre-trends", hypotheses.verdict(self.test_pretrends)))
        sizes = {"n_treated": ("treated", ",.0f"), "n_control": ("controls", ",.0f")}
        return self._summary(table, estimate_panel(table, alpha, None, **sizes), facts, [])

    def _cell(self, cohort: Any, time: Any) -> EffectResults:
        if cohort is None and time is None and len(self._study.cells) == 1:
            return self._context.result(self._study.cells[0])
        if cohort is None or time is None:
            cohort, time = map(self._study.calendar.spell, self._study.cells[0][:2])
            raise DataError(f"Say which cell, as in (cohort={cohort}, time={time}).")
        wanted = self._place(cohort, "cohort"), self._place(time, "period")
        for cell in self._study.cells:
            if (cell.cohort, cell.time) == wanted:
                if cell in self._findings.errors:
                    raise self._findings.errors[cell]
                return self._context.result(cell)
        name = cell_name(self._study, Cell(*wanted, wanted[1]))
        raise DataError(f"There is no cell {name}: that period only serves as a base.")

    def balance(self, cohort: Any = None, time: Any = None) -> Balance:
        """Compare a cell's cohort with its controls on every regressor, before and after weighting.

        The cell need not be named if it is the only one.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> model = attest.did("l_homicide ~ poverty", "adopted", data, time="year", unit="sid")
        >>> model.fit().balance(2006, 2007).table[["smd_before", "smd_after"]].round(2)
                   smd_before  smd_after
        covariate
        poverty          1.19        0.0
        """
        return self._cell(cohort, time).balance()

    def plot_overlap(self, cohort: Any = None, time: Any = None, ax: Any = None) -> Any:
        """Draw the propensity scores of a cell, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> model = attest.did("l_homicide ~ poverty", "adopted", data, time="year", unit="sid")
        >>> figure = model.fit().plot_overlap(2006, 2007)
        """
        return self._cell(cohort, time).plot_overlap(ax)

    def bootstrap(
        self,
        reps: int = 999,
        seed: Any = None,
        scheme: str = "pairs",
        groups: Any = None,
        n_jobs: int | None = 1,
    ) -> DiDBootstrap:
        """Resample the units, or the model's clusters, and refit every cell.

        Parameters
        ----------
        reps, seed, n_jobs
            As in `EffectResults.bootstrap`.
        scheme : {"pairs", "bayesian"}
            Draw units, or give each an exponential weight, which never loses a small cohort.
        groups : None
            Clusters are given to the model.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> boot = study.bootstrap(reps=49, seed=1, scheme="bayesian")
        >>> print(boot.overall["std_err"].round(2))
        0.05
        """
        return resample(self._entries, self._context, Request(reps, seed, scheme, groups, n_jobs))

    def save(self, path: str | os.PathLike[str], columns: None = None) -> None:
        """Write the result, with its outcome and regressors, to one file; see `attest.load`.

        A study keeps no other columns, so `columns` must be None.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import attest
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "castle.attest"
        >>> data = attest.datasets.load_castle()
        >>> attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit().save(path)
        >>> attest.load(path).aggregate("overall").params.round(3).to_dict()
        {'ATT': 0.11}
        """
        if columns is not None:
            raise DataError(
                "A difference in differences keeps no other columns. Leave out columns=."
            )
        self._context.write(path, self._study, self._findings)

    def __repr__(self) -> str:
        failed = f", and {len(self._findings.errors)} that failed" if self._findings.errors else ""
        cells = count(len(self._params), "cell")
        return f"<DiDResults ({self.method}): {cells}{failed}; see .summary() and .aggregate()>"
