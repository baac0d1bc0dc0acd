"""Weights, with their diagnostics."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.weighted import OfOneFit
from attest._analyses.survival.survival import Survival, follow
from attest._diagnostics.balance import arm_table
from attest._diagnostics.imbalance import imbalance_fact, imbalance_notes
from attest._diagnostics.population import population_fact
from attest._estimators.methods import Method
from attest._inference.variance import Sandwich
from attest._notes import Note, Topic, announce, on, on_rows
from attest._report import facts
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary
from attest._storage import codec

_COLUMNS = {
    "rows": ("rows", ",.0f"),
    "ess_before": ("effective\nbefore", ",.1f"),
    "ess_after": ("effective\nafter", ",.1f"),
    "largest_weight": ("largest\nweight", ".4g"),
    "largest_share": ("its share\nof the arm", ".1%"),
}


@codec.saved("weights")
class Weights(OfOneFit, Printable):
    """Weights that make the arms alike, and that were made with no outcome.

    Returned by `attest.weigh`.

    Attributes
    ----------
    method, estimand : str
    nobs, n_treated, n_control : int
        The rows used. With three or more levels, the one that you named is one of the two arms.
    n_dropped : int
        The rows left out for missing values.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> attest.weigh("treat ~ age + educ + re75", data, method="psmatch")
    <Weights (psmatch) for the ATT: 185 treated, 260 controls>
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._design, self.method = fit, fit.design, fit.method.name
        (self.n_control, self.n_treated), self.nobs = fit.counts, sum(fit.counts)
        self.estimand, self.n_dropped = fit.design.estimand.name, fit.design.n_dropped

    @property
    def weights(self) -> pd.Series:
        """Each row's weight, sampling weights included, as in `EffectResults.weights`."""
        return self._design.series(self._fit.balance_weights, "weights")

    def trim(self, max_score: Any = None, min_score: Any = None, refit: bool = True) -> Weights:
        """Leave out the rows whose score is beyond a limit, and weigh again; see `ATT.trim`."""
        model: Any = self._fit.model
        return fit_weights(model.trim(max_score, min_score, refit), self._fit.method)

    def survival(
        self,
        time: Any,
        event: Any,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> Survival:
        """Compare the arms on the time to an event, which some rows have not had yet.

        Parameters
        ----------
        time : str or array_like
            How long each row was followed, from the start of treatment.
        event : str or array_like
            Whether its time ends in the event: 1 and 0, boolean, or yes and no.
        cov_type, cov_kwds, use_t
            As in `ATT.fit`.
        """
        return follow(self._fit, time, event, cov_type, cov_kwds, use_t)

    def summary(self) -> Summary:
        """Return a report to print or export."""
        fit, design, notes = self._fit, self._design, _on_weights(self._fit)
        lines = facts.method_fact(fit.method) + facts.weighting_facts(design, [fit.method])
        lines += (
            fit.facts
            + facts.sample_facts(design, counts=[fit.counts])
            + imbalance_fact(fit.imbalance)
        )
        lines += population_fact(design, fit.population) + learner_bias.score_facts(
            design, [fit.method]
        )
        whom = f"The treated are the rows where {design.treatment_name} is {design.treated_level}. "
        whom, arms = ("", "every level") if design.levels else (whom, "both arms")
        said = [
            *on([*design.notes, *notes], Topic.POPULATION, Topic.OVERLAP, Topic.WARNING),
            *imbalance_notes(fit.imbalance),
            *learner_bias.beaten(design, [fit.method]),
            *on_rows(design.notes),
            *on([*design.notes, *notes], Topic.REMARK),
            Note("reading", f"{whom}The weights make {arms} stand for {design.whom}."),
        ]
        table = arm_table(design, fit.balance_weights)
        return Summary(f"Weights for the {self.estimand}", lines, table, [Panel(_COLUMNS)], said)

    def save(self, path: str | os.PathLike[str], columns: Any = None) -> None:
        """Write them to one file; see `EffectResults.save`."""
        codec.write(path, self, self._fit.columns_named, columns)

    def __repr__(self) -> str:
        sizes = f"{self.n_treated:,} treated, {self.n_control:,} controls"
        sizes = f"{len(self.ess)} levels, {self.nobs:,} rows" if self._design.levels else sizes
        return f"<Weights ({self.method}) for the {self.estimand}: {sizes}>"


def _on_weights(fit: Fit) -> list[Note]:
    """Leave out the notes on a standard error, since there is none yet."""
    return [x for x in fit.notes if x.topic is not Topic.VARIANCE and x.kind != "one_unit"]


def fit_weights(model: Any, method: Method) -> Weights:
    fit = model._found(method, Sandwich(model._design.clusters), use_t=False)
    announce(_on_weights(fit))
    return Weights(fit)
