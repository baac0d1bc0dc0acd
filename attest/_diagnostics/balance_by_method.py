"""One balance table for all the methods of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from attest._diagnostics.balance_table import Balance
from attest._diagnostics.balance_to_target import BalanceOfSeveral
from attest._diagnostics.table_one import Block
from attest._estimators.methods import PLAIN_NAMES
from attest._notes import Note, on_rows
from attest._report import plots
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary

_HOW = (
    "Each figure is a standardised difference, {}, before weighting or under a method's "
    "weights. A common rule asks for at most 0.1 in size. Each method's own balance() has the "
    "means, the variances and the definitions."
)


class BalanceComparison(Printable):
    """How alike the arms are under each method's weights.

    Returned by `Comparison.balance`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each covariate, with its standardised difference ``before`` weighting, and
        under each method.

    Examples
    --------
    >>> import attest
    >>> model = attest.att("re78 ~ age + re75", "treat", attest.datasets.load_lalonde())
    >>> model.compare(["ipw_ratio", "lik"]).balance().table.round(3)
               before  ipw_ratio    lik
    covariate
    age        -1.035      0.006 -0.004
    re75       -3.764     -0.002 -0.001
    """

    def __init__(self, balances: Mapping[str, Balance], notes: list[Note]) -> None:
        self._balances, first = balances, next(iter(balances.values()))
        after = {name: x.table["smd_after"] for name, x in balances.items()}
        self.table = pd.DataFrame({"before": first.table["smd_before"], **after})
        if isinstance(first, BalanceOfSeveral):
            notes = [
                *notes,
                Note("largest", f"Each figure is that of the {first._side} where it is largest."),
            ]
        self._notes, self._difference = notes + on_rows(first._notes), first._difference

    def summary(self) -> Summary:
        """Return the table, to print or export."""
        sizes = self.table.drop(columns="before").abs().max()
        facts = [("Worst imbalance", ", ".join(f"{name} {x:.3f}" for name, x in sizes.items()))]
        names = list(map(str, self.table))
        size = 4 if max(map(len, names)) > 10 else 7
        parts = (names[start : start + size] for start in range(0, len(names), size))
        panels = [Panel({name: (name, ".3f") for name in part}) for part in parts]
        notes = [*self._notes, Note("definition", _HOW.format(self._difference))]
        return Summary("Covariate balance by method", facts, self.table, panels, notes)

    def _table_one(self) -> tuple[list[Block], list[Note | str]]:
        first = next(iter(self._balances.values()))
        after = [Block(name, x._described, "after") for name, x in self._balances.items()]
        return [Block("Before", first._described, "before"), *after], [
            first._unit,
            *on_rows(first._notes),
        ]

    def plot(self, ax: Any = None, labels: Any = None) -> Any:
        """Draw one Love plot of all the methods, and return the figure; see `Balance.plot`."""
        described = next(iter(self._balances.values()))._described
        table = described.for_a_plot(self.table, labels).rename(columns=PLAIN_NAMES)
        return plots.love(table, self._difference, ax)

    def __repr__(self) -> str:
        return f"<BalanceComparison of {len(self.table)} covariates: see .table and .plot()>"
