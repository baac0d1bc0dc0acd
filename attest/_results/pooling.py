"""Rubin's rules, for fits to several imputations of the same data."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._diagnostics.balance_table import Balance
from attest._formula.scope import callers_names
from attest._inference.estimate import Estimate
from attest._inference.imputed import Imputed
from attest._messages import count, listing, warn
from attest._notes import Note, Topic, on
from attest._report.summary import Summary
from attest._results.contrasts import Contrast, LogRatios
from attest._results.description import About, Description, estimate_panel
from attest._results.estimates import Estimates
from attest._results.result import Result
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError

_HOW = Note(
    "rows",
    "Each estimate is the mean over the imputations. Its variance adds the variance between them "
    "to the mean of their own, by Rubin's rules. df is Barnard and Rubin's degrees of freedom, and "
    "missing is the fraction of the information that the gaps have cost.",
)
_ASSUMPTION = Note(
    "missing_at_random",
    "This assumes that values are missing at random, and that the imputation model holds the "
    "outcome, any treatment and all the regressors.",
)
_SEE_EACH = Note("reading", "Each fit has its own summary and diagnostics, in .results.")


@saved("pool")
class PooledResults(Result):
    """One result from fits to several imputed frames.

    Returned by `attest.pool`. Tests and intervals use the t distribution, and `contrast` pools on
    the log scale.

    Attributes
    ----------
    results : list
        The fits that were pooled, for their balance and other diagnostics.
    frac_miss_info : pandas.Series
        For each estimate, Rubin's fraction of missing information, which is ``fmi`` in R's mice.

    Examples
    --------
    >>> import attest
    >>> data = attest.simulate.qin_zhang(seed=1)
    >>> gaps = data["x2"].where(data.index % 5 > 0)
    >>> frames = [data.assign(x2=gaps.fillna(value)) for value in (-0.5, 0, 0.5)]
    >>> pooled = attest.pool(attest.att("y ~ x1 + x2", "t", frame).fit() for frame in frames)
    >>> pooled.frac_miss_info.round(2).to_dict()
    {'ATT': 0.1, 'EY1': 0.01, 'EY0': 0.06}
    """

    _estimate: Imputed

    def __init__(self, results: Sequence[Estimates]) -> None:
        first, estimate = results[0], Imputed.of([x._estimate for x in results])
        super().__init__(estimate, first._index, first._models, first.cov_type, first._names)
        self.results, self._labels = list(results), first._labels
        self._aggregates, self._has_overall = first._aggregates, first._has_overall
        shares = np.array([estimate.analytic.missing_share(row) for row in estimate.each])
        self._shares = np.where(np.isnan(estimate.errors), np.nan, shares)
        lost = self._shares + (1 - shares) * 2 / (estimate.df(estimate.each) + 3)
        self.frac_miss_info = self._series(lost)

    @property
    def nobs(self) -> int:
        """The rows used in the first fit."""
        return self.results[0].nobs

    @property
    def overall(self) -> pd.Series:
        """For aggregates of a difference in differences, their pooled `DiDAggregate.overall`."""
        if not self._aggregates:
            raise AttributeError("Only aggregates of a difference in differences have .overall.")
        return self._overall(0.05)

    def balance(self, extra: str | list[str] | None = None) -> Balance:
        """For a pooled effect, average the balance of the fits. See `EffectResults.balance`."""
        caller = callers_names()
        first, *others = (x._balance(extra, caller) for x in self._each("balance", "_fits"))
        return first._pooled_with(others)

    def sensitivity(self, *, value: float = 0, alpha: float = 0.05) -> Any:
        """For a pooled effect, return what has the E-value of the pooled ratio, as ``.evalue()``.

        `value` and `alpha` are as in `EffectResults.sensitivity`. Each fit has its own bounds.
        """
        return self._each("sensitivity", "_pooled_sensitivity")[0]._pooled_sensitivity(
            self, value, alpha
        )

    def _each(self, call: str, needs: str) -> list[Any]:
        if not hasattr(self.results[0], needs):
            kind = type(self.results[0]).__name__
            raise DataError(f"{call}() is for pooled average effects, and these are {kind}.")
        return self.results

    def _whole(self) -> PooledResults | None:
        wholes = [whole for x in self.results if (whole := x._whole())]
        return PooledResults(wholes) if wholes else None

    def _sampling(self) -> NoReturn:
        raise DataError(
            "A pooled result has no rows of its own to resample or to share with another: the "
            "imputations would have to be drawn again. Bootstrap or stack the fits to each frame, "
            "and pool those."
        )

    def _columns(self) -> list[Hashable]:
        return [name for x in self.results for name in x._columns()]

    def _log_ratios(self, name: str) -> LogRatios:
        each = [x._log_ratios(name) for x in self.results]
        rows = zip(*(x.rows for x in each), strict=True)
        return LogRatios(list(map(_pooled_ratio, rows)), each[0].labels)

    def _about(self) -> About:
        each = [x._about() for x in self.results]
        sizes = {str(k): x for k, x in pd.DataFrame([x.sizes for x in each]).mean().items()}
        changed = sum(bool(on(x.notes, Topic.POPULATION)) for x in each)
        text = (
            f"The target population has changed in {changed} of the {len(each)} fits, which left "
            "out some rows."
        )
        notes = [Note("changed_population", text, Topic.POPULATION)] if changed else []
        return each[0]._replace(sizes={**sizes, "Imputations": len(each)}, notes=notes)

    def _on_intervals(self, estimate: Imputed) -> list[Note]:
        return list(dict.fromkeys(y for x in self.results for y in x._on_intervals(x._estimate)))

    def _on_learners(self) -> list[Note]:
        """Repeat the first fit's doubts of its learners, if any has them."""
        for j, result in enumerate(self.results, 1):
            if any(getattr(x._design, "cross_fit", None) for x in result._models):
                own = result._describe()
                if notes := on(own.doubts + own.remarks, Topic.LEARNERS):
                    return [Note(x.kind, f"Fit {j}: {x}", x.topic) for x in notes]
        return []

    def _describe(self) -> Description:
        about, rows, size = self._about(), [x.nobs for x in self.results], len(self.results)
        facts = [("Design", about.design)] if about.design else []
        facts += [("Estimand", about.estimand), ("Outcome", about.outcome)]
        sizes = " to ".join(f"{n:,}" for n in sorted({min(rows), max(rows)}))
        facts += [("Method", about.method), ("No. observations", sizes)]
        doubts = []
        if dropped := max(getattr(x, "n_dropped", 0) for x in self.results):
            text = f"The frames still have gaps: a fit dropped {count(dropped, 'row')}."
            doubts.append(Note("missing_values", text))
        if (needed := 100 * np.nan_to_num(self._shares).max()) > size:
            text = f"With so much information missing, use about {needed:.0f} imputations."
            doubts.append(Note("few_imputations", text))
        remarks = [*self._on_learners(), _HOW, _ASSUMPTION, *about.reading, _SEE_EACH]
        variance = [("Covariance type", self.cov_type)]
        return Description(f"{size} imputations", facts, variance, doubts + about.notes, remarks)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        own = self._estimate
        df = np.where(np.isnan(own.errors), np.nan, own.df(own.each))
        frame = self.summary_frame(alpha).assign(df=df, frac_miss_info=self.frac_miss_info)
        columns = {"df": ("df", ".1f"), "frac_miss_info": ("missing", ".2f")}
        panel = estimate_panel(frame, alpha, None, **columns)
        title = f"Pooled over {len(self.results)} imputations"
        more = self._overall_fact(alpha) if self._has_overall else []
        return self._describe().summary(title, frame, [panel], self._on_intervals(own), more)

    def __repr__(self) -> str:
        return f"<PooledResults of {len(self.results)} imputations: see .summary()>"


