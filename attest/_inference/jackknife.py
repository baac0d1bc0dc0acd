"""A jackknife that refits only where the influence values are likely to be off.

A row's influence is the first-order effect of leaving it out. That is accurate unless
the row has much weight or leverage, when it also pulls its own residual towards zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from attest._inference.clusters import by_unit
from attest._inference.evaluation import Estimate, refit
from attest._inference.variance import Root, Variance
from attest._inference.workers import progress
from attest._solve.statistic import Statistic
from attest._solve.tape import Array
from attest.exceptions import AttestError

DEFAULT_REFITS = 30


@dataclass(frozen=True)
class Jackknife(Variance):
    """The change from leaving out each unit: exact where it is refitted."""

    #: The most units to refit. None is all.
    refits: int | None = DEFAULT_REFITS
    use_t: ClassVar[bool] = True

    @property
    def cov_type(self) -> str:
        return "jackknife"

    def root(self, statistic: Statistic, at: Estimate) -> Root:
        d = by_unit(at.influence, self.clusters).copy()
        unit = np.arange(len(d)) if self.clusters is None else self.clusters.codes
        chosen = np.arange(len(d))
        if self.refits is not None and self.refits < len(d):
            chosen = self._most_important(statistic, at)[: self.refits]
        failed = 0
        with progress(len(chosen), "jackknife") as bar:
            for left_out in chosen:
                (values,) = refit([statistic], unit != left_out)
                if isinstance(values, AttestError):
                    failed += 1
                else:
                    d[left_out] = at.values - values
                bar.update()
        return Root.of(d, len(chosen), failed)

    def _most_important(self, statistic: Statistic, at: Estimate) -> Array:
        """Order the units by the best of their ranks in influence and in each kind of pull."""
        criteria = [at.influence[:, 0], *statistic.pull(len(at.influence))]
        sizes = np.abs(by_unit(np.column_stack(criteria), self.clusters))
        # Equal weights say nothing, so ties go to the more influential unit.
        ranks = [np.argsort(np.lexsort((-sizes[:, 0], -size))) for size in sizes.T]
        return np.lexsort((ranks[0], np.min(ranks, axis=0)))

    def df(self, d: Array) -> float:
        return min(effective_df(d), len(d) - 1.0)


def effective_df(d: Array) -> float:
    """Return 3 (sum d^2)^2 / sum d^4: about the length of d if it is normal, and at least 3."""
    largest = np.abs(d).max()
    squares = np.square(d / largest) if largest > 0 else np.ones_like(d)
    return float(3 * squares.sum() ** 2 / (squares @ squares))
