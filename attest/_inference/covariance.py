"""The joint covariance of a result's estimates, and each contrast's degrees of freedom."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from attest._inference.arms import Arms
from attest._inference.jackknife import Jackknife, shrinkage
from attest._inference.joint import hotelling_df
from attest._inference.splits import median_variance
from attest._inference.variance import CovarianceFactor, Variance
from attest._solve.tape import Array


class Covariance(ABC):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        #: What multiplies each standard error in tests and intervals.
        self.widening = np.ones(len(matrix))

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


def _used(contrasts: Array) -> list[int]:
    return list(np.flatnonzero(np.atleast_2d(contrasts).any(axis=0)).tolist())


def _hotelling(d: Array, most: float) -> tuple[float, float]:
    """With k columns and v degrees of freedom, F (v - k + 1) / v has v - k + 1 of them."""
    df = min(hotelling_df(d), most)
    left = df - d.shape[1] + 1
    return left / df, left


class SameUnits(Covariance):
    """Estimates that all rest on the same units. There is a root for each split.

    With several splits, each estimate keeps its own median variance, as it would alone.
    The correlations are those within a split, pooled: setting one method's split against
    another's would count the noise of the splitting as a difference between the methods.
    """

    def __init__(self, roots: Sequence[CovarianceFactor], variance: Variance) -> None:
        self._roots, self._variance = roots, variance
        matrices = np.array([root.covariance() for root in roots])
        pooled = matrices.mean(axis=0)
        medians = np.sort(matrices.diagonal(axis1=1, axis2=2), axis=0)[len(roots) // 2]
        scale = np.sqrt(medians / np.where(medians > 0, pooled.diagonal(), 1))
        super().__init__(pooled * np.outer(scale, scale))

    @classmethod
    def side_by_side(
        cls, roots: Sequence[Sequence[CovarianceFactor]], variance: Variance
    ) -> SameUnits:
        """Join several statistics, given the roots of each by split."""
        joined = [
            CovarianceFactor(
                np.hstack([x.d for x in split]),
                np.hstack([x.spread for x in split]),
                arms=tuple(arms for x in split for arms in x.arms),
            )
            for split in zip(*roots, strict=True)
        ]
        return cls(joined, variance)

    def df(self, contrast: Array) -> float:
        roots = [root.combination(contrast) for root in self._roots]
        root = roots[median_variance(roots)]
        return self._variance.df(root.d[:, 0], root.arms)

    def _joint_arms(self, contrasts: Array) -> Sequence[Arms]:
        """Return the arms that limit the degrees of freedom of a joint test."""
        return [self._roots[0].arms[j] for j in _used(contrasts)]

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        root = self._roots[0]
        if not (self._variance.corrected and root.arms) or len(contrasts) == 1:
            return super().joint_df(contrasts)
        arms = self._joint_arms(contrasts)
        return _hotelling(root.d @ contrasts.T, self._variance.most_df(len(root.d), arms))

    def smaller_arm(self, contrasts: Array) -> float:
        arms = self._roots[0].arms
        return max(min(arms[j].sizes) for j in _used(contrasts)) if arms else np.inf


class TwoMeans(SameUnits):
    """An effect, EY1 and EY0. A contrast that leans on one mean has that arm's few units."""

    def df(self, contrast: Array) -> float:
        arms = self._roots[0].arms if self._variance.corrected else ()
        return min([super().df(contrast), *(x.df(slopes_of_means(contrast)) for x in arms[:1])])


def slopes_of_means(contrast: Array) -> Array:
    """Write a combination of (the effect, EY1, EY0) as one of (EY0, EY1)."""
    effect, ey1, ey0 = contrast
    return np.array([ey0 - effect, ey1 + effect])


