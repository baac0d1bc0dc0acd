"""Averages of the cells of a staggered design, after Callaway and Sant'Anna (2021).

A cell is the effect on one cohort in one period. The cohorts' shares depend on the row weights
as the cells do, so an average of cells is one more statistic of those weights.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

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
    """Each cohort's share of all the weight, and then that of each remnant of a cohort."""

    weights: Array
    #: The rows of each cohort.
    cohorts: Sequence[Array]
    remnants: Sequence[ReducedCohort]

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return [f"share {j}" for j in range(len(self.cohorts) + len(self.remnants))]

    def __call__(self, w: RowWeights) -> list[Value]:
        return w.once(self, lambda: self._at(w.value))

    def _at(self, times: Value) -> list[Value]:
        def size(rows: Array) -> Value:
            return dot(times[rows], self.weights[rows])

        whole = dot(times, self.weights)
        shares = [size(rows) / whole for rows in self.cohorts]
        for cohort, had, kept in self.remnants:
            before = size(had)  # a resample may have none of them, and so lose none
            shares.append(shares[cohort] * (size(kept) / before if plain(before) else 1))
        return shares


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


def linearised(means: Sequence[Mean], cells: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Return the means, their derivatives in the cells, and their derivatives in the shares."""
    inputs = Var(np.concatenate([cells, shares]))
    numbers = [total(inputs[j : j + 1]) for j in range(len(inputs.value))]
    values = [mean(numbers.__getitem__, numbers[len(cells) :]) for mean in means]
    slopes = gradients(values, inputs)
    return np.array([plain(x) for x in values]), slopes[:, : len(cells)], slopes[:, len(cells) :]


@dataclass(frozen=True, eq=False)
class Average(Statistic):
    """One mean, with its cells and the shares refitted at the given weights."""

    mean: Mean
    #: The first value of each is a cell's effect.
    cells: Mapping[int, Statistic]
    shares: Shares
    names = ("average",)

    def __call__(self, w: RowWeights) -> list[Value]:
        return [self.mean(lambda j: self.cells[j](w)[0], self.shares(w))]

    def fixed_span(self) -> Average | None:
        fixed_span = {j: x for j in self.mean.cells if (x := self.cells[j].fixed_span())}
        return replace(self, cells=fixed_span) if fixed_span else None

    def is_fragile(self, w: RowWeights) -> bool:
        return any(self.cells[j].is_fragile(w) for j in self.mean.cells)

    @property
    def magnitude(self) -> float:
        return max(self.cells[j].magnitude for j in self.mean.cells)
