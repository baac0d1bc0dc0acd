"""The balance table."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import pandas as pd

from attest._diagnostics.characteristics import WHEN, Characteristics, mean_of
from attest._diagnostics.table_one import Block
from attest._estimators.estimands import Estimand
from attest._notes import Note, Topic, on_rows
from attest._report import plots
from attest._report.facts import Facts
from attest._report.numbers import spec
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary

BEFORE = "Before is under any sampling weights, and after is under the method's weights."
_DIFFERENCE = (
    "std diff is the {one} mean less the {zero} mean, over the standard deviation of {whose} "
    "before weighting. A common rule asks for at most 0.1 in size."
)
_SHAPES = (
    "var ratio is the variance of the {ones} over that of the {zeros}, and should be near 1. KS is "
    "the largest gap between their distribution functions. A dot is a figure that is undefined, "
    "such as a binary covariate's variance ratio. See .table for more."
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
        facts, side = list(self._facts), self._estimand.words.side
        for j, (name, x) in enumerate(self.arms.iterrows()):
            text = f"{name}: {x['rows']:,.0f}, effectively {x['ess_after']:,.1f} after weighting"
            facts.append(("" if j else "Rows", text))
        shares = (f"{name}: {x:.1%}" for name, x in self.arms["largest_share"].items())
        facts.append(("Largest weight", f"as a share of its {side}, {'; '.join(shares)}"))
        if negative := [f"{name}: {x:,.0f}" for name, x in self.arms["negative"].items() if x]:
            facts.append(("Negative weights", "; ".join(negative)))
        means = self.table.filter(regex="^mean_(?!overall)")
        panels = self._panels([spec(size, size) for size in means.abs().max(axis=1)])
        rest = [name for name in self.table if not any(name in x.columns for x in panels)]
        notes = [*self._notes, *(Note("definition", text) for text in self._definitions())]
        return Summary(
            "Covariate balance", facts, self.table, panels, notes, (), list(map(str, rest))
        )

    def _panels(self, specs: list[str]) -> list[Panel]:
        """`specs` has the format of each row's means."""
        words, columns = self._estimand.words, dict[str, Any]()
        for when in WHEN:
            for arm in (1, 0):
                heading = f"{when}\n{words.arms[arm]}\nmean"
                columns[f"{words.column('mean', arm)}_{when}"] = heading, specs
            columns[f"smd_{when}"] = f"{when}\nstd\ndiff", ".3f"
        columns["var_ratio_after"] = "after\nvar\nratio", ".2f"
        return [Panel(columns | {"ks_after": ("after\n\nKS", ".2f")})]

    def _definitions(self) -> list[str]:
        estimand, words = self._estimand, self._estimand.words
        whose = "the two arms pooled" if estimand.everyone else estimand.population
        return [
            f"{BEFORE} {_DIFFERENCE.format(one=words.arms[1], zero=words.arms[0], whose=whose)}",
            _SHAPES.format(ones=words.group[1], zeros=words.group[0]),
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
        return table.set_axis(["Before", "After"], axis=1)

    def __repr__(self) -> str:
        return f"<Balance of {len(self.table)} covariates: see .table, .summary() and .plot()>"
