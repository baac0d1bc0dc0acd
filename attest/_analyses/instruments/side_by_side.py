"""The effect on compliers by several methods, or in several subgroups."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.average.comparison import Comparison
from attest._analyses.average.side_by_side import SideBySide, spell
from attest._analyses.average.subgroups import SubgroupResults
from attest._analyses.fitting.fit import Fit
from attest._analyses.instruments import describe
from attest._analyses.instruments.results import InstrumentResults
from attest._analyses.instruments.rewording import whose_arms
from attest._analyses.instruments.stages import TwoStages
from attest._inference.estimate import Estimate
from attest._inference.transformed import first_of
from attest._inference.variance import CovarianceFactor, Variance
from attest._messages import listing
from attest._notes import Note, by_row
from attest._report import facts
from attest._report.summary import Summary
from attest._results import hypotheses
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description, estimate_panel
from attest._results.result import Result
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError

_Outcomes = Sequence[TwoStages | AttestError]


class _OfCompliers(SideBySide):
    """Each row has two stages. Its weights and its sizes are those of the reduced form."""

    def _reduced_forms(self, model: Any, stages: _Outcomes) -> list[Fit | AttestError]:
        self._stages, self._model = stages, model
        self._pairs = {x.reduced_form: x for x in stages if isinstance(x, TwoStages)}
        return [x.reduced_form if isinstance(x, TwoStages) else x for x in stages]

    def _result(self, fit: Fit) -> InstrumentResults:
        return InstrumentResults(self._model._behind(self._pairs[fit]), self._pairs[fit])

    def _merged(self) -> list[Note]:
        return by_row({key: self._pairs[fit].notes for key, fit in self._fits.items()})

    def _log_ratios(self, name: str) -> LogRatios:
        return Result._log_ratios(self, name)

    @property
    def _first_stages(self) -> list[Any]:
        designs = [x.first_stage.design for x in self._pairs.values()]
        return designs if self._parts else designs[:1]

    def _about(self) -> About:
        return describe.about(super()._about(), self._model, self._first_stages)

    @property
    def _weak(self) -> list[Any]:
        return [key for key, x in self.results.items() if x.first_stage_f < describe.WEAK]

    def _describe(self) -> Description:
        methods = list(dict.fromkeys(fit.method for fit in self._fits.values()))
        lines = facts.method_fact(methods[0]) if self._parts else []
        text = (
            f"The instrument is weak for {listing(self._weak)}. Go by the intervals, "
            "and not by the standard errors."
        )
        by = f" by {spell(tuple(self._rows.names))}" if self._parts else ""
        each = {key: describe.on_compliance(self._pairs[fit]) for key, fit in self._fits.items()}
        return Description(
            subject=f"the {self._about().estimand}{by}",
            facts=lines + describe.model_facts(self._model, methods, self._first_stages),
            variance=facts.covariance_fact(self._variance),
            doubts=([Note("weak_instrument", text)] if self._weak else []) + self._doubts(),
            remarks=[
                *self._remarks(),
                *by_row(each),
                *describe.closing_notes(self._model, methods, self._variance),
            ],
        )

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        reasons = table.pop("reason")
        table = table[[x for x in table if not str(x).startswith(("ess_", "n_"))]].copy()
        rows = [
            (x.first_stage.design.nobs, x.first_stage.values[0], x.f_statistic)
            if isinstance(x, TwoStages)
            else (np.nan,) * 3
            for x in self._stages
        ]
        table[["nobs", "first_stage", "first_stage_f"]] = rows
        return table.assign(reason=reasons)

    def _report(
        self, alpha: float, columns: dict[str, Any], after_title: str, *more: tuple[str, str]
    ) -> Summary:
        table, own = self._table(alpha), self._describe()
        panel = estimate_panel(table, alpha, None, **columns, first_stage_f=("F", ",.1f"))
        notes = by_row({k: x._on_intervals(x._estimate, alpha) for k, x in self.results.items()})
        title = f"The{own.subject.removeprefix('the')}{after_title}"
        return own.summary(title, table, [panel], notes, more)


@saved("instrument comparison")
class InstrumentComparison(_OfCompliers, Comparison):
    """A `Comparison` of the effect on compliers."""

    def __init__(self, model: Any, rows: pd.Index, stages: _Outcomes) -> None:
        fits = self._reduced_forms(model, stages)
        super().__init__(model, next(iter(self._pairs)).variance, rows, fits)

    def _stack(self, effects: Sequence[Estimate]) -> Any:
        return replace(super()._stack(effects), adds_margins=bool(self._weak))

    def _on_balance(self) -> list[Note]:
        return [Note("arms", whose_arms(self._design)), *super()._on_balance()]

    def _factors(self, effects: Sequence[Estimate]) -> list[list[CovarianceFactor]]:
        return [[effect.analytic.factor()] for effect in effects]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        return self._report(alpha, {"first_stage": ("first\nstage", ".3f")}, " by several methods")


@saved("instrument subgroups")
class InstrumentSubgroups(_OfCompliers, SubgroupResults):
    """`SubgroupResults` of the effect on compliers."""

    def __init__(
        self,
        model: Any,
        variance: Variance,
        rows: pd.Index,
        stages: _Outcomes,
        sizes: dict[str, Array],
        notes: list[Note],
    ) -> None:
        super().__init__(model, variance, rows, self._reduced_forms(model, stages), sizes, notes)

    def _remarks(self) -> list[Note]:
        return super()._remarks() + self._notes

    def _test_equal(self, kind: Any = None) -> Any:
        """A test of three or more rests on their standard errors."""
        if len(self.results) < 3:
            return super()._test_equal(kind)
        if self._weak:
            raise DataError(f"There is no test: the instrument is weak for {listing(self._weak)}.")
        twin = copy.copy(self)
        wald = (replace(x._estimate, inverted=False) for x in self.results.values())
        twin._estimate = self._stack(list(map(first_of, wald)))
        return SubgroupResults._test_equal(twin, kind)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        verdict = "Equal effects", hypotheses.verdict(self._test_equal)
        return self._report(alpha, {"nobs": ("rows", ",.0f")}, "", verdict)
