"""Fits to one frame as one result."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from attest._inference.estimate import Estimate
from attest._inference.stacked import Stacked
from attest._messages import count, listing
from attest._notes import Note, by_row
from attest._report.summary import Panel, Summary
from attest._results.bootstrap import BootstrapResults
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description, panel_by_row
from attest._results.joining import joined
from attest._results.result import Result
from attest._results.sampling import Sampling
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError


@saved("stack")
class StackedResults(Result):
    """Several fits to one frame, with their joint covariance.

    Returned by `attest.stack`. Each fit keeps its own standard errors and intervals.

    Attributes
    ----------
    results : dict
        The fits, by their names.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> fits = {year: attest.att(f"re{year} ~ age", "treat", data).fit() for year in (75, 78)}
    >>> attest.stack(fits)
    <StackedResults of 75, 78: see .summary()>
    """

    def __init__(self, results: dict[str, Result]) -> None:
        self.results, parts = results, [x._sampling() for x in results.values()]
        self._whole_sample = whole = joined(parts)
        estimate = Stacked.of(
            [x._estimate for x in results.values()],
            variance=whole.variance,
            n_units=whole.variance.n_units(len(whole.ids)),
            units=list(map(whole.units_of, parts)),
        )
        names = [f"{key}:{name}" for key, x in results.items() for name in x._names]
        models = [model for x in results.values() for model in x._models]
        super().__init__(estimate, pd.Index(names), models, next(iter(results.values())).cov_type)

    def _sampling(self) -> Sampling:
        return self._whole_sample

    def _to_resample(self) -> Result:
        results = {key: x._to_resample() for key, x in self.results.items()}
        return self if results == self.results else StackedResults(results)

    def _columns(self) -> list[Hashable]:
        return [name for x in self.results.values() for name in x._columns()]

    def _about(self) -> About:
        each, whole = {key: x._about() for key, x in self.results.items()}, self._whole_sample
        by_field = zip(*(x[:4] for x in each.values()), strict=True)
        words = (", ".join(dict.fromkeys(own)) for own in by_field)
        sizes = max((x.sizes for x in each.values()), key=lambda x: x["Observations"]).copy()
        if whole.noun == "row":
            sizes["Observations"] = len(whole.ids)
        if "Clusters" in sizes and whole.variance.clusters:
            sizes["Clusters"] = whole.variance.clusters.size
        alike = all(x.sizes == sizes for x in each.values())
        sizes = {k: x for k, x in sizes.items() if alike or k in ("Observations", "Clusters")}
        estimand, outcome, treatment, method = words
        notes = by_row({key: x.notes for key, x in each.items()})
        about = About(estimand, outcome, treatment, method, sizes, notes)
        first = next(iter(each.values()))
        return about._replace(clustered_by=first.clustered_by, unit=first.unit)

    def _describe(self) -> Description:
        each, facts = {key: x._describe() for key, x in self.results.items()}, []
        for key, result in self.results.items():
            about, rows = result._about(), count(result.nobs, "row")
            what = f"{each[key].subject}, on {about.outcome}, by {about.method}"
            facts.append((key, f"{what}; {rows}"))
        about = self._about()
        clusters = f", {about.sizes['Clusters']:,} clusters" if "Clusters" in about.sizes else ""
        return Description(
            subject=f"the stack of {listing(self.results)}",
            facts=facts,
            variance=[("Covariance type", f"{self.cov_type}{clusters}")],
            doubts=by_row({key: x.doubts for key, x in each.items()}),
            remarks=by_row({key: x.remarks for key, x in each.items()}),
        )

    def _on_intervals(self, estimate: Stacked) -> list[Note]:
        pairs = zip(self.results.items(), estimate.parts, strict=True)
        return by_row({key: result._on_intervals(part) for (key, result), part in pairs})

    def _layout(self, frame: pd.DataFrame, alpha: float, statistic: str | None) -> Panel:
        return panel_by_row(frame, alpha, statistic)

    def _log_ratios(self, name: str) -> LogRatios:
        rows: list[Estimate | AttestError] = []
        labels: list[str] = []
        for key, result in self.results.items():
            try:
                own = result._log_ratios(name)
            except DataError as error:
                own = LogRatios([error])
            rows += own.rows
            labels += [key] if own.labels is None else [f"{key}:{x}" for x in own.labels]
        return LogRatios(rows, pd.Index(labels))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        return self._summary("Several fits, with their joint covariance", alpha)

    def __repr__(self) -> str:
        return f"<StackedResults of {listing(self.results)}: see .summary()>"


def stack(results: Mapping[Any, Any]) -> StackedResults:
    """Join fits to one frame into one result, as Stata's ``suest`` does.

    The joint covariance allows for the rows or clusters that they share. So you can test one
    fit's estimates against another's, or take a function of both.

    Parameters
    ----------
    results : dict
        Fits to the same frame, with the same kind of covariance and the same clusters or survey
        design. Each may leave out rows of its own. An estimate is labelled ``key:name``.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> before = attest.att("re75 ~ age", "treat", data).fit()
    >>> after = attest.att("re78 ~ age", "treat", data).fit()
    >>> both = attest.stack({"before": before, "after": after})
    >>> print(both.t_test("after:ATT = before:ATT").pvalue.round(2))
    0.03
    """
    if not isinstance(results, Mapping) or not results:
        raise DataError("stack takes a dict of fits, such as {'cost': a, 'life': b}.")
    named = {str(key): result for key, result in results.items()}
    if len(named) < len(results):
        raise DataError("stack needs a different name for each fit.")
    for key, result in named.items():
        if isinstance(result, BootstrapResults):
            raise DataError(f"{key} is a bootstrap. Stack the fits, and bootstrap the stack.")
        if not isinstance(result, Result):
            raise DataError(f"stack takes fitted results, not {type(result).__name__}.")
    if len(kinds := dict.fromkeys(map(_kind_of_variance, named.values()))) > 1:
        raise DataError(f"The fits differ in their covariance: {'; '.join(kinds)}. Fit them alike.")
    stacked = StackedResults(named)
    if stacked._index.has_duplicates:
        raise DataError("Two estimates get the same label. Give the fits other names.")
    return stacked


def _kind_of_variance(result: Result) -> str:
    unit = result._sampling().variance.unit
    return f"{result.cov_type} by {unit}, with use_t={result.use_t}"
