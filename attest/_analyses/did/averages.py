"""Averages of the cells of a staggered design, after Callaway and Sant'Anna (2021).

A cell is the effect on one cohort in one period. The cohorts' shares depend on the row weights
as the cells do, so an average of cells is one more statistic of those weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from attest._inference.estimate import Estimate
from attest._inference.transformed import Function
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Value, Var, dot, gradients, plain, total
from attest.exceptions import DataError


class ReducedCohort(NamedTuple):
    """A cell that left some of its treated out: its cohort, and the rows that it had and kept."""

    cohort: int
    had: Array
    kept: Array


@dataclass(frozen=True, eq=False)
class Shares(Statistic):
    """Each cohort's share of all the weight, and then that of each reduced cohort."""

    weights: Array
    #: The rows of each cohort.
    cohorts: Sequence[Array]
    reduced: Sequence[ReducedCohort]

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return [f"share {j}" for j in range(len(self.cohorts) + len(self.reduced))]

    def __call__(self, w: RowWeights) -> list[Value]:
        return w.once(self, lambda: self._at(w.value))

    def _at(self, times: Value) -> list[Value]:
        def size(rows: Array) -> Value:
            return dot(times[rows], self.weights[rows])

        whole = dot(times, self.weights)
        shares = [size(rows) / whole for rows in self.cohorts]
        for cohort, had, kept in self.reduced:
            before = size(had)  # a resample may have none of them, and so lose none
            shares.append(shares[cohort] * (size(kept) / before if plain(before) else 1))
        return shares


@dataclass(frozen=True, eq=False)
class PeriodShares(Statistic):
    """For each cell, its cohort's share of its own period. This serves where the mix may change."""

    weights: Array
    #: For each cell, the rows of the treated that it kept, and all those of its period.
    treated: Sequence[Array]
    periods: Sequence[slice]

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return [f"share {j}" for j in range(len(self.treated))]

    def __call__(self, w: RowWeights) -> list[Value]:
        def share(own: Array, rows: slice) -> Value:
            whole = dot(w.value[rows], self.weights[rows])  # a resample may have none of them
            return dot(w.value[own], self.weights[own]) / whole if plain(whole) else 0.0

        return list(map(share, self.treated, self.periods))


@dataclass(frozen=True)
class Mean:
    """A mean of cells, which are given by their numbers, or of other means."""

    parts: tuple[int | Mean, ...]
    #: For each part, the shares of its cells, whose mean weights it. With none, its weight is 1.
    sizes: tuple[tuple[int, ...], ...] | None = None
    #: What divides each part's weight.
    scales: tuple[float, ...] | None = None

    def __call__(self, cell: Callable[[int], Value], shares: Sequence[Value]) -> Value:
        weights: list[Value] = [1] * len(self.parts)
        if self.sizes:
            weights = [sum(shares[j] for j in own) / len(own) if own else 1 for own in self.sizes]
        if self.scales:
            weights = [weight / scale for weight, scale in zip(weights, self.scales, strict=True)]
        # A resample may lack a whole cohort, whose cells are then not needed.
        terms = [
            weight * (cell(part) if isinstance(part, int) else part(cell, shares))
            for weight, part in zip(weights, self.parts, strict=True)
            if plain(weight) != 0
        ]
        if not terms:
            raise DataError("None of the cohorts in this average has any rows.")
        return sum(terms) / sum(weights)

    @property
    def cells(self) -> list[int]:
        return [j for x in self.parts for j in ([x] if isinstance(x, int) else x.cells)]


@dataclass(frozen=True, eq=False)
class Averaging(Function):
    """Some means, as a function of the cells that they need and then of the shares."""

    means: Sequence[Mean]

    @cached_property
    def cells(self) -> dict[int, int]:
        """The place of each of those cells among the arguments, by its number."""
        needed = sorted({j for mean in self.means for j in mean.cells})
        return {number: place for place, number in enumerate(needed)}

    def _of(self, mean: Mean, arguments: Any, read: list[int]) -> Value:
        """Return a mean, or NaN if it has no cohort. Note the places of the cells that it reads."""

        def cell(number: int) -> Value:
            read.append(self.cells[number])
            return arguments[read[-1]]

        try:
            return mean(cell, arguments[len(self.cells) :])
        except DataError:
            return np.nan

    def __call__(self, values: Array) -> Array:
        return np.array([self._of(mean, values, []) for mean in self.means])

    def slopes(self, values: Array) -> Array:
        inputs = Var(values)
        numbers = [total(inputs[j : j + 1]) for j in range(len(values))]
        return gradients([self._of(mean, numbers, []) for mean in self.means], inputs)

    def on_draws(self, base: Estimate, slopes: Array) -> tuple[Array, Array]:
        """A cell that failed counts only if its cohort was drawn."""
        assert base.draws is not None
        values = np.empty((len(base.draws.values), len(self.means)))
        causes = np.full(values.shape, "", dtype=object)
        for replicate, j in np.ndindex(values.shape):
            read: list[int] = []
            values[replicate, j] = self._of(self.means[j], base.draws.values[replicate], read)
            if np.isnan(values[replicate, j]):
                failures = filter(None, base.draws.causes[replicate, read])
                causes[replicate, j] = next(failures, "a cohort was not drawn")
        return values, causes.astype(str)
