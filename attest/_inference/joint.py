"""Joint tests that hold their size with few units. Each is a statistic with its law."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from attest._solve.tape import Array


class JointTest(NamedTuple):
    """An F statistic; or, with no denominator, a chi-squared one."""

    statistic: float
    df: float
    df_denom: float | None = None


def hotelling_df(d: Array) -> float:
    """Return the degrees of freedom of the Wishart law that varies as much as d'd does.

    With k columns, and l the hat values of d, they are k (k + 2) / sum l^2. For one column that
    is the jackknife's 3 (sum d^2)^2 / sum d^4.
    """
    leverage, k = np.square(np.linalg.qr(d)[0]).sum(axis=1), d.shape[1]
    return float(k * (k + 2) / (leverage @ leverage))


def all_zero(pvalues: Array, correlation: Array) -> JointTest:
    """Test k estimates by the sum of their squared normal scores, which inverts no matrix.

    With R their correlation, k sum z^2 / tr R^2 is about chi-squared on k^2 / tr R^2.
    """
    from scipy.special import ndtri

    z, k, trace = ndtri(pvalues / 2), len(pvalues), float(np.square(correlation).sum())
    return JointTest(float(k * (z @ z) / trace), k**2 / trace)


def all_equal(values: Array, covariance: Array, weights: Array, df: Array) -> JointTest:
    """Test by the spread of estimates about their weighted mean, over its expectation.

    The weights are fixed by the design, so no small standard error can carry the test. This is
    Brown and Forsythe's (1974) test, with Box's degrees of freedom for the numerator.
    """
    m = np.diag(weights) - np.outer(weights, weights) / weights.sum()
    spread, parts = m @ covariance, m.diagonal() * covariance.diagonal()
    expected, gaps = np.trace(spread), values - np.average(values, weights=weights)
    numerator = expected**2 / np.sum(spread * spread.T)
    denominator = parts.sum() ** 2 / np.sum(parts**2 / df)
    return JointTest(float(weights @ gaps**2 / expected), float(numerator), float(denominator))
