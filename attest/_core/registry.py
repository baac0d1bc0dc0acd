"""Every method, declared once: its function, the stages it uses, and its properties."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from attest._core import classical
from attest._core.augmentation import full, on_regressors, simplified
from attest._core.calibrated import likelihood, regression, regression_uncalibrated
from attest._core.fits import Fits
from attest._core.means import Means


@dataclass(frozen=True)
class Method:
    """An estimator.

    `stages` lists, with commas, what it fits. `traits` has any of:

    robust     doubly robust; `condition` qualifies this and the next
    efficient  reaches the nonparametric bound when both models are right
    intrinsic  intrinsically efficient
    bounded    each mean stays within the range of its arm's outcomes
    implied    uses the predictions directly, so any weights are implied ones
    learners   its standard error stays valid with cross-fitted learners
    """

    name: str
    title: str
    function: Callable[[Fits], Means]
    stages: str
    traits: str = ""
    condition: str = ""

    def uses(self, *stages: str) -> bool:
        return any(stage in stages for stage in self.stages.split(", "))

    def has(self, trait: str) -> bool:
        return trait in self.traits.split()

    def predicts(self, arm: int) -> bool:
        return self.uses(f"m{arm}", f"weighted m{arm}")


_BOTH = "propensity, m0, m1"
_FULL, _SIMPLE = f"{_BOTH}, full", f"{_BOTH}, simplified"
_CAL = "propensity, calibration, on_regressors"
_IN_C = "if the outcome is linear in the calibration regressors"
_IN_C_AND_F = f"{_IN_C}, and a logit propensity model includes them"

# fmt: off
METHODS = {method.name: method for method in [
    Method("or", "Outcome regression", classical.outcome_regression, "m0, m1", "implied"),
    Method("ipw", "Inverse probability weighting", classical.ipw, "propensity"),
    Method("ipw_ratio", "Normalised inverse probability weighting", classical.ipw_ratio,
           "propensity", "bounded"),
    Method("aipw", "Augmented inverse probability weighting", classical.aipw,
           "propensity, m0", "robust efficient implied learners"),
    Method("aipw_ratio", "Normalised augmented weighting", classical.aipw_ratio,
           "propensity, m0", "robust efficient implied learners"),
    Method("aipw_sp", "Augmented weighting for a right propensity model", classical.aipw_sp,
           _BOTH, "implied", "with both models right, it reaches a lower bound than the others"),
    Method("ipwra", "Propensity-weighted outcome regression", classical.ipwra,
           "propensity, weighted m0, weighted m1", "robust efficient implied",
           "with a canonical outcome link"),
    Method("hir", "Entropy balancing", classical.hir, "balance", "robust efficient bounded",
           "if the outcome is linear in the propensity regressors"),
    Method("aipw_hir", "Augmented entropy balancing", classical.aipw_hir,
           "balance, m0", "robust efficient implied"),
    Method("ast", "Auxiliary-to-study tilting", classical.ast,
           "propensity, calibration", "robust bounded", _IN_C_AND_F),
    Method("el", "Empirical likelihood, reconstructed", classical.el,
           "propensity, calibration", "robust bounded", _IN_C_AND_F),
    Method("reg", "Calibrated regression", partial(regression, variant=full),
           _FULL, "robust efficient intrinsic"),
    Method("reg2", "Simplified calibrated regression", partial(regression, variant=simplified),
           _SIMPLE, "robust efficient learners"),
    Method("reg_cal", "Regression calibrated on the regressors",
           partial(regression, variant=on_regressors), _CAL, "robust efficient", _IN_C),
    Method("reg_uncalibrated", "Uncalibrated regression",
           partial(regression_uncalibrated, variant=full), _FULL, "efficient intrinsic"),
    Method("lik", "Calibrated likelihood", partial(likelihood, variant=full),
           _FULL, "robust efficient intrinsic bounded"),
    Method("lik2", "Simplified calibrated likelihood", partial(likelihood, variant=simplified),
           _SIMPLE, "robust efficient bounded learners"),
    Method("lik2_onestep", "One-step simplified calibrated likelihood",
           partial(likelihood, variant=simplified, step_one=False),
           _SIMPLE, "robust efficient bounded learners"),
    Method("lik_cal", "Likelihood calibrated on the regressors",
           partial(likelihood, variant=on_regressors), _CAL, "robust efficient bounded", _IN_C),
    Method("lik_uncalibrated", "Uncalibrated likelihood",
           partial(likelihood, variant=full, step_two=False),
           _FULL, "efficient intrinsic bounded"),
]}
# fmt: on

LEARNER_METHODS = [name for name, method in METHODS.items() if method.has("learners")]

#: Not an estimator of the ATT, but the baseline of a comparison.
RAW = Method("raw", "Unadjusted difference in means", classical.raw, "")
WITH_RAW = {RAW.name: RAW, **METHODS}
