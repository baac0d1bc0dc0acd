"""Cross-fit scikit-learn estimators, to get scores and predictions for the estimators."""

from __future__ import annotations

import numpy as np
import pandas as pd

from attest._design.build import check_scores
from attest._design.cross_fit import LEARNER_KEYWORDS, CrossFit
from attest._design.data.values import finite
from attest._design.design import Design
from attest._design.training import Fold, train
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
    groups = None if design.clusters is None else design.in_frame_order(design.clusters.codes)
    for others, test in _folds(design, t, groups, cross_fit.folds, state):
        rows = others[eligible[others]]
        fold = Fold(x.iloc[rows], y[rows], *(v if v is None else v[rows] for v in (w, groups)))
        try:
            predict = train(learner, name, fold, state)
            for key, table in at.items():
                results[key][test] = predict(table.iloc[test])
        except (DataError, MemoryError):
            raise
        except Exception as error:  # each library has errors of its own
            raise DataError(f"{name} failed on a fold: {error}") from error
    for values in results.values():
        finite(values, f"The prediction of {name}")
        if nuisance is Nuisance.PROPENSITY:
            check_scores(values, f"the prediction of {name}", design.estimand)
    return results


def _features(design: Design, nuisance: Nuisance) -> pd.DataFrame:
    matrix = design.matrices[nuisance]
    first = 1 if len(matrix.names) > 1 else 0  # the constant goes in only if it is all there is
    return pd.DataFrame(design.in_frame_order(matrix.values[first:].T), None, matrix.names[first:])


def _folds(
    design: Design, t: Array, groups: Array | None, folds: int, state: int
) -> list[tuple[Array, Array]]:
    """Split the rows, stratified by arm and with clusters kept whole."""
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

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
    pairs = [(rest, test) for rest, test in splits if len(test)]
    if any(len(np.unique(t[rest])) < 2 for rest, _ in pairs):
        raise DataError("One fold holds a whole arm, which has too few clusters to cross-fit.")
    return pairs
