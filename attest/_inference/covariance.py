"""The joint covariance of some estimates, and each contrast's degrees of freedom."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from attest._inference.arms import Arms
from attest._inference.joint import hotelling_df
from attest._inference.splits import mean, median_variance
from attest._inference.variance import CovarianceFactor, Variance
from attest._solve.tape import Array


class Covariance(ABC):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        #: The covariance as tests and intervals take it.
        self.widened = matrix

    @property
    def widening(self) -> Array:
        """What multiplies each standard error in tests and intervals."""
        plain, wide = np.abs(self.matrix.diagonal()), np.abs(self.widened.diagonal())
        return np.asarray(np.sqrt(np.divide(wide, plain, out=np.ones(len(plain)), where=plain > 0)))

    @abstractmethod
    def df(self, contrast: Array) -> float:
        """Return the degrees of freedom of a linear combination of the estimates."""

    def each_df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of `contrasts`."""
        return np.array([self.df(contrast) for contrast in contrasts])

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        """Return what multiplies a Wald test's F, and the degrees of freedom of its denominator."""
        return 1.0, float(self.each_df(contrasts).min())

    def smaller_arm(self, contrasts: Array) -> float:
        """Return the units of the smaller arm behind some contrasts, or infinity if unknown."""
        return np.inf

    def factor(self) -> CovarianceFactor:
        """Return deviations for all the units, which give the covariance with other estimates."""
        raise NotImplementedError

    def of(self, contrasts: Array) -> Array:
        """Return the covariance of some contrasts, as tests and intervals take it."""
        return np.asarray(contrasts @ self.widened @ contrasts.T)


def used(contrasts: Array) -> list[int]:
    """List the estimates that enter some contrasts."""
    return list(np.flatnonzero(np.atleast_2d(contrasts).any(axis=0)).tolist())


def hotelling(d: Array, most: float) -> tuple[float, float]:
    """With k columns and v degrees of freedom, F (v - k + 1) / v has v - k + 1 of them."""
    df = min(hotelling_df(d), most)
    left = df - d.shape[1] + 1
    return left / df, left


class SameUnits(Covariance):
    """Estimates that all rest on the same units. There is a factor for each split.

    With several splits, each estimate keeps its own median variance, as it would alone.
    The correlations are those within a split, pooled: setting one method's split against
    another's would count the noise of the splitting as a difference between the methods.
    """

    def __init__(self, factors: Sequence[CovarianceFactor], variance: Variance) -> None:
        self._factors, self._variance, self._arms = factors, variance, factors[0].arms
        matrices = np.array([factor.covariance() for factor in factors])
        pooled = matrices.mean(axis=0)
        medians = np.sort(matrices.diagonal(axis1=1, axis2=2), axis=0)[len(factors) // 2]
        self._scale = np.sqrt(medians / np.where(medians > 0, pooled.diagonal(), 1))
        super().__init__(pooled * np.outer(self._scale, self._scale))

    def factor(self) -> CovarianceFactor:
        return replace(self._factors[0], d=mean([x.d for x in self._factors]) * self._scale)

    def df(self, contrast: Array) -> float:
        factors = [factor.combination(contrast) for factor in self._factors]
        median = factors[median_variance(factors)]
        return self._variance.df(median.d[:, 0], median.arms)

    def _joint_arms(self, contrasts: Array) -> Sequence[Arms]:
        """Return the arms that limit the degrees of freedom of a joint test."""
        return [self._arms[j] for j in used(contrasts)]

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        if not (self._variance.corrected and self._arms) or len(contrasts) == 1:
            return super().joint_df(contrasts)
        d, arms = self._factors[0].d, self._joint_arms(contrasts)
        return hotelling(d @ contrasts.T, self._variance.most_df(len(d), arms))

    def smaller_arm(self, contrasts: Array) -> float:
        return max(min(self._arms[j].sizes) for j in used(contrasts)) if self._arms else np.inf


class OwnUnits(Covariance):
    """Estimates that each rest on some of the units, which are all that is stored of them.

    Each has a factor of one column, and the places of its units among all `n_units`. `parts` has
    each one's own variance, where they are subgroups with rows of their own.
    """

    def __init__(
        self,
        factors: Sequence[CovarianceFactor],
        units: Sequence[Array],
        n_units: int,
        variance: Variance,
        parts: Sequence[Variance] = (),
    ) -> None:
        self._factors, self._units, self._n_units = factors, units, n_units
        self._variance, self._parts = variance, parts
        self._has_arms = all(x.arms for x in factors)
        # Each is cross-fitted on its own, so the noise of their splits is independent.
        super().__init__(self._cross_products() + np.diag([x.spread.item() ** 2 for x in factors]))

    def _cross_products(self) -> Array:
        from scipy.sparse import csc_array

        ends = np.cumsum([0, *map(len, self._units)])
        if ends[-1] > self._n_units * len(self._units) / 4:  # so few zeros are faster written out
            full = self.factor().d
            return full.T @ full
        values = np.concatenate([x.d[:, 0] for x in self._factors])
        d = csc_array((values, np.concatenate(self._units), ends))
        return np.asarray((d.T @ d).toarray())

    def factor(self) -> CovarianceFactor:
        arms = tuple(x.arms[0] for x in self._factors if self._has_arms)
        return replace(CovarianceFactor.of(self._combined(np.eye(len(self._units)))), arms=arms)

    def _combined(self, slopes: Array) -> Array:
        """Return the deviations, over all units, of the combinations in the rows of `slopes`."""
        d = np.zeros((len(slopes), self._n_units))
        for row, j in zip(*np.nonzero(slopes), strict=True):
            d[row, self._units[j]] += slopes[row, j] * self._factors[j].d[:, 0]
        return d.T

    def _among(self, own: Sequence[int]) -> tuple[Variance, list[Arms]]:
        arms = [x for j in own for x in self._factors[j].arms]
        if not self._parts:
            return self._variance, arms
        return self._variance.among([self._parts[j] for j in own]), arms

    def df(self, contrast: Array) -> float:
        own = used(contrast)
        units = np.concatenate([self._units[j] for j in own])
        parts = np.concatenate([contrast[j] * self._factors[j].d[:, 0] for j in own])
        variance, arms = self._among(own)
        return variance.df(np.bincount(units, parts)[np.bincount(units) > 0], arms)

    def most_df(self, contrasts: Array) -> float:
        """Return the degrees of freedom that the units behind some contrasts allow at most."""
        own = used(contrasts)
        n_units = len(np.unique(np.concatenate([self._units[j] for j in own])))
        variance, arms = self._among(own)
        return variance.most_df(n_units, [Arms.joined(arms)] if self._parts and arms else arms)

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        if not (self._variance.corrected and self._has_arms) or len(contrasts) == 1:
            return super().joint_df(contrasts)
        scale, df = hotelling(self._combined(contrasts), self.most_df(contrasts))
        return scale, min(df, len(contrasts) * self.each_df(contrasts).min())

    def smaller_arm(self, contrasts: Array) -> float:
        arms = self._among(used(contrasts))[1]
        arms = [Arms.joined(arms)] if self._parts and arms else arms
        return max((min(x.sizes) for x in arms), default=np.inf)
