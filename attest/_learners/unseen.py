"""Refuse fixed effects that learners could not learn, because the folds keep clusters whole."""

from __future__ import annotations

import numpy as np

from attest._design.design import Source
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._learners.task import Task
from attest._messages import listing
from attest._solve.tape import Array
from attest.exceptions import DataError

#: The largest share of the rows that may be in a level which their training rows lack.
MOST_UNSEEN = 0.1


def check_seen(task: Task) -> None:
    design = task.design
    if not design.clusters or not _can_bias(task):
        return
    unseen, sizes = np.zeros(design.nobs, dtype=bool), {}
    divisions = list(design.matrices[task.nuisance].divisions())
    adjusted = _adjusted_elsewhere(task, {name for name, _ in divisions})
    for name, codes in divisions:
        rows = _unseen(task, design.in_frame_order(codes), name in adjusted)
        unseen, sizes[name] = unseen | rows, rows.sum()
    if unseen.mean() > MOST_UNSEEN:
        names = [name for name, size in sizes.items() if size > max(sizes.values()) / 10]
        raise DataError(
            f"Learners cannot adjust for {listing(names, 4)}, whose levels lie within the clusters "
            f"of {design.clusters.name}, or within few of them. Folds keep clusters whole, so "
            f"{unseen.mean():.0%} of the rows would be predicted by learners that never saw their "
            "level. Fit without learners, or use variables that describe the levels, such as their "
            "means. Where a level has several clusters, more folds can help."
        )


def _can_bias(task: Task) -> bool:
    """An outcome model bears only on precision if its arm is not reweighted."""
    design = task.design
    if task.nuisance is Nuisance.PROPENSITY or design.spec.pooled:
        return True
    return OUTCOMES.index(task.nuisance) in design.estimand.reweighted


def _adjusted_elsewhere(task: Task, names: set[str]) -> set[str]:
    """Keep the divisions that the other of the two models allows for, without any folds."""
    design, others = task.design, [Nuisance.PROPENSITY]
    if task.nuisance is Nuisance.PROPENSITY:
        others = [OUTCOMES[arm] for arm in design.estimand.reweighted]
    for other in others:
        if design.source(other) is Source.LEARNED:
            return set()
        if design.source(other) is Source.MODEL:
            names &= {name for name, _ in design.matrices[other].divisions()}
    return names


def _unseen(task: Task, codes: Array, adjusted: bool) -> Array:
    """Mark the rows whose level the learner's arm has, but only in their own fold.

    If the other model has `adjusted` for it, a level that lies wholly in one fold does no harm:
    the learner then errs alike in both arms.
    """
    unseen, somewhere = np.zeros(len(codes), dtype=bool), np.unique(codes[task.eligible])
    for others, test in task.folds:
        hidden = np.setdiff1d(somewhere, codes[others[task.eligible[others]]])
        if adjusted:
            hidden = np.intersect1d(hidden, codes[others])
        unseen[test] = np.isin(codes[test], hidden)
    return unseen
