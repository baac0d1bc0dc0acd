"""An estimate whose variance comes from a formula of its own, and not from the row weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NoReturn

import numpy as np

from attest._inference.arms import Arms
from attest._inference.covariance import Covariance
from attest._inference.evaluation import Linearised
from attest._inference.jackknife import Jackknife
from attest._inference.two_means import ByArm, TwoMeans, slopes_of_means
from attest._inference.variance import CovarianceFactor, Variance
from attest._solve.statistic import Statistic
from attest._solve.tape import Array


@dataclass(frozen=True)
class AbadieImbens(Variance):
    """The variance of matching. With `small_samples`, it has the jackknife's degrees of freedom."""

    small_samples: bool = True
    uses_influence: ClassVar[bool] = False

    @property
    def cov_type(self) -> str:
        return "Abadie-Imbens"

    @property
    def corrected(self) -> bool:
        return self.small_samples

    def factor(self, statistic: Statistic, at: Linearised) -> NoReturn:
        raise NotImplementedError("Matching is no smooth function of the row weights.")

    def df(self, d: Array, arms: Sequence[Arms]) -> float:
        return Jackknife().df(d, arms) if self.corrected else super().df(d, arms)


class _OfMatches(ByArm):
    def __init__(self, factor: CovarianceFactor, variance: Variance, widening: Array) -> None:
        super().__init__([factor], variance)
        variances = np.square(factor.d).sum(axis=0)
        self.matrix = _with_variances(*variances)
        self.widened = _with_variances(*variances * widening**2)

    def df(self, contrast: Array) -> float:
        """Roots do not cancel as deviations do. So take the fewest of the values that it needs."""
        ey0, ey1 = slopes_of_means(contrast)
        needed = [0] if np.isclose(ey0, -ey1, atol=0) else [1] * bool(ey1) + [2] * bool(ey0)
        return min(ByArm.df(self, np.eye(3)[j]) for j in needed)


@dataclass(frozen=True, eq=False, kw_only=True)
class MatchedMeans(TwoMeans):
    """Its factor has the root of each row's part in each variance, and so gives no covariance."""

    widening: Array

    @cached_property
    def analytic(self) -> Covariance:
        return _OfMatches(self.factor, self.variance, self.widening)


def _with_variances(effect: float, ey1: float, ey0: float) -> Array:
    """Return the covariance of the effect and the two means, which their variances imply."""
    shared, means = (ey1 + ey0 - effect) / 2, np.array([[1, -1], [1, 0], [0, 1]])
    return np.asarray(means @ np.array([[ey1, shared], [shared, ey0]]) @ means.T)
