"""The ATT within each level of a column."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from attest._core.estimate import EXPAND
from attest._core.registry import Method
from attest._core.tape import Array
from attest._design import values as read
from attest._messages import count, listing, warn
from attest._report.summary import Panel, Summary
from attest._results import describe
from attest._results.fitting import fit_one
from attest._results.inference import estimate_panel
from attest._results.options import Options
from attest._results.several import Several
from attest._results.single import ATTResults
from attest.exceptions import AttestError, DataError

if TYPE_CHECKING:
    from attest._model import ATT


class SubgroupResults(Several):
    """The ATT in each subgroup, with their joint covariance.

    Returned by `ATT.fit_by`. `params`, `cov_params` and the tests cover the levels that
    gave an estimate; `table` also has those that did not. In a hypothesis, a level is
    written as ``column[level]``.

    Attributes
    ----------
    results : dict
        The `ATTResults` of each level that gave an estimate.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
    >>> groups = model.fit_by("married", "aipw")
    >>> groups.table["n_treated"].tolist()
    [150, 35]
    >>> test = groups.t_test("married[1] = married[0]")
    """

    def __init__(self, model: ATT, column: Any, method: Method, options: Options) -> None:
        design = model._problem.design
        values = design.lookup(column, "column", complete=False)
        name = "group" if values.name is None else values.name
        remarks, gaps = read.Remarks(), read.missing(values, name)
        levels = read.as_categories(values[~gaps], name, remarks)
        if not 2 <= len(levels.categories) <= design.nobs / 4:
            raise DataError(
                f"{name} has {count(len(levels.categories), 'level')} in {design.nobs:,} rows. "
                "Subgroups need at least 2 levels, each with 2 treated rows and 2 controls. "
                "Bin a continuous column first, with pandas.qcut."
            )
        if gaps.any():
            remarks.notes.append(f"{name} is missing in {count(int(gaps.sum()), 'row')}, left out.")
        codes = np.full(design.nobs, -1)
        codes[~gaps] = levels.codes

        outcomes: dict[Any, ATTResults | AttestError] = {}
        d, self._sizes = {}, []
        for code, level in enumerate(levels.categories):
            rows = np.flatnonzero(codes[design.order] == code)
            self._sizes.append([(rows >= design.n_control).sum(), (rows < design.n_control).sum()])
            try:
                note = f"This is the subgroup where {name} is {level}."
                outcomes[level], d[level] = _fit_level(model, codes == code, note, method, options)
            except AttestError as error:
                outcomes[level] = error.with_traceback(None)
        if not d:
            level, reason = next(iter(outcomes.items()))
            raise DataError(f"No level of {name} could be fitted. The first, {level}: {reason}")
        super().__init__(model, name, outcomes, d, options)
        spell = str if len(set(map(str, self.results))) == len(self.results) else repr
        self._names = [f"{name}[{spell(level)}]" for level in self.results]
        self._method, self._remarks = method, remarks.notes + remarks.warnings
        for message in remarks.warnings:
            warn(message)

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        for j, name in enumerate(("n_treated", "n_control")):
            table.insert(6 + j, name, [sizes[j] for sizes in self._sizes])
        return table

    def test_equal(self) -> Any:
        """Test that all subgroups with an estimate have the same ATT, by a Wald test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> bool(model.fit_by("married", "aipw").test_equal().pvalue > 0.05)
        True
        """
        if self._errors and len(self.results) > 1:
            warn(f"The test leaves out the levels with no estimate: {listing(self._errors)}.")
        return self._test_equal()

    def _test_equal(self) -> Any:
        if len(self.results) < 2:
            raise DataError("Only one subgroup has an estimate, so there is nothing to compare.")
        return self.wald_test(np.diff(np.eye(len(self.results)), axis=0))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> "Equal effects" in str(model.fit_by("married", "aipw").summary())
        True
        """
        problem, methods, table = self.model._problem, [self._method], self._table(alpha)
        facts = describe.method_fact(self._method) + describe.model_facts(problem, methods)
        facts += describe.sample_facts(problem) + describe.covariance_fact(self._options)
        try:
            test, df = self._test_equal(), len(self.results) - 1
            law = f"F({df}, {test.df_denom:.1f})" if self.use_t else f"chi2({df})"
            verdict = f"{law} = {test.statistic:.3f}, p-value {test.pvalue:.3f}"
        except DataError as error:
            verdict = str(error)
        facts.append(("Equal effects", verdict))
        notes = ["Every model is fitted afresh within each subgroup."]
        notes += describe.model_notes(problem, methods, self._options)
        notes += self._remarks + self._row_notes()
        sizes = {
            "n_treated": ("treated", ",.0f"),
            "n_control": ("controls", ",.0f"),
            "ess_treated": ("effective treated", ",.1f"),
            "ess_control": ("effective controls", ",.1f"),
        }
        panels = [estimate_panel(table, alpha, "t" if self.use_t else "z"), Panel(dict(sizes))]
        return Summary(f"The ATT by {self._index.name}", facts, table, panels, notes)


def _fit_level(
    model: ATT, keep: Array, note: str, method: Method, options: Options
) -> tuple[ATTResults, Array]:
    """Fit one subgroup. Also return its d, placed among the whole sample's units."""
    design, problem = model._problem.design, model._problem.restrict(keep, note, retrain=True)
    units = np.flatnonzero(keep)[problem.design.order]
    if options.groups is not None:
        clusters = pd.Series(design.in_frame_order(options.groups)[keep])
        codes = read.as_groups(clusters, options.groups_name, read.Remarks())
        units, n_units = clusters.unique(), options.n_groups
        options = replace(options, groups=codes[problem.design.order])
    else:
        n_units = design.nobs
    fit = fit_one(problem, method, options)
    d = np.zeros(n_units)
    d[units] = fit.d @ EXPAND[:, 0]
    return ATTResults(model._of(problem), fit), d
