"""The adjustment for bias, as a statistic in which the matches are held."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from attest._analyses.matching.estimator import Matched
from attest._design.design import Design
from attest._estimators.domain import Domain
from attest._estimators.means import weighted_mean
from attest._estimators.outcomes import OutcomeModel, fit_outcome
from attest._inference.evaluation import linearise
from attest._inference.jackknife import Jackknife
from attest._messages import listing
from attest._notes import Note
from attest._solve.failures import Separated
from attest._solve.glm import fit_glm
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Value, gradients, holdable, plain
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Adjusted(Statistic):
    """EYt = S[G m] / S[G] + S[(G + K)(Y - m)] / S[G + K], where the second sums are in arm t.

    G marks the target, and m is fitted under the weights K. Abadie and Imbens take m as known, as
    it is in large samples. This statistic's variance shows the error of fitting it.
    """

    domain: Domain
    #: G and K.
    in_target: Array
    uses: Array

    names = ("effect", "EY1", "EY0")

    @classmethod
    def of(cls, design: Design, rows: Array, matched: Matched) -> Adjusted:
        with RowWeights(1.0 * np.isin(np.arange(design.nobs), rows)) as w:
            sample = Domain(design.sample).fit(w).sample
        return cls(Domain(sample), 1.0 * matched.in_target, matched.uses())

    def model(self, w: RowWeights, arm: int) -> OutcomeModel:
        fit = self.domain.fit(w)
        weights = fit.w * fit.weighting.take(self.uses)
        return w.once(
            (self, arm), lambda: fit_outcome(fit.sample, fit, fit.y, arm, weights, fit_glm)
        )

    def __call__(self, w: RowWeights) -> tuple[Value, ...]:
        ey0, ey1 = self._mean(w, 0), self._mean(w, 1)
        return ey1 - ey0, ey1, ey0

    def _mean(self, w: RowWeights, arm: int) -> Value:
        fit = self.domain.fit(w)
        target, uses = (fit.w * fit.weighting.take(x) for x in (self.in_target, self.uses))
        if arm not in fit.estimand.reweighted:
            return weighted_mean(target, fit.y)[0]
        m, rows = holdable(self.model(w, arm).predict(arm).mean), fit.arms[arm]
        residual = weighted_mean((target + uses)[rows], (fit.y - m)[rows])[0]
        return weighted_mean(target, m)[0] + residual

    @property
    def magnitude(self) -> float:
        return float(np.abs(self.domain.sample.y).max())

    def arm_shares(self, w: RowWeights) -> Array:
        treated = np.arange(len(self.uses)) >= self.domain.sample.n_control
        weights = (self.in_target + self.uses)[:, None] * np.column_stack([~treated, treated])
        return np.asarray(weights / weights.sum(axis=0))


@dataclass(frozen=True)
class Held:
    """The variances with the matches held: were m known, and by the jackknife, which refits it."""

    known: Array
    fitted: Array

    def widen(self, variances: Array, matched: Matched) -> Array:
        """Add to Abadie and Imbens' variances the error of fitting m, and of its wrong form.

        Holding the matches counts as noise whatever m misses. Matching removes that where the
        matches are close, so only the share min(1, their typical distance) is added.
        """
        share = min(1, matched.typical_distance)
        fitting = np.divide(self.fitted, self.known, out=np.ones(3), where=self.known > 0)
        wide = fitting * (variances + share * np.maximum(self.known - variances, 0))
        return np.asarray(np.maximum(wide, variances))


def adjust(
    design: Design, rows: Array, matched: Matched, jackknife: bool, notes: list[Note]
) -> tuple[Array, Held | None]:
    """Return each arm's predictions, and with `jackknife` what widens the intervals."""
    statistic, m = Adjusted.of(design, rows, matched), np.zeros((2, len(rows)))
    with RowWeights.tracked(len(rows)) as w:
        for arm in design.estimand.reweighted:
            try:
                model = statistic.model(w, arm)
            except Separated as error:
                raise _too_alike(design, arm, error) from None
            m[arm] = plain(model.predict(arm).mean)
            notes += model.notes
        if not jackknife:
            return m, None
        at = linearise(statistic, w)
        known = np.square(gradients(statistic(w), w.value, hold=True)).sum(axis=1)
    return m, Held(known, Jackknife().factor(statistic, at).covariance().diagonal())


def _too_alike(design: Design, arm: int, error: Separated) -> DataError:
    terms = dict.fromkeys(re.sub(r"\[T\..*?\]", "", name) for name in error.columns)
    return DataError(
        f"The adjustment for bias cannot be fitted, because the {design.words.rows[arm]} that "
        f"serve as matches are too few or too alike in {listing(terms)}. Use a shorter outcome "
        "formula, more neighbors, exact= or adjust=False."
    )
