"""Several overall effects of one study, side by side: by method, or by subgroup."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did import describe
from attest._analyses.did.base import about_study, sampling_of
from attest._analyses.did.regressions import REGRESSIONS, RegressionFit
from attest._estimators.methods import PLAIN_NAMES
from attest._inference.estimate import Fitted, rounding_of
from attest._inference.stacked import Stacked
from attest._messages import listing
from attest._notes import Note
from attest._report import plots
from attest._report.facts import Facts
from attest._report.summary import Panel, Summary
from attest._results import hypotheses
from attest._results.description import About, Description, estimate_panel
from attest._results.result import Result
from attest._results.sampling import Sampling
from attest._results.stacking import StackedResults
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError


@saved("study regression results")
class RegressionResults(Result):
    """One of the regressions, as a row of a comparison."""

    def __init__(self, model: Any, fit: RegressionFit) -> None:
        estimate = Fitted(
            values=fit.values,
            use_t=fit.use_t,
            negligible=rounding_of(fit.study.y, 1),
            source=fit,
            factor=fit.factor,
            variance=fit.variance,
            no_error=bool(fit.factor.arms[0].lone),
        )
        super().__init__(estimate, pd.Index(["ATT"]), [model], fit.cov_type)
        self._fit, self.method = fit, fit.method

    def _sampling(self) -> Sampling:
        return sampling_of(self._fit.study, self._fit.variance)

    def _about(self) -> About:
        return about_study(self._fit.study, self.method, self.cov_type)

    def _on_intervals(self, estimate: Fitted) -> list[Note]:
        return [describe.NO_ERROR] if estimate.no_error else []

    def _describe(self) -> Description:
        fit = self._fit
        facts = [
            *describe.data_facts(fit.study),
            ("Method", f"{REGRESSIONS[fit.method]} ({fit.method})"),
            *describe.option_facts(fit.study),
        ]
        variance = describe.covariance_fact(fit)
        remarks = [*describe.data_notes(fit.study), describe.assumption(fit.study)]
        return Description("the overall ATT", facts, variance, [], remarks)

    def summary(self, alpha: float = 0.05) -> Summary:
        return self._summary(describe.title(self._fit.study, "overall"), alpha)


@saved("overall effects")
class DiDComparison(StackedResults):
    """Overall effects of a difference in differences, with their joint covariance.

    Returned by `DiD.compare` and `DiD.fit_by`. `params` and the tests cover the rows that gave an
    estimate; `table` also has those that did not. A hypothesis writes a subgroup as
    ``column[level]``.

    Attributes
    ----------
    results : dict
        The overall effect of each row that gave an estimate.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_castle()
    >>> model = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid")
    >>> model.compare(["aipw_ratio", "twfe", "imputation"]).params.round(3).to_dict()
    {'aipw_ratio': 0.11, 'twfe': 0.082, 'imputation': 0.08}
    """

    def __init__(self, model: Any, rows: pd.Index, outcomes: Sequence[Any]) -> None:
        self._rows, self._outcomes, self._by_method = rows, outcomes, rows.name == "method"
        pairs = list(zip(rows, outcomes, strict=True))
        self._errors = {key: x for key, x in pairs if isinstance(x, AttestError)}
        super().__init__({key: x for key, x in pairs if key not in self._errors})
        self._index, self._models, self._model = rows.drop(list(self._errors)), [model], model
        self._labels = self._names = list(map(self._label, self._index))

    _separate = True
    _estimate: Stacked

    def _label(self, key: Any) -> str:
        return str(key) if self._by_method else f"{self._rows.name}[{key}]"

    def _to_resample(self) -> Result:
        if all(x._to_resample() is x for x in self.results.values()):
            return self
        raise DataError("To bootstrap these together, fit them with the default cov_type.")

    def _about(self) -> About:
        methods = ", ".join(dict.fromkeys(x._about().method for x in self.results.values()))
        whole = about_study(self._model._design, methods, self.cov_type)
        return whole._replace(notes=super()._about().notes, labels=PLAIN_NAMES)

    def _describe(self) -> Description:
        study, own = self._model._design, super()._describe()
        first = next(iter(self.results.values()))._describe()
        failed = [Note("no_estimate", f"{k} has no estimate. {x}") for k, x in self._errors.items()]
        titles = REGRESSIONS | {name: x.title for name, x in study.methods.items()}
        facts: Facts = describe.data_facts(study) + describe.option_facts(study)
        if self._by_method:
            said = " ".join(f"{name}: {titles[name]}." for name in self._rows)
            if study.spec.drop_incomparable and set(self._rows) & set(REGRESSIONS):
                said += " The regressions keep any rows that overlap='drop' leaves out."
        else:
            facts += [("Method", self._about().method)]
            said = "Every model is fitted afresh within each subgroup, with its own controls."
            facts += [
                (self._label(key), describe.cohorts(x._study))
                for key, x in zip(self._rows, self._outcomes, strict=True)
                if key in self.results
            ]
            if len(study.cohorts) > 1:
                said += (
                    " Each has its own mix of cohorts, as listed. So if effects change with time, "
                    "subgroups can differ only because one was treated for longer."
                )
        remarks = [x for x in own.remarks if x.kind not in ("rows", "parallel_trends")]
        by = "several methods" if self._by_method else self._rows.name
        return replace(
            own,
            subject=f"the overall ATT by {by}",
            facts=facts,
            variance=first.variance,
            doubts=failed + own.doubts,
            remarks=[*remarks, *describe.reading(study, "overall", said)],
        )

    def _layout(self, frame: pd.DataFrame, alpha: float, statistic: str | None) -> Panel:
        return estimate_panel(frame, alpha, statistic)

    def _log_ratios(self, name: str) -> Any:
        return Result._log_ratios(self, name)

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        return self._table(alpha).set_axis(list(map(self._label, self._rows)))

    def _table(self, alpha: float) -> pd.DataFrame:
        table = self.summary_frame(alpha).reindex(self._rows)
        alone = np.where(table["std_err"].isna(), describe.ALONE, "")
        return table.assign(
            reason=[str(self._errors.get(k, x)) for k, x in zip(self._rows, alone, strict=True)]
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, with 95% limits. One that lacks a figure has its ``reason``."""
        return self._table(0.05)

    def test_equal(self) -> Any:
        """Test that all the rows have the same effect, by Wald's test."""
        if lacking := list(self.table.query("reason != ''").index):
            raise DataError(
                f"There is no test: {listing(lacking)} has no estimate or no standard error."
            )
        return self.wald_test(np.diff(self._estimate.each, axis=0))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        own, table = self._describe(), self._table(alpha)
        more = [] if self._by_method else [("Equal effects", hypotheses.verdict(self.test_equal))]
        panel, notes = (
            self._layout(table, alpha, self._statistic),
            self._on_intervals(self._estimate),
        )
        return own.summary(
            f"Differences in differences: {own.subject}", table, [panel], notes, more
        )

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw a forest plot, on `ax` or a new figure, and return the figure."""
        label = f"{self._about().label}, with {100 * (1 - alpha):g}% interval"
        table = self._table(alpha).rename(str).rename(PLAIN_NAMES if self._by_method else {})
        return plots.forest(table, label, str(self._rows.name), ax)

    def __repr__(self) -> str:
        return f"<DiDComparison of {listing(self._rows)}: see .table and .summary()>"
