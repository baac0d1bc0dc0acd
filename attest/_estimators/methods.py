"""Every method, declared once: its function, the nuisances it uses, and its properties."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import partial
from typing import Any

from attest._estimators import calibrated_ate as ate
from attest._estimators import classical
from attest._estimators.calibrated import ast, el, likelihood, regression, regression_uncalibrated
from attest._estimators.estimands import ATE, ATO, ATT, ATU, FIRST_STAGE, MEAN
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
    title: str = field(compare=False)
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
_OF_THE_ATT = [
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
    Method("ast", "Auxiliary-to-study tilting", ast,
           _P | _C, _ROBUST | _BOUNDED, _IN_C_AND_F),
    Method("el", "Empirical likelihood, reconstructed", el,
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
]

_BOTH = _M0 | _M1
_LINEAR_IN_F = "consistent only if the outcome is linear in the propensity regressors"

#: Where the ATE's method differs from the ATT's of the same name.
_OF_THE_ATE: dict[str, dict[str, Any]] = {
    "aipw": {"nuisances": _P | _BOTH},
    "aipw_ratio": {"nuisances": _P | _BOTH},
    "aipw_sp": {"function": classical.aipw, "title": "Augmented weighting, the same as aipw here",
                "traits": _ROBUST | _EFFICIENT | _IMPLIED, "condition": ""},
    "hir": {"traits": _BOUNDED, "condition": _LINEAR_IN_F},
    "aipw_hir": {"nuisances": _R | _BOTH, "traits": _IMPLIED,
                 "condition": "consistent only with a right outcome model"},
    "ast": {"function": ate.ast, "title": "Inverse probability tilting", "condition": _IN_C},
    "reg": {"function": partial(ate.regression, variant=_FULL)},
    "reg2": {"function": partial(ate.regression, variant=_SIMPLIFIED)},
    "reg_cal": {"function": partial(ate.regression, variant=_ON_C)},
    "reg_uncalibrated": {"function": partial(ate.regression_uncalibrated, variant=_FULL)},
    "lik": {"function": partial(ate.likelihood, variant=_FULL)},
    "lik2": {"function": partial(ate.likelihood, variant=_SIMPLIFIED)},
    "lik2_onestep": {"function": partial(ate.likelihood, variant=_SIMPLIFIED, step_one=False)},
    "lik_cal": {"function": partial(ate.likelihood, variant=_ON_C)},
    "lik_uncalibrated": {"function": partial(ate.likelihood, variant=_FULL, step_two=False)},
}
# fmt: on


def _exchanged(method: Method) -> Method:
    """A method that models only the controls for the ATT models only the treated for the ATU."""
    if method.predicts(0) and not method.predicts(1):
        return replace(method, nuisances=method.nuisances & ~_M0 | _M1)
    return method


_BY_NAME = {method.name: method for method in _OF_THE_ATT}
_OF_A_MEAN = {
    name: replace(method, nuisances=method.nuisances & ~(_M1 | WEIGHTED_OUTCOMES[1]))
    for name, method in _BY_NAME.items()
}
#: Their means are not those of predictions and weighted residuals.
_NO_REGRESSION = ("aipw_sp", "reg_uncalibrated", "lik_uncalibrated")

#: Each estimand's methods, by name.
METHODS = {
    ATT: _BY_NAME,
    ATU: {name: _exchanged(method) for name, method in _BY_NAME.items()},
    ATE: {
        name: replace(method, **_OF_THE_ATE.get(name, {}))
        for name, method in _BY_NAME.items()
        if name != "el"
    },
    ATO: {
        "ipw_ratio": replace(_BY_NAME["ipw_ratio"], title="Overlap weighting"),
        "aipw_ratio": Method(
            "aipw_ratio",
            "Augmented overlap weighting",
            classical.overlap_aipw,
            _P | _BOTH,
            _EFFICIENT | _IMPLIED | _LEARNERS,
            "the score defines the population, so its model must be right",
        ),
    },
    MEAN: _OF_A_MEAN,
    FIRST_STAGE: {name: x for name, x in _OF_A_MEAN.items() if name not in _NO_REGRESSION},
}

#: For a panel's cells, where a cohort may be too small for a model of its own.
PANEL_METHODS = _BY_NAME | {
    "or": replace(_BY_NAME["or"], function=classical.control_regression, nuisances=_M0)
}

LEARNER_METHODS = [method.name for method in _OF_THE_ATT if method.has(Trait.LEARNERS)]
#: Those whose weights follow from the score alone, wherever it is from.
BY_SCORE_ALONE = ("ipw", "ipw_ratio")
#: The methods whose estimate is a mean of predictions and weighted residuals.
EFFECT_MODEL_METHODS = [
    *("or", "aipw", "aipw_ratio", "aipw_hir"),
    *("reg", "reg2", "lik", "lik2", "lik2_onestep"),
]

#: Not an estimator of any effect, but the baseline of a comparison.
RAW = Method("raw", "Unadjusted difference in means", classical.raw, Nuisance.NONE)
_RAW_TITLES = {
    MEAN: "The source as it is, with no adjustment",
    FIRST_STAGE: "No adjustment, which takes the samples to be alike",
}
WITH_RAW = {
    estimand: {RAW.name: replace(RAW, title=_RAW_TITLES.get(estimand, RAW.title)), **methods}
    for estimand, methods in METHODS.items()
}

#: On a plot or in a table, the bare name "or" would be read as an odds ratio.
PLAIN_NAMES = {"or": "outcome regression"}
