"""Evaluate a statistic at given weights, and differentiate it in them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from attest._solve.stage import NeedsOwnBasis
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Value, gradients, plain
from attest.exceptions import AttestError, ConvergenceError

T = TypeVar("T")

#: A derivative gives way to its fixed-span form if its standard error is so many times larger.
TOO_LOCAL = 1.5


@dataclass(frozen=True)
class Linearised:
    """A statistic's values, and how they depend on the rows."""

    values: Array
    #: w times the derivative in w, with a column for each value: each row's influence over n.
    influence: Array
    #: Whether the influence is that of the statistic's fixed-span form.
    span_is_fixed: bool = False
    #: What `Statistic.arm_shares` gives. A finished estimate has no more use for them.
    shares: Array = field(default_factory=lambda: np.zeros((0, 2)))


def evaluate(statistic: Statistic, w: RowWeights) -> Array:
    """Return the values alone."""
    return _finite(np.array([plain(value) for value in statistic(w)]))


def linearise(statistic: Statistic, w: RowWeights) -> Linearised:
    """Return all that a variance needs. The weights must record derivatives."""
    return replace(differentiate(statistic, w), shares=statistic.arm_shares(w))


def differentiate(statistic: Statistic, w: RowWeights) -> Linearised:
    """Return just the values and their influence."""
    outputs, fixed_span = statistic(w), statistic.fixed_span()
    values = _finite(np.array([plain(x) for x in outputs]))
    if not (fixed_span and statistic.is_fragile(w)):
        held = np.linalg.norm(_influence(fixed_span(w)[:1], w, hold=True)) if fixed_span else np.inf
        influence = _influence(outputs, w)
        _check_precision(influence, statistic.magnitude)
        most = max(TOO_LOCAL * held, 1e-12 * statistic.magnitude)
        if not fixed_span or np.linalg.norm(influence[0]) <= most:
            return Linearised(values, influence.T)
    influence = _influence(fixed_span(w), w, hold=True)
    _check_precision(influence, statistic.magnitude)
    return Linearised(values, influence.T, span_is_fixed=True)


def _influence(outputs: Sequence[Value], w: RowWeights, hold: bool = False) -> Array:
    influence = gradients(outputs, w.value, hold)
    influence *= plain(w.value)
    return _finite(influence)


def attempt(compute: Callable[[], T]) -> T | AttestError:
    """Return the result, or the reason why there is none."""
    try:
        return compute()
    except AttestError as error:
        return error.with_traceback(None)


def refit(
    statistics: Sequence[Statistic], times: Array, borrow: bool = True
) -> list[Array | AttestError]:
    """Evaluate each statistic with every row counted so many times.

    With `borrow`, try first on the whole sample's bases, as `RowWeights` describes.
    """

    def evaluate_all(borrow: bool) -> list[Array | AttestError]:
        with RowWeights(times, borrow) as w:
            return [attempt(partial(evaluate, statistic, w)) for statistic in statistics]

    try:
        return evaluate_all(borrow)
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
