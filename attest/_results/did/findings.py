"""What a difference in differences hands to its results."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from attest._analyses.did.averages import Mean, linearised
from attest._analyses.did.data.study import Cell, Study
from attest._estimators.methods import Method
from attest._inference.arms import Arms
from attest._inference.covariance import OwnUnits
from attest._inference.jackknife import remainder, shrinkage
from attest._inference.variance import CovarianceFactor, Variance
from attest._results.effect import EffectResults
from attest._results.findings import Caveats
from attest._solve.statistic import Statistic
from attest._solve.tape import Array
from attest.exceptions import AttestError


@dataclass(frozen=True)
class CellFindings:
    """What is kept of one cell. Pairs are (controls, treated)."""

    estimate: float
    #: The deviations of the units or clusters that it rests on, and their places among all.
    root: CovarianceFactor
    units: Array
    sizes: tuple[int, int]
    #: The members among its treated that overlap="drop" left out.
    lost: Array
    effective_sizes: tuple[float, float]
    #: The largest standardised difference after weighting, or NaN.
    imbalance: float
    #: Whether its treated are a single unit.
    alone: bool
    #: For each arm, the one cluster or unit that holds all its weight, or -1.
    sole: tuple[int, int]
    #: For the jackknife, each of those units' shares of the two arms.
    shares: Array | None
    caveats: Caveats

    @property
    def leverage(self) -> Array:
        return np.zeros(len(self.units)) if self.shares is None else self.shares.max(axis=1)


@dataclass(frozen=True)
class Averages:
    """Means of cells. Each is treated as one fit, whose arms are all those of its cells."""

    values: Array
    #: With a row for each unit and a column for each mean: its influence d, and its share h.
    influence: Array
    leverage: Array
    arms: tuple[Arms, ...]

    @property
    def root(self) -> CovarianceFactor:
        return replace(
            CovarianceFactor.of(self.influence * _inflation(self.leverage)), arms=self.arms
        )


def _inflation(h: Array) -> Array:
    """Return what the jackknife multiplies an influence value by."""
    return shrinkage(h) / remainder(h)


def losses(cells: Mapping[Cell, CellFindings]) -> dict[Cell, Array]:
    return {cell: x.lost for cell, x in cells.items() if len(x.lost)}


@dataclass(frozen=True, eq=False)
class StudyFindings:
    method: Method
    variance: Variance
    #: Its name for the user, to whom the rows of a unit are no cluster.
    cov_type: str
    use_t: bool
    #: Each cell is in one of the two. A `Mean` numbers those that were fitted.
    cells: dict[Cell, CellFindings]
    errors: dict[Cell, AttestError]
    #: The `Shares`, and their deviations with a row for each unit or cluster.
    shares: Array
    share_deviations: Array
    #: Whether the same units are seen in several periods. The rows of cross-sections are not.
    followed: bool

    @cached_property
    def has_arms(self) -> bool:
        """Whether the cells know their units' shares. A sandwich's do not, nor an older file's."""
        return all(cell.shares is not None for cell in self.cells.values())

    @cached_property
    def estimates(self) -> Array:
        return np.array([x.estimate for x in self.cells.values()])

    @cached_property
    def covariance(self) -> OwnUnits:
        cells = self.cells.values()
        return OwnUnits([x.root for x in cells], [x.units for x in cells], self.variance)

    def averages(self, means: Sequence[Mean]) -> Averages:
        """Return some means of the cells, with their influence by the chain rule."""
        values, by_cell, by_share = linearised(means, self.estimates, self.shares)
        d, cells = by_share @ self.share_deviations.T, list(self.cells.values())
        leverage, arms = np.zeros_like(d), []
        for row, slopes in enumerate(by_cell):
            own = [(slopes[j], cells[j]) for j in np.flatnonzero(slopes)]
            if (shares := self._pooled_shares(own)) is not None:
                leverage[row] = shares.max(axis=1)
                arms.append(Arms.of(shares))
            for slope, cell in own:
                # Undo the cell's own correction, so that the average's can take its place.
                h = cell.leverage if self.followed else leverage[row, cell.units]
                d[row, cell.units] += slope * cell.root.d[:, 0] / _inflation(h)
        return Averages(values, d.T, leverage.T, tuple(arms))

    def _pooled_shares(self, cells: Sequence[tuple[float, CellFindings]]) -> Array | None:
        """Give a unit its shares in the cells that it enters, in proportion to their weights."""
        shares = np.zeros((len(self.share_deviations), 2))
        for weight, cell in cells:
            if cell.shares is None:
                return None
            shares[cell.units] += weight * cell.shares
        return shares


@dataclass(frozen=True)
class StudyContext:
    """Where the numbers came from, for the methods that look further into them."""

    #: Gives the model to hand back to the user, for a result with these labels.
    model: Callable[[Sequence[str]], Any]
    study: Study
    findings: StudyFindings
    #: Fit a cell again, as an ordinary result or as a statistic of the study's row weights.
    result: Callable[[Cell], EffectResults]
    statistic: Callable[[Cell], Statistic]
    #: Fits the study again, with the model's own clusters and no refits.
    linearised: Callable[[], StudyFindings]
    write: Callable[[str | os.PathLike[str], Study, StudyFindings], None]
