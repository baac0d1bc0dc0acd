"""Quantile effects, as a user holds them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting import reweighting
from attest._analyses.fitting.fit import Fit
from attest._analyses.quantiles.estimate import QuantileFit, distributions
from attest._inference.transformed import Linear, Transformed
from attest._messages import fraction, listing
from attest._notes import Note, Topic
from attest._report import plots
from attest._report.summary import Panel, Summary
from attest._results import contrasts
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description
from attest._results.result import Result
from attest._results.sampling import Sampling
from attest._storage.codec import saved
from attest.exceptions import DataError


def quantile_effects(fit: Fit, q: Any) -> QuantileResults:
    reweighting.require_distributions(fit, "quantile effects")
    listed = list(q) if pd.api.types.is_list_like(q) else [q]
    # Rounding gives the steps of numpy.arange the labels that they are printed with.
    shares = [fraction("Each q", round(fraction("Each q", x), 12)) for x in listed]
    if not shares or len(set(shares)) < len(shares):
        raise DataError("q must list one or more different shares, such as [0.25, 0.5].")
    return QuantileResults(QuantileFit.of(fit, np.array(shares)))


@saved("quantiles")
class QuantileResults(Result):
    """The effects on some quantiles of the outcome.

    Returned by `EffectResults.quantiles`. There is an estimate for each q, which a hypothesis
    writes as ``q[0.5]``. It is the treated's quantile less the controls', and not a quantile of the
    individual effects. ``conf_int(simultaneous=True)`` gives a band, and `contrast` their ratios.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_401k()
    >>> effects = attest.att("nettfa ~ inc + age", "e401k", data).fit().quantiles([0.25, 0.75])
    >>> effects.table[["treated", "control", "estimate", "std_err"]].round(2)
          treated  control  estimate  std_err
    q
    0.25     0.35    -0.87      1.22     0.16
    0.75    36.30    18.70     17.60     1.51
    """

    _estimate: Transformed

    def __init__(self, found: QuantileFit) -> None:
        fit, q, each = found.fit, found.q, np.eye(len(found.q))
        estimate = Transformed.of(found.estimate, Linear(np.hstack([-each, each])))
        names = [f"q[{x}]" for x in q.tolist()]
        super().__init__(estimate, pd.Index(q, name="q"), [fit.model], fit.variance.cov_type, names)
        self._found, self._fit = found, fit

    def _sampling(self) -> Sampling:
        return Sampling.of(self._fit.design, self._fit.variance)

    def _columns(self) -> list[Hashable]:
        return self._fit.columns_named

    def _about(self) -> About:
        about = About.of(self._fit.design, [self._fit.method], self._fit.variance)
        compared = "the treated's quantile", "the controls'"
        labels = {name: f"Quantile {q}" for name, q in zip(self._names, self._index, strict=True)}
        estimand = f"Quantile {about.estimand}"
        return about._replace(estimand=estimand, compared=compared, labels=labels)

    def _describe(self) -> Description:
        fit, design = self._fit, self._fit.design
        meaning = (
            f"Each estimate is a quantile that {design.whom} would have with treatment, less that "
            "without. It is not a quantile of their individual effects."
        )
        subject, own = f"the quantile effects on {design.whom}", [("Outcome", design.outcome_name)]
        return reweighting.describe(fit, fit.variance, subject, own, self._found.notes, meaning)

    def _on_intervals(self, estimate: Any) -> list[Note]:
        if estimate.base.no_error:
            return self._fit.why_no_error(estimate.base)
        q, notes = self._found.q, []
        greatest = self._found.greatest.reshape(2, -1).any(axis=0)
        pinned = estimate.base.pinned.reshape(2, -1) & ~greatest
        for rows, whose, so in (
            (pinned[0] & pinned[1], "both arms' quantiles sit", "there is no standard error"),
            (pinned[0] & ~pinned[1], "the controls' quantile sits", "the error is the treated's"),
            (pinned[1] & ~pinned[0], "the treated's quantile sits", "the error is the controls'"),
        ):
            if rows.any():
                text = (
                    f"At q = {listing(q[rows])}, {whose} on a mass point of the outcome, so {so}."
                )
                notes.append(Note("mass_point", text, Topic.INTERVALS))
        if greatest.any():
            text = (
                f"At q = {listing(q[greatest])}, a quantile is its arm's greatest value, so there "
                "is no standard error."
            )
            notes.append(Note("greatest_value", text, Topic.INTERVALS))
        if (irregular := self._found.irregular).any():
            text = (
                f"At q = {listing(q[irregular])}, the outcomes are heaped or few rows lie beyond. "
                "Only the default limits allow for that."
            )
            notes.append(Note("irregular_quantile", text, Topic.INTERVALS))
        if any(map(estimate.skewed, estimate.each)):
            text = "Limits that are not symmetric come from each arm's own range for its quantile."
            notes.append(Note("rare_events", text, Topic.INTERVALS))
        return notes

    def _log_ratios(self, name: str) -> LogRatios:
        if name == "odds_ratio":
            raise DataError("Quantiles have no odds ratio. Use 'ratio' or 'percent'.")
        size, arms = len(self._index), self._estimate.base
        names = self._about().compared
        ratios = [contrasts.log_ratio(arms, [size + j, j], name, names) for j in range(size)]
        return LogRatios(ratios, self._index)

    def _table(self, alpha: float) -> pd.DataFrame:
        control, treated = self._estimate.base.values.reshape(2, -1)
        return self.summary_frame(alpha).assign(treated=treated, control=control)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each q, with 95% limits, and the ``treated`` and ``control`` quantiles."""
        return self._table(0.05)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        table, own = self._table(alpha), self._describe()
        columns = self._layout(table, alpha, None).columns
        arms = {name: (name, columns["estimate"][1]) for name in ("treated", "control")}
        title, notes = (
            f"Quantile effects on {self._fit.design.whom}",
            self._on_intervals(self._estimate),
        )
        return own.summary(title, table.set_axis(self._names), [Panel({**arms, **columns})], notes)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the effects, their intervals and their band, on `ax` or a new figure."""
        ax, table = plots.axes(ax), self.summary_frame(alpha).sort_index()
        band, level = (
            self.conf_int(alpha, simultaneous=True).sort_index(),
            f"{100 * (1 - alpha):g}%",
        )
        figures = np.append(pd.concat([table[["estimate", "lower", "upper"]], band]), 0)
        finite = figures[np.isfinite(figures)]
        ax.set_ylim(
            *(
                np.array([finite.min(), finite.max()])
                + np.array([-0.07, 0.07]) * (np.ptp(finite) or 1)
            )
        )
        low, high = (band[side].clip(*ax.get_ylim()) for side in (0, 1))
        ax.fill_between(
            band.index,
            low,
            high,
            color=plots.CONTROL,
            alpha=0.15,
            linewidth=0,
            label=f"{level} band",
        )
        low, high = (table[side].clip(*ax.get_ylim()) for side in ("lower", "upper"))
        ax.vlines(table.index, low, high, color=plots.CONTROL, label=f"{level} intervals")
        ax.plot(table.index, table["estimate"], "o-", color=plots.CONTROL, markersize=4)
        ax.axhline(0, color=plots.GREY, linewidth=0.8)
        if ax.get_ylim()[0] < (average := self._fit.values[0]) < ax.get_ylim()[1]:
            ax.axhline(
                average, color=plots.TREATED, linestyle="--", label=self._fit.design.estimand.name
            )
        outcome = plots.literal(self._fit.design.outcome_name)
        ax.set(xlim=(0, 1), xlabel="Quantile", ylabel=f"Effect on the quantile of {outcome}")
        plots.legend_above(ax, ncols=3)
        return ax.figure

    def __repr__(self) -> str:
        return f"<QuantileResults at {listing(self._index)}: see .table, .summary() and .plot()>"


def plot_distribution(fit: Fit, ax: Any) -> Any:
    """Draw both arms' distribution functions. The axis ends before any far outliers."""
    reweighting.require_distributions(fit, "distribution functions")
    ax, arms = plots.axes(ax), distributions(fit)
    for own, name, color in zip(
        arms[::-1], ("With treatment", "Without"), (plots.TREATED, plots.CONTROL), strict=True
    ):
        x = np.concatenate(
            [[min(x.values[0] for x in arms)], own.values, [max(x.values[-1] for x in arms)]]
        )
        ax.step(x, np.concatenate([[0], own.shares, [1]]), where="post", color=color, label=name)
    ends = np.array([own.quantile(np.array([0.01, 0.99])) for own in arms])
    if (width := ends.max() - ends.min()) > 0:
        ax.set_xlim(ends.min() - width / 20, ends.max() + width / 20)
    whom = fit.design.whom
    ax.set(
        xlabel=plots.literal(fit.design.outcome_name),
        ylabel=plots.literal(f"Share of {whom} at or below"),
    )
    plots.legend_above(ax, ncols=2)
    return ax.figure
