"""The two regressions that readers expect beside a study's own estimate.

Both have an effect for each unit and each period. Cross-sections have one for each cohort in place
of the units'. The regressors enter as each unit's first values, times the periods. Both leave out
any periods of anticipation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from attest._analyses.did.data.study import Study
from attest._estimators.nuisances import OUTCOMES
from attest._estimators.outcomes import unsupported
from attest._inference.evaluation import linearise
from attest._inference.splits import combine
from attest._inference.variance import CovarianceFactor, Variance
from attest._limits import check_design, enough_memory
from attest._messages import count
from attest._solve.columns import Columns
from attest._solve.families import LINEAR
from attest._solve.running import gather
from attest._solve.stage import Stage
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Value, dot, plain, total
from attest._solve.trace import untraceable
from attest._storage.codec import saved
from attest.exceptions import DataError

REGRESSIONS = {
    "twfe": "Two-way fixed effects, which are biased when the effect varies or grows",
    "imputation": (
        "The treated rows' mean residual, from fixed effects fitted to the untreated rows"
    ),
}


@dataclass(frozen=True, eq=False)
class Regression(Statistic):
    study: Study
    method: str

    names = ("ATT",)

    @cached_property
    def _members(self) -> Array:
        """The member that each row belongs to."""
        study = self.study
        return study.units if study.structure == "panel" else np.arange(len(study.y))

    @cached_property
    def _since(self) -> Array:
        """Each row's time since its treatment began, which is minus infinity for never."""
        return np.asarray(self.study.places - self.study.first[self.study.units])

    @cached_property
    def _effects(self) -> Columns:
        study = self.study
        owners = study.first[study.units] if study.structure == "cross_sections" else study.units
        codes = np.unique(owners, return_inverse=True)[1]
        firsts = np.unique(study.units, return_index=True)[1][study.units]
        x = study.matrices[0][OUTCOMES[0]].dense().values[1:, self._members[firsts]]
        x = np.vstack(
            [
                np.ones(len(codes)),
                (x - x.mean(axis=1)[:, None])
                / np.where(x.std(axis=1) > 0, x.std(axis=1), 1)[:, None],
            ]
        )
        check_design({"the regressors by period": len(x) * len(study.periods)}, len(codes))
        by_period = np.vstack([x * (study.places == place) for place in study.periods])
        units = Columns.of_levels(codes, ["Intercept", *["a unit"] * codes.max()], "unit")
        return units + Columns.of(by_period, ["a period"] * len(by_period))

    def __call__(self, w: RowWeights) -> list[Value]:
        untraceable(w.value)
        study, weights = self.study, gather(w.value, self._members)
        weights = (
            weights if study.weights is None else weights * (study.weights / study.weights.mean())
        )
        counted, treated, y = plain(weights) != 0, self._since >= 0, study.y - study.y.mean()
        if not len(after := np.flatnonzero(counted & treated)):
            raise DataError("There are no treated rows.")
        untreated = np.flatnonzero(counted & (self._since < -study.plan.lead))
        if self.method == "twfe":
            return [self._coefficient(weights, np.union1d(untreated, after), treated, y)]
        return [self._imputed(weights, untreated, after, y)]

    def _coefficient(self, weights: Value, rows: Array, treated: Array, y: Array) -> Value:
        z = (self._effects + Columns.of(1.0 * treated[None], ["treated"])).take(rows)
        if z.basis.rank == self._effects.take(rows).basis.rank:
            raise DataError("The fixed effects leave nothing of the treatment to estimate from.")
        return total(Stage("regression", LINEAR, z, weights[rows], offset=-y[rows]).solve()[-1:])

    def _imputed(self, weights: Value, untreated: Array, treated: Array, y: Array) -> Value:
        z, onto = self._effects.take(untreated), self._effects.take(treated)
        if lost := len(unsupported(onto, z, slice(0, len(treated)))[0]):
            raise DataError(
                f"The untreated rows say nothing of {count(lost, 'treated row')}, whose unit, "
                "period or regressors are never seen untreated."
            )
        coef = Stage("regression", LINEAR, z, weights[untreated], offset=-y[untreated]).solve()
        return dot(weights[treated], y[treated] - onto.times(coef)) / total(weights[treated])

    @property
    def magnitude(self) -> float:
        return float(np.abs(self.study.y).max())

    def arm_shares(self, w: RowWeights) -> Array:
        """The arms are the rows of the never treated, and the treated rows."""
        weights = 1.0 if self.study.weights is None else self.study.weights
        arms = (np.isinf(self._since), self._since >= 0)
        shares = np.column_stack([np.bincount(self._members, weights * own) for own in arms])
        return np.asarray(shares / shares.sum(axis=0))


@saved("study regression")
@dataclass(frozen=True, eq=False)
class RegressionFit:
    study: Study
    method: str
    variance: Variance
    cov_type: str
    use_t: bool
    values: Array
    factor: CovarianceFactor
    influence: Array

    columns: ClassVar[slice] = slice(None)

    @classmethod
    @enough_memory()
    def of(
        cls, study: Study, method: str, variance: Variance, cov_type: str, use_t: bool
    ) -> RegressionFit:
        statistic = Regression(study, method)
        with RowWeights.tracked(len(study.members)) as w:
            at = linearise(statistic, w)
        (factor,) = combine([statistic], [at], variance).factors
        return cls(study, method, variance, cov_type, use_t, at.values, factor, at.influence)

    @cached_property
    def ids(self) -> Array:
        return np.arange(len(self.study.members))

    def statistics(self) -> list[Regression]:
        return [Regression(self.study, self.method)]
