"""Bootstrap confidence intervals for one quantity (Davison and Hinkley 1997, chapter 5)."""

from __future__ import annotations

import numpy as np

from attest._solve.tape import Array
from attest.exceptions import DataError

#: "t" needs only the draws' covariance, and so is not here.
KINDS = ("percentile", "basic", "normal", "bca", "studentized")


def interval(
    kind: str, alpha: float, estimate: float, draws: Array, d: Array, errors: Array | None = None
) -> Array:
    """Return the two limits.

    `d` has each unit's influence over n, and `errors` each draw's own standard error.
    """
    from scipy.special import ndtr, ndtri

    tails = np.array([alpha / 2, 1 - alpha / 2])
    if np.ptp(draws) <= 1e-13 * np.abs(draws).max():  # an arm with a constant outcome
        return np.full(2, estimate)
    if kind == "percentile":
        return np.quantile(draws, tails)
    if kind == "basic":
        return 2 * estimate - np.quantile(draws, tails[::-1])
    if kind == "normal":
        return estimate + ndtri(tails) * draws.std(ddof=1)
    if kind == "bca":
        tie = 1e-9 * draws.std()
        bias = ndtri(np.mean(draws < estimate - tie) / 2 + np.mean(draws <= estimate + tie) / 2)
        acceleration = np.sum((d / (np.linalg.norm(d) or 1)) ** 3) / 6
        z = bias + ndtri(tails)
        if not np.isfinite(bias) or (acceleration * z >= 1).any():
            raise DataError(
                "The BCa interval is undefined, because the draws are too skewed or all on "
                "one side of the estimate. Use more replicates, or another kind."
            )
        return np.quantile(draws, ndtr(bias + z / (1 - acceleration * z)))
    assert errors is not None
    with np.errstate(all="ignore"):
        pivots = np.quantile((draws - estimate) / errors, tails[::-1])
    limits = estimate - pivots * np.linalg.norm(d)
    if not np.isfinite(limits).all():
        raise DataError(
            "The studentized interval is undefined, because too many replicates have no "
            "standard error, or one of 0. Those of a quantile never have one. Use another kind."
        )
    return limits


def pvalue(draws: Array) -> float:
    """Test for zero by inverting the percentile interval. It is never below 2 / (B + 1)."""
    smaller_tail = min(np.sum(draws <= 0), np.sum(draws >= 0))
    return float(min(1, 2 * (smaller_tail + 1) / (len(draws) + 1)))
