"""The coefficients from two samples, by one method."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.combination import describe
from attest._analyses.combination.results import OfTwoSamples
from attest._analyses.combination.two_sample.estimate import Coefficients
from attest._analyses.combination.two_sample.stages import TwoSamples
from attest._analyses.fitting.result import InvertedResult
from attest._analyses.instruments.describe import f_fact, on_interval
from attest._messages import listing
from attest._notes import Note, Topic
from attest._report import facts
from attest._report.summary import Panel, Summary
from attest._results.description import About, Description, panel_by_row
from attest._storage.codec import saved

_INVERTED = Note(
    "inverted_test",
    "The instrumented regressor's default interval and p-value invert a test, as Fieller's do. So "
    "they hold even if the instrument is weak.",
)


@saved("two-sample")
class TwoSampleResults(OfTwoSamples, InvertedResult):
    """The coefficients of a linear model whose first stage lies in another sample.

    Returned by `TwoSampleModel.fit`. With one instrument, the interval of the instrumented
    regressor inverts a test, so that it holds even if the instrument is weak. With several and a
    first-stage F under 10, there are no intervals. The weights are those of the auxiliary rows.

    Attributes
    ----------
    first_stage : pandas.Series
        The coefficients that the first stage would have had in the primary sample.
    first_stage_f : float
        Wald's statistic for the instruments among those, over their number.
    method : str
    n_primary, n_auxiliary, n_dropped : int
        The rows used, and those of both frames that were left out for missing values.

    Examples
    --------
    >>> import attest
    >>> primary, auxiliary = attest.simulate.two_samples(seed=1)
    >>> model = attest.two_sample_iv("y ~ x + z1 + z2", "x ~ z0 + z1 + z2", primary, auxiliary)
    >>> model.fit().params.round(1).to_dict()
    {'Intercept': 0.0, 'x': 0.5, 'z1': -0.5, 'z2': 0.5}
    """

    _estimate: Coefficients

    def __init__(self, model: Any, stages: TwoSamples) -> None:
        fit, estimate, size = stages.fit, stages.estimate, stages.n_others
        names = stages.names[:size]
        names.insert(stages.place, fit.design.outcome_name)
        super().__init__(estimate, names, [model], fit.design, fit.variance, [fit])
        self._stages, self._lead, self._weak = stages, stages.place, estimate.weak
        self.first_stage = pd.Series(stages.values[1 + size : -1], stages.names)
        self.first_stage_f, (self.n_auxiliary, self.n_primary) = (
            estimate.f_statistic,
            fit.design.sizes,
        )

    @property
    def _noticed(self) -> list[Note]:
        return self._stages.notes

    def _figures(self) -> dict[str, float]:
        return {**super()._figures(), "first_stage_f": self.first_stage_f}

    def _about(self) -> About:
        about, x = super()._about(), self._design.outcome_name
        return about._replace(
            estimand=f"effect of {x}",
            outcome=self._model.endog_names,
            treatment=x,
            notes=about.notes + self._weakness(),
            design="two-sample instrumental variables",
        )

    def _layout(self, frame: pd.DataFrame, alpha: float, statistic: str | None) -> Panel:
        return panel_by_row(frame, alpha, None)

    def _weakness(self) -> list[Note]:
        if not self._weak:
            return []
        text = (
            f"The first stage is weak: its F is {self.first_stage_f:.1f}. So the coefficients may "
            "be far off, and their standard errors say little."
        )
        return [Note("weak_instrument", text)]

    def _on_limits(self, alpha: float) -> list[Note]:
        return self._on_intervals(self._estimate, alpha)

    def _on_intervals(self, estimate: Any, alpha: float | None = None) -> list[Note]:
        if np.isnan(estimate.errors).all():
            return self._fits[0].why_no_error(estimate.base)
        name = f"{self._design.outcome_name} coefficient"
        if estimate.ratio or not estimate.inverted:
            return on_interval(name, estimate.ratio if estimate.inverted else estimate, alpha)
        text = (
            "There are no intervals or p-values, because with several weak instruments the usual "
            "ones mislead. With just one, such as the strongest, the interval holds however weak "
            "it is."
        )
        return [Note("no_interval", text, Topic.INTERVALS)] if estimate.weak else []

    def _describe(self) -> Description:
        model, methods, notes = self._model, [self._method], self._noticed
        inverted = [_INVERTED] if self._estimate.ratio else []
        closing = model._closing_notes(methods, self._variance)
        return Description(
            subject="the two-sample coefficients",
            facts=facts.method_fact(self._method) + model._facts(methods),
            variance=facts.covariance_fact(self._variance, self._stages.factor.n_refits),
            doubts=self._weakness() + describe.doubts(self._design, self._fits, notes),
            remarks=describe.remarks(self._fits, notes) + inverted + closing,
        )

    def summary(self, alpha: float = 0.05, kind: str = "fieller") -> Summary:
        """Return a report to print or export; see `conf_int` for the arguments."""
        frame, notes = self.summary_frame(alpha, kind), self._of_kind(kind)._on_limits(alpha)
        instruments = listing(self._stages.names[self._stages.n_others :])
        more = [("Instruments", instruments), *f_fact(self.first_stage_f), *self._more_facts()]
        panels = [self._layout(frame, alpha, None)]
        return self._describe().summary(
            "Two-sample instrumental variables", frame, panels, notes, more
        )
