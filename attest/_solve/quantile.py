"""Weighted quantile regression, by a primal-dual interior-point method.

Each step costs one weighted least-squares fit. The programme is the regression's dual:
maximise y'x over 0 <= x <= 1, subject to Z x = (1 - tau) Z 1. Its multipliers are the
coefficients, and the residual is split into a part above the fit and a part below.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from attest._solve.columns import Columns
from attest._solve.curvature import Regressors, cross_products, factorise
from attest._solve.tape import Array
from attest.exceptions import ConvergenceError


class _Iterate(NamedTuple):
    x: Array
    coef: Array
    above: Array
    below: Array

    @property
    def duality_gap(self) -> float:
        return float(self.x @ self.below + (1 - self.x) @ self.above)


def quantile_residuals(z: Columns, y: Array, weight: Array, tau: float) -> Array:
    """Return y - z'b, where b minimises the weighted check loss at the quantile tau."""
    weight, y = weight / weight.mean(), y - np.median(y)
    weighted = z.scaled(weight)
    basis, columns, target = weighted.basis, weighted.orthonormal(), weight * y
    coef = columns @ target / len(y)  # least squares, as the columns are orthonormal
    residual = target - coef @ columns
    if (size := np.abs(residual).sum()) > 1e-12 * np.abs(target).sum():
        parts = (np.maximum(sign * residual, 0) + 0.1 * size / len(y) for sign in (1, -1))
        start = _Iterate(np.full(len(y), 1 - tau), coef, *parts)
        coef = _iterate(start, columns, basis.unused, size)
    return y - z.times(basis.transform @ coef)


def _iterate(point: _Iterate, z: Regressors, unused: Array | None, size: float) -> Array:
    for _ in range(200):
        if point.duality_gap < 1e-10 * size or (after := _step(point, z, unused)) is None:
            break
        point = after
    if not point.duality_gap < 1e-7 * size:
        raise ConvergenceError("A quantile regression could not be solved. Try fewer regressors.")
    return point.coef


def _step(point: _Iterate, z: Regressors, unused: Array | None) -> _Iterate | None:
    """Take Mehrotra's step: a predictor towards the optimum, and a centring corrector."""
    x, _, above, below = point
    q = 1 / (below / x + above / (1 - x))
    factor = factorise(cross_products(z, q), unused)
    if factor is None:  # rounding ends the descent; the caller judges whether it got far enough
        return None

    def direction(low: Array | float, high: Array | float) -> _Iterate:
        """Newton's step towards x * below = low and (1 - x) * above = high."""
        residual = low / x - below - high / (1 - x) + above
        coef = factor.solve(z @ (q * residual))
        dx = q * (residual - coef @ z)
        return _Iterate(
            dx, coef, (high + above * dx) / (1 - x) - above, (low - below * dx) / x - below
        )

    affine, gap = direction(0.0, 0.0), point.duality_gap
    centre = (_move(point, affine).duality_gap / gap) ** 3 * gap / (2 * len(x))
    corrected = direction(centre - affine.x * affine.below, centre + affine.x * affine.above)
    return _move(point, corrected)


def _move(point: _Iterate, step: _Iterate) -> _Iterate:
    """Go along the step, stopping just short of the boundary."""

    def length(*pairs: tuple[Array, Array]) -> float:
        return 1 / max(1, *(np.max(-change / value) / 0.9995 for value, change in pairs))

    primal = length((point.x, step.x), (1 - point.x, -step.x))
    dual = length((point.above, step.above), (point.below, step.below))
    rest = (value + dual * change for value, change in zip(point[1:], step[1:], strict=True))
    return _Iterate(point.x + primal * step.x, *rest)
