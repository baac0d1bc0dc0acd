"""What an estimator returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from attest._estimators.sample import Support
from attest._solve.tape import Array, Value, dot, total


class Means(NamedTuple):
    """The target population's mean outcome with treatment and without."""

    ey1: Value
    ey0: Value
    #: Computes the multipliers of w that give the two means; or, if the estimator uses an
    #: outcome model directly, those of its weighting part, where it has one.
    weights: Callable[[], Value] | None = None
    #: If step 1 had no solution and was left out, a mask of the rows that stood in its way.
    without_step_one: Array | None = None
    #: Computes the multipliers of the residuals, where those are not just `weights`.
    on_residuals: Callable[[], Value] | None = None


def weighted_means(rows: Support, treated: Value, control: Value, divisor: Value = None) -> Means:
    """Average Y in each arm with the weights w times these, or sum it over a divisor."""

    def mean(arm: slice, multiplier: Value) -> tuple[Value, Value]:
        weight = rows.w[arm] * multiplier
        size = total(weight) if divisor is None else divisor
        return dot(weight, rows.y[arm]) / size, size

    (ey1, size1), (ey0, size0) = mean(rows.treated, treated), mean(rows.control, control)

    def weights() -> Value:
        size = total(rows.w[rows.target])
        return rows.widen(rows.join(control * (size / size0), treated * (size / size1)))

    return Means(ey1, ey0, weights)
