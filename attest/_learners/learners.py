"""Cross-fit learners, to get scores and predictions for the estimators."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from attest._data.values import finite
from attest._design.build import check_scores
from attest._design.cross_fit import LEARNER_KEYWORDS, CrossFit
from attest._design.design import Design
from attest._design.overlap import in_one_arm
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
    auto, several = cross_fit.is_auto(nuisance), design.codes.max() > 1
    n_tasks = design.codes.max() + 1 if several else 1
    n_fits = cross_fit.repeats * cross_fit.folds * n_tasks * (len(mixture.MEMBERS) if auto else 1)
    with progress(n_fits, LEARNER_KEYWORDS[nuisance]) as bar:
        splits = [
            [
                _learn_one(task, cross_fit, bar.update)
                for task in Task.each(design, nuisance, number)
            ]
            for number in range(cross_fit.repeats)
        ]
    for learned in splits[0][0][0]:
        values = np.array([[x[learned][design.order] for x, _ in split] for split in splits])
        shares = np.mean([[x for _, x in split] for split in splits], axis=0)
        if learned is Nuisance.PROPENSITY and design.estimand.tilted and not several:
            values = np.where(in_one_arm(design), design.treated, values)  # learners hide them
        cross_fit.fitted[learned] = _by_level(values, learned) if several else values[:, 0]
        if auto:
            cross_fit.mixtures[learned] = shares if several else shares[0]


def _learn_one(
    task: Task, cross_fit: CrossFit, done: Callable[[], object]
) -> tuple[dict[Nuisance, Array], Array]:
    """Also return the weights of the members of "auto"."""
    check_seen(task)
    if cross_fit.is_auto(task.nuisance):
        results, shares = mixture.learn(task, done)
    else:
        results, shares = _given(task, cross_fit.learners[task.nuisance], done), np.zeros(0)
    name = LEARNER_KEYWORDS[task.nuisance]
    for values in results.values():
        finite(values, f"The prediction of {name}")
        if task.nuisance is Nuisance.PROPENSITY:
            check_scores(values, f"the prediction of {name}", task.design.estimand)
    return results, shares


def _by_level(values: Array, nuisance: Nuisance) -> Array:
    """Give each split a column for each level. Scores are scaled to sum to 1, unless all are 0."""
    values = values.transpose(0, 2, 1)
    if nuisance is not Nuisance.PROPENSITY:
        return values
    totals = values.sum(axis=2, keepdims=True)
    return np.asarray(values / np.where(totals > 0, totals, 1))


def _given(task: Task, learner: object, done: Callable[[], object]) -> dict[Nuisance, Array]:
    name = LEARNER_KEYWORDS[task.nuisance]
    try:
        return task.cross_predict(lambda fold: train(learner, name, fold, task.seed), done)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        columns = listing(task.data.x.columns)
        raise DataError(f"{name} failed on a fold: {error} (its columns: {columns})") from error
