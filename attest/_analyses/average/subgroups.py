"""The effect within each level of a column."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.average.side_by_side import SideBySide, spell
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.model import Model
from attest._inference import joint
from attest._inference.covariance import OwnUnits
from attest._inference.estimate import Estimate
from attest._inference.stacked import Stacked
from attest._inference.variance import Variance
from attest._messages import listing, warn
from attest._notes import Note
from attest._report import facts, remarks
from attest._report.summary import Panel, Summary
from attest._results import hypotheses
from attest._results.description import Description
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfSubgroups(Stacked):
    #: The clusters in the smaller arm of the whole sample.
    n_clusters: float

    def smaller_arm(self, contrasts: Array) -> float:
        """Subgroups may share their clusters, so adding up their arms can count one twice."""
        return min(super().smaller_arm(contrasts), self.n_clusters)


@saved("subgroups")
class SubgroupResults(SideBySide):
    """The effect in each subgroup, with their joint covariance.

    Returned by `ATT.fit_by`. `params`, `cov_params` and the tests cover the levels that
    gave an estimate; `table` also has those that did not. In a hypothesis, a level is
    written as ``column[level]``, or with several columns as ``a[level]:b[level]``.

    Attributes
    ----------
    results : dict
        The results of each level that gave an estimate.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
    >>> groups = model.fit_by("married", "aipw")
    >>> groups.table[["estimate", "std_err", "n_treated"]].round()
             estimate  std_err  n_treated
    married
    0          1329.0    748.0        150
    1          3630.0   1606.0         35
    >>> print(groups.t_test("married[1] = married[0]").pvalue.round(2))
    0.2
    """

    _estimate: Stacked

    def __init__(
        self,
        model: Model,
        variance: Variance,
        rows: pd.Index,
        outcomes: Sequence[Fit | AttestError],
        sizes: dict[str, Array],
        notes: list[Note],
    ) -> None:
        super().__init__(model, variance, model._design.population, rows, outcomes)
        self._sizes, self._notes = sizes, notes
        self._parts = [fit.design for fit in self._fits.values()]
        self._labels = list(map(spell, self._fits))
        if len(set(self._labels)) < len(self._labels):  # 1 and "1" must stay apart
            self._labels = list(map(repr, self._fits))
        self._names = [f"{rows.name}[{label}]" for label in self._labels]
        if rows.nlevels > 1:
            self._names = list(map(self._label, self._fits))

    def _stack(self, effects: Sequence[Estimate]) -> Stacked:
        whole, variance, fits = self._design, self._variance, self._fits.values()
        clusters = variance.clusters
        return _OfSubgroups.of(
            effects,
            variance=variance,
            n_units=variance.n_units(whole.nobs),
            units=[whole.narrow(variance, fit.design)[1] for fit in fits],
            own_variances=[fit.variance for fit in fits],
            n_clusters=min(len(np.unique(clusters.codes[x])) for x in whole.arms)
            if clusters
            else np.inf,
        )

    def _columns(self) -> list[Hashable]:
        return [*super()._columns(), *self._rows.names]

    def _label(self, key: Any) -> str:
        parts = zip(self._rows.names, key if self._rows.nlevels > 1 else [key], strict=True)
        return ":".join(f"{name}[{level}]" for name, level in parts)

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        for name, sizes in self._sizes.items():
            table.insert(list(table).index("ess_treated"), name, sizes)
        return table

    def _describe(self) -> Description:
        design, method = self._design, next(iter(self._fits.values())).method
        lines = facts.method_fact(method) + facts.model_facts(design, [method])
        return Description(
            subject=f"the {design.estimand.name} by {spell(tuple(self._rows.names))}",
            facts=lines + facts.sample_facts(design, self._parts),
            variance=facts.covariance_fact(self._variance),
            doubts=self._doubts(),
            remarks=[
                *self._remarks(),
                *self._notes,
                *remarks.model_notes(design, [method], self._variance),
                remarks.reading(design, "Every model is fitted afresh within each subgroup."),
            ],
        )

    def test_equal(self, kind: str | None = None) -> Any:
        """Test that all subgroups with an estimate and a standard error have the same effect.

        Parameters
        ----------
        kind : {"spread", "wald"}, optional
            ``"spread"`` sets the spread of the estimates against what their standard errors
            predict, and holds its size with many small subgroups. The Wald test does not. It is
            the default only if the fit asked for ``"HC0"``, ``"cluster"`` or ``"survey"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        test = self._test_equal(kind)
        if left_out := [*self._errors, *(k for k, x in self._fits.items() if x.no_error)]:
            warn(
                "The test leaves out the levels with no estimate or no standard error: "
                f"{listing(left_out)}."
            )
        return test

    def _test_equal(self, kind: Any = None) -> Any:
        own, wald = self._estimate, hypotheses.is_wald(kind, "spread", self._variance)
        if (kept := ~np.isnan(own.errors)).sum() < 2:
            raise DataError("Fewer than 2 subgroups have a standard error, so there is no test.")
        rows = own.each[kept]
        if wald or len(rows) == 2:  # for two, both are the t test of their difference
            return self.wald_test(np.diff(rows, axis=0))
        cov = own.covariance.of(rows)
        hypotheses.require_variance(own, rows.sum(axis=0, keepdims=True), np.trace(cov)[None, None])
        sizes = np.array([fit.design.counts for fit in self._fits.values()])[kept]
        weights = sizes.prod(axis=1) / sizes.sum(axis=1)
        test = joint.all_equal(own.values[kept], cov, weights, own.covariance.each_df(rows))
        assert isinstance(own.joint, OwnUnits)
        # Subgroups that share their units cannot each add degrees of freedom.
        most = test.df * own.joint.most_df(rows)
        return hypotheses.as_results(test._replace(df_denom=min(test.df_denom or most, most)))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        table, own = self._table(alpha), self._describe()
        sizes = {
            "n_treated": ("treated", ",.0f"),
            "n_control": ("controls", ",.0f"),
            "ess_treated": ("effective treated", ",.1f"),
            "ess_control": ("effective controls", ",.1f"),
        }
        panels = [self._layout(table, alpha, self._statistic), Panel(dict(sizes))]
        more = [("Equal effects", hypotheses.verdict(self._test_equal))]
        title = f"The{own.subject.removeprefix('the')}"
        return own.summary(title, table, panels, self._on_intervals(self._estimate), more)
