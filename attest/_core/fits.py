"""The first stages, each fitted at most once however many estimators ask for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from attest._core.calibration import EXPONENTIAL, calibrate
from attest._core.failures import Unbalanceable
from attest._core.links import LOGIT
from attest._core.outcomes import OutcomeModel, Prediction, fit_outcome
from attest._core.sample import Sample, Support
from attest._core.scores import Score, fit_propensity, fixed_score, model_score
from attest._core.stage import Stage
from attest._core.tape import Array, Value, Var, exp, plain, scatter, total
from attest._messages import count

T = TypeVar("T")


class Fits(Support):
    """A sample at given weights, with the models fitted to it.

    Parameters
    ----------
    sample : Sample
    differentiate : str
        Which of "w" and "y" to record derivatives for.
    starts : dict, optional
        The `solutions` of a fit to similar data, to start from.
    """

    def __init__(
        self, sample: Sample, differentiate: str = "", starts: dict[str, Array] | None = None
    ) -> None:
        w = Var(sample.w) if "w" in differentiate else sample.w
        y = Var(sample.y) if "y" in differentiate else sample.y
        super().__init__(w, y, sample.n_control, len(sample.y))
        self.sample, self._starts = sample, starts or {}
        self.n1 = total(w[self.treated])
        self.solutions: dict[str, Array] = {}
        #: What the user should know, by the name of the stage.
        self.notes: dict[str, list[str]] = {}
        self.warnings: dict[str, list[str]] = {}
        self._shared: dict[Any, Any] = {}

    def once(self, key: Any, compute: Callable[[], T]) -> T:
        """Share a stage between estimators."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    def release(self) -> None:
        """Free the fitted stages now. They refer back to this object, which delays that."""
        vars(self).clear()

    def note_zeros(self, stage: str, model: str, before: Support, after: Support) -> None:
        if after.size < before.size:
            self.notes[stage] = [
                f"The {model} separates {count(before.size - after.size, 'control')} from all "
                "the treated. Such controls have a score of 0 and get no weight."
            ]

    @cached_property
    def propensity(self) -> Score:
        sample = self.sample
        if sample.score is not None:
            score = fixed_score(self, sample.score)
        else:
            fitted = fit_propensity(self, sample.f, sample.link, self._starts.get("propensity"))
            score = model_score(self, sample.f, sample.link, fitted)
            self.solutions["propensity"] = plain(fitted.coef)
        self.note_zeros("propensity", "propensity score", self, score.rows)
        return score

    @cached_property
    def p(self) -> Value:
        """The propensity score of every row."""
        return self.propensity.rows.widen(self.propensity.p)

    @cached_property
    def odds(self) -> Value:
        """o = (1 - T) p / (1 - p)."""
        rows = self.propensity.rows
        odds = exp(self.propensity.log_odds[rows.control])
        return rows.widen(scatter(odds, rows.control, rows.size))

    @cached_property
    def tilt(self) -> Value:
        """r = (1 - T) exp(b'f), where b solves S[(T - r) f] = 0."""
        try:
            return self._tilt(self)
        except Unbalanceable:
            # Controls unlike any treated row put the target on the edge of what the
            # weights can reach. The logit finds them, and the limit gives them 0.
            f = self.sample.f
            rows = model_score(self, f, LOGIT, fit_propensity(self, f, LOGIT)).rows
            if rows is self:
                raise
        self.note_zeros("balance", "balancing model", self, rows)
        return self._tilt(rows)

    def _tilt(self, rows: Support) -> Value:
        f, w = self.sample.f.take(rows.positions), rows.w[rows.control]
        start = np.zeros(len(f))
        start[0] = np.log(plain(w).sum() / plain(self.n1))
        stage = Stage("balancing of the controls", EXPONENTIAL, f, w)
        tilt = exp(-calibrate(stage, rows.control, rows.w * rows.t, start))
        return rows.widen(scatter(tilt, rows.control, rows.size))

    def outcome_model(self, arm: int, weighted: bool = False) -> OutcomeModel:
        """Fit an arm's outcome model, with the weights w or else w (T + o)."""
        which = None if self.sample.pooled else arm
        key = f"outcome {which} {weighted}"

        def fit() -> OutcomeModel:
            weight = self.w * (self.t + self.odds) if weighted else self.w
            model = fit_outcome(self.sample, self, which, weight, self._starts.get(key))
            if not (model.fitted.limit or model.family.equation.linear):
                self.solutions[key] = plain(model.fitted.coef)
            return model

        return self.once(key, fit)

    def prediction(self, arm: int, weighted: bool = False) -> Prediction:
        stage = f"{'weighted ' * weighted}m{arm}"

        def predict() -> Prediction:
            if (fixed := self.sample.predictions[arm]) is not None:
                return Prediction(arm, fixed)
            model = self.outcome_model(arm, weighted)
            self.notes[stage], self.warnings[stage] = model.notes, model.warnings
            return model.predict(arm)

        return self.once(stage, predict)

    @property
    def m0(self) -> Value:
        return self.prediction(0).mean

    @property
    def m1(self) -> Value:
        return self.prediction(1).mean
