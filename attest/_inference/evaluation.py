"""Evaluate a statistic at given weights, and differentiate it in them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from attest._solve.stage import NeedsOwnBasis
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, gradients, plain
from attest.exceptions import AttestError, ConvergenceError

T = TypeVar("T")


@dataclass(frozen=True)
class Estimate:
    """A statistic's values, and how they depend on the rows."""

    values: Array
    #: w times the derivative in w, with a column for each value: each row's influence over n.
    influence: Array


def evaluate(statistic: Statistic, w: RowWeights) -> Array:
    """Return the values alone."""
    return _finite(np.array([plain(value) for value in statistic(w)]))


def linearise(statistic: Statistic, w: RowWeights) -> Estimate:
    """Return the values with their influence. The weights must record derivatives."""
    outputs = statistic(w)
    values = _finite(np.array([plain(value) for value in outputs]))
    influence = gradients(outputs, w.value)
    influence *= plain(w.value)
    _check_precision(_finite(influence), statistic.magnitude)
    return Estimate(values, influence.T)


def attempt(compute: Callable[[], T]) -> T | AttestError:
    """Return the result, or the reason why there is none."""
    try:
        return compute()
    except AttestError as error:
        return error.with_traceback(None)


def refit(statistics: Sequence[Statistic], times: Array) -> list[Array | AttestError]:
    """Evaluate each statistic with every row counted so many times."""

    def evaluate_all(borrow: bool) -> list[Array | AttestError]:
        with RowWeights(times, borrow) as w:
            return [attempt(partial(evaluate, statistic, w)) for statistic in statistics]

    try:
        return evaluate_all(borrow=True)
    except NeedsOwnBasis:
        return evaluate_all(borrow=False)


def _finite(values: Array) -> Array:
    if not np.isfinite(np.vdot(values, values)):
        raise ConvergenceError(
            "The estimate or its variance is too large for floating point. Rescale the "
            "outcome, or look for propensity scores that are 1 to the last digit."
        )
    return values


def _check_precision(influence: Array, magnitude: float) -> None:
    """Influence values sum to zero. What is left is the estimate's numerical error."""
    allowed = 1e-6 * np.linalg.norm(influence) + 1e-10 * magnitude
    if np.abs(influence.sum(axis=1)).max() > allowed:
        raise ConvergenceError(
            "This method's equations are too nearly singular on these data to be solved "
            "accurately. Try fewer regressors, or another method."
        )
