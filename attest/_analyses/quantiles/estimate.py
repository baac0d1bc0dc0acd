"""The quantiles' standard errors and intervals, by Woodruff's (1952) method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from attest._analyses.fitting.caveats import on_variance
from attest._analyses.fitting.deriving import derive
from attest._analyses.fitting.fit import Fit
from attest._analyses.quantiles.statistics import Distribution, Quantiles, Shares, Z
from attest._diagnostics.balance import effective_size
from attest._inference import rare
from attest._inference.covariance import SameUnits
from attest._inference.estimate import Fitted, rounding_of
from attest._inference.rare import Margins
from attest._inference.splits import median_factor
from attest._inference.variance import CovarianceFactor
from attest._notes import Note
from attest._solve.tape import Array
from attest._storage.codec import saved

#: An interval is symmetric only if the range of F's error holds so many distinct values, in both
#: arms, and both have so many effective rows beyond the quantile.
ENOUGH_VALUES, ENOUGH_BEYOND = 8, 20


def distributions(fit: Fit) -> list[Distribution]:
    return [Distribution.of(fit.design.y[arm], fit.balance_weights[arm]) for arm in fit.design.arms]


@saved("quantile fit")
@dataclass(frozen=True, eq=False)
class QuantileFit:
    """Its arrays have the controls' value at each q, and then the treated's."""

    fit: Fit
    q: Array
    #: The covariance of F at the quantiles, and the rows' influence on it.
    factor: CovarianceFactor
    on_shares: Array
    notes: list[Note]

    columns: ClassVar[slice] = slice(1, None)

    @classmethod
    def of(cls, fit: Fit, q: Array) -> QuantileFit:
        points = np.array([own.quantile(q) for own in distributions(fit)])
        found = derive(fit.statistics(), lambda x, _: Shares(x, q, points), fit.variance)
        factor = median_factor(found.factors).columns(cls.columns)
        notes = [] if fit.no_error else on_variance(found, fit.variance)
        return cls(fit, q, factor, found.estimate.influence[:, cls.columns], notes)

    @property
    def ids(self) -> Array:
        return self.fit.ids

    def statistics(self) -> list[Quantiles]:
        return [Quantiles(effect, self.q) for effect in self.fit.statistics()]

    @cached_property
    def arms(self) -> list[Distribution]:
        return distributions(self.fit)

    @cached_property
    def errors(self) -> Array:
        """The standard errors of F, with a row for each arm."""
        return np.asarray(np.sqrt(self.factor.covariance().diagonal()).reshape(2, -1))

    @cached_property
    def slopes(self) -> Array:
        return np.concatenate(
            [x.slope(self.q, s) for x, s in zip(self.arms, self.errors, strict=True)]
        )

    @property
    def influence(self) -> Array:
        return np.asarray(-self.on_shares * self.slopes)

    @cached_property
    def _sizes(self) -> Array:
        """The arms' effective sizes, as a column."""
        weights = self.fit.balance_weights
        return np.array([[effective_size(weights[rows])] for rows in self.fit.design.arms])

    @cached_property
    def safe_errors(self) -> Array:
        """In a tail, F's own error rests on few rows. So these are at least a binomial share's."""
        return np.asarray(np.maximum(self.errors, np.sqrt(self.q * (1 - self.q) / self._sizes)))

    @cached_property
    def irregular(self) -> Array:
        """Mark the q at which an arm's outcomes are heaped, or few of its rows lie beyond."""
        q = self.q
        marks = (self._sizes * np.minimum(q, 1 - q) < ENOUGH_BEYOND - 1e-6).any(axis=0)
        for own, s in zip(self.arms, self.safe_errors, strict=True):
            marks |= own.place(q + Z * s) - own.place(q - Z * s) < ENOUGH_VALUES
        return np.asarray(marks)

    @cached_property
    def greatest(self) -> Array:
        """Mark the quantiles that are an arm's greatest value by chance. F shows no error there."""
        marks = []
        for own, s in zip(self.arms, self.safe_errors, strict=True):
            last, below = len(own.values) - 1, own.place(self.q - Z * s)
            marks.append((own.place(self.q) == last) & ~(own.heaped_ends[1] & (below == last)))
        return np.concatenate(marks)

    @property
    def estimate(self) -> ArmQuantiles:
        fit, factor = self.fit, self.factor
        return ArmQuantiles(
            values=np.concatenate([own.quantile(self.q) for own in self.arms]),
            use_t=fit.use_t,
            negligible=rounding_of(fit.design.y, len(self.slopes)),
            source=self,
            factor=replace(factor, d=-factor.d * self.slopes, spread=-factor.spread * self.slopes),
            variance=fit.variance,
            no_error=bool(fit.no_error),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmQuantiles(Fitted):
    source: QuantileFit

    @property
    def pinned(self) -> Array:
        """Mark the quantiles that sit on a mass point."""
        return np.asarray((self.source.slopes == 0) & ~self.source.greatest)

    def has_no_error(self, contrasts: Array) -> Array:
        moves = contrasts[:, ~self.pinned].any(axis=1)
        unknown = contrasts[:, self.source.greatest].any(axis=1) | super().has_no_error(contrasts)
        return np.asarray(unknown | (contrasts.any(axis=1) & ~moves))

    def in_steps(self, contrast: Array) -> bool:
        return True

    def _skewed(self, contrast: Array) -> Margins | None:
        irregular = np.tile(self.source.irregular, 2)[contrast != 0].any()
        allowed = (self.variance.corrected or self.draws) and not self.no_error
        return partial(self._margins, contrast) if irregular and allowed else None

    @cached_property
    def _of_shares(self) -> tuple[Array, Array]:
        """The degrees of freedom of each F, and their correlations."""
        covariance = SameUnits([self.source.factor], self.variance)
        df = covariance.each_df(self.each) if self.use_t else np.full(len(self.values), np.inf)
        return df, rare.correlation(covariance.matrix)

    def _inverted(self, j: int, alpha: float) -> Array:
        """Return one quantile's margins: to Q at the ends of F's interval, if the data reach."""
        arm, k = divmod(j, len(self.source.q))
        half = rare.t_margins(self.source.safe_errors[arm, k], self._of_shares[0][j], alpha)
        ends, own = self.source.q[k] + half * [-1, 1], self.source.arms[arm]
        margins = np.abs(own.quantile(ends) - self.values[j])
        return np.where([ends[0] < 0, ends[1] > 1] & ~own.heaped_ends, np.inf, margins)

    def _in_heaps(self, j: int) -> bool:
        arm, k = divmod(j, len(self.source.q))
        q, half = self.source.q[k], Z * self.source.safe_errors[arm, k]
        return self.source.arms[arm].in_heaps(q - half, q + half)

    def margin_correlations(self, contrasts: Array) -> Array:
        """Each term is of one quantile. A step is taken whole or not at all, so heaps' margins add.

        So do those of two quantiles of one arm, whose steps need not come together.
        """
        own = np.abs(contrasts).argmax(axis=1)
        signs, arms = np.sign(contrasts.sum(axis=1)), own // len(self.source.q)
        heaped = np.array([self._in_heaps(j) for j in own.tolist()])
        add = np.outer(heaped, heaped) | (arms[:, None] == arms)
        return np.where(add, 1, self._of_shares[1][np.ix_(own, own)] * np.outer(signs, signs))

    def _margins(self, contrast: Array, alpha: float) -> Array:
        own = np.flatnonzero(contrast)
        each = np.array([self._inverted(j, alpha) for j in own.tolist()])
        sides = np.abs(contrast[own, None]) * np.where(contrast[own, None] > 0, each, each[:, ::-1])
        correlations = self.margin_correlations(np.diag(contrast)[own])
        margins = rare.recovered(np.ones(len(own)), np.nan_to_num(sides, posinf=0), correlations)
        return np.where(np.isinf(sides).any(axis=0), np.inf, margins)
