"""A variance turns a statistic into deviations d, one row to a unit. The covariance is d'd."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import ClassVar

import numpy as np

from attest._inference.arms import Arms, of_units
from attest._inference.clusters import Clusters, by_unit
from attest._inference.evaluation import Linearised
from attest._solve.statistic import Statistic
from attest._solve.tape import Array


@dataclass(frozen=True)
class CovarianceFactor:
    """The covariance d'd + spread'spread, of the values that the columns stand for."""

    d: Array
    #: One row: how far this split of a cross-fit lies from the median of all splits.
    spread: Array
    n_refits: int = 0
    n_failed: int = 0
    #: The arms behind each column. A result that was saved without them has none.
    arms: tuple[Arms, ...] = ()

    @classmethod
    def of(cls, d: Array, n_refits: int = 0, n_failed: int = 0) -> CovarianceFactor:
        return cls(d, np.zeros((1, d.shape[1])), n_refits, n_failed)

    def covariance(self) -> Array:
        return self.d.T @ self.d + self.spread.T @ self.spread

    def combination(self, contrast: Array) -> CovarianceFactor:
        """Return the factor of one linear combination, with the arms of all its terms."""
        column = contrast[:, None]
        arms = tuple(x for x, slope in zip(self.arms, contrast, strict=False) if slope)
        return replace(self, d=self.d @ column, spread=self.spread @ column, arms=arms)

    def mapped(self, slopes: Array) -> CovarianceFactor:
        """Return the factor of some combinations. Each keeps the poorest arms that it rests on."""
        arms = tuple(min(compress(self.arms, row), key=Arms.df) for row in slopes if self.arms)
        return replace(self, d=self.d @ slopes.T, spread=self.spread @ slopes.T, arms=arms)

    @classmethod
    def joined(cls, parts: Sequence[CovarianceFactor]) -> CovarianceFactor:
        """Set factors on the same units side by side."""
        d, spread = np.hstack([x.d for x in parts]), np.hstack([x.spread for x in parts])
        known = all(x.arms for x in parts)
        return cls(d, spread, arms=tuple(arms for x in parts for arms in x.arms if known))

    def columns(self, part: slice) -> CovarianceFactor:
        return replace(self, d=self.d[:, part], spread=self.spread[:, part], arms=self.arms[part])

    def first(self) -> CovarianceFactor:
        return self.columns(slice(1))


@dataclass(frozen=True)
class Variance(ABC):
    """A way to measure sampling error."""

    clusters: Clusters | None = None
    #: Whether tests take the t distribution, unless the user says otherwise.
    use_t: ClassVar[bool] = False
    #: Whether it rests on the derivative, and so needs a fixed-span form where there is one.
    uses_influence: ClassVar[bool] = True

    @property
    @abstractmethod
    def cov_type(self) -> str:
        """The name by which users ask for it."""

    @property
    def corrected(self) -> bool:
        """Whether intervals and tests allow for small samples, or follow the textbook."""
        return False

    @property
    def textbook(self) -> bool:
        """Whether joint tests are by default those of other programs."""
        return not self.corrected

    @property
    def unit(self) -> str:
        return "row" if self.clusters is None else "cluster"

    @abstractmethod
    def factor(self, statistic: Statistic, at: Linearised) -> CovarianceFactor:
        """Return the deviations of a statistic, given its estimate from the whole sample."""

    def totals(self, values: Array) -> Array:
        """Sum each column within units."""
        return by_unit(values, self.clusters)

    def deviations(self, influence: Array) -> Array:
        """Return the deviations of a total of the rows' values, which needs no refit."""
        return self.totals(influence)

    def shares(self, of_rows: Array) -> Array:
        """Return each unit's share of each arm, in the period in which that is largest."""
        return of_units(self.totals, of_rows)

    def most_df(self, n_units: int, arms: Sequence[Arms]) -> float:
        """Return the degrees of freedom that the design allows, whatever the outcomes are."""
        return self.df(np.ones(n_units), arms)

    def n_units(self, n_rows: int) -> int:
        return n_rows if self.clusters is None else self.clusters.size

    def df(self, d: Array, arms: Sequence[Arms]) -> float:
        """Return a contrast's degrees of freedom, from its d on the units that it rests on."""
        return len(d) - 1.0

    def take(self, rows: Array, order: Array) -> tuple[Variance, Array]:
        """Return the variance on some rows, and the places of its units among these."""
        if self.clusters is None:
            return self, rows
        clusters, units = self.clusters.take(rows, order)
        return replace(self, clusters=clusters), units

    def among(self, parts: Sequence[Variance]) -> Variance:
        """Return the variance that gives the degrees of freedom, when only these parts count."""
        return self


@dataclass(frozen=True)
class Sandwich(Variance):
    """The influence values themselves: HC0, or summed in G clusters and times G / (G - 1)."""

    #: Replaces G / (G - 1), for an estimate that is part of a study with other clusters too.
    correction: float | None = None

    @property
    def cov_type(self) -> str:
        return "HC0" if self.clusters is None else "cluster"

    def factor(self, statistic: Statistic, at: Linearised) -> CovarianceFactor:
        return CovarianceFactor.of(self.deviations(at.influence))

    def deviations(self, influence: Array) -> Array:
        d = by_unit(influence, self.clusters)
        return d if self.clusters is None else d * np.sqrt(self.correction or len(d) / (len(d) - 1))


class SurveyVariance(Variance):
    """The variance that a survey's design implies. The design sets the degrees of freedom."""

    use_t: ClassVar[bool] = True

    @property
    def cov_type(self) -> str:
        return "survey"

    @property
    @abstractmethod
    def design_df(self) -> int:
        """The degrees of freedom, on the rows that are analysed."""

    def df(self, d: Array, arms: Sequence[Arms]) -> float:
        return float(self.design_df)

    @abstractmethod
    def check(self) -> None:
        """Raise if the design gives these rows no variance."""

    @abstractmethod
    def take(self, rows: Array, order: Array) -> tuple[SurveyVariance, Array]:
        """Return the variance of a domain. Its units are still those of the whole design."""
