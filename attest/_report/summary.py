"""Every summary: facts, panels of numbers and notes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from attest._notes import Note
from attest._report.numbers import show
from attest._report.renderer import WIDTH, Document, Grid, wrap

#: Facts that would take more lines above the panels go beneath them, all together.
MOST_ABOVE = 14

Facts = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Panel:
    """Some columns of a summary's frame: for each, a heading and a format.

    A heading may have several lines. A list of formats gives one for each row.
    """

    columns: Mapping[str, tuple[str, str | list[str]]]
    #: What stands where there is no number.
    gap: str = "."

    def grid(self, frame: pd.DataFrame) -> Grid:
        depth = max(heading.count("\n") + 1 for heading, _ in self.columns.values())
        columns = [[""] * depth + row_labels(frame)]
        for name, (heading, specs) in self.columns.items():
            specs = [specs] * len(frame) if isinstance(specs, str) else specs
            lines = ([""] * depth + heading.split("\n"))[-depth:]
            cells = zip(frame[name].astype(float), specs, strict=True)
            columns.append(lines + [self.gap if math.isnan(x) else show(x, y) for x, y in cells])
        rows = [list(row) for row in zip(*columns, strict=True)]
        return Grid(rows[:depth], rows[depth:], [], "right")


class Summary(Document):
    """A report that prints as text and renders in a notebook.

    Results objects make these; there is no need to build one.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> summary = attest.att("re78 ~ age", "treat ~ age", data).fit().summary()
    >>> summary.as_csv().splitlines()[0]
    '"name","estimate","std_err","statistic","pvalue","lower","upper","text"'
    """

    def __init__(
        self,
        title: str,
        facts: Facts,
        frame: pd.DataFrame,
        panels: Sequence[Panel],
        notes: Sequence[Note],
        findings: Facts = (),
        unprinted: Sequence[str] = (),
    ) -> None:
        """`facts` go above the panels, and `findings` beneath. CSV has the `unprinted` columns."""
        self._records = notes
        texts = list(dict.fromkeys(map(str, notes)))
        panels = panels if len(frame) else []
        lines = [("Title", title), *facts, *findings]
        lines += [(f"Note {j}", x) for j, x in enumerate(texts, 1)]
        grids = _with_facts(facts, [panel.grid(frame) for panel in panels], findings)
        columns = [*(name for panel in panels for name in panel.columns), *unprinted]
        super().__init__(title, grids, texts, _csv_rows(frame, columns, lines))


def row_labels(frame: pd.DataFrame) -> list[str]:
    return [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.index]


def _with_facts(facts: Facts, panels: list[Grid], findings: Facts) -> list[Grid]:
    width = max((len(label) for label, _ in [*facts, *findings]), default=0) + 1
    if panels and sum(len(wrap(text, WIDTH - width - 2)) for _, text in facts) > MOST_ABOVE:
        facts, findings = [], [*findings, *facts]
    above, below = (
        Grid([], [], [[label and f"{label}:", text] for label, text in part], "left", width)
        for part in (facts, findings)
    )
    return [grid for grid in (above, *panels, below) if any(grid.sections)]


def _csv_rows(frame: pd.DataFrame, columns: list[str], lines: Facts) -> list[list[Any]]:
    rows: list[list[Any]] = [["name", *columns, "text"]]
    values = frame[columns].to_numpy(dtype=float).tolist()
    for label, numbers in zip(row_labels(frame), values, strict=True):
        rows.append([label, *("" if math.isnan(x) else x for x in numbers), ""])
    for label, text in lines:
        rows.append([label or rows[-1][0], *[""] * len(columns), text])
    return rows
