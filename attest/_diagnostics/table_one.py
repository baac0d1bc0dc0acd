"""Set a balance as a paper's Table 1."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from attest._diagnostics.characteristics import Characteristics
from attest._messages import listing, suggestion
from attest._notes import Note
from attest._report.numbers import show
from attest._report.paper_table import Table
from attest._report.renderer import Grid
from attest.exceptions import DataError

_SIZES = {"rows": "Rows", "total": "Sum of weights", "effective": "Effective rows"}
_HOW = "Figures are mean (SD) or n (%). Under weights, n is a sum of weights."


class Block(NamedTuple):
    """The columns of one set of weights."""

    heading: str
    characteristics: Characteristics
    when: str

    @property
    def figures(self) -> Any:
        return self.characteristics.figures.xs(self.when, axis=1)

    @property
    def sizes(self) -> Any:
        return self.characteristics.sizes.xs(self.when, axis=1)

    @property
    def groups(self) -> list[str]:
        return [x for x in self.figures.columns.unique(0) if x]


def table_one(
    blocks: Sequence[Block],
    notes: Sequence[Note | str],
    labels: Mapping[str, Any],
    rows: Any,
    spec: str | None,
    title: str,
) -> Table:
    """`rows` may pick some variables, and `spec` is a format for all the means."""
    described = blocks[0].characteristics
    headings = [
        (x.heading, str(labels.get(name, name.capitalize() if _is_ours(name, x) else name)))
        for x in blocks
        for name in [*x.groups, "std diff"]
    ]
    top, sizes = _sizes(blocks)
    data: list[list[Any]] = [["name", "statistic", *(f"{a}: {b}" for a, b in headings)], *sizes]
    for name in _chosen(described, rows):
        label, is_quantity = described.label(name, labels), described.rows[name].kind == "quantity"
        pairs = [_pairs(x, name, is_quantity) for x in blocks]
        own = spec or _spec([x for block in pairs for x in block[:-1]])
        top.append([label, *(x for block in pairs for x in _cells(block, is_quantity, own))])
        for j, statistic in enumerate(("mean", "sd") if is_quantity else ("n", "percent")):
            values = (pair[j] for block in pairs for pair in block)
            data.append([label, statistic, *("" if math.isnan(x) else x for x in values)])
    grid = Grid([["", *own] for own in zip(*headings, strict=True)], top, [], "right")
    return Table(title, [grid], [_HOW, *dict.fromkeys(map(str, notes))], data, paper=True)


def _is_ours(name: str, block: Block) -> bool:
    """Say whether a heading is attest's own word. The levels of a treatment keep their spelling."""
    return name in (
        "population",
        "std diff",
    ) or "population" not in block.characteristics.sizes.columns.unique(1)


def _chosen(described: Characteristics, rows: Any) -> list[str]:
    shown = {k: x for k, x in described.rows.items() if x.kind not in ("hidden", "basis")}
    if rows is None:
        return list(shown)
    known = dict.fromkeys(x.variable for x in shown.values())
    for name in (name for name in rows if name not in known):
        raise DataError(
            f"The balance has no variable {name!r}.{suggestion(name, known)} It has "
            f"{listing(known, 20)}. balance(extra=...) adds others."
        )
    return [key for name in rows for key, x in shown.items() if x.variable == name]


def _sizes(blocks: Sequence[Block]) -> tuple[list[list[str]], list[list[Any]]]:
    """Return the lines on the groups' sizes, as text and in full."""
    text, data = [], []
    for name, label in _SIZES.items():
        values = [
            x.sizes.loc[name].get(group, math.nan) for x in blocks for group in [*x.groups, ""]
        ]
        text.append([label, *("" if math.isnan(x) else _count(x) for x in values)])
        data.append([label, "", *("" if math.isnan(x) else float(x) for x in values)])
    return text, data


def _pairs(block: Block, name: str, is_quantity: bool) -> list[tuple[float, float]]:
    """Return each group's mean and SD, or its count and percentage; and then the difference."""
    figures, pairs = block.figures.reindex([name]).iloc[0], []
    for group in block.groups:
        mean, total = figures[group, "mean"], block.sizes.loc["total"].get(group, math.nan)
        n = mean * total * figures[group, "known"]
        pairs.append((mean, figures[group, "sd"]) if is_quantity else (n, 100 * mean))
    return [(float(a), float(b)) for a, b in [*pairs, (figures["", "smd"], math.nan)]]


def _cells(pairs: Sequence[tuple[float, float]], is_quantity: bool, spec: str) -> list[str]:
    *groups, (difference, _) = pairs
    cells = [_quantity(*x, spec) if is_quantity else _share(*x) for x in groups]
    return [*cells, "." if math.isnan(difference) else show(difference, ".3f")]


def _quantity(mean: float, sd: float, spec: str) -> str:
    if math.isnan(mean):
        return "."
    return show(mean, spec) + ("" if math.isnan(sd) else f" ({show(sd, spec)})")


def _share(n: float, percent: float) -> str:
    if math.isnan(percent):
        return "."
    return f"{show(percent, '.1f')}%" if math.isnan(n) else f"{_count(n)} ({show(percent, '.1f')}%)"


def _count(n: float) -> str:
    return show(n, ",.0f" if abs(n - round(n)) < 1e-6 else ",.1f")


def _spec(pairs: Sequence[tuple[float, float]]) -> str:
    """Show two digits of the standard deviation, and a decimal unless it is in the hundreds."""
    scale = pd.Series([sd for _, sd in pairs]).max()
    if not scale > 0:
        return ".3g"
    return ",.0f" if scale >= 100 else f".{max(1, 1 - math.floor(math.log10(scale)))}f"
