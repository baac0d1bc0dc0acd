"""The learner "auto": a mixture of four, weighted by how well they predict out of fold."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from attest._estimators.nuisances import Nuisance
from attest._learners import members
from attest._learners.task import Task
from attest._learners.training import Fold, Predict
from attest._solve.tape import Array
from attest.exceptions import ConvergenceError

Member: TypeAlias = Callable[[Task, Fold], Predict]

#: Each member of a propensity model is credited with this times the root of the number of rows.
CREDIT = 0.25

MEMBERS: dict[str, Member] = {
    "glm": members.glm,
    "splines": members.splines,
    "rules": members.rules,
    "surface": members.surface,
}
#: These learn an outcome from every arm, and so also see the rows that are rare in one.
ACROSS_ARMS = ("rules", "surface")

#: The predictions of one task, and the weight of each member in them.
Learned: TypeAlias = tuple[dict[Nuisance, Array], dict[str, float]]


def learn(tasks: list[Task], done: Callable[[int], object]) -> list[Learned]:
    """Learn the tasks of one split, which have the same regressors. `done` counts trainings."""
    tried = {name: _for_each(tasks, name, done) for name in MEMBERS}
    return [_mix(task, {name: x[k] for name, x in tried.items()}) for k, task in enumerate(tasks)]


def _for_each(
    tasks: list[Task], name: str, done: Callable[[int], object]
) -> list[dict[Nuisance, Array] | None]:
    if name not in ACROSS_ARMS or tasks[0].arm is None:
        return [predictions(task, MEMBERS[name], lambda: done(1)) for task in tasks]
    by_arm = predictions(tasks[0].across_arms(), MEMBERS[name], lambda: done(len(tasks)))
    return [by_arm and {task.nuisance: by_arm[task.arm]} for task in tasks]


def _mix(task: Task, tried: dict[str, dict[Nuisance, Array] | None]) -> Learned:
    """Each arm weighs the members by its own rows alone."""
    usable = {name: x for name, x in tried.items() if x}
    fit = _by_likelihood if task.nuisance is Nuisance.PROPENSITY else _by_least_squares
    shares = fit(np.column_stack([task.own(x) for x in usable.values()]), *task.truth)
    mixed = {key: _mixed(shares, np.array([x[key] for x in usable.values()])) for key in task.at}
    return mixed, dict.fromkeys(tried, 0.0) | dict(zip(usable, shares, strict=True))


def predictions(
    task: Task, member: Member, done: Callable[[], object] = object
) -> dict[Any, Array] | None:
    """Cross-fit one member. Return None if it has no finite predictions for some fold."""

    def train(fold: Fold) -> Predict:
        predict = (member if np.ptp(fold.y) else members.constant)(task, fold)
        is_log = task.nuisance is not Nuisance.PROPENSITY and task.design.spec.family.link == "log"
        top = fold.y.max()
        return (lambda rows: _straightened(predict(rows), top)) if is_log and top > 0 else predict

    try:
        results = task.cross_predict(train, done)
    except (ConvergenceError, np.linalg.LinAlgError):
        return None
    return results if all(np.isfinite(x).all() for x in results.values()) else None


def _straightened(mean: Array, top: float) -> Array:
    """Beyond the largest outcome, go on along the tangent of the exponential.

    Otherwise one row far out in a skewed column gets a prediction that outweighs all the others.
    """
    return np.minimum(mean, top) + top * np.log(np.maximum(mean / top, 1))


def _mixed(shares: Array, values: Array) -> Array:
    """A weighted mean that rounding cannot take outside the members' range."""
    lowest = values.min(axis=0)
    return np.minimum(lowest + shares @ (values - lowest), values.max(axis=0))


def _by_least_squares(predicted: Array, y: Array, w: Array) -> Array:
    """Minimise the squared error, over weights that are not negative and sum to 1."""
    from scipy.optimize import nnls

    errors = (predicted - y[:, None]) * np.sqrt(w)[:, None]
    sizes = np.linalg.norm(errors, axis=0)
    if sizes.min() == 0:
        return np.eye(len(sizes))[sizes.argmin()]
    # With the sum free, the best weights are in proportion to those that are wanted.
    system = np.vstack([np.linalg.qr(errors / sizes, mode="r"), sizes.min() / sizes])
    shares = nnls(system, np.eye(len(system))[-1])[0] / sizes
    return np.asarray(shares / shares.sum())


def _by_likelihood(scores: Array, t: Array, w: Array) -> Array:
    """Minimise the log loss, by the EM algorithm for the proportions of a mixture.

    Every member is credited with a few rows, and so keeps a little weight. No one of them can then
    take a score to 1, or a control's odds to an extreme, on its own.
    """
    likelihoods = np.where(t[:, None] == 1, scores, 1 - scores) + np.finfo(float).tiny
    shares, credit = np.full(scores.shape[1], 1 / scores.shape[1]), CREDIT / np.sqrt(len(t))
    for _ in range(300):
        shares = shares * ((w / (likelihoods @ shares)) @ likelihoods) + credit
        shares /= shares.sum()
    return shares
