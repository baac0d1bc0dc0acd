"""How fitting the score changes the variance of matching on it (Abadie and Imbens 2016).

Gamma is the covariance of the score model's coefficients, and Pi' the slope of p. For each row, Ct
is the covariance of the regressors f and the outcome, among its 2 nearest rows of arm t.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from attest._analyses.matching.estimator import Matched
from attest._analyses.matching.neighbours import Space
from attest._solve.tape import Array


@dataclass(frozen=True, eq=False)
class FittedScore:
    """Arrays have the matched rows. The ATU takes the ATT's formula, with the arms exchanged."""

    matched: Matched
    #: The regressors, in coordinates in which Gamma is the identity.
    f: Array
    p: Array
    slope: Array
    #: The same rows by Mahalanobis's distance on f, and how many matches each takes there.
    by_regressors: Space
    k: int

    def changes(self, y: Array, m: Array) -> Array:
        """Return what to add to the variances of the effect, of EY1 and of EY0."""
        treated = np.arange(len(y)) >= self.matched.space.arms[1].start
        if len(self.matched.matches) == 2:
            residuals = y - np.where(treated, m[1], m[0])
            return np.array([self._of_the_ate(residuals * rows) for rows in (1, treated, ~treated)])
        (target,) = self.matched.matches
        changes = np.zeros(3)  # the target's own mean does not depend on the score
        changes[0] = self._of_the_att(y - m[1 - target], target)
        changes[1 + target] = self._of_the_att(y * (treated != target) - m[1 - target], target)
        return changes

    def doubt(self, changes: Array, df: float) -> Array:
        """Return the part of a fall in variance that intervals do not take: sqrt(k / df) of it.

        c' Gamma c is the squared length of k noisy estimates, so it overstates the fall.
        """
        return np.asarray(np.maximum(-changes, 0) * min(1, np.sqrt((self.f.shape[1] - 1) / df)))

    @cached_property
    def _chances(self) -> tuple[Array, Array]:
        return 1 - self.p, self.p

    def _covariances(self, y: Array, arm: int, weights: Array) -> Array:
        """Return the sum over all rows of weights times Ct, for one arm t."""
        space, total = self.matched.space, np.zeros(self.f.shape[1])
        own = y[space.arms[arm]] - y[space.arms[arm]].mean()
        for of, rows in enumerate(space.arms):
            near = space.neighbours(of, arm, 2)
            share = weights[rows] / (near.sizes - 1)
            residuals = own * near.received(share) - near.received(share * near.mean(own))
            total += residuals @ self.f[space.arms[arm]]
        return total

    def _of_the_ate(self, y: Array) -> float:
        """V falls by c' Gamma c, where c = sum Pi' {C1 / p + C0 / (1 - p)} / n."""
        c = sum(self._covariances(y, arm, self.slope / self._chances[arm]) for arm in (0, 1))
        return -float(np.sum(np.square(c / len(y))))

    def _of_the_att(self, y: Array, target: int) -> float:
        """V becomes V - c' Gamma c + s' Gamma s, since the target depends on the score too.

        c = sum Pi' {f (g~ - tau) + C1 + C0 p / (1 - p)} / n1, and s = sum Pi' f (g^ - tau) / n1.
        """
        matched, other = self.matched, 1 - target
        own, others = (y[matched.space.arms[arm]] for arm in (target, other))
        tau = np.mean(own - matched.matches[target].mean(others))
        near_by_score = self._others_mean(y, target) - self._others_mean(y, other)
        near_by_regressors = self._imputed(y, target) - self._imputed(y, other)
        odds = self._chances[target] / self._chances[other]
        c = (self.slope * (near_by_score - tau)) @ self.f
        c += self._covariances(y, target, self.slope) + self._covariances(
            y, other, self.slope * odds
        )
        s = (self.slope * (near_by_regressors - tau)) @ self.f
        return float(s @ s - c @ c) / len(own) ** 2

    def _others_mean(self, y: Array, arm: int) -> Array:
        """For g~: the mean of each row's 2 nearest other rows in an arm."""
        space, own = self.matched.space, y[self.matched.space.arms[arm]]
        with_itself, means = space.neighbours(arm, arm, 3), np.empty(len(y))
        means[space.arms[arm]] = (with_itself.total(own) - own) / (with_itself.sizes - 1)
        means[space.arms[1 - arm]] = space.neighbours(1 - arm, arm, 2).mean(own)
        return means

    def _imputed(self, y: Array, arm: int) -> Array:
        """For g^: each row's outcome in an arm, which is its own or that of its matches on f."""
        space, imputed = self.by_regressors, y.copy()
        imputed[space.arms[1 - arm]] = space.neighbours(1 - arm, arm, self.k).mean(
            y[space.arms[arm]]
        )
        return imputed
