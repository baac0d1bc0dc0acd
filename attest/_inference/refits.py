"""Refit statistics at many sets of row weights: in batches, and one by one where those fail."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from attest._inference.evaluation import refit
from attest._inference.workers import progress
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array
from attest._solve.trace import Program, Trace, Untraceable
from attest.exceptions import AttestError

#: A batch has about so many weights, which keeps its arrays in the processor's cache. It has at
#: least so many refits, unless that would pass the last limit, which bounds its memory.
USUAL_WEIGHTS, FEWEST_IN_BATCH, MOST_WEIGHTS = 2**16, 16, 2**20
#: Tracing costs a refit, so it is not worth it for fewer than these.
WORTH_TRACING = 3


def batches(n_refits: int, n_rows: int) -> list[range]:
    """Divide some refits into batches. That depends on nothing else, so nor does their rounding."""
    size = min(max(USUAL_WEIGHTS // n_rows, FEWEST_IN_BATCH), MOST_WEIGHTS // n_rows, 64) or 1
    return [range(start, min(start + size, n_refits)) for start in range(0, n_refits, size)]


@cache
def _keep_freed_memory() -> None:
    """Spare a batch the page faults that would take a third of its time.

    glibc hands freed memory back to the system, beyond twice the largest block that it has freed.
    """
    np.empty(MOST_WEIGHTS)


class Refitter:
    """Refits some statistics of the same rows, which share their stages."""

    def __init__(self, statistics: Sequence[Statistic], n_rows: int, n_refits: int) -> None:
        self._statistics, self._traced, values = statistics, list[int](), []
        trace, worthwhile = Trace(), n_refits >= WORTH_TRACING and n_rows <= MOST_WEIGHTS
        # Not quite 1, since exact ties in the data would send the trace down branches of its own.
        near_one = 1 + 1e-3 * np.sin(np.arange(n_rows if worthwhile else 0) ** 2)
        with RowWeights(trace.weights(near_one)) as w:
            for j, statistic in enumerate(statistics if worthwhile else ()):
                with suppress(Untraceable, AttestError):
                    values.append(statistic(w))
                    self._traced.append(j)
        _keep_freed_memory()
        self._program = Program(trace, values) if values else None

    def __call__(self, times: Sequence[Array]) -> list[list[Array | AttestError]]:
        """For each set of weights, return each statistic's values or the reason why it has none."""
        batch = self._program(np.array(times, dtype=float)) if self._program else []
        found = []
        for number, own in enumerate(times):
            values = {j: x[number] for j, x in zip(self._traced, batch, strict=True)}
            done: dict[int, Array | AttestError] = {
                j: x for j, x in values.items() if x @ x < np.inf
            }
            if left := [j for j in range(len(self._statistics)) if j not in done]:
                tried = any(j in values for j in left)  # on the whole sample's bases
                alone = refit([self._statistics[j] for j in left], own, borrow=not tried)
                done |= zip(left, alone, strict=True)
            found.append([done[j] for j in range(len(self._statistics))])
        return found


def refit_each(
    statistic: Statistic,
    weights: Callable[[int], Array],
    which: Sequence[int],
    n_rows: int,
    what: str,
) -> Iterator[tuple[int, Array | AttestError]]:
    """Yield each of some numbers, with the statistic at the row weights for that number."""
    with progress(len(which), what) as bar:
        refitter = Refitter([statistic], n_rows, len(which))
        for batch in batches(len(which), n_rows):
            numbers = [which[j] for j in batch]
            for number, (values,) in zip(
                numbers, refitter(list(map(weights, numbers))), strict=True
            ):
                yield number, values
            bar.update(len(batch))
