"""Limits on size, which are checked before anything is expanded. docs/errors.md states them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from attest._messages import count
from attest.exceptions import DataError

MAX_TERMS = MAX_COLUMNS = 5000
#: A saved file over SMALL bytes may unpack to so many times its size. Ours stay under 250.
MAX_UNPACKING = 500
#: Anything smaller is not worth a look at the process's own limits.
SMALL = 16_000_000

_PROC, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


class TooBig(DataError):
    """A design that is over a limit."""


def check_design(widths: Mapping[str, int], n_rows: int) -> None:
    """Refuse a design that is too large, given the number of columns of each term."""
    total = sum(widths.values())
    size = 8 * total * n_rows
    if total > MAX_COLUMNS or not fits_in_memory(size):
        widest = max(widths, key=widths.__getitem__)
        raise TooBig(
            f"The design would have {total:,} columns and take {min(size, 10**30) / 1e9:,.1f} GB; "
            f"the term {widest} alone has {count(widths[widest], 'column')}. The limit is "
            f"{MAX_COLUMNS:,} columns, or {memory_limit()}. Merge or drop levels."
        )


def fits_in_memory(size: int) -> bool:
    """Say whether there is room for twice this many bytes, as any work on them needs."""
    return 2 * size <= _machine() and (size < SMALL or 2 * size <= _process())


def memory_limit() -> str:
    if (own := _process()) < _machine():
        return f"half of the {own / 1e9:,.1f} GB of memory that this process may still use"
    return "half of this machine's memory"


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


def _machine() -> float:
    try:
        page, pages = os.sysconf("SC_PAGE_SIZE"), os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return math.inf
    return page * pages if min(page, pages) > 0 else math.inf


def _process() -> float:
    """Return the room left under this process's limits and its container's."""
    used, room = _usage(), math.inf
    with suppress(ImportError, ValueError, OSError):
        import resource

        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                room = min(room, limit - used.get(name, 0))
    return min([room, *(limit - used.get("RssAnon", 0) for limit in _container_limits())])


def _usage() -> dict[str, int]:
    fields = [line.split() for line in _lines(_PROC / "status")]
    return {x[0].rstrip(":"): 1024 * int(x[1]) for x in fields if x[2:] == ["kB"]}


def _container_limits() -> Iterator[int]:
    """Yield the memory limits of this process's control groups, and of those above them."""
    groups = {Path()} | {Path(x.split(":", 2)[-1].lstrip("/")) for x in _lines(_PROC / "cgroup")}
    for folder in {above for group in groups for above in (group, *group.parents)}:
        for path in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            yield from (int(line) for line in _lines(_CGROUPS / path) if line.isdigit())


def _lines(path: Path) -> list[str]:
    try:
        with open(path, errors="replace") as file:
            return file.read().splitlines()
    except OSError:
        return []
