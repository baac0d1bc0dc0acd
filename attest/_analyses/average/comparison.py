"""Several methods on the same data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.average.side_by_side import SideBySide
from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.analysis import Analysis
from attest._analyses.fitting.caveats import announce_rows
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.model import Model
from attest._diagnostics.balance_by_method import BalanceComparison
from attest._estimators.methods import RAW, WITH_RAW, Method, Trait
from attest._formula.scope import callers_names
from attest._inference.covariance import Covariance, SameUnits
from attest._inference.estimate import Estimate
from attest._inference.rare import Margins
from attest._inference.stacked import Stacked
from attest._inference.variance import CovarianceFactor, Variance
from attest._messages import listing
from attest._notes import Note, by_row, on_rows
from attest._report import facts, remarks
from attest._report.summary import Summary
from attest._results.description import Description, estimate_panel
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, OverlapError


def compare(model: Model, methods: Sequence[Method], variance: Variance, use_t: bool) -> Comparison:
    analysis, names = Analysis(model, variance, use_t).fit(methods), [x.name for x in methods]
    if not analysis.fits:
        raise analysis.errors[names[0]]
    announce_rows({name: fit.notes for name, fit in analysis.fits.items()})
    outcomes = list(map(analysis.outcome, names))
    return Comparison(analysis.model, analysis.variance, pd.Index(names, name="method"), outcomes)


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfOneEffect(Stacked):
    """Several methods' estimates, which share their rows, their splits and their events."""

    #: For each method, its covariance in each split.
    factors: Sequence[Sequence[CovarianceFactor]]
    #: Whether a contrast of several methods needs their margins. Their rare events cancel in it.
    adds_margins: bool = False

    @cached_property
    def joint(self) -> Covariance:
        splits = zip(*self.factors, strict=True)
        joined = [CovarianceFactor.joined([x.first() for x in split]) for split in splits]
        return SameUnits(joined, self.variance)

    def _skewed(self, contrast: Array) -> Margins | None:
        needed = self.adds_margins or np.count_nonzero(contrast) == 1
        return super()._skewed(contrast) if needed else None


@saved("comparison")
class Comparison(SideBySide):
    """The effect by several methods, with their joint covariance.

    Returned by `ATT.compare`. `params`, `cov_params` and the tests cover the methods that
    gave an estimate; `table` also has those that did not.

    Attributes
    ----------
    results : dict
        The results of each method that gave an estimate.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
    >>> comparison = model.compare()
    >>> comparison.table["estimate"].round().loc[["raw", "aipw", "lik"]].tolist()
    [1794.0, 1744.0, 1711.0]
    >>> print(comparison.t_test("lik = aipw").pvalue.round(2))
    0.53
    """

    def __init__(
        self,
        model: Model,
        variance: Variance,
        rows: pd.Index,
        outcomes: Sequence[Fit | AttestError],
    ) -> None:
        super().__init__(model, variance, model._design, rows, outcomes)

    def _stack(self, effects: Sequence[Estimate]) -> _OfOneEffect:
        return _OfOneEffect.of(effects, variance=self._variance, factors=self._factors(effects))

    def _factors(self, effects: Sequence[Estimate]) -> list[list[CovarianceFactor]]:
        """Return each method's covariance in each split."""
        return [fit.factors for fit in self._fits.values()]

    def _describe(self) -> Description:
        design = self._design
        methods = [WITH_RAW[design.estimand][name] for name in self._rows]
        return Description(
            subject=f"the {design.estimand.name}",
            facts=facts.model_facts(design, methods) + facts.sample_facts(design),
            variance=facts.covariance_fact(self._variance),
            doubts=self._doubts(),
            remarks=[
                *self._remarks(),
                *remarks.model_notes(design, methods, self._variance),
                remarks.reading(design),
            ],
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        design, table, own = self._design, self._table(alpha), self._describe()
        methods = WITH_RAW[design.estimand]
        titles = " ".join(f"{name}: {methods[name].title}." for name in self._rows)
        own.remarks.insert(-1, Note("definition", f"{titles} {self._whose_weights()}"))
        sizes = {
            f"ess_{self._design.words.arms[t]}": (f"eff.\n{self._design.words.group[t]}", ".1f")
            for t in design.estimand.reweighted
        }
        return own.summary(
            f"The {design.estimand.name} by several methods",
            table,
            [estimate_panel(table, alpha, None, **sizes)],
            self._on_intervals(self._estimate),
            learner_bias.score_facts(design, [fit.method for fit in self._fits.values()]),
        )

    def _whose_weights(self) -> str:
        found = self._fits.items()
        implied = [key for key, x in found if x.exact_weights and x.method.has(Trait.IMPLIED)]
        note = " ".join(
            f"eff. {self._design.words.group[t]} is the effective number of "
            f"{self._design.words.rows[t]} under each row's weights."
            for t in self._design.estimand.reweighted
        )
        if implied:
            note += (
                f" For {listing(implied)}, those are the weights that the outcome model implies."
            )
        return note

    def balance(self, extra: str | list[str] | None = None) -> BalanceComparison:
        """Compare the arms under every method's weights. See `EffectResults.balance`."""
        return self._balance(extra, callers_names())

    def _balance(self, extra: str | list[str] | None, caller: dict[str, Any]) -> BalanceComparison:
        adjusted = {key: x for key, x in self._fits.items() if x.method != RAW} or self._fits
        weighted = {key: fit for key, fit in adjusted.items() if fit.weights is not None}
        notes = by_row({key: fit.on_weights for key, fit in weighted.items()})
        if without := [key for key in self._rows if key not in weighted and key != RAW.name]:
            text = f"There are no weights to show for {listing(without, 20)}."
            notes.insert(0, Note("no_weights", text))
        if not weighted:
            raise OverlapError(f"{notes[0]} model.fit('ipw') says why.")
        balances = {key: fit.balance(extra, caller) for key, fit in weighted.items()}
        return BalanceComparison(balances, notes + self._on_balance())

    def _on_balance(self) -> list[Note]:
        return on_rows(self._design.notes)

    def plot_balance(self, ax: Any = None, extra: str | list[str] | None = None) -> Any:
        """Draw one Love plot of all the methods, on `ax` or a new figure, and return it."""
        return self._balance(extra, callers_names()).plot(ax)
