"""A table for a paper: results side by side, in one grid."""

from __future__ import annotations

from attest._report.renderer import Document


class Table(Document):
    """Results side by side. It prints as text, and renders in a notebook.

    Returned by `attest.table`.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat", data).fit()
    >>> attest.table({"Earnings": result}).as_csv().splitlines()[0]
    '"name","statistic","Earnings"'
    """
