"""The effect within each level of a column."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._inference import joint, rare
from attest._inference.covariance import OwnUnits
from attest._inference.rare import Margins
from attest._inference.variance import Variance
from attest._messages import listing, warn
from attest._report.summary import Panel, Summary
from attest._results import describe, hypotheses, risks
from attest._results.estimates import estimate_panel
from attest._results.side_by_side import Rows, SideBySide, spell
from attest._solve.tape import Array
from attest.exceptions import DataError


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

    def __init__(
        self,
        rows: Rows,
        covariance: OwnUnits,
        model: Any,
        design: Design,
        variance: Variance,
        sizes: dict[str, Array],
        notes: list[str],
    ) -> None:
        super().__init__(rows, covariance, model, design)
        self._names = [f"{rows.index.name}[{label}]" for label in rows.labels()]
        if rows.index.nlevels > 1:
            self._names = list(map(self._label, rows.results))
        self._own_units = covariance
        self._method = next(iter(rows.findings.values())).method
        self._variance, self._sizes, self._notes = variance, sizes, notes
        self._parts = [result._design for result in self.results.values()]
        self.nobs = sum(result.nobs for result in self.results.values())

    def _label(self, key: Any) -> str:
        parts = zip(self._index.names, key if self._index.nlevels > 1 else [key], strict=True)
        return ":".join(f"{name}[{level}]" for name, level in parts)

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        for name, sizes in self._sizes.items():
            table.insert(list(table).index("ess_treated"), name, sizes)
        return table

    def _skewed(self, contrast: Array) -> Margins | None:
        used, effect = np.flatnonzero(contrast), np.eye(3)[0]
        if len(used) < 2:
            return super()._skewed(contrast)
        results = list(self.results.values())
        if not any(results[j]._rare for j in used):
            return None
        each = [results[j]._margins(effect) for j in used]
        correlations = rare.correlation(self._cov[np.ix_(used, used)])
        return partial(risks.combined, each, contrast[used], correlations)

    def _smaller_arm(self, r: Array) -> float:
        """Subgroups may share their clusters, so adding up their arms can count one twice."""
        clusters, whole = self._variance.clusters, self._design
        shared = [len(np.unique(clusters.codes[arm])) for arm in whole.arms] if clusters else []
        return min([super()._smaller_arm(r), *shared])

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

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> print(model.fit_by("married", "aipw").test_equal().pvalue.round(2))
        0.2
        """
        test = self._test_equal(kind)
        if left_out := [*self._errors, *(k for k, x in self._findings.items() if x.no_error)]:
            warn(
                "The test leaves out the levels with no estimate or no standard error: "
                f"{listing(left_out)}."
            )
        return test

    def _test_equal(self, kind: Any = None) -> Any:
        wald, kept = hypotheses.is_wald(kind, "spread", self._variance), ~np.isnan(self._bse)
        if kept.sum() < 2:
            raise DataError("Fewer than 2 subgroups have a standard error, so there is no test.")
        rows = np.eye(len(kept))[kept]
        if wald or len(rows) == 2:  # for two, both are the t test of their difference
            return self.wald_test(np.diff(rows, axis=0))
        cov = self._cov[np.ix_(kept, kept)]
        self._require_variance(rows.sum(axis=0, keepdims=True), cov.diagonal().sum()[None, None])
        sizes = np.array([(x.n_control, x.n_treated) for x in self.results.values()])[kept]
        weights = sizes.prod(axis=1) / sizes.sum(axis=1)
        test = joint.all_equal(self._params.to_numpy()[kept], cov, weights, self._df(rows))
        # Subgroups that share their units cannot each add degrees of freedom.
        most = test.df * self._own_units.most_df(rows)
        return hypotheses.as_results(test._replace(df_denom=min(test.df_denom or most, most)))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> print(model.fit_by("married", "aipw").summary())
        The ATT by married
        ...
        Equal effects:     F(1, ...
        """
        design, methods, table = self._design, [self._method], self._table(alpha)
        facts = describe.method_fact(self._method) + describe.model_facts(design, methods)
        facts += describe.sample_facts(design, self._parts)
        facts += describe.covariance_fact(self._variance)
        facts.append(("Equal effects", hypotheses.verdict(self._test_equal)))
        notes = self._row_notes() + self._notes
        notes += describe.model_notes(design, methods, self._variance)
        notes.append(describe.reading(design, "Every model is fitted afresh within each subgroup."))
        sizes = {
            "n_treated": ("treated", ",.0f"),
            "n_control": ("controls", ",.0f"),
            "ess_treated": ("effective treated", ",.1f"),
            "ess_control": ("effective controls", ",.1f"),
        }
        panels = [estimate_panel(table, alpha, "t" if self.use_t else "z"), Panel(dict(sizes))]
        return Summary(
            f"The {design.estimand.name} by {spell(tuple(self._index.names))}",
            facts,
            table,
            panels,
            notes,
        )
