"""Each arm's distribution under the weights W (Firpo 2007).

F(y) = S[W 1{Y <= y}] / S[W], and the quantile Q(q) is the smallest y with F(y) >= q.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from attest._analyses.fitting.reweighting import Reweighted
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array, Value, dot, plain, total
from attest._solve.trace import untraceable

#: F counts as having reached q if it falls short by less than this.
ROUNDING = 1e-9
#: The normal distribution has 2.5% beyond this.
Z = 1.959963984540054


@dataclass(frozen=True, eq=False)
class Distribution:
    """The distinct values that have any weight, in order, and F at each."""

    values: Array
    shares: Array
    #: The rows at each.
    counts: Array

    @classmethod
    def of(cls, y: Array, weights: Array) -> Distribution:
        values, codes = np.unique(y[weights != 0], return_inverse=True)
        sums = np.bincount(codes, weights[weights != 0]).cumsum()
        return cls(values, sums / sums[-1], np.bincount(codes))

    @property
    def heaped_ends(self) -> Array:
        """Whether the least value, and the greatest, is that of several rows, as 0 often is."""
        return np.asarray(self.counts[[0, -1]] >= 3)

    def in_heaps(self, low: float, high: float) -> bool:
        """Say whether most rows between two quantiles share a few values."""
        first, last = self.place(np.array([low, high]))
        counts = self.counts[first : last + 1]
        return bool(counts.max() >= max(3, counts.sum() / 5))

    def place(self, q: Array) -> Array:
        """Return the position of Q(q) among the values."""
        return np.searchsorted(self.shares[:-1], q - ROUNDING)

    def quantile(self, q: Array) -> Array:
        return np.asarray(self.values[self.place(q)])

    def slope(self, q: Array, errors: Array) -> Array:
        """Return Woodruff's slope of Q, over q plus or minus 1.96 standard errors of F."""
        low, high = (np.clip(q + z * errors, 0, 1) for z in (-Z, Z))
        rise = self.quantile(high) - self.quantile(low)
        return np.asarray(np.divide(rise, high - low, out=np.zeros(len(q)), where=rise > 0))


@dataclass(frozen=True)
class _ByArm(Reweighted):
    """The average effect, and then a value at each q for the controls, and for the treated."""

    q: Array

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return [self.effect.names[0], *(f"{arm} at {q}" for arm in (0, 1) for q in self.q)]

    @cached_property
    def arms(self) -> list[tuple[slice, Array]]:
        """Each arm's rows and outcomes."""
        sample = self.effect.domain.sample
        return [(x, sample.y[x]) for x in (slice(sample.n_control), slice(sample.n_control, None))]


@dataclass(frozen=True)
class Shares(_ByArm):
    """F at some points, which are held. Unlike Q, it is smooth in the weights."""

    #: With a row for each arm.
    points: Array

    def __call__(self, w: RowWeights) -> list[Value]:
        weights, values = self.weights(w), [self.effect(w)[0]]
        for (rows, y), points in zip(self.arms, self.points, strict=True):
            shares = weights[rows] / total(weights[rows])
            values += [dot(shares, y <= point) for point in points]
        return values


@dataclass(frozen=True)
class Quantiles(_ByArm):
    """Q itself, for the bootstrap."""

    def __call__(self, w: RowWeights) -> list[Value]:
        untraceable(w.value)
        weights = plain(self.weights(w))
        each = (Distribution.of(y, weights[rows]).quantile(self.q) for rows, y in self.arms)
        return [self.effect(w)[0], *np.concatenate(list(each))]
