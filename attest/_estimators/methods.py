"""Every method, declared once: its function, the nuisances it uses, and its properties."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import partial

from attest._estimators import classical
from attest._estimators.calibrated import likelihood, regression, regression_uncalibrated
from attest._estimators.means import Means
from attest._estimators.nuisances import (
    CALIBRATIONS,
    OUTCOMES,
    WEIGHTED_OUTCOMES,
    Nuisance,
    Nuisances,
)


class Trait(Flag):
    """A property of an estimator."""

    NONE = 0
    #: Consistent if either model is right.
    ROBUST = auto()
    #: Reaches the nonparametric bound when both models are right.
    EFFICIENT = auto()
    #: With a right propensity model, no other use of the outcome fit does better.
    INTRINSIC = auto()
    #: Each mean stays within the range of its arm's outcomes.
    BOUNDED = auto()
    #: Uses the predictions directly, so any weights are implied ones.
    IMPLIED = auto()
    #: Its standard error stays valid with cross-fitted learners.
    LEARNERS = auto()


@dataclass(frozen=True)
class Method:
    """An estimator, with the nuisances that it asks for."""

    name: str
    title: str
    function: Callable[[Nuisances], Means] = field(compare=False)
    nuisances: Nuisance
    traits: Trait = Trait.NONE
    #: What must also hold for it to be robust and efficient.
    condition: str = ""

    def uses(self, any_of: Nuisance) -> bool:
        return bool(self.nuisances & any_of)

    def has(self, trait: Trait) -> bool:
        return trait in self.traits

    @property
    def variant(self) -> Nuisance | None:
        """Which augmented score it has, if it is one of Shu and Tan's estimators."""
        return self.nuisances & (_FULL | _SIMPLIFIED | _ON_C) or None

    def predicts(self, arm: int) -> bool:
        return self.uses(OUTCOMES[arm] | WEIGHTED_OUTCOMES[arm])


_P, _R = Nuisance.PROPENSITY, Nuisance.ENTROPY_WEIGHTS
_M0, _M1 = OUTCOMES
_C = CALIBRATIONS[0] | CALIBRATIONS[1]
_FULL, _SIMPLIFIED = Nuisance.FULL_SCORE, Nuisance.SIMPLIFIED_SCORE
_ON_C = Nuisance.REGRESSOR_SCORE
_ROBUST, _EFFICIENT, _INTRINSIC = Trait.ROBUST, Trait.EFFICIENT, Trait.INTRINSIC
_BOUNDED, _IMPLIED, _LEARNERS = Trait.BOUNDED, Trait.IMPLIED, Trait.LEARNERS
_IN_C = "if the outcome is linear in the calibration regressors"
_IN_C_AND_F = f"{_IN_C}, and a logit propensity model includes them"

# fmt: off
METHODS = {method.name: method for method in [
    Method("or", "Outcome regression", classical.outcome_regression, _M0 | _M1, _IMPLIED),
    Method("ipw", "Inverse probability weighting", classical.ipw, _P),
    Method("ipw_ratio", "Normalised inverse probability weighting", classical.ipw_ratio,
           _P, _BOUNDED),
    Method("aipw", "Augmented inverse probability weighting", classical.aipw,
           _P | _M0, _ROBUST | _EFFICIENT | _IMPLIED | _LEARNERS),
    Method("aipw_ratio", "Normalised augmented weighting", classical.aipw_ratio,
           _P | _M0, _ROBUST | _EFFICIENT | _IMPLIED | _LEARNERS),
    Method("aipw_sp", "Augmented weighting for a right propensity model", classical.aipw_sp,
           _P | _M0 | _M1, _IMPLIED,
           "with both models right, it reaches a lower bound than the others"),
    Method("ipwra", "Propensity-weighted outcome regression", classical.ipwra,
           _P | WEIGHTED_OUTCOMES[0] | WEIGHTED_OUTCOMES[1], _ROBUST | _EFFICIENT | _IMPLIED,
           "with a canonical outcome link"),
    Method("hir", "Entropy balancing", classical.hir,
           _R, _ROBUST | _EFFICIENT | _BOUNDED,
           "if the outcome is linear in the propensity regressors"),
    Method("aipw_hir", "Augmented entropy balancing", classical.aipw_hir,
           _R | _M0, _ROBUST | _EFFICIENT | _IMPLIED),
    Method("ast", "Auxiliary-to-study tilting", classical.ast,
           _P | _C, _ROBUST | _BOUNDED, _IN_C_AND_F),
    Method("el", "Empirical likelihood, reconstructed", classical.el,
           _P | _C, _ROBUST | _BOUNDED, _IN_C_AND_F),
    Method("reg", "Calibrated regression", partial(regression, variant=_FULL),
           _P | _M0 | _M1 | _FULL, _ROBUST | _EFFICIENT | _INTRINSIC),
    Method("reg2", "Simplified calibrated regression", partial(regression, variant=_SIMPLIFIED),
           _P | _M0 | _M1 | _SIMPLIFIED, _ROBUST | _EFFICIENT | _LEARNERS),
    Method("reg_cal", "Regression calibrated on the regressors",
           partial(regression, variant=_ON_C),
           _P | _C | _ON_C, _ROBUST | _EFFICIENT, _IN_C),
    Method("reg_uncalibrated", "Uncalibrated regression",
           partial(regression_uncalibrated, variant=_FULL),
           _P | _M0 | _M1 | _FULL, _EFFICIENT | _INTRINSIC),
    Method("lik", "Calibrated likelihood", partial(likelihood, variant=_FULL),
           _P | _M0 | _M1 | _FULL, _ROBUST | _EFFICIENT | _INTRINSIC | _BOUNDED),
    Method("lik2", "Simplified calibrated likelihood", partial(likelihood, variant=_SIMPLIFIED),
           _P | _M0 | _M1 | _SIMPLIFIED, _ROBUST | _EFFICIENT | _BOUNDED | _LEARNERS),
    Method("lik2_onestep", "One-step simplified calibrated likelihood",
           partial(likelihood, variant=_SIMPLIFIED, step_one=False),
           _P | _M0 | _M1 | _SIMPLIFIED, _ROBUST | _EFFICIENT | _BOUNDED | _LEARNERS),
    Method("lik_cal", "Likelihood calibrated on the regressors",
           partial(likelihood, variant=_ON_C),
           _P | _C | _ON_C, _ROBUST | _EFFICIENT | _BOUNDED, _IN_C),
    Method("lik_uncalibrated", "Uncalibrated likelihood",
           partial(likelihood, variant=_FULL, step_two=False),
           _P | _M0 | _M1 | _FULL, _EFFICIENT | _INTRINSIC | _BOUNDED),
]}
# fmt: on

LEARNER_METHODS = [name for name, method in METHODS.items() if method.has(Trait.LEARNERS)]

#: Not an estimator of the ATT, but the baseline of a comparison.
RAW = Method("raw", "Unadjusted difference in means", classical.raw, Nuisance.NONE)
WITH_RAW = {RAW.name: RAW, **METHODS}
