"""Intervals for risks when an arm has few events, where estimate +- t se is too short.

Each risk gets Wilson's limits. Those are joined by the method of variance estimates recovery
(Newcombe 1998; Donner and Zou 2012), which adds margins as one adds standard errors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from attest._solve.tape import Array

#: Gives, for an alpha, how far an interval reaches below its estimate and above.
Margins: TypeAlias = Callable[[float], Array]

#: An arm needs so many events and non-events, and its weights must leave it worth half as many.
ENOUGH_EVENTS = 10


@dataclass(frozen=True)
class OfATest:
    """Margins that come from inverting a test, which also gives the p-value for any gap."""

    margins: Margins
    pvalue: Callable[[float], float]

    def __call__(self, alpha: float) -> Array:
        return self.margins(alpha)


#: For an estimate that has a standard error, but no interval that can be trusted.
UNKNOWN = OfATest(partial(np.multiply, [np.nan, np.nan]), partial(np.multiply, np.nan))


@dataclass(frozen=True)
class RareEvents:
    """The means of an outcome of events in one or more arms, scaled to 0 and 1."""

    risks: Array
    covariance: Array
    #: Each arm's effective number of rows, 1 / q.
    rows: Array
    #: The outcome's value without an event, and what an event adds.
    origin: float
    step: float
    #: The degrees of freedom that the design allows, or infinity.
    df: float

    @classmethod
    def of(
        cls, y: Sequence[Array], weights: Sequence[Array], means: Array, cov: Array, df: float
    ) -> RareEvents | None:
        """Return None unless the outcome is made of events, and they are rare in an arm."""
        if not (found := _as_events(np.concatenate(y))):
            return None
        origin, step = found
        risks = (means - origin) / step
        rows = np.array([np.abs(w).sum() ** 2 / (w @ w) for w in weights])
        events = min(np.count_nonzero(own) for x in y for own in (x == origin, x != origin))
        worth = np.min(rows * np.minimum(risks, 1 - risks)).round(6)
        if events >= ENOUGH_EVENTS and worth >= ENOUGH_EVENTS / 2:
            return None
        return cls(risks, cov / step**2, rows, origin, step, df)

    def _wilson(self, arm: int, alpha: float) -> Array:
        """Return one risk's margins, on as many rows as its weights and its variance are worth."""
        from scipy.special import stdtrit

        z, p, n = -stdtrit(self.df, alpha / 2), self.risks[arm], self.rows[arm]
        variance, least = abs(self.covariance[arm, arm]), 0.0
        if not 1e-12 < p < 1 - 1e-12:  # no events; or a model has carried the estimate past 0 or 1
            p, least = float(p > 0.5), z * np.sqrt(variance)
        elif variance * n > p * (1 - p):
            n = p * (1 - p) / variance
        shift, half = z**2 * (0.5 - p), z * np.sqrt(n * p * (1 - p) + z**2 / 4)
        return np.maximum(np.array([half - shift, half + shift]) / (n + z**2), least)

    def margins(self, slopes: Array, alpha: float) -> Array:
        """Return the margins of a linear combination of the means."""
        each = np.array([self._wilson(arm, alpha) for arm in range(len(self.risks))])
        return recovered(self.step * slopes, each, correlation(self.covariance))


def log_ratio_margins(
    means: Array, each: Sequence[Margins], rho: float, odds: bool, alpha: float
) -> Array:
    """Return the margins of log(a / b), where a and b are two means or their odds.

    A limit is the ratio R at which the interval of a - R b just reaches 0, as Fieller's is.
    """
    limits = means[:, None] + np.array([[0, *own(alpha) * [-1, 1]] for own in each])
    if not np.isfinite(limits).all():
        return np.full(2, np.inf)
    values = limits / np.maximum(1 - limits, 1e-12) if odds else limits
    (a_low, a_high), (b_low, b_high) = np.abs(values[:, 1:] / values[:, :1] - 1)
    return np.array([_reach(a_low, b_high, rho), _reach(b_low, a_high, rho)])