def _pooled_ratio(ratios: Sequence[Estimate | AttestError]) -> Estimate | AttestError:
    for j, error in enumerate(ratios, 1):
        if isinstance(error, AttestError):
            return DataError(f"In fit {j}: {error}")
    return Imputed.of([x for x in ratios if isinstance(x, Estimate)])


def pool(results: Iterable[Any]) -> PooledResults:
    """Combine the fits to several imputed frames, by Rubin's rules.

    Parameters
    ----------
    results : iterable of results
        At least two, from the same call on each frame: any results with estimates.

    Examples
    --------
    These three fillings only show the call. Real imputations are random draws.

    >>> import attest
    >>> data = attest.simulate.qin_zhang(seed=1)
    >>> gaps = data["x2"].where(data.index % 5 > 0)
    >>> frames = [data.assign(x2=gaps.fillna(value)) for value in (-0.5, 0, 0.5)]
    >>> fits = [attest.att("y ~ x1 + x2", "t", frame).fit() for frame in frames]
    >>> attest.pool(fits).conf_int().loc["ATT"].round(2).tolist()
    [1.78, 2.46]
    """
    results = results.values() if isinstance(results, Mapping) else results
    listed = list(results) if isinstance(results, Iterable) else [results]
    for x in listed:
        if isinstance(x, Contrast):
            raise DataError("Pool the fits, and take the contrast of that: pool(fits).contrast().")
        if not isinstance(x, Estimates) or "Imputations" in x._about().sizes:
            raise DataError(f"pool takes fitted results, not {type(x).__name__}.")
    if len(listed) < 2:
        raise DataError("pool needs a list of at least 2 results, one for each imputed frame.")
    described = list(map(_must_agree, listed))
    for what in dict.fromkeys(key for x in described for key in x):
        if len(found := dict.fromkeys(x.get(what) or "none" for x in described)) > 1:
            raise DataError(f"The results differ in their {what}: {'; '.join(found)}.")
    for other in listed[1:]:
        for one, two in zip(listed[0]._models, other._models, strict=True):
            _require_same_rows(one._design, two._design)
    if all(x.params.equals(listed[0].params) for x in listed):
        warn("All the results are the same, so the frames do not differ in anything that is used.")
    return PooledResults(listed)


