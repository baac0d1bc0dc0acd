"""Every summary, as text, HTML, LaTeX and CSV, laid out by statsmodels' tables."""

from __future__ import annotations

import csv
import html
import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from attest._notes import Note
from attest._report import escaping
from attest._report.numbers import show

WIDTH = 80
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

    def cells(self, frame: pd.DataFrame, part: slice = slice(None)) -> list[list[str]]:
        """Return the heading rows and then the body, without the row labels."""
        depth = self.depth
        columns = []
        for name, (heading, specs) in self.columns.items():
            specs = [specs] * len(frame) if isinstance(specs, str) else specs
            lines = ([""] * depth + heading.split("\n"))[-depth:]
            cells = list(zip(frame[name].astype(float), specs, strict=True))[part]
            columns.append(lines + [self.gap if math.isnan(x) else show(x, y) for x, y in cells])
        return [list(row) for row in zip(*columns, strict=True)]

    @property
    def depth(self) -> int:
        return max(heading.count("\n") + 1 for heading, _ in self.columns.values())


class Summary:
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
        notes: Sequence[Note | str],
    ) -> None:
        self._title, self._facts, self._frame = title, facts, frame
        self._panels = panels if len(frame) else []
        self._records, self._notes = notes, list(dict.fromkeys(map(str, notes)))
        self._stub = max((len(label) for label, _ in facts), default=0) + 1
        self._above, self._below = self._divided()
        self._labels = [
            ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
            for label in frame.index
        ]

    def _divided(self) -> tuple[Facts, Facts]:
        """Split the facts into those above the table and those beneath it."""
        if not self._panels:
            return self._facts, []
        room, start = FIRST_ROW - len(_wrap(self._title, WIDTH)) - self._panels[0].depth - 4, 0
        for number, (label, text) in enumerate(self._facts):
            start = number if label else start  # a fact without a label continues the one before
            room -= len(_wrap(text, WIDTH - self._stub - 2))
            if room < 0:
                return self._facts[:start], self._facts[start:]
        return self._facts, []

    def _fact_table(self, facts: Facts, escape: Callable[[str], str], width: int) -> Any:
        rows = [
            [escape(f"{label}:" if label and not number else ""), escape(line)]
            for label, text in facts
            for number, line in enumerate(_wrap(text, width - self._stub - 2))
        ]
        return _simple_table(rows, 0)

    def _panel_table(
        self, panel: Panel, escape: Callable[[str], str], room: int, part: slice = slice(None)
    ) -> Any:
        """Build a panel. A label longer than `room` runs on over further lines."""
        rows = []
        for label, cells in zip(
            [""] * panel.depth + self._labels[part], panel.cells(self._frame, part), strict=True
        ):
            first, *more = _wrap(label, room, indent=" ")
            rows += [[first, *cells], *([line] + [""] * len(cells) for line in more)]
        return _simple_table([[escape(cell) for cell in row] for row in rows], panel.depth)

    def as_text(self) -> str:
        """Return plain text, within 80 columns.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> summary = attest.att("re78 ~ age", "treat ~ age", data).fit().summary()
        >>> print(summary.as_text())
        Average treatment effect on the treated
        ===...
        """
        bare = {"table_dec_above": None, "table_dec_below": None}

        def facts(part: Facts) -> list[str]:
            style = {"data_aligns": "l", "colsep": "  ", "colwidths": [self._stub, 1], **bare}
            return (
                ["=" * WIDTH, self._fact_table(part, str, WIDTH).as_text(**style)] if part else []
            )

        lines = [line.center(WIDTH) for line in _wrap(self._title, WIDTH)] + facts(self._above)
        for panel in self._panels:
            widths = [max(map(len, x)) for x in zip(*panel.cells(self._frame), strict=True)]
            room = WIDTH - sum(widths) - len(widths)
            stub = min(max(map(len, self._labels)), max(room - len(widths), min(room, 16), 3))
            spare = max(room - stub, 0) // len(widths)
            widths = [width + spare for width in widths]
            widths.insert(0, max(stub, WIDTH - sum(widths) - len(widths)))
            table = self._panel_table(panel, str, widths[0])
            body = table.as_text(colwidths=widths, data_aligns="r", header_align="r", **bare)
            lines += ["=" * WIDTH, body]
        lines += [*facts(self._below), "=" * WIDTH]
        for number, note in enumerate(self._notes, 1):
            lines += _wrap(f"[{number}] {note}", WIDTH, indent="    ")
        return "\n".join(line.rstrip() for line in "\n".join(lines).splitlines())

    def as_html(self) -> str:
        """Return an HTML fragment, with all text escaped.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> summary = attest.att("re78 ~ age", "treat ~ age", data).fit().summary()
        >>> print(summary.as_html())
        <div class="tex2jax_ignore mathjax_ignore">
        <p><strong>Average treatment effect on the treated</strong></p>
        ...
        """
        cell = '<{0} style="text-align:{1};padding:2px 8px;vertical-align:top">%s</{0}>'.format

        def render(table: Any, align: str) -> str:
            styles = {"stub": cell("th", "left;white-space:nowrap"), "header": cell("th", "right")}
            body = table.as_html(data_fmts=[cell("td", align)], **styles)
            return f'<div style="overflow-x:auto;margin-bottom:1em">{body}</div>'

        def facts(part: Facts) -> list[str]:
            return [render(self._fact_table(part, html.escape, 10**6), "left")] if part else []

        parts = [
            f"<p><strong>{html.escape(self._title)}</strong></p>",
            *facts(self._above),
            *(render(self._panel_table(x, html.escape, 10**6), "right") for x in self._panels),
            *facts(self._below),
            "<ol>" + "".join(f"<li>{html.escape(note)}</li>" for note in self._notes) + "</ol>",
        ]
        # The classes stop a notebook from typesetting what lies between two dollar signs.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        r"""Return a LaTeX fragment that needs no packages.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> summary = attest.att("re78 ~ age", "treat ~ age", data).fit().summary()
        >>> print(summary.as_latex())
        \begin{center}\small
        \textbf{Average treatment effect on the treated}
        ...
        """
        rule = r"\hline"
        style = {
            "center": False,
            "replacements": {},
            "stub": "%s",
            "header": "%s",
            "header_align": "r",
            "table_dec_above": rule,
            "table_dec_below": rule,
            "header_dec_below": rule,
        }

        def facts(part: Facts) -> list[str]:
            tables = [self._fact_table(part, escaping.latex, 72)] if part else []
            return [table.as_latex_tabular(data_aligns="l", **style) for table in tables]

        tables = facts(self._above)
        for panel in self._panels:
            for start in range(0, len(self._frame), 40):  # a tabular cannot cross pages
                table = self._panel_table(panel, _latex_cell, 24, slice(start, start + 40))
                tables.append(table.as_latex_tabular(data_aligns="r", **style))
        notes = [escaping.latex(f"[{j}] {note}") for j, note in enumerate(self._notes, 1)]
        title = rf"\textbf{{{escaping.latex(self._title)}}}"
        body = "\n\n\\medskip\n".join([title, *tables, *facts(self._below)])
        small = "".join(f"\\noindent {note}\\par\n" for note in notes)
        return f"\\begin{{center}}\\small\n{body}\n\\end{{center}}\n{{\\footnotesize\n{small}}}\n"

    def as_csv(self) -> str:
        """Return one rectangle: the numbers in full, then the other lines under ``text``.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> summary = attest.att("re78 ~ age", "treat ~ age", data).fit().summary()
        >>> print(summary.as_csv())
        "name","estimate","std_err","statistic","pvalue","lower","upper","text"
        "ATT",17...
        """
        columns = [name for panel in self._panels for name in panel.columns]
        output, blank = io.StringIO(), [""] * len(columns)
        writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        rows: list[list[Any]] = [["name", *columns, "text"]]
        values = self._frame[columns].to_numpy(dtype=float).tolist()
        for label, numbers in zip(self._labels, values, strict=True):
            rows.append([label, *("" if math.isnan(x) else x for x in numbers), ""])
        notes = ((f"Note {j}", note) for j, note in enumerate(self._notes, 1))
        for label, text in [("Title", self._title), *self._facts, *notes]:
            rows.append([label or rows[-1][0], *blank, text])
        writer.writerows(
            [escaping.spreadsheet(x) if isinstance(x, str) else x for x in row] for row in rows
        )
        return output.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _latex_cell(text: str) -> str:
    negative = text[:1] == "-" and text[1:2].isdigit()
    return r"\ensuremath{-}" + escaping.latex(text[1:]) if negative else escaping.latex(text)


def _simple_table(rows: list[list[str]], n_headings: int) -> Any:
    """Make a statsmodels table whose first column holds the labels."""
    from statsmodels.iolib.table import SimpleTable

    headings, body = rows[:n_headings], rows[n_headings:]
    table = SimpleTable([row[1:] for row in body])
    for number, heading in enumerate(headings):
        below = "header_dec_below" if number == n_headings - 1 else None
        table.insert_header_row(number, heading[1:], dec_below=below)
    table.insert_stubs(0, [row[0] for row in body])
    return table
