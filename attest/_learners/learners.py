"""Cross-fit learners, to get scores and predictions for the estimators."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from attest._data.values import finite
from attest._design.build import check_scores
from attest._design.cross_fit import LEARNER_KEYWORDS, CrossFit
from attest._design.design import Design
from attest._estimators.nuisances import Nuisance
from attest._inference.workers import progress
from attest._learners import mixture
from attest._learners.task import Task
from attest._learners.training import train
from attest._learners.unseen import check_seen
from attest._messages import listing
from attest._solve.tape import Array
from attest.exceptions import DataError


def out_of_fold(design: Design, nuisance: Nuisance) -> Array:
    """Return learned scores or predictions, with a row for each split. They are learned once."""
    cross_fit = design.cross_fit
    assert cross_fit is not None
    if nuisance not in cross_fit.fitted:
        if nuisance not in cross_fit.learners:
            raise DataError("This needs the learners, which are not saved. Build the model anew.")
        _learn(design, cross_fit, nuisance)
    return cross_fit.fitted[nuisance]


def _learn(design: Design, cross_fit: CrossFit, nuisance: Nuisance) -> None:
    name, auto = LEARNER_KEYWORDS[nuisance], cross_fit.is_auto(nuisance)
    n_fits = cross_fit.repeats * cross_fit.folds * (len(mixture.MEMBERS) if auto else 1)
    splits, shares = [], []
    with progress(n_fits, name) as bar:
        for number in range(cross_fit.repeats):
            task = Task.of(design, nuisance, number)
            check_seen(task)
            if auto:
                results, weights = mixture.learn(task, bar.update)
                shares.append(weights)
            else:
                results = _given(task, cross_fit.learners[nuisance], bar.update)
            for values in results.values():
                finite(values, f"The prediction of {name}")
                if nuisance is Nuisance.PROPENSITY:
                    check_scores(values, f"the prediction of {name}", design.estimand)
            splits.append(results)
    for learned in splits[0]:
        cross_fit.fitted[learned] = np.stack([x[learned][design.order] for x in splits])
        if auto:
            cross_fit.mixtures[learned] = np.mean(shares, axis=0)


def _given(task: Task, learner: object, done: Callable[[], object]) -> dict[Nuisance, Array]:
    name = LEARNER_KEYWORDS[task.nuisance]
    try:
        return task.cross_predict(lambda fold: train(learner, name, fold, task.seed), done)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        columns = listing(task.data.x.columns)
        raise DataError(f"{name} failed on a fold: {error} (its columns: {columns})") from error
