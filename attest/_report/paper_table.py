"""A table for a paper: results side by side, in one grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from attest._report.renderer import Document, Grid, Rows

__all__ = ["Rows", "Table"]


class Table(Document):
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
        grid = Grid([["", *headings]], estimates, facts, "center")
        super().__init__(
            title, [grid], notes, [["name", "statistic", *headings], *data], paper=True
        )
