"""The effect within each level of a column."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting.result import InvertedResult
from attest._analyses.side_by_side.base import SideBySide, spell
from attest._inference import joint
from attest._inference.covariance import OwnUnits
from attest._inference.estimate import Estimate
from attest._inference.stacked import Stacked
from attest._inference.variance import Variance
from attest._messages import listing, warn
from attest._notes import Note
from attest._report import facts
from attest._report.summary import Panel, Summary
from attest._results import hypotheses
from attest._results.description import Description
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError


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
        model: Any,
        variance: Variance,
        rows: pd.Index,
        outcomes: Sequence[Any],
        sizes: dict[str, Array],
        notes: list[Note],
    ) -> None:
        super().__init__(model, variance, model._design.population, rows, outcomes)
        self._sizes, self._notes = sizes, notes
        if len(self._effects) > 1:
            return
        self._labels = list(map(spell, self.results))
        if len(set(self._labels)) < len(self._labels):  # 1 and "1" must stay apart
            self._labels = list(map(repr, self.results))
        self._names = [f"{rows.name}[{label}]" for label in self._labels]
        if rows.nlevels > 1:
            self._names = list(map(self._label, self.results))

    def _stack(self, effects: Sequence[Estimate]) -> Stacked:
        whole, variance, parts = self._design, self._variance, self.results.values()
        clusters = variance.clusters
        return _OfSubgroups.of(
            effects,
            variance=variance,
            n_units=variance.n_units(whole.nobs),
            units=[whole.narrow(variance, x._design)[1] for x in parts],
            own_variances=self._each_line(x._variance for x in parts),
            n_clusters=min(len(np.unique(clusters.codes[x])) for x in whole.arms)
            if clusters
            else np.inf,
        )

    def _sizes_of(self, each: Sequence[dict[str, float]]) -> dict[str, float]:
        return {name: sum(x.get(name, 0) for x in each) for name in each[0]}

    def _columns(self) -> list[Hashable]:
        return [*super()._columns(), *self._rows.names]

    def _label(self, key: Any) -> str:
        parts = zip(self._rows.names, key if self._rows.nlevels > 1 else [key], strict=True)
        return ":".join(f"{name}[{level}]" for name, level in parts)

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        for name, sizes in reversed(self._sizes.items()):
            table.insert(list(table).index("upper") + 1, name, self._each_line(sizes))
        return table

    def _describe(self) -> Description:
        model, methods, parts = self._model, self._methods, list(self.results.values())
        afresh = "Every model is fitted afresh within each subgroup."
        afresh = (
            afresh.replace(".", ", but for supplied values.") if self._design.supplied else afresh
        )
        closing = model._closing_notes(methods, self._variance, afresh)
        return Description(
            subject=f"the {self._about().estimand} by {spell(tuple(self._rows.names))}",
            facts=facts.method_fact(methods[0]) + model._facts(methods, parts),
            variance=facts.covariance_fact(self._variance),
            doubts=self._doubts(),
            remarks=[*self._remarks(), *self._notes, *closing],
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
        if left_out := [*self._errors, *filter(self._reason, self.results)]:
            warn(
                "The test leaves out the levels with no estimate or no standard error: "
                f"{listing(left_out)}."
            )
        return test

    def _test_equal(self, kind: Any = None) -> Any:
        wald = hypotheses.is_wald(kind, "spread", self._variance)
        if len(self._effects) > 1:
            return self._test_each_effect(kind)
        if (kept := ~np.isnan(self._estimate.errors)).sum() < 2:
            raise DataError("Fewer than 2 subgroups have a standard error, so there is no test.")
        result = self if kept.sum() == 2 else self._with_wald_intervals()
        own, rows = result._estimate, self._estimate.each[kept]
        if wald or len(rows) == 2:  # for two, both are the t test of their difference
            return result.wald_test(np.diff(rows, axis=0))
        cov = own.covariance.of(rows)
        hypotheses.require_variance(own, rows.sum(axis=0, keepdims=True), np.trace(cov)[None, None])
        sizes = np.array([x._fits[0].counts for x in self.results.values()])[kept]
        weights = sizes.prod(axis=1) / sizes.sum(axis=1)
        test = joint.all_equal(own.values[kept], cov, weights, own.covariance.each_df(rows))
        assert isinstance(own.joint, OwnUnits)
        # Subgroups that share their units cannot each add degrees of freedom.
        most = test.df * own.joint.most_df(rows)
        return hypotheses.as_results(test._replace(df_denom=min(test.df_denom or most, most)))

    def _test_each_effect(self, kind: Any) -> Any:
        """With several levels, test all their effects at once."""
        if kind == "spread":
            raise DataError("With three or more levels, the only kind of test is 'wald'.")
        own = self._estimate
        kept = [own.each[block] for block in own.blocks if not np.isnan(own.errors[block]).any()]
        if len(kept) < 2:
            raise DataError("Fewer than 2 subgroups have a standard error, so there is no test.")
        return self.wald_test(np.vstack(list(np.diff(kept, axis=0))))

    @property
    def _inverted(self) -> bool:
        return any(isinstance(x, InvertedResult) for x in self.results.values())

    def _with_wald_intervals(self) -> SubgroupResults:
        """A test of three or more ratios rests on their standard errors."""
        if self._weak:
            raise DataError(f"There is no test: the instrument is weak for {listing(self._weak)}.")
        if not self._inverted:
            return self
        twin, plain = copy.copy(self), [x._of_kind("wald") for x in self.results.values()]
        twin._estimate = self._stack([x._leading() for x in plain])
        return twin

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        table, own = self._table(alpha), self._describe()
        further = table.columns[list(table).index("upper") + 1 : -1]
        panels = [
            self._layout(table, alpha, None if self._inverted else self._statistic),
            Panel({x: _shown(x) for x in further}),
        ]
        more = [("Equal effects", hypotheses.verdict(self._test_equal))]
        title = f"The{own.subject.removeprefix('the')}"
        title += ", as a risk difference" * self._about().binary
        return own.summary(title, table, panels, self._on_limits(alpha), more)


def _shown(column: str) -> tuple[str, str]:
    """Return the heading and the format of one of a table's further columns."""
    figure, _, whose = column.replace("_", " ").partition(" ")
    whose = "controls" if whose == "control" else whose
    if figure in ("n", "nobs"):
        return whose or "rows", ",.0f"
    if figure == "ess":
        return "fewest effective" if whose == "smallest" else f"effective {whose}", ",.1f"
    return ("F", ",.1f") if column == "first_stage_f" else (f"{figure} {whose}", ".3f")
