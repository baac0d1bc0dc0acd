"""The variance of a stratified sample of primary sampling units (PSUs).

An analysis of some rows is a *domain*. The other rows have no influence, but their PSUs stay in
the design: how many of the domain's rows a PSU holds is part of the sampling error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from attest._inference.arms import Arms
from attest._inference.bootstrap import Scheme
from attest._inference.evaluation import Linearised
from attest._inference.jackknife import Jackknife, Refits, satterthwaite_df
from attest._inference.variance import CovarianceFactor, SurveyVariance, Variance
from attest._inference.workers import generator
from attest._messages import count, listing
from attest._solve.statistic import Statistic
from attest._solve.tape import Array
from attest.exceptions import DataError

LONELY = ("raise", "certainty", "adjust", "average")


@dataclass(frozen=True, eq=False)
class Strata:
    """The whole design, whichever rows are analysed."""

    #: The stratum of each PSU.
    codes: Array
    #: For each stratum, its name and the fraction of its PSUs that were drawn.
    labels: list[str]
    fractions: Array
    #: What to do with a stratum that has one PSU.
    rule: str
    #: The columns of the strata, the PSUs and the population sizes, where there are any.
    names: tuple[str | None, str | None, str | None]
    #: Whether the last stratum is no part of the survey, but an independent sample.
    beside_sample: bool = False

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    def same_as(self, other: Strata) -> bool:
        alike = np.array_equal(self.codes, other.codes) and self.rule == other.rule
        return alike and np.array_equal(self.fractions, other.fractions)

    @property
    def lonely(self) -> Array:
        """Mark the strata that have one PSU. One that is the whole stratum has no error."""
        return np.asarray((self.sizes == 1) & (self.fractions < 1))


@dataclass(frozen=True, kw_only=True)
class Linearisation(SurveyVariance):
    """With z a PSU's total influence, V sums (1 - f) m / (m - 1) (z - its stratum's mean)^2."""

    strata: Strata
    #: Each row's PSU in the whole design. `clusters` numbers just those that have rows here.
    psus: Array

    @property
    def unit(self) -> str:
        return "PSU"

    def n_units(self, n_rows: int) -> int:
        return len(self.strata.codes)

    @cached_property
    def present(self) -> Array:
        """For each stratum, how many of its PSUs have rows here."""
        strata, used = self.strata, np.bincount(self.psus, minlength=len(self.strata.codes)) > 0
        return np.bincount(strata.codes[used], minlength=len(strata.sizes))

    @property
    def design_df(self) -> int:
        return int(self.present.sum() - np.count_nonzero(self.present))

    def check(self) -> None:
        strata, lonely = self.strata, np.flatnonzero(self.strata.lonely & (self.present > 0))
        if len(lonely) and strata.rule == "raise":
            raise DataError(
                f"A stratum with one PSU has no variance to estimate, and {strata.names[0]} has "
                f"{len(lonely):,} such: {listing(strata.labels[j] for j in lonely)}. If you "
                "dropped rows beforehand, pass all of them and use subset=. Otherwise merge "
                "strata, or give the Survey lonely='certainty', 'adjust' or 'average'."
            )
        if self.design_df < 1:
            raise DataError(
                f"These rows are in {count(int(self.present.sum()), 'PSU')} and as many strata, "
                "which leaves no degrees of freedom for a variance."
            )

    def totals(self, values: Array) -> Array:
        size = len(self.strata.codes)
        return np.array([np.bincount(self.psus, column, size) for column in values.T]).T

    @cached_property
    def scales(self) -> Array:
        """What multiplies the centred totals of each stratum."""
        strata, m = self.strata, self.strata.sizes
        factors = (1 - strata.fractions) * m / np.maximum(m - 1, 1)
        if strata.rule != "adjust":
            factors[strata.lonely] = 0
        if strata.rule == "average":
            factors *= np.count_nonzero(self.present) / np.count_nonzero(
                self.present[~strata.lonely]
            )
        return np.sqrt(factors)

    def deviations(self, influence: Array) -> Array:
        codes, m, z = self.strata.codes, self.strata.sizes, self.totals(influence)
        scales = self.scales[codes]
        for column in z.T:  # a lonely PSU is measured from 0, the mean of the whole sample
            column -= np.where(m > 1, np.bincount(codes, column) / m, 0)[codes]
            column *= scales
        return z

    def factor(self, statistic: Statistic, at: Linearised) -> CovarianceFactor:
        self.check()
        return CovarianceFactor.of(self.deviations(at.influence))

    def take(self, rows: Array, order: Array) -> tuple[Linearisation, Array]:
        clusters = self.clusters and self.clusters.take(rows, order)[0]
        part = replace(self, clusters=clusters, psus=self.psus[rows])
        return part, np.arange(len(self.strata.codes))

    def among(self, parts: Sequence[Variance]) -> Variance:
        psus = [x.psus for x in parts if isinstance(x, Linearisation)]
        return replace(self, clusters=None, psus=np.concatenate(psus))

    def jackknife(self, refits: Refits) -> StratifiedJackknife:
        return StratifiedJackknife(self.clusters, refits, strata=self.strata, psus=self.psus)


@dataclass(frozen=True, kw_only=True)
class StratifiedJackknife(Linearisation, Jackknife):
    """Leave out a PSU, and let the others of its stratum make up its weight."""

    @property
    def cov_type(self) -> str:
        return "jackknife"

    def factor(self, statistic: Statistic, at: Linearised) -> CovarianceFactor:
        self.check()
        return Jackknife.factor(self, statistic, at)

    def df(self, d: Array, arms: Sequence[Arms]) -> float:
        return min(self._survey_df(d), Jackknife.df(self, d, arms) if arms else np.inf)

    def _survey_df(self, d: Array) -> float:
        if not self.strata.beside_sample:
            return float(self.design_df)
        in_sample, own = self.strata.codes == len(self.present) - 1, self.present[-1] - 1
        return satterthwaite_df([d[~in_sample], d[in_sample]], [self.design_df - own, own])

    def _leverage(self, shares: Array) -> Array:
        """An arm loses only what the PSU has beyond the others of its stratum."""
        codes, m = self.strata.codes, self.strata.sizes
        others = [
            (np.bincount(codes, h)[codes] - h) / np.maximum(m - 1, 1)[codes] for h in shares.T
        ]
        return np.where(m[codes] > 1, np.max(shares.T - others, axis=0), 0)

    def _candidates(self, h: Array) -> Array:
        strata = self.strata
        matters = (self.present > 0) & (strata.sizes > 1) & (strata.fractions < 1)
        return np.intersect1d(np.flatnonzero(matters[strata.codes]), super()._candidates(h))

    def _without(self, unit: int, n_rows: int) -> Array:
        stratum = self.strata.codes[unit]
        m = self.strata.sizes[stratum]
        times = np.where(self.strata.codes == stratum, m / (m - 1), 1)
        times[unit] = 0
        return times[self.psus]

    def _scale(self, unit: int) -> float:
        stratum = self.strata.codes[unit]
        return float(self.scales[stratum] * (1 - 1 / self.strata.sizes[stratum]))


@dataclass(frozen=True, kw_only=True)
class Rescaled(Scheme):
    """Rao and Wu's bootstrap: draw m - 1 of a stratum's m PSUs, and rescale their weights."""

    survey: Linearisation

    @classmethod
    def under(cls, survey: Linearisation, seed: int) -> Rescaled:
        strata = survey.strata
        if strata.rule == "average" and strata.lonely[survey.present > 0].any():
            raise DataError("The bootstrap has no form for lonely='average'. Use 'adjust'.")
        n_units = survey.design_df + 1
        return cls("Rao and Wu's", seed, survey.psus, n_units, unit="PSU", survey=survey)

    def draw(self, replicate: int) -> Array:
        rng, strata = generator(self.seed, replicate), self.survey.strata
        m, by_stratum = strata.sizes, np.argsort(strata.codes, kind="stable")
        starts, sizes = np.repeat(np.cumsum(m) - m, m - 1), np.repeat(m, m - 1)
        counts = np.bincount(by_stratum[starts + rng.integers(sizes)], minlength=len(strata.codes))
        change = counts * (m / np.maximum(m - 1, 1))[strata.codes] - 1
        alone = m[strata.codes] == 1  # "adjust" gives such a PSU the variance of a coin toss
        change[alone] = rng.choice([-1, 1], alone.sum()) * (strata.rule == "adjust")
        return np.asarray(1 + np.sqrt(1 - strata.fractions)[strata.codes] * change)[self.units]

    def by_unit(self, values: Array) -> Array:
        return self.survey.deviations(values)

    def covariance(self, influence: Array, times: Array) -> Array:
        raise DataError("The studentized interval is not offered under a survey design.")
