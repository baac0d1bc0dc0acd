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
AUTO = "auto"


@dataclass(frozen=True)
class CrossFit:
    #: A loaded model has descriptions, but no learners other than `AUTO`.
    learners: dict[Nuisance, Any]
    descriptions: dict[Nuisance, str]
    folds: int
    repeats: int
    seed: int
    #: Arrays with a row for each split, in the design's row order.
    fitted: dict[Nuisance, Array] = field(default_factory=dict)
    #: For `AUTO`, the weight of each member, averaged over the splits. Each level has its own.
    mixtures: dict[Nuisance, dict[str, Array]] = field(default_factory=dict)
    #: The rows of `learner_scores` that have been computed.
    scores: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: Each row's fold, in the frame's order, where several designs share their folds.
    assigned: Array | None = None

    @classmethod
    def of(cls, learners: dict[Nuisance, Any], folds: int, repeats: int, seed: int) -> CrossFit:
        try:
            from sklearn.base import clone
        except ImportError:
            raise ImportError(
                "Learners need scikit-learn. In attest's checkout, run: pip install '.[learners]'"
            ) from None
        copies = {key: AUTO for key, x in learners.items() if isinstance(x, str) and x == AUTO}
        descriptions = dict(copies)
        for nuisance, learner in ((k, x) for k, x in learners.items() if k not in copies):
            if isinstance(learner, type) or not hasattr(learner, "get_params"):
                keyword = LEARNER_KEYWORDS[nuisance]
                raise DataError(
                    f"{keyword} must be a scikit-learn estimator or 'auto', not {learner!r}."
                )
            copies[nuisance] = clone(learner)
            descriptions[nuisance] = " ".join(repr(learner).split())
        return cls(copies, descriptions, folds, repeats, seed)

    def is_auto(self, nuisance: Nuisance) -> bool:
        return self.descriptions.get(nuisance) == AUTO

    @property
    def can_retrain(self) -> bool:
        return len(self.learners) == len(self.descriptions)

    def untrained(self) -> CrossFit:
        return replace(self, fitted={}, mixtures={}, scores={})

    def for_another_outcome(self) -> CrossFit:
        """Keep only the scores."""
        scores: dict[Nuisance, Array] = {
            key: x for key, x in self.fitted.items() if key is Nuisance.PROPENSITY
        }
        return replace(self.untrained(), fitted=scores)

    def take(self, rows: Array) -> CrossFit:
        """Keep the values of some rows."""
        fitted = {key: x[:, rows] for key, x in self.fitted.items()}
        return replace(self, fitted=fitted, mixtures=dict(self.mixtures), scores={})
