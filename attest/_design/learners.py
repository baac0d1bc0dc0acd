"""Cross-fit scikit-learn estimators, to get scores and predictions for the estimators."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from attest._design.build import check_scores
from attest._design.cross_fit import LEARNER_KEYWORDS, CrossFit
from attest._design.data.values import finite
from attest._design.design import Design
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._messages import count
from attest._solve.tape import Array
from attest.exceptions import DataError


def out_of_fold(design: Design, nuisance: Nuisance) -> Array:
    """Return learned scores or predictions, with a row for each split. They are learned once."""
    cross_fit = design.cross_fit
    assert cross_fit is not None
    if nuisance not in cross_fit.fitted:
        if not cross_fit.learners:
            raise DataError("This needs the learners, which are not saved. Build the model anew.")
        splits = [_split(design, cross_fit, nuisance, j) for j in range(cross_fit.repeats)]
        for learned in splits[0]:
            cross_fit.fitted[learned] = np.stack([x[learned][design.order] for x in splits])
    return cross_fit.fitted[nuisance]


def _split(
    design: Design, cross_fit: CrossFit, nuisance: Nuisance, number: int
) -> dict[Nuisance, Array]:
    """Predict each row from the other folds. A pooled outcome model gives both predictions."""
    name, learner = LEARNER_KEYWORDS[nuisance], cross_fit.learners[nuisance]
    state = int(np.random.SeedSequence([cross_fit.seed, number]).generate_state(1)[0] >> 1)
    t = design.in_frame_order(design.treated).astype(int)
    w = None if design.weights is None else design.in_frame_order(design.sample.w)
    x = _features(design, nuisance)
    y = design.in_frame_order(design.y) if nuisance in OUTCOMES else t

    eligible, at = np.ones(len(t), dtype=bool), {nuisance: x}
    if nuisance in OUTCOMES and design.spec.pooled:
        dummy = design.treatment_name
        at = {OUTCOMES[arm]: x.assign(**{dummy: float(arm)}) for arm in (0, 1)}
        x = x.assign(**{dummy: t.astype(float)})
    elif nuisance in OUTCOMES:
        eligible = t == OUTCOMES.index(nuisance)

    results = {key: np.empty(len(t)) for key in at}
    for train, test in _folds(design, t, cross_fit.folds, state):
        train = train[eligible[train]]
        weight = None if w is None else w[train]
        try:
            predict = _train(learner, name, x.iloc[train], y[train], weight, state)
            for key, rows in at.items():
                results[key][test] = predict(rows.iloc[test])
        except DataError:
            raise
        except (ValueError, TypeError, AttributeError, UserWarning) as error:
            raise DataError(f"{name} failed on a fold: {error}") from error
    for values in results.values():
        finite(values, f"The prediction of {name}")
        if nuisance is Nuisance.PROPENSITY:
            check_scores(values, f"the prediction of {name}")
    return results


def _features(design: Design, nuisance: Nuisance) -> pd.DataFrame:
    matrix = design.matrices[nuisance]
    first = 1 if len(matrix.names) > 1 else 0  # the constant goes in only if it is all there is
    return pd.DataFrame(design.in_frame_order(matrix.values[first:].T), None, matrix.names[first:])


def _folds(design: Design, t: Array, folds: int, state: int) -> list[tuple[Array, Array]]:
    """Split the rows, stratified by arm and with clusters kept whole."""
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

    groups = None if design.clusters is None else design.in_frame_order(design.clusters.codes)
    smallest = min(design.n_control, design.n_treated)
    if smallest < folds or (groups is not None and groups.max() + 1 < folds):
        limit = count(smallest, "row") + " in the smaller arm"
        limit += "" if groups is None else f", and {count(int(groups.max()) + 1, 'cluster')}"
        raise DataError(f"{folds} folds are too many for {limit}. Lower folds=.")
    if groups is None:
        splits = StratifiedKFold(folds, shuffle=True, random_state=state).split(t, t)
    else:  # its own shuffle loses the stratification in older scikit-learn
        renumbered = np.random.default_rng(state).permutation(groups.max() + 1)[groups]
        splits = StratifiedGroupKFold(folds).split(t, t, renumbered)
    pairs = [(train, test) for train, test in splits if len(test)]
    if any(len(np.unique(t[train])) < 2 for train, _ in pairs):
        raise DataError("One fold holds a whole arm, which has too few clusters to cross-fit.")
    return pairs


def _train(learner: Any, name: str, x: pd.DataFrame, y: Array, w: Array | None, state: int) -> Any:
    """Fit a fresh copy of the learner, and return a function that predicts the mean."""
    from sklearn.base import clone, is_classifier

    learner, classifier = clone(learner), is_classifier(learner)
    if classifier and not hasattr(learner, "predict_proba"):
        raise DataError(f"{name} is a classifier without predict_proba, so it gives no means.")
    if classifier and not np.isin(y, (0, 1)).all():
        raise DataError(f"{name} is a classifier, but the outcome is not 0/1. Use a regressor.")
    if classifier and y.min() == y.max():
        return lambda rows: np.full(len(rows), y[0])
    unseeded = [
        key
        for key, value in learner.get_params().items()
        if key.split("__")[-1] == "random_state" and value is None
    ]
    learner.set_params(**dict.fromkeys(unseeded, state))
    options = {} if w is None else {_weight_keyword(learner, name): w}
    with warnings.catch_warnings():
        # Some wrappers warn and carry on without the weights. We may not.
        warnings.filterwarnings("error", message=".*sample_weight.*")
        learner.fit(x, y.astype(int) if classifier else y, **options)
    if classifier:
        return lambda rows: learner.predict_proba(rows)[:, 1]
    return lambda rows: np.ravel(learner.predict(rows))


def _weight_keyword(learner: Any, name: str) -> str:
    """Find the argument of `fit` that takes sampling weights to the final estimator."""
    from sklearn import get_config
    from sklearn.utils.validation import has_fit_parameter

    if get_config().get("enable_metadata_routing") or has_fit_parameter(learner, "sample_weight"):
        return "sample_weight"
    if hasattr(learner, "steps"):
        step, last = learner.steps[-1]
        return f"{step}__{_weight_keyword(last, name)}"
    for inner in ("estimator", "regressor"):
        if getattr(learner, inner, None) is not None:
            return _weight_keyword(getattr(learner, inner), name)
    if hasattr(learner, "estimators"):  # voting and stacking hand the weights to each member
        return "sample_weight"
    raise DataError(
        f"The model has sampling weights, but {type(learner).__name__} in {name} takes no "
        "sample_weight. Choose a learner that does."
    )
