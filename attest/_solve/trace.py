"""Refit a statistic at a whole batch of row weights, by doing again what one refit did.

The statistic is called once with `Traced` weights, which note each operation. The `Program` of
those operations then runs on arrays that have a row for each refit. A number is a column there.

A program takes the branches that the traced refit took. So wherever another refit could take
another, the statistic says what it `requires`, or that it is `untraceable`. A refit that the
program cannot vouch for comes out as NaN, and is left to the statistic itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from attest._solve.tape import Again, Array, Pullback, Recorded, Value


class Untraceable(Exception):
    """What this refit did says too little of what others would do."""


@dataclass(frozen=True, eq=False)
class Operation:
    function: Callable[..., Any]
    #: Earlier operations, and constants.
    arguments: Sequence[Any]

    @property
    def inputs(self) -> list[Operation]:
        return [x for x in self.arguments if isinstance(x, Operation)]


class Trace:
    """The operations of one refit, in order. The first stands for the row weights."""

    def __init__(self) -> None:
        self.operations = [Operation(np.asarray, ())]
        #: Those that say whether each refit may take the same branches, and those that solve.
        self.requirements: list[Operation] = []
        self.stages: list[Operation] = []

    def weights(self, value: Array) -> Traced:
        return Traced(value, self, self.operations[0])

    def add(self, again: Again) -> Operation:
        function, *arguments = again
        own = [x.operation if isinstance(x, Traced) else x for x in arguments]
        self.operations.append(Operation(function, own))
        return self.operations[-1]


class Traced(Recorded):
    """A number or vector, with the operation that would give it at other weights."""

    __slots__ = ("operation", "trace")

    def __init__(self, value: Any, trace: Trace, operation: Operation) -> None:
        self.value, self.trace, self.operation = value, trace, operation

    def followed_by(
        self, value: Any, inputs: Sequence[tuple[Value, Pullback]], again: Again | None
    ) -> Traced:
        if again is None:
            raise Untraceable
        return Traced(value, self.trace, self.trace.add(again))


def untraceable(x: Value) -> None:
    """Give up the trace, if x is part of one."""
    if isinstance(x, Traced):
        raise Untraceable


def requires(weight: Value, rows: Any, least: int) -> None:
    """Let a program serve only the refits that give some weight to so many of these rows."""
    if isinstance(weight, Traced):
        again = (lambda w: np.count_nonzero(w[:, rows], axis=1) >= least), weight
        weight.trace.requirements.append(weight.trace.add(again))


class Program:
    """Gives the values of some statistics, from the trace that called them."""

    def __init__(self, trace: Trace, values: Sequence[Sequence[Value]]) -> None:
        self._values = [
            [x.operation if isinstance(x, Traced) else x for x in own] for own in values
        ]
        wanted = [x for own in self._values for x in own if isinstance(x, Operation)]
        needed = _ancestors(wanted)
        # A stage whose solution was not used could still have failed.
        self._unused = [stage for stage in trace.stages if stage not in needed]
        self._screen = _Steps(trace, trace.requirements)
        self._steps = _Steps(trace, wanted + self._unused)

    def __call__(self, times: Array) -> list[Array]:
        """Return each statistic's values, with a row for each row of `times`."""
        found = [np.full((len(times), len(own)), np.nan) for own in self._values]
        with np.errstate(all="ignore"):
            allowed = np.all([times.min(axis=1) >= 0, *self._screen(times).values()], axis=0)
            done = self._steps(times[allowed]) if allowed.any() else None
        if done is None:
            return found
        for values, own in zip(found, self._values, strict=True):
            for j, x in enumerate(own):
                values[allowed, j] = done[x][:, 0] if isinstance(x, Operation) else x
            for stage in self._unused:
                values[np.flatnonzero(allowed)[np.isnan(done[stage]).any(axis=1)]] = np.nan
        return found


class _Steps:
    """The operations that lead to some results. Each value is freed after its last use."""

    def __init__(self, trace: Trace, results: Sequence[Operation]) -> None:
        self._weights, self._results, needed = trace.operations[0], results, _ancestors(results)
        self._operations = [x for x in trace.operations[1:] if x in needed]
        self._last_use = {x: later for later in self._operations for x in later.inputs}
        self._last_use.update(dict.fromkeys(results, self._weights))

    def __call__(self, times: Array) -> dict[Operation, Array]:
        done = {self._weights: times}
        for step in self._operations:
            arguments = (done[x] if isinstance(x, Operation) else x for x in step.arguments)
            done[step] = step.function(*arguments)
            for x in step.inputs:
                if self._last_use[x] is step:
                    done.pop(x, None)
        return {x: done[x] for x in self._results}


def _ancestors(operations: Sequence[Operation]) -> set[Operation]:
    found, pending = set(operations), list(operations)
    while pending:
        new = [x for x in pending.pop().inputs if x not in found]
        found.update(new)
        pending += new
    return found
