"""The learner "auto": a mixture of four, weighted by how well they predict out of fold."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from attest._estimators.nuisances import Nuisance
from attest._learners import members
from attest._learners.task import Task
from attest._learners.training import Fold, Predict
from attest._solve.tape import Array
from attest.exceptions import ConvergenceError

Member: TypeAlias = Callable[[Task, Fold], Predict]

#: Each member of a propensity model is credited with this times the root of the number of rows.
CREDIT = 0.5

MEMBERS: dict[str, Member] = {
    "glm": members.glm,
    "quadratic": members.quadratic,
    "splines": members.splines,
    "boosting": members.boosting,
}


def learn(task: Task, done: Callable[[], object]) -> tuple[dict[Nuisance, Array], Array]:
    """Return the mixture's predictions, and the weight of each member."""
    tried = [predictions(task, member, done) for member in MEMBERS.values()]
    usable = [x for x in tried if x is not None]
    fit = _by_likelihood if task.nuisance is Nuisance.PROPENSITY else _by_least_squares
    shares = fit(np.column_stack([task.own(x) for x in usable]), *task.truth)
    weights = np.zeros(len(tried))
    weights[[x is not None for x in tried]] = shares
    return {key: _mixed(shares, np.array([x[key] for x in usable])) for key in task.at}, weights


def predictions(
    task: Task, member: Member, done: Callable[[], object] = object
) -> dict[Nuisance, Array] | None:
    """Cross-fit one member. Return None if it has no finite predictions for some fold."""

    def train(fold: Fold) -> Predict:
        return (member if np.ptp(fold.y) else members.constant)(task, fold)

    try:
        results = task.cross_predict(train, done)
    except ConvergenceError:
        return None
    return results if all(np.isfinite(x).all() for x in results.values()) else None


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
