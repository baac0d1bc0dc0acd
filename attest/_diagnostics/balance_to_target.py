"""Balance against a target that is known by its means, and of several arms against one target."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._diagnostics.balance_table import BEFORE, Balance
from attest._diagnostics.characteristics import FIGURES, WHEN, Characteristics
from attest._report.summary import Panel

_AGAINST_MEANS = (
    "std diff is the target's mean less the source's. The target's spread is unknown, so it is "
    "divided by the standard deviation of the source before weighting."
)
_AGAINST_ROWS = (
    "std diff is the {0}'s mean less each {1}'s, divided by the {0}'s standard deviation. For a "
    "binary covariate that is sqrt(p(1-p))."
)


def beside_means(described: Characteristics, table: pd.DataFrame) -> Characteristics:
    """Add the target's means to a source's description, from the balance table that has them."""
    columns, known = {}, table.reindex(described.figures.index)
    for when in WHEN:
        columns[when, "target", "mean"] = known.iloc[:, 0]
        columns[when, "target", "sd"] = columns[when, "target", "known"] = known.iloc[:, 0] * np.nan
        columns |= {(when, "source", x): described.figures[when, "source", x] for x in FIGURES}
        columns[when, "", "smd"] = known[f"smd_{when}"]
    return replace(described, figures=pd.DataFrame(columns))


class BalanceToMeans(Balance):
    """The target has no rows, so it has no spread and no distribution."""

    @property
    def _unit(self) -> str:
        return _AGAINST_MEANS.replace("std", "Std", 1)

    def _panels(self, specs: list[str]) -> list[Panel]:
        means = [name for name in self.table.columns if name.startswith("mean_")]
        columns: dict = {name: (name.replace("_", "\n"), specs) for name in means}
        return [Panel(columns | {f"smd_{x}": (f"std diff\n{x}", ".3f") for x in WHEN})]

    def _definitions(self) -> list[str]:
        return [BEFORE, _AGAINST_MEANS]


class BalanceOfSeveral(Balance):
    """Several arms, each beside one target.

    Each arm's figures stand under its name. ``smd_before`` and ``smd_after`` are the largest.
    """

    def __init__(self, each: Mapping[str, Balance]) -> None:
        """The balances have the target as their arm 1."""
        first = next(iter(each.values()))
        target = first._estimand.words.arms[1]
        sources = {name: x._estimand.words.arms[0] for name, x in each.items()}
        columns = {f"mean_{target}": first.table.iloc[:, 0]}
        for name, own in each.items():
            key = name.replace(" ", "_")
            for when in WHEN:
                columns[f"mean_{key}_{when}"] = own.table[
                    f"{own._estimand.words.column('mean', 0)}_{when}"
                ]
                columns[f"smd_{key}_{when}"] = own.table[f"smd_{when}"]
        for when in WHEN:
            columns[f"smd_{when}"] = _largest([x.table[f"smd_{when}"] for x in each.values()])
        arms = [x.arms.loc[[sources[name]]].set_axis([name]) for name, x in each.items()]
        arms = [first.arms.iloc[:-1], *arms]
        notes = list(dict.fromkeys(note for x in each.values() for note in x._notes))
        super().__init__(
            pd.DataFrame(columns),
            pd.concat(arms),
            first._facts,
            notes,
            first._estimand,
            _of_several(each, target),
        )
        self._keys = {name: name.replace(" ", "_") for name in each}
        self._side = "level" if first._estimand.words.side == "level" else "arm"
        self._by_means = isinstance(first, BalanceToMeans)

    def _panels(self, specs: list[str]) -> list[Panel]:
        target = self._estimand.words.arms[1]
        first: dict[str, Any] = {f"mean_{target}": (f"{target}\nmean", specs)}
        first["smd_before"] = "before\nlargest\nstd diff", ".3f"
        after = [
            (f"smd_{x}_after", (f"after\n{k}\nstd diff", ".3f")) for k, x in self._keys.items()
        ]
        columns: list[Any] = [*first.items(), *after]
        size = max(60 // max(9, *(len(name) + 1 for name in self._keys)), 2)  # to fit the page
        return [Panel(dict(columns[j : j + size])) for j in range(0, len(columns), size)]

    @property
    def _difference(self) -> str:
        return "population less level" if self._side == "level" else super()._difference

    @property
    def _unit(self) -> str:
        return (
            f"{self._definitions()[1].replace('std', 'Std', 1)} The table has the largest of any "
            f"{self._side}."
        )

    def _definitions(self) -> list[str]:
        words = self._estimand.words
        against = (
            _AGAINST_MEANS if self._by_means else _AGAINST_ROWS.format(words.arms[1], self._side)
        )
        if self._estimand.name == "ATO":
            against += " The population is that of the overlap, so its figures are always weighted."
        return [BEFORE, against]

    def _to_plot(self) -> pd.DataFrame:
        after = {
            f"After, {name}": self.table[f"smd_{key}_after"] for name, key in self._keys.items()
        }
        return pd.DataFrame({"Before, the largest": self.table["smd_before"], **after})


def _groups(described: Characteristics) -> list[str]:
    """Name the target, and then the arm."""
    return list(described.figures.columns.unique(1))


def _of_several(each: Mapping[str, Balance], target: str) -> Characteristics:
    described = {name: x._described for name, x in each.items()}
    first, figures, sizes = next(iter(described.values())), dict[tuple, pd.Series](), {}
    for when in WHEN:
        for name, own, group in [
            (target, first, _groups(first)[0]),
            *((k, x, _groups(x)[1]) for k, x in described.items()),
        ]:
            figures |= {(when, name, x): own.figures[when, group, x] for x in FIGURES}
            if (when, group) in own.sizes:
                sizes[when, name] = own.sizes[when, group]
        figures[when, "", "smd"] = _largest(
            [x.figures[when, "", "smd"] for x in described.values()]
        )
    if target == "population":  # the table is wide, and the weights do not change it
        figures = {key: x for key, x in figures.items() if key[:2] != ("after", target)}
    return Characteristics(first.rows, pd.DataFrame(figures), pd.DataFrame(sizes))


def _largest(columns: list[pd.Series]) -> pd.Series:
    """Keep in each row the value that is furthest from 0."""
    values = np.column_stack(columns)
    furthest = np.nan_to_num(np.abs(values), nan=-1).argmax(axis=1)
    return pd.Series(values[np.arange(len(values)), furthest], columns[0].index)
