"""Declare the records of the layers below. An analysis declares its own, where they stand."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from attest import exceptions
from attest._design.cross_fit import AUTO, CrossFit
from attest._design.design import Design, Observed
from attest._design.families import OutcomeFamily
from attest._design.levels import SeveralLevels
from attest._design.spec import Spec
from attest._design.terms import Terms
from attest._estimators.estimands import EVERY_ESTIMAND, Estimand, Words
from attest._estimators.nuisances import Nuisance
from attest._formula.matrix import Dummies, Matrix
from attest._formula.scope import Scope
from attest._inference.arms import Arms
from attest._inference.bootstrap import Scheme
from attest._inference.clusters import Clusters
from attest._inference.draws import Refitted, Replicates
from attest._inference.jackknife import Jackknife
from attest._inference.matched import AbadieImbens
from attest._inference.placebo import Placebo
from attest._inference.replicates import BesideReplicates, ReplicateWeights
from attest._inference.strata import Linearisation, Rescaled, Strata, StratifiedJackknife
from attest._inference.variance import CovarianceFactor, Sandwich
from attest._notes import Note, Topic
from attest._storage.codec import UserData, saved
from attest._storage.user_objects import read_family, read_scope, write_family, write_scope

_AS_THEY_ARE: dict[str, type] = {
    "abadie-imbens": AbadieImbens,
    "arms": Arms,
    "beside replicates": BesideReplicates,
    "clusters": Clusters,
    "covariance factor": CovarianceFactor,
    "dummies": Dummies,
    "jackknife": Jackknife,
    "levels": SeveralLevels,
    "linearisation": Linearisation,
    "matrix": Matrix,
    "observed": Observed,
    "placebo": Placebo,
    "refitted": Refitted,
    "replicate weights": ReplicateWeights,
    "replicates": Replicates,
    "rescaled scheme": Rescaled,
    "sandwich": Sandwich,
    "scheme": Scheme,
    "spec": Spec,
    "strata": Strata,
    "stratified jackknife": StratifiedJackknife,
    "terms": Terms,
    "words": Words,
}
_ERRORS = {
    x.__name__: x
    for x in (exceptions.OverlapError, exceptions.DataError, exceptions.ConvergenceError)
}


def _columns_in_use(design: Design) -> set[Hashable]:
    spec = design.spec
    formulas = filter(None, [*spec.parsed().values(), spec.missingness_formula()])
    codes = [code for x in formulas for code in [x.response, *x.factors] if code]
    return {*design.columns_of(codes), *spec.named}


def _cross_fit(
    descriptions: dict[Nuisance, str],
    folds: int,
    repeats: int,
    seed: int,
    fitted: Any,
    mixtures: Any,
) -> CrossFit:
    """Of the learners, only attest's own can be had again."""
    learners = {nuisance: AUTO for nuisance, text in descriptions.items() if text == AUTO}
    named = {nuisance: _by_member(weights) for nuisance, weights in mixtures.items()}
    return CrossFit(learners, descriptions, folds, repeats, seed, fitted, named)


def _by_member(weights: Any) -> Any:
    """A bare array has the weights of the members that "auto" had in formats 2 and 3."""
    if isinstance(weights, dict):
        return weights
    members = "glm", "quadratic", "splines", "boosting"
    return dict(zip(members, weights.reshape(-1, len(members)).T, strict=True))


def _estimand(name: str, words: Words | None = None) -> Estimand:
    return replace(EVERY_ESTIMAND[name], words=words or EVERY_ESTIMAND[name].words)


def _error(name: str, message: str, rows: Any) -> exceptions.AttestError:
    return _ERRORS[name](message) if rows is None else exceptions.OverlapError(message, rows)


for _name, _class in _AS_THEY_ARE.items():
    saved(_name)(_class)
saved("design", frame=lambda x: UserData(x.frame, _columns_in_use(x)))(Design)
saved("cross-fit", _cross_fit)(CrossFit)
saved("estimand", _estimand)(Estimand)
saved("nuisance", lambda name: Nuisance[name])(Nuisance)
saved("family", read_family, statsmodels=write_family)(OutcomeFamily)
saved("scope", read_scope, names=write_scope)(Scope)
saved("note")(Note)
saved("topic", lambda value: Topic(value))(Topic)
saved(
    "error",
    _error,
    name=lambda error: next(name for name, kind in _ERRORS.items() if isinstance(error, kind)),
    message=str,
    rows=lambda error: getattr(error, "rows", None),
)(exceptions.AttestError)
