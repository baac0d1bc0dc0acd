"""What the bootstrap of a difference in differences has beyond any other."""

from __future__ import annotations

from typing import Any

import pandas as pd

from attest._analyses.did import drawing
from attest._analyses.did.event_plots import Style
from attest._report.summary import Summary
from attest._results.bootstrap import BootstrapResults, read_kind
from attest._storage.codec import saved
from attest.exceptions import DataError


@saved("study bootstrap")
class DiDBootstrap(BootstrapResults):
    """The cells of a difference in differences, or their means, refitted on resamples.

    Returned by ``bootstrap`` of `DiDResults` and `DiDAggregate`, which draws the units or the
    model's clusters, by the scheme ``"pairs"`` or ``"bayesian"``. It is a `BootstrapResults`, with
    the `table` and `plot` of the result that it is from.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_castle()
    >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
    >>> boot = study.bootstrap(reps=49, seed=1, scheme="bayesian")
    >>> boot.aggregate("overall").conf_int().round(2)
                0     1
    overall
    ATT      0.01  0.21
    """

    @property
    def method(self) -> str:
        """The method of each cell."""
        return str(self._source.method)

    @property
    def n_dropped(self) -> int:
        """The rows left out for missing values."""
        return int(self._source.n_dropped)

    def aggregate(
        self, by: str = "event", min_event: Any = None, max_event: Any = None, balance: Any = None
    ) -> DiDBootstrap:
        """Average the cells within each replicate, with no refit. See `DiDResults.aggregate`."""
        if self._aggregates:
            raise DataError("These are aggregates already. Aggregate the bootstrap of the cells.")
        source = self._source.aggregate(by, min_event, max_event, balance)
        return DiDBootstrap(source, self._replicates, self._clusters)._checked()

    @property
    def overall(self) -> pd.Series:
        """As `DiDAggregate.overall`, from the draws."""
        return (self if self._aggregates else self.aggregate("overall"))._overall(0.05)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, with 95% limits. One that lacks a figure has its ``reason``."""
        return pd.DataFrame(self._source._table(self.summary_frame()))

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        rows = super()._paper_rows(alpha)
        if self._aggregates:
            return pd.DataFrame(self._source._with_bases(rows))
        return rows.reindex(self._source._all_names)

    def summary(self, alpha: float = 0.05, kind: str = "t") -> Summary:
        """Return a report to print or export; see `BootstrapResults.conf_int` for the arguments."""
        table = self._source._table(self.summary_frame(alpha, kind))
        overall = self._aggregates and self._source._entries.by != "overall"
        found = self._overall_fact(alpha, read_kind(kind)) if overall else []
        panel, notes = self._panel(table, alpha, kind)
        report: Summary = self._source._report(self._describe(kind), table, panel, found, notes)
        return report

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        cohort: Any = None,
        *,
        label: str | None = None,
        offset: float = 0,
        band: bool = True,
    ) -> Any:
        """Draw the estimates with their intervals and their band. See `DiDResults.plot`."""
        return drawing.plot(
            self,
            self._source._fit,
            self._source._entries,
            ax,
            cohort,
            Style(alpha, label, offset, band),
        )
