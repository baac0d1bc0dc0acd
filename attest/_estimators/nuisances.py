"""The first stages, each fitted at most once however many estimators ask for it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from attest._estimators.glms import CALIBRATIONS, OUTCOMES, WEIGHTED_OUTCOMES, GlmSolver, Nuisance
from attest._estimators.outcomes import OutcomeModel, Prediction, fit_outcome
from attest._estimators.sample import Sample, Span, Support
from attest._estimators.scores import Score
from attest._estimators.weighting import Weighting
from attest._notes import Note
from attest._solve.columns import Columns
from attest._solve.glm import GlmFit
from attest._solve.statistic import Memo
from attest._solve.tape import Array, Value, Var, plain

__all__ = ["CALIBRATIONS", "OUTCOMES", "WEIGHTED_OUTCOMES", "Nuisance", "Nuisances"]


class Nuisances(Support, Memo):
    """One outcome on the rows of a `Weighting`, with the models fitted to it.

    If the row weights record derivatives, so does the outcome.
    """

    def __init__(
        self, sample: Sample, weighting: Weighting, solver: GlmSolver | None = None
    ) -> None:
        Memo.__init__(self)
        Support.__init__(self, weighting.w, weighting.arms[1].start, weighting.estimand)
        self.weighting, self.target, self.kept = weighting, weighting.target, weighting.kept
        self.sample, self._solver = _restricted(sample, weighting), solver or GlmSolver()
        self.y: Value = Var(self.sample.y) if isinstance(self.w, Var) else self.sample.y
        #: What the user should know about each nuisance that is not the weighting's.
        self.notes: dict[Nuisance, list[Note]] = {}

    @property
    def treatment(self) -> Array:
        return self.weighting.treatment

    @property
    def t(self) -> Array:
        return self.weighting.t

    @property
    def propensity(self) -> Score:
        return self.weighting.propensity

    @property
    def propensity_weights(self) -> Value:
        return self.weighting.propensity_weights

    @property
    def entropy_weights(self) -> Value:
        return self.weighting.entropy_weights

    @property
    def p(self) -> Value:
        """The propensity score of every row."""
        return self.propensity.rows.widen(self.propensity.p)

    @property
    def odds(self) -> Value:
        """The ATT's o = (1 - T) p / (1 - p)."""
        return self.propensity_weights - self.t

    @property
    def overlap(self) -> Value:
        """h = p (1 - p), by which the ATO counts each row."""
        score = self.propensity
        return score.rows.widen(score.p * score.q)

    def that_count(self, positions: Array) -> Array:
        return positions[plain(self.overlap)[positions] > 0] if self.estimand.tilted else positions

    def calibration_regressors(self, role: int) -> Columns:
        arm = self.arm_of(role)
        return self.once(CALIBRATIONS[arm], lambda: self.sample.c[arm])

    def outcome_model(self, arm: int, weighted: bool = False) -> OutcomeModel:
        """Fit an arm's outcome model, with the weights w or else w times the propensity weights."""
        pair, pooled = WEIGHTED_OUTCOMES if weighted else OUTCOMES, self.sample.pooled
        nuisance = pair[0] | pair[1] if pooled else pair[arm]

        def fit() -> OutcomeModel:
            weight = self.w * self.propensity_weights if weighted else self.w
            solve = partial(self._solver.fit, nuisance)
            return fit_outcome(self.sample, self, self.y, None if pooled else arm, weight, solve)

        return self.once((OutcomeModel, nuisance), fit)

    def prediction(self, role: int, weighted: bool = False) -> Prediction:
        """Return an estimator's m0 or m1."""
        return self.outcome(self.arm_of(role), weighted)

    def outcome(self, arm: int, weighted: bool = False) -> Prediction:
        nuisance = (WEIGHTED_OUTCOMES if weighted else OUTCOMES)[arm]

        def predict() -> Prediction:
            if (fixed := self.sample.predictions[arm]) is not None:
                return Prediction(self.words.arms[arm], fixed)
            if self.estimand.carries and arm == 1:  # it has no outcome, so m1 drops out
                return Prediction(self.words.arms[arm], np.zeros(self.size))
            model = self.outcome_model(arm, weighted)
            self.notes[nuisance] = model.notes
            return model.predict(arm)

        return self.once(nuisance, predict)

    @property
    def m0(self) -> Value:
        return self.prediction(0).mean

    @property
    def m1(self) -> Value:
        return self.prediction(1).mean

    @property
    def solved(self) -> dict[Nuisance, GlmFit]:
        """The propensity and outcome models that have been fitted so far."""
        return self.weighting.solver.solved | self._solver.solved

    def starts(self) -> dict[Nuisance, Array]:
        """Return the coefficients from which a refit at other weights should start."""
        linear = self.sample.family.equation.linear  # least squares takes one step from anywhere
        return {
            nuisance: fit.coef
            for nuisance, fit in self.solved.items()
            if nuisance is Nuisance.PROPENSITY or not (linear or fit.limit)
        }


def _restricted(sample: Sample, weighting: Weighting) -> Sample:
    """Keep the sample's rows that count at the weighting's row weights."""
    take, columns, span = weighting.take, weighting.columns, sample.span
    return replace(
        sample,
        y=take(sample.y),
        w=take(sample.w),
        n_control=weighting.arms[1].start,
        sizes=weighting.sizes,
        f=columns(sample.f),
        g=(columns(sample.g[0]), columns(sample.g[1])),
        c=(columns(sample.c[0]), columns(sample.c[1])),
        score=take(sample.score),
        predictions=(take(sample.predictions[0]), take(sample.predictions[1])),
        current=take(sample.current),
        span=span and Span(columns(span.k), tuple(map(take, span.predictions))),
    )
