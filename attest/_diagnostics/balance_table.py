"""The balance table."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import pandas as pd

from attest._diagnostics.balance import GAPS, OVERALL
from attest._diagnostics.characteristics import WHEN, Characteristics, mean_of
from attest._diagnostics.table_one import Block
from attest._estimators.estimands import Estimand
from attest._notes import Note, Topic, on_rows
from attest._report import plots
from attest._report.facts import Facts
from attest._report.numbers import spec
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary

BEFORE = (
    "Before uses the sampling weights, if any, and after uses the method's weights. Within each "
    "{side}, the weights w are scaled to sum to 1."
)
_DIFFERENCE = (
    "std diff is the {one} mean less the {zero} mean, divided by the standard deviation of "
    "{whose} before weighting: sqrt(p(1-p)) for a binary covariate, and otherwise the root "
    "of the variance below, which has the denominator n-1 when weights are equal."
)
_SHAPES = (
    "var ratio is {ones} over {zeros}, each variance being sum(w (x-mean)^2) / (1 - sum(w^2)). "
    "KS is the largest gap between the two weighted distribution functions. The effective size "
    "is 1 / sum(w^2)."
)
_DOT = (
    "A dot marks a figure that is undefined: a binary covariate's variance ratio, or one that "
    "needs a variance which is zero, or negative under negative weights."
)
_OVERALL = (
    "Both arms are reweighted to look like {0}. The last table has each one's "
    "weighted mean less that of {0}, over the root of the two arms' mean variance."
)


class Balance(Printable):
    """How alike the arms are, before and after weighting.

    Returned by the ``balance`` of a result or of `Weights`. `attest.table` sets it as Table 1.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each covariate: the mean of each arm, the standardised difference
        (``smd``), the variance ratio and the Kolmogorov-Smirnov distance. For the ATE, also
        the whole sample's mean, and each weighted arm's standardised difference from it.
    arms : pandas.DataFrame
        For each arm, its rows, its effective size before and after weighting, its largest
        weight and that weight's share, and the number of negative weights.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
    >>> result.balance().table.loc["age", ["smd_before", "smd_after"]].abs().round(2).tolist()
    [0.11, 0.0]
    """

    def __init__(
        self,
        table: pd.DataFrame,
        arms: pd.DataFrame,
        facts: Facts,
        notes: list[Note],
        estimand: Estimand,
        described: Characteristics,
    ) -> None:
        self.table, self.arms, self._facts, self._notes = table, arms, facts, notes
        self._estimand, self._described = estimand, described

    @property
    def _difference(self) -> str:
        """What a standardised difference is of."""
        return " less ".join(reversed(self._estimand.words.group))

    def _pooled_with(self, others: Sequence[Balance]) -> Balance:
        """Average every figure over some imputations."""
        each, pooled = [self, *others], copy.copy(self)
        text = f"Each figure is the mean over {len(each)} imputations."
        if len(sizes := pd.concat([x.table["smd_after"] for x in each]).abs().dropna()):
            text += f" In any one, the largest std diff after weighting is {sizes.max():.3f}."
        pooled._notes = [
            Note("pooled_balance", text, Topic.ROWS),
            *(x for own in each for x in own._notes),
        ]
        pooled.table, pooled.arms = (
            mean_of([x.table for x in each]),
            mean_of([x.arms for x in each]),
        )
        pooled._described = self._described.pooled_with([x._described for x in others])
        return pooled

    def summary(self) -> Summary:
        """Return the table with its definitions, to print or export."""
        facts = list(self._facts)
        for label, text in (
            ("Rows", "{rows:,.0f}"),
            ("Effective size", "{ess_before:,.1f} before, {ess_after:,.1f} after"),
            ("Largest weight", "{largest_weight:.4g}, or {largest_share:.1%} of the {side}"),
            ("Negative weights", "{negative:,.0f}"),
        ):
            side = self._estimand.words.side
            lines = [f"{k}: {text.format(side=side, **dict(x))}" for k, x in self.arms.iterrows()]
            facts += [(label, lines[0]), *(("", line) for line in lines[1:])]
        means = self.table.filter(regex="^mean_(?!overall)")
        panels = self._panels([spec(size, size) for size in means.abs().max(axis=1)])
        notes = [*self._notes, *(Note("definition", text) for text in self._definitions())]
        return Summary("Covariate balance", facts, self.table, panels, notes)

    def _panels(self, specs: list[str]) -> list[Panel]:
        """`specs` has the format of each row's means."""
        means = [
            name for name in self.table.columns if name.startswith("mean_") and name not in OVERALL
        ]
        gaps = [
            f"{x}\n{when}" for x in ("std diff", "var ratio", "KS") for when in ("before", "after")
        ]
        panels = [
            Panel({name: (name.replace("_", "\n"), specs) for name in means}),
            Panel({name: (heading, ".3f") for name, heading in zip(GAPS, gaps, strict=True)}),
        ]
        if self._estimand.everyone:
            arms = [(f"{arm} less\noverall", ".3f") for arm in ("treated", "control")]
            panels.append(Panel(dict(zip(OVERALL, [("mean\noverall", specs), *arms], strict=True))))
        return panels

    def _definitions(self) -> list[str]:
        estimand, words = self._estimand, self._estimand.words
        whose = "the two arms pooled," if estimand.everyone else estimand.population
        overall = estimand.population if estimand.tilted else "the whole sample"
        return [
            BEFORE.format(side=words.side),
            _DIFFERENCE.format(one=words.arms[1], zero=words.arms[0], whose=whose),
            _SHAPES.format(ones=words.group[1], zeros=words.group[0]),
            _DOT,
            *([_OVERALL.format(overall)] if estimand.everyone else []),
        ]

    def _table_one(self) -> tuple[list[Block], list[Note | str]]:
        """Return the columns of Table 1, and its notes."""
        blocks = [Block(when.title(), self._described, when) for when in WHEN]
        return blocks, [
            f"After weighting is by {self._facts[0][1]}.",
            *(x for x in self._notes if x.kind == "stand_in_weights"),
            self._unit,
            *on_rows(self._notes),
        ]

    @property
    def _unit(self) -> str:
        estimand = self._estimand
        whose = "the two arms pooled" if estimand.everyone else estimand.population
        return (
            f"Std diff is {self._difference}, over the standard deviation of {whose} before "
            "weighting."
        )

    def plot(self, ax: Any = None, labels: Any = None) -> Any:
        """Draw the Love plot, and return the figure. It leaves out the columns of splines.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        labels : dict, optional
            Names for the variables and their levels, as in `attest.table`.
        """
        return plots.love(self._described.for_a_plot(self._to_plot(), labels), self._difference, ax)

    def _to_plot(self) -> pd.DataFrame:
        table = self.table[["smd_before", "smd_after"]]
        return table.set_axis(["Before", "After weighting"], axis=1)

    def __repr__(self) -> str:
        return f"<Balance of {len(self.table)} covariates: see .table, .summary() and .plot()>"
