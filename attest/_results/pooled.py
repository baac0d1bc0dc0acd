"""Rubin's rules, for fits to several imputations of the same data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.data.study import Study
from attest._design.design import Design
from attest._inference.covariance import Imputed
from attest._inference.rare import Margins
from attest._messages import NEW_POPULATION, count, listing, warn
from attest._report.summary import Summary
from attest._results.did import describe as did
from attest._results.did.shown import StudyEstimates, overall_fact, overall_row, with_overall
from attest._results.estimates import About, Estimates, estimate_panel
from attest._solve.tape import Array
from attest.exceptions import DataError

_HOW = (
    "Each estimate is the mean over the imputations. Its variance adds the variance between them "
    "to the mean of their own, by Rubin's rules. df is Barnard and Rubin's degrees of freedom, and "
    "missing is the fraction of the information that the gaps have cost."
)
_ASSUMPTION = (
    "This assumes that values are missing at random, and that the imputation model holds the "
    "outcome, the treatment and all the regressors."
)


class PooledResults(Estimates):
    """One result from fits to several imputed frames.

    Returned by `attest.pool`. Tests and intervals use the t distribution.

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

    def __init__(self, results: Sequence[Any]) -> None:
        first, values = results[0], np.array([x.params for x in results])
        covariance = Imputed(values, [x._covariance for x in results])
        params = pd.Series(values.mean(axis=0), first.params.index)
        super().__init__(params, covariance, first.cov_type, True, np.zeros(1))
        self._negligible, self._names = first._negligible, first._names
        self._between = covariance.between
        self._withhold(np.isnan(np.sum([x.bse for x in results], axis=0)))
        self.results, self.model, self.nobs = list(results), first.model, first.nobs
        shares = np.array([covariance.missing_share(row) for row in np.eye(len(params))])
        lost = shares + (1 - shares) * 2 / (self._df(np.eye(len(params))) + 3)
        self.frac_miss_info = self._series(np.where(np.isnan(self._bse), np.nan, lost))
        self._largest_share = float(np.max(shares[~np.isnan(self._bse)], initial=0))

    def _skewed(self, contrast: Array) -> Margins | None:
        if np.isnan(self._bse[contrast != 0]).any():
            return None
        if not any(x._skewed(contrast) for x in self.results):
            return None
        return partial(self._pooled_margins, contrast)

    def _pooled_margins(self, contrast: Array, alpha: float) -> Array:
        """Rubin's rules, with each fit's squared margins in place of its variance."""
        from scipy.special import stdtrit

        within = np.mean([x._margins(contrast)(alpha) ** 2 for x in self.results], axis=0)
        between = abs(contrast @ self._between @ contrast)
        return np.sqrt(within + stdtrit(len(self.results) - 1, alpha / 2) ** 2 * between)

    def _about(self) -> About:
        each = [x._about() for x in self.results]
        sizes = {str(k): x for k, x in pd.DataFrame([x.sizes for x in each]).mean().items()}
        changed = sum(bool(x.left_out) for x in each)
        note = f"{NEW_POPULATION} in {changed} of the {len(each)} fits, which left out some rows."
        return each[0]._replace(
            sizes={**sizes, "Imputations": len(each)},
            left_out=[note] if changed else [],
            on_intervals=tuple(dict.fromkeys(text for x in each for text in x.on_intervals)),
        )

    def _learner_notes(self) -> list[str]:
        said = ((j, x._learner_notes()) for j, x in enumerate(self.results, 1))
        return next(([f"Fit {j}: {x}" for x in notes] for j, notes in said if notes), [])

    @property
    def overall(self) -> pd.Series:
        """For aggregates of a difference in differences, their pooled `DiDAggregate.overall`."""
        first = self.results[0]
        if not isinstance(first, StudyEstimates) or first._entries.by == "cell":
            raise AttributeError("Only aggregates of a difference in differences have .overall.")
        return self._overall(0.05)

    def _overall(self, alpha: float) -> pd.Series:
        wholes = [x._whole() for x in self.results]
        return overall_row(PooledResults(wholes).summary_frame(alpha) if wholes[0] else None)

    @property
    def _has_overall(self) -> bool:
        """Whether there is an overall effect besides the rows."""
        first = self.results[0]
        return isinstance(first, StudyEstimates) and first._has_overall

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        frame = super()._paper_rows(alpha)
        return with_overall(frame, self._overall(alpha)) if self._has_overall else frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`.

        Examples
        --------
        >>> import attest
        >>> data = attest.simulate.qin_zhang(seed=1)
        >>> gaps = data["x2"].where(data.index % 5 > 0)
        >>> frames = [data.assign(x2=gaps.fillna(value)) for value in (-0.5, 0, 0.5)]
        >>> print(attest.pool(attest.att("y ~ x1 + x2", "t", x).fit() for x in frames).summary())
        Pooled over 3 imputations
        ...
        """
        about, size = self._about(), len(self.results)
        frame = self.summary_frame(alpha).assign(df=self._df(np.eye(len(self._params))))
        frame["frac_miss_info"] = self.frac_miss_info
        rows = sorted({x.nobs for x in self.results})
        facts = [("Estimand", about.estimand), ("Outcome", about.outcome), ("Method", about.method)]
        facts.append(
            ("No. observations", " to ".join(f"{n:,}" for n in sorted({rows[0], rows[-1]})))
        )
        facts.append(("Covariance type", self.cov_type))
        if self._has_overall:
            facts += overall_fact(self._overall(alpha), alpha)
        notes = [*about.left_out, *about.on_intervals, *self._learner_notes(), _HOW, _ASSUMPTION]
        if isinstance(first := self.results[0], StudyEstimates):
            facts.insert(0, ("Design", did.TITLES[first._entries.by]))
            notes += [did.MEANINGS[first._entries.by], did.ASSUMPTION]
        notes.append("Each fit has its own summary and diagnostics, in .results.")
        if (needed := 100 * self._largest_share) > size:
            notes.insert(
                0, f"With so much information missing, use about {needed:.0f} imputations."
            )
        if dropped := max(getattr(x, "n_dropped", 0) for x in self.results):
            notes.insert(0, f"The frames still have gaps: a fit dropped {count(dropped, 'row')}.")
        more = {"df": ("df", ".1f"), "frac_miss_info": ("missing", ".2f")}
        panel = estimate_panel(frame, alpha, None, **more)
        return Summary(f"Pooled over {size} imputations", facts, frame, [panel], notes)

    def __repr__(self) -> str:
        return f"<PooledResults of {len(self.results)} imputations: see .summary()>"


def pool(results: Iterable[Any]) -> PooledResults:
    """Combine the fits to several imputed frames, by Rubin's rules.

    Parameters
    ----------
    results : iterable of results
        At least two, from the same call on each frame: effects, comparisons, subgroups, effect
        models, or differences in differences.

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
    if strangers := [
        x for x in listed if not isinstance(x, Estimates) or isinstance(x, PooledResults)
    ]:
        raise DataError(f"pool takes fitted results, not {type(strangers[0]).__name__}.")
    if len(listed) < 2:
        raise DataError("pool needs a list of at least 2 results, one for each imputed frame.")
    described = list(map(_must_agree, listed))
    for what in dict.fromkeys(key for x in described for key in x):
        if len(found := dict.fromkeys(x.get(what) or "none" for x in described)) > 1:
            raise DataError(f"The results differ in their {what}: {'; '.join(found)}.")
    for other in listed[1:]:
        _require_same_rows(listed[0].model._design, other.model._design)
    if all(x.params.equals(listed[0].params) for x in listed):
        warn("All the results are the same, so the frames do not differ in anything that is used.")
    return PooledResults(listed)


def _require_same_rows(one: Design | Study, two: Design | Study) -> None:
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
    about = result._about()
    return {
        "estimand": about.estimand,
        "kind": type(result).__name__,
        "method": about.method,
        "labels": listing(result._names, len(result._names)),
        "outcome": about.outcome,
        "treatment": about.treatment,
        "covariance type": result.cov_type,
        "unit of the covariance": "cluster" if "Clusters" in about.sizes else "row",
        **result.model._design.settings(),
    }
