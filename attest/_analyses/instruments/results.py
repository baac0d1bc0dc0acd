"""The effect on compliers, by one method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from attest._analyses.average.results import effect_results
from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.caveats import remarks_of, warnings_of
from attest._analyses.fitting.result import InvertedResult
from attest._analyses.instruments import describe
from attest._analyses.instruments.rewording import whose_arms, with_arms, with_first_stage
from attest._analyses.instruments.stages import TwoStages
from attest._diagnostics.balance_table import Balance
from attest._diagnostics.imbalance import imbalance_fact, imbalance_notes
from attest._inference.fieller import WEAK, Ratio
from attest._notes import Note, Topic, by_row, on
from attest._report import facts
from attest._report.summary import Panel, Summary
from attest._results.description import About, Description, panel_by_row
from attest._results.sampling import Sampling
from attest._storage.codec import saved


@saved("instrument")
class InstrumentResults(InvertedResult):
    """The effect on compliers, with the two effects of the instrument whose ratio it is.

    Returned by `InstrumentModel.fit`. The estimates are ``LATE`` or ``LATT``, ``reduced form``
    and ``first stage``. The first has its standard error by the delta method. Its interval and
    p-values invert a test, so that they hold even if the instrument is weak.

    Attributes
    ----------
    reduced_form, first_stage : EffectResults
        The instrument's effects on the outcome and on the treatment, with all their diagnostics.
    first_stage_f : float
        The square of the first stage over its standard error.
    shares : pandas.Series
        Of compliers, always-takers and never-takers; for the LATT, among rows with the instrument.
    method : str
    n_dropped : int
        The rows left out for missing values.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_401k()
    >>> result = attest.late("nettfa ~ inc + age", "p401k", "e401k", data).fit()
    >>> result.shares.round(2).to_dict()
    {'compliers': 0.68, 'always-takers': 0.0, 'never-takers': 0.32}
    """

    _estimate: Ratio

    def __init__(self, model: Any, stages: TwoStages) -> None:
        fit, names = stages.reduced_form, [stages.name, "reduced form", "first stage"]
        models = [model, stages.first_stage.model]
        super().__init__(stages.estimate, names, models, fit.design, fit.variance, [fit])
        self._stages, self._fit, self._weak = stages, fit, stages.f_statistic < WEAK
        self.reduced_form, self.first_stage = map(effect_results, (fit, stages.first_stage))
        self.first_stage_f, self.shares = stages.f_statistic, stages.shares

    @property
    def _noticed(self) -> list[Note]:
        return self._stages.notes + describe.on_compliance(self._stages)

    def _figures(self) -> dict[str, float]:
        return {"first_stage": self._estimate.values[2], "first_stage_f": self.first_stage_f}

    def _on_limits(self, alpha: float) -> list[Note]:
        return self._on_intervals(self._estimate, alpha)

    def _sampling(self) -> Sampling:
        own, first = self.reduced_form._sampling(), self.first_stage._sampling()
        return replace(own, outcomes=own.outcomes | first.outcomes)

    def _about(self) -> About:
        about = describe.about(self.reduced_form._about(), self._model, self.first_stage._design)
        return about._replace(notes=about.notes + describe.weakness(self._stages))

    def _layout(self, frame: pd.DataFrame, alpha: float, statistic: str | None) -> Panel:
        return panel_by_row(frame, alpha, None)

    def _on_intervals(self, estimate: Any, alpha: float | None = None) -> list[Note]:
        fits = {"Reduced form": self._fit, "First stage": self._stages.first_stage}
        pairs = zip(fits.items(), estimate.base.parts, strict=True)
        own = by_row({key: fit.on_intervals(effect.base) for (key, fit), effect in pairs})
        own = with_arms(own, self._fit.design)
        return describe.on_interval(self._stages.name, estimate, alpha) + own

    def _describe(self) -> Description:
        fit, stages, notes = self._fit, self._stages, self._stages.notes
        first = stages.first_stage
        return Description(
            subject=f"the {stages.name}",
            facts=facts.method_fact(fit.method) + self._model._facts([fit.method]),
            variance=facts.covariance_fact(fit.variance),
            doubts=[
                *describe.weakness(stages),
                *with_arms(on(fit.design.notes, Topic.POPULATION), fit.design),
                *with_first_stage(learner_bias.notes(fit), learner_bias.notes(first)),
                *on(notes, Topic.OVERLAP),
            ],
            remarks=[
                *warnings_of(notes),
                *imbalance_notes(fit.imbalance),
                *describe.on_compliance(stages),
                *remarks_of(notes),
                *describe.closing_notes(self._model, [fit.method], fit.variance),
            ],
        )

    def summary(self, alpha: float = 0.05, kind: str = "fieller") -> Summary:
        """Return a report to print or export; see `conf_int` for the arguments."""
        frame, stages = self.summary_frame(alpha, kind), self._stages
        notes = self._of_kind(kind)._on_limits(alpha)
        more = describe.first_stage_facts(stages) + imbalance_fact(self._fit.imbalance)
        panel = self._layout(frame, alpha, None)
        return self._describe().summary(describe.TITLES[stages.name], frame, [panel], notes, more)

    def compliers(self) -> pd.DataFrame:
        """Return each regressor's mean among the ``compliers``, and among ``everyone``.

        For the LATT, those are the treated compliers. Each mean is a ratio, as the effect is, so
        under a weak instrument it can lie outside the regressor's range.
        """
        return self._stages.compliers()

    def _balance(self, extra: Any, caller: dict[str, Any]) -> Balance:
        return self._fit.balance(extra, caller, Note("arms", whose_arms(self._design), Topic.ROWS))

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw the instrument's scores, on `ax` or a new figure, and return the figure."""
        z = self._fit.design.treatment_name
        return self._fit.plot_overlap(ax, (f"Without {z}", f"With {z}"))