class OwnUnits(Covariance):
    """Estimates that each rest on some of the units, which are all that is stored of them.

    Each has a root of one column, and the places of its units in the whole. `parts` has each
    one's own variance, where they are subgroups with rows of their own.
    """

    def __init__(
        self,
        roots: Sequence[CovarianceFactor],
        units: Sequence[Array],
        variance: Variance,
        parts: Sequence[Variance] = (),
    ) -> None:
        self._parts = parts
        self._roots, self._units, self._variance = roots, units, variance
        self._n_units = max(int(x.max()) for x in units) + 1
        # Each is cross-fitted on its own, so the noise of their splits is independent.
        super().__init__(self._cross_products() + np.diag([x.spread.item() ** 2 for x in roots]))

    def _cross_products(self) -> Array:
        from scipy.sparse import csc_array

        ends, n_roots = np.cumsum([0, *map(len, self._units)]), len(self._roots)
        if ends[-1] > self._n_units * n_roots / 4:  # with so few zeros, a full matrix is faster
            full = self.combined(np.eye(n_roots), self._n_units)
            return full.T @ full
        values = np.concatenate([x.d[:, 0] for x in self._roots])
        d = csc_array((values, np.concatenate(self._units), ends))
        return np.asarray((d.T @ d).toarray())

    def _among(self, used: Sequence[int]) -> tuple[Variance, list[Arms]]:
        own = [self._parts[j] for j in used] if self._parts else []
        return self._variance.among(own), [x for j in used for x in self._roots[j].arms]

    def df(self, contrast: Array) -> float:
        used = _used(contrast)
        _, unit = np.unique(np.concatenate([self._units[j] for j in used]), return_inverse=True)
        parts = np.concatenate([contrast[j] * self._roots[j].d[:, 0] for j in used])
        variance, arms = self._among(used)
        return variance.df(np.bincount(unit, parts), arms)

    def most_df(self, contrasts: Array) -> float:
        """Return the degrees of freedom that the units behind some contrasts allow at most."""
        used = _used(contrasts)
        n_units = len(np.unique(np.concatenate([self._units[j] for j in used])))
        variance, arms = self._among(used)
        return variance.most_df(n_units, [Arms.joined(arms)] if self._parts and arms else arms)

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        if not (self._variance.corrected and self._roots[0].arms) or len(contrasts) == 1:
            return super().joint_df(contrasts)
        scale, df = _hotelling(self.combined(contrasts, self._n_units), self.most_df(contrasts))
        return scale, min(df, len(contrasts) * self.each_df(contrasts).min())

    def smaller_arm(self, contrasts: Array) -> float:
        arms = self._among(_used(contrasts))[1]
        return min(Arms.joined(arms).sizes) if arms else np.inf

    def combined(self, slopes: Array, n_units: int) -> Array:
        """Return the deviations, over all units, of the combinations in the rows of `slopes`."""
        d = np.zeros((len(slopes), n_units))
        for row, j in zip(*np.nonzero(slopes), strict=True):
            d[row, self._units[j]] += slopes[row, j] * self._roots[j].d[:, 0]
        return d.T


class OfDraws(Covariance):
    """The covariance of a bootstrap's draws. `d` has each unit's influence on each estimate.

    Resampling an arm of n units gives a variance too small by 1 - 1 / n, or in general 1 - q.
    """

    def __init__(self, matrix: Array, d: Array, arms: Sequence[Arms], most_df: float) -> None:
        super().__init__(matrix)
        self._root, self._most_df = replace(CovarianceFactor.of(d), arms=tuple(arms)), most_df
        self.widening = 1 / shrinkage(np.array([max(x.q) for x in arms]))

    def df(self, contrast: Array) -> float:
        root = self._root.combination(contrast)
        return min(self._most_df, Jackknife().df(root.d[:, 0], root.arms))

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        most = min(self._most_df, *(self._root.arms[j].df() for j in _used(contrasts)))
        return _hotelling(self._root.d @ contrasts.T, most)

    def smaller_arm(self, contrasts: Array) -> float:
        return max(min(self._root.arms[j].sizes) for j in _used(contrasts))


class Imputed(Covariance):
    """Rubin's rules. `values` has a row of estimates for each imputation."""

    def __init__(self, values: Array, within: Sequence[Covariance]) -> None:
        self._within = within
        self.between = (1 + 1 / len(values)) * np.atleast_2d(np.cov(values.T))
        own = [x.matrix * np.outer(x.widening, x.widening) for x in within]
        super().__init__(np.mean(own, axis=0) + self.between)

    def missing_share(self, contrast: Array) -> float:
        total = contrast @ self.matrix @ contrast
        return float(contrast @ self.between @ contrast / total) if total > 0 else 0.0

    def df(self, contrast: Array) -> float:
        """Barnard and Rubin (1999), from the mean degrees of freedom without any gaps."""
        share = self.missing_share(contrast)
        complete = np.mean([x.df(contrast) for x in self._within])
        observed = (1 - share) * complete * (complete + 1) / (complete + 3)
        return float(observed / (1 + observed * share**2 / (len(self._within) - 1)))

    def smaller_arm(self, contrasts: Array) -> float:
        return min(x.smaller_arm(contrasts) for x in self._within)
