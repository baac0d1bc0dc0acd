"""What every result from two samples has: its weights, their balance and their plots."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.combination import describe
from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.result import MethodResult
from attest._diagnostics.balance_table import Balance
from attest._diagnostics.balance_to_target import BalanceOfSeveral
from attest._notes import Topic, on
from attest._report import plots
from attest._report.facts import Facts
from attest._results.description import About, clusters_name
from attest.exceptions import DataError


class OfTwoSamples(MethodResult):
    """Each of its fits carries some of the source's rows to the target."""

    def _about(self) -> About:
        design, (source, target) = self._design, self._design.words.arms
        sizes: dict[str, float] = {"Observations": design.nobs, source.title(): design.n_control}
        if design.n_treated:
            sizes[target.title()] = design.n_treated
        if clusters := self._variance.clusters:
            sizes["Clusters"] = clusters.size
        notes, how = (
            on(design.notes, Topic.POPULATION),
            f"carried from the {source} to the {target}",
        )
        reading = self._model._closing_notes([self._method], self._variance)[-1]
        about = About("", design.outcome_name, "", self.method, sizes, notes)
        return about._replace(design=how, reading=(reading,), clustered_by=clusters_name(clusters))

    def _figures(self) -> dict[str, float]:
        return {x.design.words.column("ess", 0): x.effective_sizes[0] for x in self._fits}

    def _more_facts(self) -> Facts:
        scores = [
            x for fit in self._fits for x in learner_bias.score_facts(fit.design, [fit.method])
        ]
        scores = [("" if j else label, text) for j, (label, text) in enumerate(scores)]
        return describe.weight_facts(self._fits) + scores

    @property
    def ess(self) -> pd.Series:
        """The effective size of each sample: the squared sum of weights over the sum of squares."""
        sizes = {x.design.words.arms[0]: x.effective_sizes[0] for x in self._fits}
        if self._design.n_treated:
            sizes[self._design.words.arms[1]] = self._fits[0].effective_sizes[1]
        return pd.Series(sizes, name="ess")

    @property
    def weights(self) -> pd.Series:
        """The weights of the source's rows, with any sampling weights. In each arm they average 1.

        As in `EffectResults.weights`, they can be negative, and some fits have none.
        """
        if not self._fits[0].exact_weights:
            raise DataError(
                f"Here {self.method!r} is not a weighted mean of outcomes, because it uses "
                "predictions that are not linear in them, so it has no weights. For weights, fit "
                "'lik2', 'hir' or 'ipw_ratio'."
            )
        design, values = self._design, np.zeros(self._design.nobs)
        for fit, own in zip(self._fits, self._source_weights(), strict=True):
            values[design.places(fit.design)[: len(own)]] = own
        index = design.frame.index[: design.n_control]
        index = (
            pd.Index(list(index), name=index.name)
            if type(index) is pd.Index and index.dtype == object
            else index.copy()
        )
        return pd.Series(values[: design.n_control], index, name="weights")

    def _source_weights(self) -> list[Any]:
        each = [(x.balance_weights[x.design.arms[0]], x.design.sizes) for x in self._fits]
        return [
            weights * n_source / (n_target or n_source) for weights, (n_source, n_target) in each
        ]

    def _balance(self, extra: Any, caller: dict[str, Any]) -> Balance:
        """Measure each fit on the whole design, whose splines and levels they then share."""
        whole, each = self._design, {}
        for fit, own in zip(self._fits, self._source_weights(), strict=True):
            places, before = whole.places(fit.design), np.zeros(whole.nobs)
            before[places] = fit.design.w
            after = before.copy()
            after[places[: len(own)]] = own
            balance = fit.balance_in(whole.with_outcome(whole.y, before), after, extra, caller)
            balance.arms.loc[whole.words.arms[0], "rows"] = len(own)
            each[fit.design.words.arms[0]] = balance
        return balance if len(each) == 1 else BalanceOfSeveral(each)

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw each sample's selection scores, and return the figure.

        With a treatment there is a panel for each arm, so any `ax` must be a pair of axes.
        """
        if not self._design.n_treated:
            raise DataError("plot_overlap needs the target's rows. Look at plot_weights() and ess.")
        for fit, own in zip(self._fits, plots.panels(ax, len(self._fits)), strict=True):
            figure = fit.plot_overlap(own)
        return figure

    def plot_weights(self, ax: Any = None) -> Any:
        """Draw the source's weights, on `ax` or a new figure, and return the figure."""
        names = [x.design.words.arms[0] for x in self._fits]
        label = "Weight" if self._fits[0].exact_weights else "Selection weight"
        each = dict(zip(names, self._source_weights(), strict=True))
        return plots.weights(dict(reversed(each.items())), self.ess, label, ax)
