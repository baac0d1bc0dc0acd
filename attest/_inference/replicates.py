"""The variance that a survey's replicate weights give. Every model is refitted in each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from attest._inference.arms import Arms
from attest._inference.clusters import Clusters
from attest._inference.evaluation import Linearised
from attest._inference.jackknife import Jackknife, satterthwaite_df
from attest._inference.refits import refit_each
from attest._inference.variance import CovarianceFactor, SurveyVariance, Variance
from attest._solve.basis import Basis
from attest._solve.columns import dense_basis
from attest._solve.failures import cause
from attest._solve.statistic import Statistic
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError


@dataclass(frozen=True, kw_only=True)
class ReplicateWeights(SurveyVariance):
    """V sums scale (the replicate's value - c)^2, where c is the estimate or the values' mean."""

    #: With a row for each replicate: its weights over the sampling weights.
    factors: Array
    #: For each replicate, its name and its scale.
    names: list[str]
    scales: Array
    mse: bool
    kind: str
    #: Whether to allow for an arm of few PSUs and for rare events, as other programs do not.
    small_samples: bool = False
    uses_influence: ClassVar[bool] = False

    @property
    def corrected(self) -> bool:
        return self.small_samples

    @property
    def unit(self) -> str:
        return "replicate"

    def n_units(self, n_rows: int) -> int:
        return len(self.names)

    @cached_property
    def design_df(self) -> int:
        """The rank of the replicate weights, less 1. Published weights are rounded."""
        factor = dense_basis(self.factors).factor
        return Basis(factor, 1e-5 * np.linalg.norm(factor, axis=0)).rank - 1

    def df(self, d: Array, arms: Sequence[Arms]) -> float:
        return float(min([self.design_df, *(x.df() for x in arms if self.corrected)]))

    @cached_property
    def _psus(self) -> Array:
        """Rows that lose weight in the same replicates were drawn together, and count as one PSU.

        Their factors need not be equal, since agencies calibrate each replicate anew.
        """
        least, most = self.factors.min(axis=0), self.factors.max(axis=0)
        low = (least + self.factors.mean(axis=0)) / 2
        only_doubled = (least > 0.7) & (most > 1.6)  # as one PSU of each pair is under JK2
        signature = np.zeros(len(low))
        for j, factors in enumerate(self.factors, 1):
            signature += np.sin(j * j) * np.where(only_doubled, -1 * (factors > 1.5), factors < low)
        return np.unique(signature, return_inverse=True)[1]

    def totals(self, values: Array) -> Array:
        return np.column_stack([np.bincount(self._psus, column) for column in values.T])

    def check(self) -> None:
        if self.design_df < 1:
            raise DataError(
                "On these rows the replicate weights are all in proportion to one another, so "
                "they say nothing of the variance."
            )

    def factor(self, statistic: Statistic, at: Linearised) -> CovarianceFactor:
        self.check()
        changes = np.zeros((len(self.names), len(at.values)))
        which, n_rows = np.flatnonzero(self.scales).tolist(), len(at.influence)
        for j, values in refit_each(
            statistic, self.factors.__getitem__, which, n_rows, "replicates"
        ):
            if isinstance(values, AttestError):
                raise self._failure(j, values)
            changes[j] = values - at.values
        return CovarianceFactor.of(self._scaled(changes))

    def _failure(self, j: int, error: AttestError) -> DataError:
        zero, negative = np.mean(self.factors[j] == 0), int(np.sum(self.factors[j] < 0))
        weights = f"It gives no weight to {zero:.0%} of these rows"
        weights += f", and a negative weight to {negative:,}" if negative else ""
        return DataError(
            f"The replicate {self.names[j]} cannot be fitted: {cause(error)}. {weights}. Leaving "
            "it out would bias the variance. Merge rare levels, use fewer regressors, or give the "
            "strata and PSUs instead."
        )

    def deviations(self, influence: Array) -> Array:
        return self._scaled(self.factors @ influence - influence.sum(axis=0))

    def _scaled(self, changes: Array) -> Array:
        centre = 0 if self.mse else changes[self.scales > 0].mean(axis=0)
        return np.sqrt(self.scales)[:, None] * (changes - centre)

    def take(self, rows: Array, order: Array) -> tuple[ReplicateWeights, Array]:
        return replace(self, factors=self.factors.take(rows, axis=1)), np.arange(len(self.names))

    def among(self, parts: Sequence[Variance]) -> Variance:
        if len(parts) == 1:
            return parts[0]
        factors = [x.factors for x in parts if isinstance(x, ReplicateWeights)]
        return replace(self, factors=np.hstack(factors))


@dataclass(frozen=True, kw_only=True)
class BesideReplicates(ReplicateWeights):
    """A survey's replicates, beside an independent sample. Their variances add.

    That sample's rows have a factor of 1 in every replicate. Its units follow the replicates.
    """

    #: Each row's unit in the other sample, or -1 in the survey; and how many those units are.
    units: Array
    n_others: int

    @classmethod
    def of(cls, survey: ReplicateWeights, units: Array) -> BesideReplicates:
        """Put the other sample's rows first."""
        n_replicates, n_rows = survey.factors.shape
        return cls(
            factors=np.hstack([np.ones((n_replicates, len(units))), survey.factors]),
            names=survey.names,
            scales=survey.scales,
            mse=survey.mse,
            kind=survey.kind,
            units=np.append(units, np.full(n_rows, -1)),
            n_others=int(units.max()) + 1,
        )

    @cached_property
    def replicates(self) -> ReplicateWeights:
        """The survey alone."""
        own = {name: getattr(self, name) for name in ("names", "scales", "mse", "kind")}
        return ReplicateWeights(factors=self.factors[:, self.units < 0], **own)

    def n_units(self, n_rows: int) -> int:
        return len(self.names) + self.n_others

    @cached_property
    def design_df(self) -> int:
        return self.replicates.design_df + len(np.unique(self.units[self.units >= 0])) - 1

    def df(self, d: Array, arms: Sequence[Arms]) -> float:
        if not self.corrected:
            return super().df(d, arms)
        parts, own = np.split(d, [len(self.names)]), self.replicates.design_df
        return min(super().df(d, arms), satterthwaite_df(parts, [own, self.design_df - own]))

    @cached_property
    def _psus(self) -> Array:
        psus = self.units.copy()
        psus[self.units < 0] = self.n_others + self.replicates._psus
        return psus

    def check(self) -> None:
        self.replicates.check()

    def factor(self, statistic: Statistic, at: Linearised) -> CovarianceFactor:
        others = self._of_others(at.influence)
        if self.corrected:  # the survey counts as one unit, which the jackknife never leaves out
            units, codes = np.unique(self.units, return_inverse=True)
            others[units[1:]] = Jackknife(Clusters(codes, "units")).factor(statistic, at).d[1:]
        return CovarianceFactor.of(np.vstack([super().factor(statistic, at).d, others]))

    def deviations(self, influence: Array) -> Array:
        return np.vstack([super().deviations(influence), self._of_others(influence)])

    def _of_others(self, influence: Array) -> Array:
        """Return their deviations as those of a stratum."""
        rows, size = self.units >= 0, self.n_others
        z = np.column_stack([np.bincount(self.units[rows], x, size) for x in influence[rows].T])
        return np.asarray((z - z.mean(axis=0)) * np.sqrt(size / max(size - 1, 1)))

    def take(self, rows: Array, order: Array) -> tuple[BesideReplicates, Array]:
        part = replace(self, factors=self.factors.take(rows, axis=1), units=self.units[rows])
        return part, np.arange(self.n_units(len(rows)))

    def among(self, parts: Sequence[Variance]) -> Variance:
        own = [x for x in parts if isinstance(x, BesideReplicates)]
        units = np.concatenate([x.units for x in own])
        return replace(self, factors=np.hstack([x.factors for x in own]), units=units)