def _require_same_rows(one: Any, two: Any) -> None:
    """Rows and weights that came as arrays have no name to compare, so compare their values."""
    if isinstance(one, Design) and isinstance(two, Design):
        if one.n_given != two.n_given:
            return
        one, two = one.population, two.population
        shared, *places = np.intersect1d(one.rows[one.order], two.rows[two.order], True, True)
        if len(shared) < max(one.nobs, two.nobs) / 2:
            raise DataError(f"The results differ in their rows: two share only {len(shared):,}.")
    elif len(one.y) == len(two.y):
        places = [np.arange(len(one.y))] * 2
    else:
        return
    if one.weights is not None and two.weights is not None and "weights" not in one.spec.named:
        ratio = np.sort(one.weights[places[0]]) / np.sort(two.weights[places[1]])
        if one.spec.labels["weights"] == "weights" and not np.allclose(ratio, ratio[0]):
            raise DataError("The results differ in their weights.")


def _must_agree(result: Any) -> dict[str, str]:
    about, settings = result._about(), [model._design.settings() for model in result._models]
    keys = dict.fromkeys(key for x in settings for key in x)
    return {
        "estimand": about.estimand,
        "kind": type(result).__name__,
        "method": about.method,
        "labels": listing(result._names, len(result._names)),
        "outcome": about.outcome,
        "treatment": about.treatment,
        "covariance type": result.cov_type,
        "unit of the covariance": "cluster" if "Clusters" in about.sizes else "row",
        **{key: "; ".join(filter(None, (x.get(key) for x in settings))) for key in keys},
    }
