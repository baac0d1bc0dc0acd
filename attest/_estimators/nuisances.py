"""The first stages, each fitted at most once however many estimators ask for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from enum import Flag, auto
from functools import partial

import numpy as np

from attest._estimators.estimands import ATE, GROUP, ROW, ROWS
from attest._estimators.outcomes import OutcomeModel, Prediction, fit_outcome
from attest._estimators.sample import Sample, Support
from attest._estimators.scores import Score, fixed_score, model_score, propensity_stage
from attest._messages import count
from attest._notes import Note
from attest._solve.calibration import EXPONENTIAL, calibrate
from attest._solve.columns import Columns
from attest._solve.failures import Unbalanceable
from attest._solve.families import Family
from attest._solve.glm import GlmFit, fit_glm
from attest._solve.links import LOGIT
from attest._solve.stage import Stage
from attest._solve.statistic import Memo
from attest._solve.tape import Array, Value, Var, exp, join, plain, scatter, total


class Nuisance(Flag):
    """What an estimator needs on the way. Each has this one name throughout the package."""

    NONE = 0
    #: The paper's p, with the regressors f.
    PROPENSITY = auto()
    #: m0 and m1, with the regressors g.
    CONTROL_OUTCOME = auto()
    TREATED_OUTCOME = auto()
    #: The regressors c.
    CONTROL_CALIBRATION = auto()
    TREATED_CALIBRATION = auto()
    #: m0 and m1, fitted under the propensity weights.
    WEIGHTED_CONTROL_OUTCOME = auto()
    WEIGHTED_TREATED_OUTCOME = auto()
    #: r, which balances f exactly.
    ENTROPY_WEIGHTS = auto()
    #: The three variants of the augmented score a.
    FULL_SCORE = auto()
    SIMPLIFIED_SCORE = auto()
    REGRESSOR_SCORE = auto()


OUTCOMES = Nuisance.CONTROL_OUTCOME, Nuisance.TREATED_OUTCOME
CALIBRATIONS = Nuisance.CONTROL_CALIBRATION, Nuisance.TREATED_CALIBRATION
WEIGHTED_OUTCOMES = Nuisance.WEIGHTED_CONTROL_OUTCOME, Nuisance.WEIGHTED_TREATED_OUTCOME


class Nuisances(Support, Memo):
    """A sample at given weights, with the models fitted to it.

    Parameters
    ----------
    sample : Sample
    w : array or Var
        The weight of each row. If it records derivatives, so does the outcome.
    starts : mapping, optional
        Coefficients from similar weights, to start from.
    solved : dict, optional
        Fits at these very weights, which are not solved again. New ones are added to it.
    """

    def __init__(
        self,
        sample: Sample,
        w: Value,
        starts: Mapping[Nuisance, Array] | None = None,
        solved: dict[Nuisance, GlmFit] | None = None,
    ) -> None:
        y = Var(sample.y) if isinstance(w, Var) else sample.y
        Support.__init__(self, w, y, sample.n_control, len(sample.y), sample.estimand)
        Memo.__init__(self)
        self.sample, self._starts = sample, starts or {}
        self.solved = {} if solved is None else solved
        # What is kept must be the same to the last digit, whichever call solved it.
        self._precise = solved is not None
        #: S[T] in the ATT's formulas, and S[1] in the ATE's.
        self.n_target = total(w[self.target])
        #: The domain's rows that are here, or None for all.
        self.kept: Array | None = None
        #: What the user should know about each nuisance.
        self.notes: dict[Nuisance, list[Note]] = {}

    def _solve(self, nuisance: Nuisance, stage: Stage, family: Family) -> GlmFit:
        if nuisance in self.solved:
            return self.solved[nuisance]
        if self._precise:
            stage = replace(stage, precise=True)
        fitted = fit_glm(stage, family, self._starts.get(nuisance))
        self.solved[nuisance] = fitted.fixed()
        return fitted

    def note_zeros(self, nuisance: Nuisance, model: str, before: Support, after: Support) -> None:
        if after.size < before.size:
            arm = self.own(0)
            text = (
                f"The {model} separates {count(before.size - after.size, ROW[arm])} from all the "
                f"{GROUP[1 - arm]}. Such {ROWS[arm]} have a score of {arm} and get no weight."
            )
            self.notes[nuisance] = [Note("zero_weights", text)]

    def propensity_model(self) -> GlmFit:
        """Fit T on f. Unlike `propensity`, this allows treated rows to be separated."""
        stage, family = propensity_stage(self, self.sample.f, self.sample.link)
        return self._solve(Nuisance.PROPENSITY, stage, family)

    @property
    def propensity(self) -> Score:
        return self.once(Nuisance.PROPENSITY, self._propensity)

    def _propensity(self) -> Score:
        sample = self.sample
        if sample.score is not None:
            score = fixed_score(self, sample.score)
        else:
            score = model_score(self, sample.f, sample.link, self.propensity_model())
        self.note_zeros(Nuisance.PROPENSITY, "propensity score", self, score.rows)
        return score

    @property
    def p(self) -> Value:
        """The propensity score of every row."""
        return self.propensity.rows.widen(self.propensity.p)

    @property
    def odds(self) -> Value:
        """o = (1 - T) p / (1 - p)."""
        return self.propensity.control_odds

    @property
    def propensity_weights(self) -> Value:
        """T + o; or for the ATE, 1 over the probability of the row's own arm."""
        if self.estimand != ATE:
            return self.t + self.odds
        return 1 / self.join(self.propensity.q[self.control], self.propensity.p[self.treated])

    @property
    def entropy_weights(self) -> Value:
        """r = exp(b'f) in each arm that is reweighted, which gives it the target's sums of f."""
        return self.once(Nuisance.ENTROPY_WEIGHTS, self._entropy_weights)

    def _entropy_weights(self) -> Value:
        try:
            return self._tilt(self)
        except Unbalanceable:
            # Controls unlike any treated row put the target on the edge of what the
            # weights can reach. The logit finds them, and the limit gives them 0.
            f = self.sample.f
            rows = model_score(self, f, LOGIT, fit_glm(*propensity_stage(self, f, LOGIT))).rows
            if rows is self:
                raise
        self.note_zeros(Nuisance.ENTROPY_WEIGHTS, "balancing model", self, rows)
        return self._tilt(rows)

    def _tilt(self, rows: Support) -> Value:
        f, weights = self.sample.f.take(rows.positions), []
        goal = scatter(rows.w[rows.target], rows.target, rows.size)
        for t, arm in enumerate(rows.arms):
            if t in self.estimand.reweighted:
                start = np.zeros(len(f))
                start[0] = np.log(plain(rows.w)[arm].sum() / plain(self.n_target))
                stage = Stage(f"balancing of the {GROUP[t]}", EXPONENTIAL, f, rows.w[arm])
                weights.append(exp(-calibrate(stage, arm, goal, start)))
            else:
                weights.append(np.zeros(arm.stop - arm.start))
        return rows.widen(join(*weights))

    def calibration_regressors(self, role: int) -> Columns:
        arm = self.own(role)
        return self.once(CALIBRATIONS[arm], lambda: self.sample.c[arm])

    def outcome_model(self, arm: int, weighted: bool = False) -> OutcomeModel:
        """Fit an arm's outcome model, with the weights w or else w times the propensity weights."""
        pair, pooled = WEIGHTED_OUTCOMES if weighted else OUTCOMES, self.sample.pooled
        nuisance = pair[0] | pair[1] if pooled else pair[arm]

        def fit() -> OutcomeModel:
            weight = self.w * self.propensity_weights if weighted else self.w
            solve = partial(self._solve, nuisance)
            return fit_outcome(self.sample, self, None if pooled else arm, weight, solve)

        return self.once((OutcomeModel, nuisance), fit)

    def prediction(self, role: int, weighted: bool = False) -> Prediction:
        """Return an estimator's m0 or m1."""
        return self.outcome(self.own(role), weighted)

    def outcome(self, arm: int, weighted: bool = False) -> Prediction:
        nuisance = (WEIGHTED_OUTCOMES if weighted else OUTCOMES)[arm]

        def predict() -> Prediction:
            if (fixed := self.sample.predictions[arm]) is not None:
                return Prediction(arm, fixed)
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

    def starts(self) -> dict[Nuisance, Array]:
        """Return the coefficients from which a refit at other weights should start."""
        if self.sample.family.equation.linear:  # least squares takes one step from anywhere
            useful = []
        else:
            useful = [nuisance for nuisance, fit in self.solved.items() if fit.limit is None]
        wanted = [Nuisance.PROPENSITY, *useful]
        return {nuisance: fit.coef for nuisance, fit in self.solved.items() if nuisance in wanted}
