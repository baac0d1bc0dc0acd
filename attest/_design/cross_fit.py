"""A model's learners, and the out-of-fold values that they have given so far."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from attest._estimators.nuisances import Nuisance
from attest._solve.tape import Array
from attest.exceptions import DataError

#: The keyword by which the user gives each nuisance's learner.
LEARNER_KEYWORDS = {
    Nuisance.PROPENSITY: "ps_learner",
    Nuisance.CONTROL_OUTCOME: "outcome_learner",
    Nuisance.TREATED_OUTCOME: "outcome_learner",
}


@dataclass(frozen=True)
class CrossFit:
    #: A loaded model has descriptions but no learners.
    learners: dict[Nuisance, Any]
    descriptions: dict[Nuisance, str]
    folds: int
    repeats: int
    seed: int
    #: Arrays with a row for each split, in the design's row order.
    fitted: dict[Nuisance, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, learners: dict[Nuisance, Any], folds: int, repeats: int, seed: int) -> CrossFit:
        try:
            from sklearn.base import clone
        except ImportError:
            raise ImportError(
                "Learners need scikit-learn. In attest's checkout, run: pip install '.[learners]'"
            ) from None
        for nuisance, learner in learners.items():
            if isinstance(learner, type) or not hasattr(learner, "get_params"):
                keyword = LEARNER_KEYWORDS[nuisance]
                raise DataError(f"{keyword} must be a scikit-learn estimator, not {learner!r}.")
        descriptions = {key: " ".join(repr(x).split()) for key, x in learners.items()}
        return cls({k: clone(x) for k, x in learners.items()}, descriptions, folds, repeats, seed)

    def take(self, rows: Array, retrain: bool) -> CrossFit:
        """Keep the values of some rows, or with `retrain` none."""
        fitted = {} if retrain else {key: x[:, rows] for key, x in self.fitted.items()}
        return replace(self, fitted=fitted)
