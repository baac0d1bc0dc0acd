"""Combine the splits of a cross-fit. Without learners there is one, and nothing changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from attest._inference.arms import Arms
from attest._inference.evaluation import Linearised
from attest._inference.variance import CovarianceFactor, Variance
from attest._solve.statistic import Statistic
from attest._solve.tape import Array


@dataclass(frozen=True)
class Combined:
    """The median of a statistic's first value over the splits, and what goes with it."""

    estimate: Linearised
    #: The split that gives the median, or the two whose mean does.
    middle: list[int]
    #: Each split's factor, with its distance from the median.
    factors: list[CovarianceFactor]


def combine(
    statistics: Sequence[Statistic], estimates: Sequence[Linearised], variance: Variance
) -> Combined:
    """Take the median split, and covariances that include the spread between splits."""
    middle = middle_splits([x.values for x in estimates])
    values = mean([estimates[split].values for split in middle])
    influence = mean([estimates[split].influence for split in middle])
    factors = [
        replace(
            variance.factor(statistic, at),
            spread=(at.values - values)[None],
            arms=Arms.behind(variance.shares(at.shares), len(values)),
        )
        for statistic, at in zip(statistics, estimates, strict=True)
    ]
    span_is_fixed = any(x.span_is_fixed for x in estimates)
    return Combined(Linearised(values, influence, span_is_fixed), middle, factors)


def middle_splits(values: Sequence[Array]) -> list[int]:
    """Find the split whose first value is the median, or the two whose mean is."""
    ranked = sorted(range(len(values)), key=lambda split: values[split][0])
    return ranked[(len(ranked) - 1) // 2 : len(ranked) // 2 + 1]


def median_factor(factors: Sequence[CovarianceFactor]) -> CovarianceFactor:
    """Return the factor of the split in which the first value has its median variance."""
    return factors[median_variance([x.first() for x in factors])]


def median_variance(factors: Sequence[CovarianceFactor]) -> int:
    """Find the split with the upper median variance, given one value's factor in each."""
    if len(factors) == 1:
        return 0
    variances = [factor.covariance().item() for factor in factors]
    return int(np.argsort(variances, kind="stable")[len(factors) // 2])


def mean(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.mean(arrays, axis=0)