def _as_events(y: Array) -> tuple[float, float] | None:
    """Return an outcome's value without an event, and an event's size, if it is of that kind.

    It is if it has two values, or if most rows have its least, as with rare counts or costs. The
    size then gives events of one size the same mean and variance.
    """
    low, high = float(y.min()), float(y.max())
    if low == high:
        return (0, 1) if low in (0, 1) else None
    if len(y) == 2 and (low, high) != (0, 1):  # any two rows have two values
        return None
    sizes = y[y > low] - low
    if len(sizes) > len(y) / 2 and sizes.min() < high - low:
        return None
    return low, float(sizes @ sizes / sizes.sum())


def t_margins(error: float, df: float, alpha: float) -> Array:
    """Return the usual margins, which are equal."""
    from scipy.special import stdtrit

    return np.full(2, -stdtrit(df, alpha / 2) * error)


def symmetric_margins(error: float, df: float, steps: Array, rows: Array, alpha: float) -> Array:
    """Widen an estimate that sums means of so many rows, whose few events move it by these steps.

    Wilson's longer margin is about sqrt((t se)^2 + w^2) + w, where 2 w is that with no events.
    """
    from scipy.special import stdtrit

    t = -stdtrit(df, alpha / 2)
    w = np.linalg.norm(steps * t**2 / (rows + t**2)) / 2
    return np.full(2, np.hypot(t * error, w) + w)


def _reach(down: float, up: float, rho: float) -> float:
    """Return -log x, where (1 - x)^2 = down^2 + (x up)^2 - 2 rho down x up and x <= 1."""
    if down >= 1:
        return np.inf
    middle = 1 - rho * down * up
    root = np.sqrt(abs(middle**2 - (1 - up**2) * (1 - down**2)))
    return float(np.log((middle + root) / (1 - down**2)))


def correlation(covariance: Array) -> Array:
    """Return the correlations, with none for a value whose variance is zero to rounding."""
    errors = np.sqrt(np.abs(covariance.diagonal()))
    errors = np.where(errors > max(1e-7 * errors.max(), 1e-13), errors, np.inf)
    result = covariance / np.outer(errors, errors)
    np.fill_diagonal(result, 1)
    return np.asarray(result)


def recovered(slopes: Array, margins: Array, correlations: Array) -> Array:
    """Return the margins of a linear combination, from a row of margins for each of its terms."""
    sides = slopes[:, None] * np.where(slopes[:, None] > 0, margins, margins[:, ::-1])
    return np.asarray(np.sqrt(np.abs(np.sum(sides * (correlations @ sides), axis=0))))


def summed(each: Sequence[Margins], correlations: Array, alpha: float) -> Array:
    """Return the margins of a sum of estimates."""
    margins = np.array([own(alpha) for own in each])
    if np.isinf(margins).any():
        return np.full(2, np.inf)
    return recovered(np.ones(len(each)), margins, correlations)


def scaled(own: Margins, slope: float, alpha: float) -> Array:
    """Return the margins of a multiple of an estimate."""
    return abs(slope) * own(alpha)[:: 1 if slope > 0 else -1]


def pvalue(margins: Margins, gap: float) -> float:
    """Return the alpha at which the interval just reaches a value `gap` below the estimate."""
    from scipy.optimize import brentq

    if isinstance(margins, OfATest):
        return margins.pvalue(gap)
    if np.isnan(margins(0.05)).any():
        return np.nan

    def excess(log_alpha: float) -> float:
        """A quantile's limit may rest on the value for a range of alphas, and then holds it."""
        margin = min(float(margins(np.exp(log_alpha))[int(gap < 0)]), 1e300)
        return margin - abs(gap) * (1 - 1e-11)

    least = np.log(1e-100)
    if excess(0) >= -1e-12 * min(margins(0.05).min(), abs(gap) * 1e6):
        return 1.0
    if excess(least) <= 0:
        return 0.0
    return float(np.exp(brentq(excess, least, 0, xtol=1e-13, maxiter=3000)))
