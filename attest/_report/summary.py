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

#: The first row of numbers comes by this line. Facts that would push it further go beneath.
FIRST_ROW = 20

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
    ) -> None:
        self._records = notes
        texts = list(dict.fromkeys(map(str, notes)))
        panels = panels if len(frame) else []
        lines = [("Title", title), *facts, *((f"Note {j}", x) for j, x in enumerate(texts, 1))]
        grids = _with_facts(title, facts, [panel.grid(frame) for panel in panels])
        super().__init__(title, grids, texts, _csv_rows(frame, panels, lines))


def row_labels(frame: pd.DataFrame) -> list[str]:
    return [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.index]


def _with_facts(title: str, facts: Facts, panels: list[Grid]) -> list[Grid]:
    """Put the facts that fit above the panels, and the rest beneath them."""
    width = max((len(label) for label, _ in facts), default=0) + 1
    room = FIRST_ROW - len(wrap(title, WIDTH)) - len(panels[0].headings) - 4 if panels else math.inf
    split = _n_fitting(facts, room, WIDTH - width - 2)
    rows = [[label and f"{label}:", text] for label, text in facts]
    above, below = (Grid([], [], part, "left", width) for part in (rows[:split], rows[split:]))
    return [grid for grid in (above, *panels, below) if any(grid.sections)]


def _n_fitting(facts: Facts, n_lines: float, width: int) -> int:
    """Count the facts that fit. One without a label continues the one before, and stays with it."""
    start = 0
    for number, (label, text) in enumerate(facts):
        start = number if label else start
        n_lines -= len(wrap(text, width))
        if n_lines < 0:
            return start
    return len(facts)


def _csv_rows(frame: pd.DataFrame, panels: Sequence[Panel], lines: Facts) -> list[list[Any]]:
    columns = [name for panel in panels for name in panel.columns]
    rows: list[list[Any]] = [["name", *columns, "text"]]
    values = frame[columns].to_numpy(dtype=float).tolist()
    for label, numbers in zip(row_labels(frame), values, strict=True):
        rows.append([label, *("" if math.isnan(x) else x for x in numbers), ""])
    for label, text in lines:
        rows.append([label or rows[-1][0], *[""] * len(columns), text])
    return rows
