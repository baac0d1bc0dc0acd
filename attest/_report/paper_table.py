"""A table for a paper, as text, LaTeX, HTML and CSV."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from typing import Any

from attest._report import escaping

Rows = list[list[str]]


class Table:
    """Results side by side. It prints as text, and renders in a notebook.

    Returned by `attest.table`.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat", data).fit()
    >>> print(attest.table({"Earnings": result}, rows=["ATT"], facts=["Observations"]))
    =======================
                   Earnings
    -----------------------
    ATT              1711
                    (665)
    -----------------------
    Observations     445
    =======================
    Standard errors in parentheses.
    """

    def __init__(
        self,
        title: str,
        headings: list[str],
        estimates: Rows,
        facts: Rows,
        notes: Sequence[str],
        data: list[list[Any]],
    ) -> None:
        """Each row starts with its label. `data` has the same rows with their numbers in full."""
        self._title, self._notes, self._data = title, " ".join(notes), data
        self._head, self._estimates, self._facts = ["", *headings], estimates, facts

    def as_text(self) -> str:
        """Return plain text.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat", data).fit()
        >>> print(attest.table([result], rows=["ATT"], beneath="interval", facts=[]).as_text())
        =================
                  (1)
        -----------------
        ATT       1711
              [385, 3036]
        =================
        95% intervals in brackets.
        """
        parts = [part for part in ([self._head], _aligned(self._estimates), self._facts) if part]
        parts = [[[" ".join(x.splitlines()) for x in row] for row in part] for part in parts]
        widths = [
            max(map(len, column)) for column in zip(*(row for x in parts for row in x), strict=True)
        ]
        width = sum(widths) + 3 * len(widths) - 3

        def line(row: list[str]) -> str:
            cells = (cell.center(size) for cell, size in zip(row[1:], widths[1:], strict=True))
            return "   ".join([row[0].ljust(widths[0]), *cells]).rstrip()

        body = f"\n{'-' * width}\n".join("\n".join(map(line, part)) for part in parts)
        notes = textwrap.fill(self._notes, max(width, 40))
        return "\n".join(filter(None, [self._title, "=" * width, body, "=" * width, notes]))

    def as_latex(self) -> str:
        r"""Return LaTeX that needs ``\usepackage{booktabs}``. With a title, it is a float.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat", data).fit()
        >>> print(attest.table([result], rows=["ATT"], facts=[]).as_latex())
        \begin{tabular}{lc}
        \toprule
         & (1) \\
        \midrule
        ATT & 1711 \\
         & (665) \\
        \bottomrule
        \end{tabular}
        \par\smallskip
        {\footnotesize Standard errors in parentheses.\par}
        <BLANKLINE>
        """

        def lines(rows: Rows, escape: Any) -> str:
            cells = ([escaping.latex(row[0]), *map(escape, row[1:])] for row in rows)
            return "".join(" & ".join(row) + " \\\\\n" for row in cells)

        parts = [lines([self._head], escaping.latex), lines(self._estimates, _latex_number)]
        body = "\\midrule\n".join(filter(None, [*parts, lines(self._facts, escaping.latex)]))
        columns = "l" + "c" * (len(self._head) - 1)
        text = f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}\n"
        if self._notes:
            text += f"\\par\\smallskip\n{{\\footnotesize {escaping.latex(self._notes)}\\par}}\n"
        if not self._title:
            return text
        caption = f"\\caption{{{escaping.latex(self._title)}}}\n\\smallskip\n"
        return f"\\begin{{table}}[htbp]\n\\centering\n{caption}{text}\\end{{table}}\n"

    def as_html(self) -> str:
        """Return an HTML fragment, with all text escaped.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat", data).fit()
        >>> print(attest.table({"Earnings < 1979": result}).as_html())
        <div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">
        ...Earnings &lt; 1979</th></tr>
        ...
        """

        def section(tag: str, rows: Rows, cell: str) -> str:
            def line(row: list[str]) -> str:
                label, *cells = map(html.escape, row)
                style = 'style="padding:1px 10px;text-align:'
                rest = "".join(f'<{cell} {style}center">{x}</{cell}>' for x in cells)
                return f'<tr><th {style}left;font-weight:normal">{label}</th>{rest}</tr>'

            opening = f'<{tag} style="border-top:1px solid;border-bottom:1px solid">'
            return "\n".join([opening, *map(line, rows), f"</{tag}>"]) if rows else ""

        parts = [
            # The classes stop a notebook from typesetting what lies between two dollar signs.
            '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">',
            '<table style="border-collapse:collapse">',
            self._title and f"<caption>{html.escape(self._title)}</caption>",
            section("thead", [self._head], "th"),
            section("tbody", self._estimates, "td"),
            section("tbody", self._facts, "td"),
            "</table>",
            self._notes and f"<p><small>{html.escape(self._notes)}</small></p>",
            "</div>",
        ]
        return "\n".join(filter(None, parts))

    def as_csv(self) -> str:
        """Return the numbers in full, with a line for each statistic of each row.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat", data).fit()
        >>> print(attest.table([result], rows=["ATT"], facts=["Method"]).as_csv())
        "name","statistic","(1)"
        "ATT","estimate",1710.7...
        "ATT","std_err",664.5...
        "Method","","lik"
        """
        output = io.StringIO()
        csv.writer(output, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(
            [escaping.spreadsheet(x) if isinstance(x, str) else x for x in row]
            for row in [["name", "statistic", *self._head[1:]], *self._data]
        )
        return output.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _aligned(rows: Rows) -> Rows:
    """Pad a number on the left by its stars, so that centring keeps it over its error."""
    return [[row[0], *(" " * x.count("*") + x for x in row[1:])] for row in rows]


def _latex_number(text: str) -> str:
    number = text.rstrip("*")
    stars = f"\\rlap{{$^{{{text[len(number) :]}}}$}}" if number != text else ""
    return escaping.latex(number).replace("-", "$-$") + stars
