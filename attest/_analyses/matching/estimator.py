"""The matching estimator, and its variance (Abadie and Imbens 2006, 2011).

Each target row's missing outcome is imputed by the mean of its matches. K is the sum of a row's
shares as a match, and K' that of their squares. With g the target row's imputed effect, and
sigma^2 the variance of the outcome among a row's neighbours in its own arm,

    V = [ sum over the target of (g - tau)^2 + sum sigma^2 (K^2 + 2 K 1{target} - K') ] / n^2.

Adjusting for bias adds to each match's outcome the gap in its predictions m. sigma^2 is then that
of the residuals.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from attest._analyses.matching.neighbours import Neighbours, Space
from attest._solve.tape import Array

#: Takes (EY0, EY1) to the effect, EY1 and EY0.
_VALUES = np.array([[-1, 1], [0, 1], [1, 0]])


@dataclass(frozen=True, eq=False)
class Matched:
    """Rows that all have matches, with the controls first."""

    space: Space
    #: For each arm of the target, its rows' matches in the other.
    matches: Mapping[int, Neighbours]

    @cached_property
    def in_target(self) -> Array:
        sizes = [arm.stop - arm.start for arm in self.space.arms]
        return np.repeat([arm in self.matches for arm in (0, 1)], sizes)

    def uses(self, power: int = 1) -> Array:
        """Return K, or with a power of 2, K'."""
        uses = np.zeros(len(self.in_target))
        for arm, own in self.matches.items():
            uses[self.space.arms[1 - arm]] = own.received(own.sizes**-power)
        return uses

    @property
    def weights(self) -> Array:
        return np.asarray(self.in_target + self.uses())

    @property
    def typical_distance(self) -> float:
        """The root mean square, over the target rows, each with its furthest match."""
        distances = np.concatenate([x.furthest for x in self.matches.values()])
        return float(np.sqrt(np.mean(distances**2)))

    def imputed(self, y: Array, m: Array) -> Array:
        """Return each target row's outcomes without treatment and with. m has such a pair too."""
        both = np.array([y, y])
        for arm, own in self.matches.items():
            rows, others, lacked = self.space.arms[arm], self.space.arms[1 - arm], 1 - arm
            both[lacked, rows] = m[lacked, rows] + own.mean((y - m[lacked])[others])
        return both[:, self.in_target]

    def estimate(self, y: Array, m: Array) -> Array:
        return np.asarray(_VALUES @ self.imputed(y, m).mean(axis=1))

    def variances(self, y: Array, m: Array, n_neighbours: int) -> Array:
        """Return each row's part in the variance of the effect, of EY1 and of EY0."""
        imputed, parts = _VALUES @ self.imputed(y, m), np.zeros((3, len(y)))
        parts[:, self.in_target] = (imputed - imputed.mean(axis=1, keepdims=True)) ** 2
        uses = self.uses()
        reuse = np.maximum(uses**2 + 2 * uses * self.in_target - self.uses(2), 0)
        for arm in (1 - target for target in self.matches):
            rows = self.space.arms[arm]
            sigma2 = self.space.neighbours(arm, arm, n_neighbours).variance((y - m[arm])[rows])
            parts[:, rows] += np.outer(_VALUES[:, arm] ** 2, sigma2 * reuse[rows])
        return np.asarray(parts / self.in_target.sum() ** 2)


def match(
    space: Space, targets: tuple[int, ...], k: int, caliper: float | None
) -> tuple[Matched, Array]:
    """Also mark the target rows that have no matches."""
    matches = {arm: space.matches(arm, 1 - arm, k, caliper) for arm in targets}
    unmatched = np.zeros(len(space.coordinates), dtype=bool)
    for arm, own in matches.items():
        unmatched[space.arms[arm]] = own.sizes == 0
    return Matched(space, matches), unmatched
