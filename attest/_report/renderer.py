"""One renderer: a title, grids of cells and notes, as text, Markdown, HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from attest._report import escaping

WIDTH = 80
Rows = list[list[str]]


class Grid(NamedTuple):
    """Rows of cells, each starting with its label, in three sections that may be empty."""

    headings: Rows
    numbers: Rows
    facts: Rows
    align: Literal["left", "center", "right"]
    #: Lines up the facts of several grids.
    label_width: int = 0

    @property
    def sections(self) -> tuple[Rows, Rows, Rows]:
        return self.headings, self.numbers, self.facts

    @property
    def widths(self) -> list[int]:
        rows = (row for section in self.sections for row in section)
        return [max(map(len, column)) for column in zip(*rows, strict=True)]

    def wrapped(self, width: int, label_width: int) -> Grid:
        """Run facts on over further rows to stay within `width`, and long labels likewise."""
        longest = max((len(word) for row in self.numbers for word in row[0].split()), default=0)
        label_width = max(label_width, min(longest + 1, width // 2))
        return self._replace(
            numbers=list(_wrap_column(self.numbers, 0, label_width, indent=" ")),
            facts=list(_wrap_column(self.facts, 1, width - self.label_width - 2)),
        )


class Document:
    """Blocks to render. `data` has the rows of the CSV file, with their numbers in full.

    A `paper` is set as a journal would: as wide as its cells, with its notes in one paragraph.
    Any other document is wrapped to the page, and has its notes numbered.
    """

    def __init__(
        self,
        title: str,
        grids: Sequence[Grid],
        notes: Sequence[str],
        data: Sequence[Sequence[Any]],
        paper: bool = False,
    ) -> None:
        self._title, self._grids, self._notes = title, grids, notes
        self._data, self._paper = data, paper

    def as_text(self) -> str:
        """Return plain text. A summary stays within 80 columns."""
        grids = [_text_compact(x) if self._paper else _text_filled(x) for x in self._grids]
        width = max(len(line) for grid in grids for line in grid) if self._paper else WIDTH
        body = [line.rstrip() for grid in grids for line in ["=" * width, *grid]] + ["=" * width]
        if self._paper:
            title = [self._title] if self._title else []
            notes = textwrap.wrap(" ".join(self._notes), max(width, 40))
        else:
            title = [line.center(width).rstrip() for line in wrap(self._title, width)]
            notes = [line for note in self._numbered() for line in wrap(note, width, " " * 4)]
        return "\n".join(title + body + notes)

    def as_markdown(self) -> str:
        """Return Markdown with pipe tables, as GitHub, Jupyter, Quarto and pandoc read them."""
        title, notes = escaping.markdown(self._title), list(map(escaping.markdown, self._notes))
        numbered = (f"{number}. {note}" for number, note in enumerate(notes, 1))
        beneath = " ".join(notes) if self._paper else "\n".join(numbered)
        blocks = [title and f"**{title}**", *map(_markdown_table, self._grids), beneath]
        return "\n\n".join(filter(None, blocks)) + "\n"

    def as_html(self) -> str:
        """Return an HTML fragment, with all text escaped."""
        title, notes = html.escape(self._title), list(map(html.escape, self._notes))
        grids = [_html_rows(grid, self._paper) for grid in self._grids]
        if self._paper:
            table = '<table style="border-collapse:collapse">\n{}\n</table>'.format
            grids[0] = f"<caption>{title}</caption>\n" * bool(title) + grids[0]
            parts = [*map(table, grids), f"<p><small>{' '.join(notes)}</small></p>" * any(notes)]
        else:
            table = '<div style="overflow-x:auto;margin-bottom:1em"><table>{}</table></div>'.format
            items = "".join(f"<li>{note}</li>" for note in notes)
            parts = [f"<p><strong>{title}</strong></p>", *map(table, grids), f"<ol>{items}</ol>"]
        # The classes stop a notebook from typesetting what lies between two dollar signs.
        opening = '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">'
        return "\n".join(filter(None, [opening, *parts, "</div>"]))

    def as_latex(self) -> str:
        r"""Return a LaTeX fragment.

        A summary needs no packages. A table needs ``\usepackage{booktabs}``, and with a title
        it is a float.
        """
        title = escaping.latex(self._title)
        grids = self._grids if self._paper else _paginated(self._grids)
        heading = [] if self._paper else [f"\\textbf{{{title}}}\n"]
        body = "\n\\medskip\n".join(heading + [_tabular(grid, self._paper) for grid in grids])
        if self._paper:
            if notes := escaping.latex(" ".join(self._notes)):
                body += f"\\par\\smallskip\n{{\\footnotesize {notes}\\par}}\n"
            opening = f"\\begin{{table}}[htbp]\n\\centering\n\\caption{{{title}}}\n\\smallskip\n"
            return f"{opening}{body}\\end{{table}}\n" if title else body
        notes = "".join(f"\\noindent {escaping.latex(note)}\\par\n" for note in self._numbered())
        return f"\\begin{{center}}\\small\n{body}\\end{{center}}\n{{\\footnotesize\n{notes}}}\n"

    def as_csv(self) -> str:
        """Return one rectangle, with the numbers in full.

        A summary's other lines follow under ``text``. A table has a line for each statistic of
        each row.
        """
        output = io.StringIO()
        csv.writer(output, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(
            [escaping.spreadsheet(x) if isinstance(x, str) else x for x in row]
            for row in self._data
        )
        return output.getvalue()

    def _numbered(self) -> list[str]:
        return [f"[{number}] {note}" for number, note in enumerate(self._notes, 1)]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _wrap_column(rows: Rows, column: int, width: int, indent: str = "") -> Iterator[list[str]]:
    for row in rows:
        for line in wrap(row[column], width, indent):
            yield [*row[:column], line, *row[column + 1 :]]
            row = [""] * len(row)


def _text_lines(grid: Grid, widths: list[int], gap: str) -> list[str]:
    pad = {"left": str.ljust, "center": str.center, "right": str.rjust}[grid.align]
    lines = []
    for rows in filter(None, grid.sections):
        lines.append("-" * (sum(widths) + len(gap) * (len(widths) - 1)))
        lines += [gap.join([x[0].ljust(widths[0]), *map(pad, x[1:], widths[1:])]) for x in rows]
    return lines[1:]


def _text_compact(grid: Grid) -> list[str]:
    """Pad a number on the left by its stars, so that centring keeps it over its error."""
    numbers = [[row[0], *(" " * x.count("*") + x for x in row[1:])] for row in grid.numbers]
    headings, numbers, facts = (
        [[" ".join(cell.splitlines()) for cell in row] for row in rows]
        for rows in (grid.headings, numbers, grid.facts)
    )
    grid = Grid(headings, numbers, facts, grid.align)
    return _text_lines(grid, grid.widths, "   ")


def _text_filled(grid: Grid) -> list[str]:
    """Spread the columns over the page. The labels get what the numbers leave."""
    if not grid.numbers:
        return _text_lines(grid.wrapped(WIDTH, WIDTH), [grid.label_width, 0], "  ")
    longest, *widths = grid.widths
    room = WIDTH - sum(widths) - len(widths)
    labels = min(longest, max(room - len(widths), min(room, 16), 3))
    spare = max(room - labels, 0) // len(widths)
    labels = max(labels, room - spare * len(widths))
    grid = grid._replace(numbers=list(_labels_above(grid.numbers, labels)))
    return _text_lines(grid, [labels, *(x + spare for x in widths)], " ")


def _labels_above(rows: Rows, width: int) -> Iterator[list[str]]:
    """Give a label that is too long for its column a line to itself, so that it stays whole."""
    for label, *cells in rows:
        if len(text := " ".join(label.splitlines())) > width:
            yield from ([line] for line in wrap(text, WIDTH, " "))
        yield [text if len(text) <= width else "", *cells]


def _markdown_table(grid: Grid) -> str:
    """Markdown has one row of headings, so several are joined."""
    widths = grid.widths
    headings = [" ".join(filter(None, x)) for x in zip(*grid.headings, strict=True)]
    rows = [headings or [""] * len(widths), *grid.numbers, *grid.facts]
    first, *rest = ([escaping.markdown(cell) for cell in row] for row in rows)
    rule = {"left": ":--", "center": ":-:", "right": "--:"}[grid.align]
    lines = [first, [":--", *[rule] * (len(widths) - 1)], *rest]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _html_rows(grid: Grid, paper: bool) -> str:
    spacing = "padding:1px 10px" if paper else "padding:2px 8px;vertical-align:top"
    label_style = "left;font-weight:normal" if paper else "left;white-space:nowrap"
    rules = 'style="border-top:1px solid;border-bottom:1px solid"'

    def cell(tag: str, style: str, text: str) -> str:
        return f'<{tag} style="{spacing};text-align:{style}">{html.escape(text)}</{tag}>'

    def section(rows: Rows, group: str) -> str:
        tag = "th" if group == "thead" else "td"
        cells = (
            [cell("th", label_style, label), *(cell(tag, grid.align, x) for x in rest)]
            for label, *rest in rows
        )
        lines = "\n".join(f"<tr>{''.join(row)}</tr>" for row in cells)
        return f"<{group} {rules}>\n{lines}\n</{group}>" if paper and rows else lines

    return "\n".join(filter(None, map(section, grid.sections, ("thead", "tbody", "tbody"))))


def _paginated(grids: Sequence[Grid]) -> Iterator[Grid]:
    """Fit grids to a printed page, which a tabular cannot cross."""
    for grid in grids:
        for start in range(0, max(len(grid.numbers), 1), 40):
            yield grid._replace(numbers=grid.numbers[start : start + 40]).wrapped(72, 24)


def _tabular(grid: Grid, paper: bool) -> str:
    top, middle, bottom = ("toprule", "midrule", "bottomrule") if paper else ["hline"] * 3
    text = escaping.latex_signed if grid.numbers and not paper else escaping.latex
    number = escaping.latex_starred if paper else text
    body = f"\\{middle}\n".join(
        "".join(" & ".join([text(row[0]), *map(cell, row[1:])]) + " \\\\\n" for row in rows)
        for rows, cell in zip(grid.sections, (text, number, text), strict=True)
        if rows
    )
    columns = "l" + grid.align[0] * (len(grid.widths) - 1)
    return f"\\begin{{tabular}}{{{columns}}}\n\\{top}\n{body}\\{bottom}\n\\end{{tabular}}\n"
