"""The cells of a difference in differences."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did import describe
from attest._analyses.did.aggregate import DiDAggregate
from attest._analyses.did.base import StudyResult
from attest._analyses.did.cells import StudyFit
from attest._analyses.did.data.study import Cell
from attest._analyses.did.entries import (
    Aggregation,
    cell_index,
    cell_name,
    event_of,
    of_cells,
    place_of,
    require_fitted,
)
from attest._analyses.did.trends.results import TrendSensitivity
from attest._analyses.fitting.caveats import remarks_of
from attest._analyses.fitting.model import Labelled
from attest._diagnostics.balance_table import Balance
from attest._messages import count
from attest._notes import Note, Topic, on
from attest._report.summary import Summary
from attest._results import hypotheses
from attest._results.description import estimate_panel
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError

_DETAILS = ["n_treated", "n_control", "ess_treated", "ess_control", "imbalance", "notes", "reason"]


@saved("study results")
class DiDResults(StudyResult):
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

    def __init__(self, model: Labelled, fit: StudyFit) -> None:
        super().__init__(model, fit, of_cells(fit.study, fit))
        self._all_names = [cell_name(fit.study, cell) for cell in fit.study.cells]

    def _of_fit(self, fit: StudyFit) -> DiDResults:
        return DiDResults(self._model, fit)

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        return super()._paper_rows(alpha).reindex(self._all_names)

    def _table(self, frame: pd.DataFrame) -> pd.DataFrame:
        study = self._study
        table = frame.reindex(cell_index(study, study.cells))
        table.insert(0, "event", [event_of(study, cell) for cell in study.cells])
        details = pd.DataFrame(list(map(self._details, study.cells)), table.index, _DETAILS)
        return pd.concat([table, details], axis=1)

    def _details(self, cell: Cell) -> list[Any]:
        if cell in self._fit.errors:
            controls, treated = self._study.arms(cell)
            return [len(treated), len(controls), *[np.nan] * 3, "", str(self._fit.errors[cell])]
        own = self._fit.cells[cell]
        topics = Topic.POPULATION, Topic.WARNING, Topic.OVERLAP
        notes = [note for topic in topics for note in on(own.notes, topic)]
        said = " ".join(map(str, notes + remarks_of(own.notes)))
        reason = describe.ALONE if own.alone or max(own.sole) >= 0 else ""
        return [*own.sizes[::-1], *own.effective_sizes[::-1], own.imbalance, said, reason]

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
        """
        return DiDAggregate(self, Aggregation(by, min_event, max_event, balance))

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
        """
        study, found = self._study, self._fit
        wald = hypotheses.is_wald(kind, "averages", found.variance)
        early = [x for x in study.cells if x.time < x.cohort - study.plan.lead]
        if not early:
            raise DataError("There is no test: no cohort is seen twice before its treatment.")
        require_fitted(early, study, found)
        if not wald:
            last = max(event_of(study, cell) for cell in early)
            return self.aggregate("event", max_event=last).test_pretrends("averages")
        if not (
            tested := np.array([x in early for x in found.cells]) & ~self._estimate.alone
        ).any():
            raise DataError("There is no test: the cells before treatment have no standard error.")
        self._estimate.require_three_treated(tested, "test")
        try:
            return self.wald_test(np.eye(len(tested))[tested])
        except DataError:
            unit = "cluster" if study.groups and found.cov_type != "HC0" else study.noun
            raise DataError(
                f"There is no Wald test: the {count(int(tested.sum()), 'cell')} before treatment "
                f"rest on too few {unit}s for their covariance to be inverted. Use "
                "test_pretrends(kind='averages')."
            ) from None

    def sensitivity(self, event: float | None = None, alpha: float = 0.05) -> TrendSensitivity:
        """Return `DiDAggregate.sensitivity` of the event study at all event times."""
        return self.aggregate("event").sensitivity(event, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        table = self._table(self.summary_frame(alpha))
        try:
            found = self.aggregate("overall")._overall_fact(alpha)
        except AttestError as error:
            found = [(describe.OVERALL["cell"], hypotheses.first_sentence(error))]
        found.append(("Pre-trends", hypotheses.verdict(self.test_pretrends)))
        sizes = {"n_treated": ("treated", ",.0f"), "n_control": ("controls", ",.0f")}
        panel = estimate_panel(table, alpha, None, **sizes)
        return self._report(self._describe(), table, panel, found, [])

    def _cell(self, cohort: Any, time: Any) -> Cell:
        study, cells = self._study, self._study.cells
        if (cohort is None or time is None) and (len(cells) > 1 or cohort is not time):
            cohort, time = map(study.calendar.spell, cells[0][:2])
            raise DataError(f"Say which cell, as in (cohort={cohort}, time={time}).")
        if cohort is None:
            return cells[0]
        wanted = place_of(study, cohort, "cohort"), place_of(study, time, "period")
        if not (found := [cell for cell in cells if cell[:2] == wanted]):
            name = cell_name(study, Cell(*wanted, wanted[1]))
            raise DataError(f"There is no cell {name}: that period only serves as a base.")
        if found[0] in self._fit.errors:
            raise self._fit.errors[found[0]]
        return found[0]

    def balance(self, cohort: Any = None, time: Any = None) -> Balance:
        """Compare a cell's cohort with its controls on every regressor, before and after weighting.

        The cell need not be named if it is the only one.
        """
        cell, spell = self._cell(cohort, time), self._study.calendar.spell
        fit = self._fit.cells[cell].in_full
        text = (
            f"This is the cohort {spell(cell.cohort)} and its controls, in {spell(cell.time)} "
            f"against {spell(cell.base)}."
        )
        if fit.design.current is not None:
            text += " The rows of both periods are pooled."
            fit = replace(fit, exact_weights=False)
        return fit.balance(None, {}, Note("cell", text, Topic.ROWS))

    def plot_overlap(self, cohort: Any = None, time: Any = None, ax: Any = None) -> Any:
        """Draw the propensity scores of a cell, on `ax` or a new figure, and return the figure."""
        return self._fit.cells[self._cell(cohort, time)].in_full.plot_overlap(ax)

    def __repr__(self) -> str:
        failed = f", and {len(self._fit.errors)} that failed" if self._fit.errors else ""
        cells = count(len(self._index), "cell")
        return f"<DiDResults ({self.method}): {cells}{failed}; see .summary() and .aggregate()>"
