"""A jackknife that refits only where the influence values are likely to be off.

A row's influence is the first-order effect of leaving it out. That is accurate unless
the row has much weight or leverage, when it also pulls its own residual towards zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from attest._core.covariance import by_unit
from attest._core.estimate import Estimate, refit
from attest._core.registry import Method
from attest._core.sample import Sample
from attest._core.tape import Array
from attest._core.workers import progress
from attest.exceptions import AttestError

DEFAULT_REFITS = 30


@dataclass(frozen=True)
class Jackknife:
    #: The change in (EY1, EY0) from leaving out each unit: exact where it was refitted.
    d: Array
    n_refits: int
    n_failed: int


def jackknife(
    sample: Sample, method: Method, estimate: Estimate, groups: Array | None, refits: int | None
) -> Jackknife:
    """Leave out, one at a time, the `refits` rows or clusters that matter most, or all."""
    d = by_unit(estimate.influence, groups).copy()
    unit = np.arange(len(d)) if groups is None else groups
    chosen = np.arange(len(d))
    if refits is not None and refits < len(d):
        chosen = _most_important(sample, method, estimate, groups)[:refits]
    failed = 0
    with progress(len(chosen), "jackknife") as bar:
        for left_out in chosen:
            (params,) = refit(sample, unit != left_out, [method], estimate.starts)
            if isinstance(params, AttestError):
                failed += 1
            else:
                d[left_out] = (estimate.params - params)[1:]
            bar.update()
    return Jackknife(d, len(chosen), failed)


def _most_important(
    sample: Sample, method: Method, estimate: Estimate, groups: Array | None
) -> Array:
    """Order the units by the best of their ranks in influence, weight and leverage."""
    weights = sample.w if estimate.weights is None else np.abs(estimate.weights)
    criteria = [estimate.influence @ [1, -1], weights, _leverage(sample, method, weights)]
    sizes = np.abs(by_unit(np.column_stack(criteria), groups))
    # Equal weights say nothing, so ties go to the more influential unit.
    ranks = [np.argsort(np.lexsort((-sizes[:, 0], -size))) for size in sizes.T]
    return np.lexsort((ranks[0], np.min(ranks, axis=0)))


def _leverage(sample: Sample, method: Method, weights: Array) -> Array:
    """Return hat values within each arm, of a weighted regression on the regressors in use."""
    parts = []
    for t, arm in enumerate((slice(0, sample.n_control), slice(sample.n_control, None))):
        z = sample.f
        if method.predicts(t) or method.uses("calibration"):
            z = z + (sample.g if method.predicts(t) else sample.c)[t]
        z = z.take(arm).scaled(np.sqrt(weights[arm]))
        parts.append(np.square(z.basis.transform.T @ z.values()).sum(axis=0) / z.n_rows)
    return np.concatenate(parts)
