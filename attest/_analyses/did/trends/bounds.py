"""Bounds and intervals for a target l'beta, where beta is an event study with a universal base.

The entries are evenly spaced, and the base counts as one that is 0. A later entry is its effect
plus a bias, and an earlier one is the bias alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from attest._inference.estimate import Estimate
from attest._solve.tape import Array


def _root(excess: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(excess, low, high, xtol=1e-12))


def folded_quantile(bias: float, alpha: float, df: float = np.inf) -> float:
    """Return the h that |bias + t| exceeds with the chance alpha."""
    from scipy.special import stdtr, stdtrit

    most = bias - float(stdtrit(df, alpha / 2))
    return _root(lambda h: stdtr(df, bias - h) + stdtr(df, -bias - h) - alpha, 0, most + 1)


@dataclass(frozen=True, eq=False)
class Target:
    """Contrasts here have a slope for each entry, the base included."""

    estimate: Estimate
    #: The base's place among the entries, and l, which is 0 up to there.
    base: int
    weights: Array
    alpha: float

    def _own(self, contrast: Array) -> Array:
        return np.delete(contrast, self.base, axis=-1)

    def value(self, contrast: Array) -> float:
        return float(self._own(contrast) @ self.estimate.values)

    def spread(self, contrast: Array) -> tuple[float, float]:
        """Return the standard error, with any allowance for rare events, and its df."""
        from scipy.special import stdtrit

        own = self._own(contrast)
        df = float(self.estimate.df(own[None])[0])
        return float(
            self.estimate.margins(own)(self.alpha).max() / -stdtrit(df, self.alpha / 2)
        ), df

    @cached_property
    def changes(self) -> Array:
        """The contrasts that are the changes from one earlier entry to the next."""
        return np.diff(np.eye(len(self.weights))[: self.base + 1], axis=0)

    def relative(self, most: float) -> list[float]:
        """Let each later change in the bias be at most M times the largest earlier one.

        Return the two bounds, and the two limits, which are of Imbens and Manski's kind.
        """
        from scipy.special import stdtr, stdtrit

        reach = most * np.abs(np.cumsum(self.weights[: self.base : -1])).sum()
        pieces = self.weights + reach * np.vstack([self.changes, -self.changes])
        values = np.array(list(map(self.value, pieces)))
        errors, dfs = np.array(list(map(self.spread, pieces))).T
        ends = [values.argmin(), values.argmax()]
        width, df = np.ptp(values) / errors[ends].max(), dfs[ends].min()
        two_sided = -stdtrit(df, self.alpha / 2)
        c = _root(lambda c: stdtr(df, -c - width) + stdtr(df, -c) - self.alpha, -10, two_sided + 1)
        return [*values[ends], (values - c * errors).min(), (values + c * errors).max()]

    @cached_property
    def _second_differences(self) -> Array:
        return np.diff(np.eye(len(self.weights)), 2, axis=0)

    @cached_property
    def _later(self) -> Array:
        """The part of z that makes A'z equal l on the later entries."""
        a, after = self._second_differences, slice(self.base + 1, None)
        return np.linalg.solve(a[self.base - 1 :, after].T, self.weights[after])

    def _shortest(self, most: float) -> Array:
        """Choose the rest of z, as a positive less a negative part, for the shortest interval."""
        from scipy.optimize import minimize

        size, a = self.base - 1, self._own(self._second_differences)
        cov, unit = self.estimate.covariance.of(a), self.spread(self.weights)[0]

        def z_of(parts: Array) -> Array:
            return np.append(parts[:size] - parts[size:], self._later)

        def half_length(parts: Array) -> tuple[float, Array]:
            z = z_of(parts)
            error, bias = np.sqrt(z @ cov @ z), most * (parts.sum() + np.abs(self._later).sum())
            h = folded_quantile(bias / error, self.alpha)
            tails = np.array([h - bias / error, h + bias / error])
            shares = np.exp(-(tails**2) / 2) / np.exp(-(tails**2) / 2).sum()
            slopes = (shares @ tails) * (cov @ z)[:size] / error
            gradient = np.append(slopes, -slopes) + most * (shares[0] - shares[1])
            return h * error / unit, gradient / unit

        if not size:
            return self._later
        start, limits = np.zeros(2 * size), [(0, None)] * 2 * size
        settings: Any = {"ftol": 1e-14, "gtol": 1e-9}
        return z_of(minimize(half_length, start, jac=True, bounds=limits, options=settings).x)

    def smoothness(self, most: float) -> list[float]:
        """Let each second difference of the bias be at most M, and return the two limits.

        The estimate z'A beta cancels any linear trend, and its bias is at most M sum |z|. So any z
        gives a valid interval.
        """
        z = self._shortest(most)
        contrast = z @ self._second_differences
        error, df = self.spread(contrast)
        half = error * folded_quantile(most * np.abs(z).sum() / error, self.alpha, df)
        return [self.value(contrast) - half, self.value(contrast) + half]
