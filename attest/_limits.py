"""Limits on size, which are checked before anything is expanded. docs/errors.md states them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from attest._messages import count
from attest.exceptions import DataError

MAX_TERMS = MAX_COLUMNS = 5000
#: A saved file over SMALL bytes may unpack to so many times its size. Ours stay under 250.
MAX_UNPACKING = 500
SMALL = 16_000_000
#: Ties can give each row thousands of matches. No more pairs than these are listed.
MAX_PAIRS = 20_000_000


class TooBig(DataError):
    """A design that is over a limit."""


def check_design(widths: Mapping[str, int], n_rows: int) -> None:
    """Refuse a design that is too large, given the number of columns of each term."""
    total = sum(widths.values())
    size = 8 * total * n_rows
    if total > MAX_COLUMNS or 2 * size > _physical_memory():
        widest = max(widths, key=widths.__getitem__)
        raise TooBig(
            f"The design would have {total:,} columns and take {min(size, 10**30) / 1e9:,.1f} GB; "
            f"the term {widest} alone has {count(widths[widest], 'column')}. The limit is "
            f"{MAX_COLUMNS:,} columns, or half of this machine's memory. Merge or drop levels."
        )


@contextmanager
def enough_memory() -> Iterator[None]:
    """Explain a lack of memory that the checks beforehand did not foresee."""
    try:
        yield
    except MemoryError:
        raise DataError(
            "There is not enough memory for this model: a fit needs several times the size of "
            "its design. Use fewer columns or rows, or let this process have more memory."
        ) from None


def _physical_memory() -> float:
    try:
        page, pages = os.sysconf("SC_PAGE_SIZE"), os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return math.inf
    return page * pages if min(page, pages) > 0 else math.inf
