"""An effect model's coefficients, each of which rests on rows of its own.

A contrast c of the coefficients weights a row by a = z' S[z z']^-1 c. So its share of what an arm
says about c is in proportion to h a^2: a level's dummy rests on that level's rows, however few.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from attest._inference.arms import Arms
from attest._inference.covariance import SameUnits
from attest._inference.draws import Replicates, Source
from attest._inference.estimate import Fitted
from attest._inference.jackknife import Jackknife
from attest._inference.rare import Margins, scaled
from attest._inference.two_means import OfMeans
from attest._inference.variance import CovarianceFactor, Variance
from attest._solve.tape import Array


class _ByRegressor(SameUnits):
    """`z` has a row for each row of the data. `shares` and `target` are its weights.

    Those are its shares of each arm, and its weight in the regression, which is 0 off the target.
    """

    def __init__(
        self, factor: CovarianceFactor, variance: Variance, z: Array, shares: Array, target: Array
    ) -> None:
        super().__init__([factor], variance)
        self._own, self._shares, self._target = factor, shares, target
        # Work in columns that are orthonormal on the target, where a = z'c.
        self._basis = np.linalg.inv(np.linalg.qr(z * np.sqrt(target)[:, None], mode="r"))
        self._z = z @ self._basis

    def df(self, contrast: Array) -> float:
        return float(self.each_df(contrast[None])[0])

    def each_df(self, contrasts: Array) -> Array:
        factor, variance = self._own, self._variance
        most = variance.most_df(len(factor.d), factor.arms[:1])
        if not isinstance(variance, Jackknife):
            return np.full(len(contrasts), most)
        distinct, place = np.unique(contrasts, axis=0, return_inverse=True)
        by_residuals = 3 / _concentration(factor.d, distinct, lambda squares: squares)
        by_design = [x.df() for x in self.arms_of(distinct)]
        return np.minimum(most, np.minimum(by_residuals, by_design))[place.ravel()]

    def arms_of(self, contrasts: Array) -> list[Arms]:
        def q(h: Array) -> Array:
            x, totals = self._z * np.sqrt(h)[:, None], self._variance.totals
            return _concentration(x, contrasts @ self._basis, totals)

        sizes = self._own.arms[0].sizes
        return [Arms(pair, sizes) for pair in zip(*map(q, self._shares.T), strict=True)]

    def _joint_arms(self, contrasts: Array) -> Sequence[Arms]:
        """With l the units' hat values in k contrasts' a, an arm has q = 2 sum l^2 / k (k + 1).

        Unlike each contrast's own q, that does not depend on how the hypothesis is written.
        """
        a, k, whole = self._z @ (contrasts @ self._basis).T, len(contrasts), self._own.arms[0]

        def q(h: Array, least: float) -> float:
            hats = np.square(np.linalg.qr(a * np.sqrt(h)[:, None])[0]).sum(axis=1, keepdims=True)
            return max(2 * np.square(self._variance.totals(hats)).sum() / (k * (k + 1)), least)

        q0, q1 = map(q, self._shares.T, whole.q)
        return [Arms((q0, q1), whole.sizes)]

    def rests_on_one_unit(self, contrasts: Array) -> Array:
        """Mark the contrasts that could not be estimated without some one unit of a target arm."""
        lone = np.zeros(len(contrasts), dtype=bool)
        for h in self._shares.T:
            for direction in self._lone_directions((h > 0) & (self._target > 0)):
                c = contrasts @ self._basis
                lone |= np.abs(c @ direction) > 1e-7 * np.linalg.norm(c, axis=1)
        return lone

    def _lone_directions(self, rows: Array) -> list[Array]:
        """Find the combinations of z that are 0 on these rows, but for those of one unit."""
        if not rows.any():
            return []
        z, clusters = self._z[rows], self._variance.clusters
        units = np.arange(len(z)) if clusters is None else clusters.codes[rows]
        left, sizes, right = np.linalg.svd(z, full_matrices=False)
        spanned = sizes > 1e-9 * sizes[0]
        left, back = left[:, spanned], right[spanned].T / sizes[spanned]
        found = []
        for unit in np.flatnonzero(np.bincount(units, np.square(left).sum(axis=1)) > 1 - 1e-9):
            leverages, vectors = np.linalg.eigh(left[units == unit].T @ left[units == unit])
            found += list((back @ vectors[:, leverages > 1 - 1e-9]).T)
        return [x / np.linalg.norm(x) for x in found]


@dataclass(frozen=True, eq=False, kw_only=True)
class Coefficients(Fitted):
    """The coefficients as a finished estimate."""

    #: For each row: its modifiers, its share of each arm, and its weight in the regression.
    z: Array
    shares: Array
    target: Array
    #: The average effect, and the coefficients that make a constant.
    average: OfMeans
    constant: Array

    @cached_property
    def analytic(self) -> _ByRegressor:
        return _ByRegressor(self.factor, self.variance, self.z, self.shares, self.target)

    @property
    def too_rare(self) -> bool:
        """Wilson's limits serve a constant effect, but not one that varies."""
        return self.average.events is not None and len(self.values) > 1

    def has_no_error(self, contrasts: Array) -> Array:
        lacking = contrasts.any(axis=1) & (self.no_error or self.too_rare)
        if self.draws or isinstance(self.variance, Jackknife):
            lacking |= self.analytic.rests_on_one_unit(contrasts)
        return np.asarray(lacking)

    def _skewed(self, contrast: Array) -> Margins | None:
        if self.too_rare or not (own := self.average.skewed(self.average.each[0])):
            return None
        return partial(scaled, own, contrast.item() * self.constant.item())

    def sources(self) -> list[Source]:
        return [self.source, self.average.source]

    def resampled(self, replicates: Replicates) -> Fitted:
        return replace(super().resampled(replicates), average=self.average.resampled(replicates))  # type: ignore[call-arg]

    def _arms_of_values(self, arms: Sequence[Arms]) -> list[Arms]:
        whole, each = arms[0], self.analytic.arms_of(self.each)
        return [Arms((max(x.q[0], whole.q[0]), max(x.q[1], whole.q[1])), whole.sizes) for x in each]


def _concentration(x: Array, contrasts: Array, totals: Callable[[Array], Array]) -> Array:
    """Return sum t^2 / (sum t)^2 for each contrast c, where t is a unit's total of (x'c)^2."""

    def products(rows: Array) -> Array:
        return np.asarray((rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1))

    if len(contrasts) > max(1000, x.shape[1] ** 3):  # t is linear in the products of c
        t, c = totals(products(x)), products(contrasts)
        first, second = c @ t.sum(axis=0), np.sum(c @ (t.T @ t) * c, axis=1)
    else:
        each = (totals(np.square(x @ c)[:, None])[:, 0] for c in contrasts)
        first, second = np.array([(t.sum(), t @ t) for t in each]).reshape(-1, 2).T
    return np.divide(second, first**2, out=np.full(len(first), 1 / len(x)), where=second > 0)
