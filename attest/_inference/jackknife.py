"""The corrected jackknife, which refits only where the influence values are likely to be off.

A unit's influence d is the first-order effect of leaving it out. With h its share of its arm's
weight, the exact change delta is about d / (1 - h). The squares of d understate the variance, since
a unit pulls its own residual towards zero, and those of delta overstate it. Between the two lies
e = delta sqrt(1 - h), which for two plain means gives Welch's standard error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from attest._inference.arms import ROUNDING, Arms
from attest._inference.evaluation import Linearised
from attest._inference.refits import refit_each
from attest._inference.variance import CovarianceFactor, Variance
from attest._solve.statistic import Statistic
from attest._solve.tape import Array
from attest.exceptions import AttestError

Refits: TypeAlias = int | Literal["auto", "all"]

#: "auto" refits so many units, or fewer above so many rows, or none if no leverage reaches this.
REFITS, FEWER_REFITS, MANY_ROWS, SLIGHT_LEVERAGE = 30, 5, 10_000, 0.002


@dataclass(frozen=True)
class Jackknife(Variance):
    """The change from leaving out each unit: exact where it is refitted."""

    #: The most units to refit.
    refits: Refits = "auto"
    use_t: ClassVar[bool] = True

    @property
    def cov_type(self) -> str:
        return "jackknife"

    @property
    def corrected(self) -> bool:
        return True

    def factor(self, statistic: Statistic, at: Linearised) -> CovarianceFactor:
        h = self._leverage(self.shares(at.shares))
        changes = self.deviations(at.influence) / remainder(h)[:, None]
        chosen, failed = self._to_refit(statistic, at, h), 0
        n_rows = len(at.influence)
        without = partial(self._without, n_rows=n_rows)
        for unit, values in refit_each(statistic, without, chosen.tolist(), n_rows, "jackknife"):
            if isinstance(values, AttestError):
                failed += 1
            else:
                changes[unit] = self._scale(unit) * (at.values - values)
        changes *= shrinkage(h)[:, None]
        return CovarianceFactor.of(changes, len(chosen), failed)

    def _leverage(self, shares: Array) -> Array:
        """Return h: how much of an arm's weight is lost by leaving out each unit."""
        return np.asarray(reduce(np.maximum, shares.T))

    def _without(self, unit: int, n_rows: int) -> Array:
        """Return the row weights that leave out a unit."""
        return (np.arange(n_rows) if self.clusters is None else self.clusters.codes) != unit

    def _scale(self, unit: int) -> float:
        """Return what multiplies the change from leaving out a unit."""
        return 1.0

    def _candidates(self, h: Array) -> Array:
        """Return the units that can be left out. One that is a whole arm cannot."""
        return np.flatnonzero(h < 1 - ROUNDING)

    def _to_refit(self, statistic: Statistic, at: Linearised, h: Array) -> Array:
        candidates = self._candidates(h)
        most = self._enough(statistic, at, h) if self.refits == "auto" else self.refits
        if most == "all" or most >= len(candidates):
            return candidates
        if most == 0:
            return candidates[:0]
        ranked = self._most_important(statistic, at)
        return ranked[np.isin(ranked, candidates)][:most]

    def _enough(self, statistic: Statistic, at: Linearised, h: Array) -> int:
        """Choose the number of refits from the data, so that it is the same on every machine."""
        if statistic.of_plain_means and self.unit == "row":  # then d / (1 - h) is exact
            return 0
        if max(h.max(), statistic.own_leverage) < SLIGHT_LEVERAGE:
            return 0
        return FEWER_REFITS if len(at.influence) > MANY_ROWS else REFITS

    def _most_important(self, statistic: Statistic, at: Linearised) -> Array:
        """Order the units by the best of their ranks in influence, in weight and in leverage."""
        weights = at.shares.reshape(len(at.shares), -1).sum(axis=1)
        criteria = [at.influence[:, 0], weights, *statistic.leverages(weights)]
        sizes = np.abs(self.totals(np.column_stack(criteria)))
        if at.shares.shape[-1] > 2:  # of several levels, none comes first
            sizes[:, 0] = np.linalg.norm(self.totals(at.influence), axis=1)
        # Rounding must not decide. Equal weights say nothing, so ties go to the more influential.
        sizes = np.round(sizes / np.where(sizes.any(axis=0), sizes.max(axis=0), 1), 6)
        ranks = [np.argsort(np.lexsort((-sizes[:, 0], -size))) for size in sizes.T]
        return np.lexsort((ranks[0], np.min(ranks, axis=0)))

    def df(self, d: Array, arms: Sequence[Arms]) -> float:
        return min(effective_df(d), len(d) - 1.0, *(x.df() for x in arms))


def remainder(h: Array) -> Array:
    """Return 1 - h, which divides d to give delta. A unit that is a whole arm keeps its d."""
    return np.where(h < 1 - ROUNDING, 1 - h, 1)


def shrinkage(h: Array) -> Array:
    """Return sqrt(1 - h), which multiplies delta to give e.

    For a unit with most of an arm's weight, delta is its gap from the few others. At least half of
    that gap's variance is the unit's own, so the factor stops there.
    """
    return np.sqrt(np.maximum(remainder(h), 0.5))


def effective_df(d: Array) -> float:
    """Return 3 (sum d^2)^2 / sum d^4: about the length of d if it is normal, and at least 3."""
    largest = np.abs(d).max()
    squares = np.square(d / largest) if largest > 0 else np.ones_like(d)
    return float(3 * squares.sum() ** 2 / (squares @ squares))


def satterthwaite_df(parts: Sequence[Array], dfs: Sequence[float]) -> float:
    """Return the degrees of freedom of a sum of independent variances, given each one's d."""
    variances = np.array([d @ d for d in parts])
    if not variances.any():
        return float(sum(dfs))
    return float(1 / np.sum((variances / variances.sum()) ** 2 / np.maximum(dfs, 1)))
