"""What an estimator returns."""

from __future__ import annotations

from typing import NamedTuple

from attest._core.sample import Support
from attest._core.tape import Value, dot, join, plain, total


class Means(NamedTuple):
    """The treated population's mean outcome with treatment and without."""

    ey1: Value
    ey0: Value
    #: The multipliers of w that give the two means; or, if the estimator uses an
    #: outcome model directly, those of its weighting part, where it has one.
    weights: Value | None = None


def weighted_means(rows: Support, treated: Value, control: Value, divisor: Value = None) -> Means:
    """Average Y in each arm with the weights w times these, or sum it over a divisor."""
    means, weights = [], []
    n1 = plain(rows.w)[rows.treated].sum()
    for arm, multiplier in ((rows.treated, treated), (rows.control, control)):
        weight = rows.w[arm] * multiplier
        size = total(weight) if divisor is None else divisor
        means.append(dot(weight, rows.y[arm]) / size)
        weights.append(plain(multiplier) * (n1 / plain(size)))
    return Means(means[0], means[1], rows.widen(join(weights[1], weights[0])))
