"""Cross-fit learners, to get scores and predictions for the estimators."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from attest._data.values import finite
from attest._design.build import check_scores
from attest._design.cross_fit import LEARNER_KEYWORDS, CrossFit
from attest._design.design import Design
from attest._design.overlap import in_one_arm
from attest._estimators.nuisances import OUTCOMES, Nuisance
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
    together = OUTCOMES if auto and _both_at_once(design, nuisance) else [nuisance]
    n_tasks = design.codes.max() + 1 if several else len(together)
    n_fits = cross_fit.repeats * cross_fit.folds * n_tasks * (len(mixture.MEMBERS) if auto else 1)
    with progress(n_fits, LEARNER_KEYWORDS[nuisance]) as bar:
        splits = [
            _learn_split([x for key in together for x in Task.each(design, key, k)], bar.update)
            for k in range(cross_fit.repeats)
        ]
    for key in dict.fromkeys(key for results, _ in splits[0] for key in results):
        own = [[pair for pair in split if key in pair[0]] for split in splits]
        values = np.array([[x[key][design.order] for x, _ in split] for split in own])
        if key is Nuisance.PROPENSITY and design.estimand.tilted and not several:
            values = np.where(in_one_arm(design), design.treated, values)  # learners hide them
        cross_fit.fitted[key] = _by_level(values, key) if several else values[:, 0]
        if auto:
            cross_fit.mixtures[key] = {
                name: np.mean([[x[name] for _, x in split] for split in own], axis=0)
                for name in mixture.MEMBERS
            }


def _both_at_once(design: Design, nuisance: Nuisance) -> bool:
    """Whether the two arms' outcome models can share the members that learn from both."""
    if nuisance not in OUTCOMES or design.codes.max() > 1:
        return False
    if design.spec.pooled or design.estimand.carries:
        return False
    return design.matrices[OUTCOMES[0]] is design.matrices[OUTCOMES[1]]


def _learn_split(tasks: list[Task], done: Callable[[int], object]) -> list[mixture.Learned]:
    design, nuisance = tasks[0].design, tasks[0].nuisance
    assert design.cross_fit is not None
    for task in tasks:
        check_seen(task)
    if design.cross_fit.is_auto(nuisance):
        learned = mixture.learn(tasks, done)
    else:
        learner = design.cross_fit.learners[nuisance]
        learned = [(_given(task, learner, lambda: done(1)), {}) for task in tasks]
    name = LEARNER_KEYWORDS[nuisance]
    for values in (x for results, _ in learned for x in results.values()):
        finite(values, f"The prediction of {name}")
        if nuisance is Nuisance.PROPENSITY:
            check_scores(values, f"the prediction of {name}", design.estimand)
    return learned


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
