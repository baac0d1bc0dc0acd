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


def weighted_mean(w: Value, y: Value, divisor: Value = None) -> tuple[Value, Value]:
    """Return the sum of w y over a divisor, by default that of w. Also return the divisor."""
    divisor = total(w) if divisor is None else divisor
    return dot(w, y) / divisor, divisor


def weighted_means(
    rows: Support, y: Value, treated: Value, control: Value, divisor: Value = None
) -> Means:
    """Apply `weighted_mean` to each arm, with the weights w times these. y covers the sample."""
    y, one, zero = rows.narrow(y), rows.treated, rows.control
    ey1, size1 = weighted_mean(rows.w[one] * treated, y[one], divisor)
    ey0, size0 = weighted_mean(rows.w[zero] * control, y[zero], divisor)

    def weights() -> Value:
        size = rows.n_target
        return rows.widen(rows.join(control * (size / size0), treated * (size / size1)))

    return Means(ey1, ey0, weights)
