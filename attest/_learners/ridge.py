"""A ridge regression on the scale of a link, whose penalty is chosen by leaving one row out."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.linalg import orth
from scipy.special import expit, logit

from attest._solve.tape import Array
from attest.exceptions import ConvergenceError

PENALTIES = np.logspace(-2, 5, 22)
#: A step of Newton's method moves no row's log odds, or log mean, further than this.
LONGEST_STEP = 3.0


class Link(Enum):
    IDENTITY = "identity"
    LOGIT = "logit"
    LOG = "log"

    def of(self, mean: float) -> float:
        return float({Link.IDENTITY: float, Link.LOGIT: logit, Link.LOG: np.log}[self](mean))  # type: ignore[operator]

    def mean(self, index: Array) -> Array:
        if self is Link.IDENTITY:
            return index
        with np.errstate(over="ignore"):  # a member with an infinite prediction is left out
            return np.asarray(expit(index) if self is Link.LOGIT else np.exp(index))

    def variance(self, mean: Array) -> Array:
        if self is Link.IDENTITY:
            return np.ones_like(mean)
        return mean * (1 - mean) if self is Link.LOGIT else mean


@dataclass(frozen=True)
class Ridge:
    """The coefficients are those of a constant, the `free` columns and the `shrunk` ones."""

    link: Link
    coef: Array
    penalties: Array
    #: The mean squared error of least squares, with each row left out in turn.
    error: float

    @classmethod
    def fit(cls, free: Array, shrunk: Array, y: Array, w: Array, link: Link) -> Ridge:
        """The weights average 1."""
        x, k = np.column_stack([np.ones(len(y)), free, shrunk]), 1 + free.shape[1]
        penalty, error = _leave_one_out(x[:, :k], shrunk, y, w)
        penalties = np.r_[0, np.full(k - 1, 1e-8), np.full(shrunk.shape[1], penalty)]
        if link is not Link.IDENTITY:
            if not np.ptp(y):
                raise ConvergenceError("The response does not vary in the training rows.")
            # A row's information is now its variance. A free column is shrunk as if by one row,
            # which keeps it finite where it separates.
            variance = np.clip(error, y.var() / 100, y.var()) if link is Link.LOGIT else y.mean()
            penalties[1:k] = 1
            penalties *= variance
        return cls(link, _newton(x, y, w, penalties, link), penalties, error)

    def index(self, free: Array, shrunk: Array) -> Array:
        return np.asarray(self.coef[0] + np.hstack([free, shrunk]) @ self.coef[1:])


def _leave_one_out(free: Array, shrunk: Array, y: Array, w: Array) -> tuple[float, float]:
    """Return the best penalty for least squares, and its error. One decomposition serves all."""
    root = np.sqrt(w)[:, None]
    basis = orth(free * root)
    z, rest = (x - basis @ (basis.T @ x) for x in (shrunk * root, y[:, None] * root))
    sizes, axes = np.linalg.eigh(z.T @ z)
    components = z @ axes
    shrinkage = 1 / (np.maximum(sizes, 0)[:, None] + PENALTIES)
    residuals = rest - components @ (components.T @ rest * shrinkage)
    leverage = np.sum(basis**2, axis=1, keepdims=True) + components**2 @ shrinkage
    errors = np.mean((residuals / np.maximum(1 - leverage, 1e-6)) ** 2, axis=0)
    return float(PENALTIES[errors.argmin()]), float(errors.min())


def _newton(x: Array, y: Array, w: Array, penalties: Array, link: Link) -> Array:
    coef = np.r_[link.of(np.average(y, weights=w)), np.zeros(x.shape[1] - 1)]
    for _ in range(30):
        mean = link.mean(x @ coef)
        scaled = x * np.sqrt(w * link.variance(mean))[:, None]
        information = scaled.T @ scaled + np.diag(penalties)
        step = np.linalg.solve(information, x.T @ (w * (y - mean)) - penalties * coef)
        if link is Link.IDENTITY or (length := np.abs(x @ step).max()) < 0.03:
            return np.asarray(coef + step)
        coef += step * min(1, LONGEST_STEP / length)
    return np.asarray(coef)
