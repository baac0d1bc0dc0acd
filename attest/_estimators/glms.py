"""The names of the first stages, and the solver that remembers their coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto

from attest._solve.families import Family
from attest._solve.glm import GlmFit, fit_glm
from attest._solve.stage import Stage
from attest._solve.tape import Array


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
    #: Mahalanobis's distance between rows, on f.
    DISTANCE = auto()


OUTCOMES = Nuisance.CONTROL_OUTCOME, Nuisance.TREATED_OUTCOME
CALIBRATIONS = Nuisance.CONTROL_CALIBRATION, Nuisance.TREATED_CALIBRATION
WEIGHTED_OUTCOMES = Nuisance.WEIGHTED_CONTROL_OUTCOME, Nuisance.WEIGHTED_TREATED_OUTCOME


@dataclass(frozen=True)
class GlmSolver:
    """Fits the propensity and outcome models at one set of row weights."""

    #: Coefficients from similar weights, to start from.
    starts: Mapping[Nuisance, Array] = field(default_factory=dict)
    #: Fits at these very weights, which are not solved again. New ones are added to it.
    solved: dict[Nuisance, GlmFit] = field(default_factory=dict)
    #: Solve as accurately as derivatives need, so that it does not matter which call came first.
    precise: bool = False

    def fit(self, nuisance: Nuisance, stage: Stage, family: Family) -> GlmFit:
        if nuisance in self.solved:
            return self.solved[nuisance]
        if self.precise:
            stage = replace(stage, precise=True)
        fitted = fit_glm(stage, family, self.starts.get(nuisance))
        self.solved[nuisance] = fitted.fixed()
        return fitted
