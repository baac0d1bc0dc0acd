"""A variance for one treated unit, which is taken to vary as the controls do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from attest._inference.arms import ROUNDING, Arms
from attest._inference.evaluation import Linearised
from attest._inference.variance import CovarianceFactor, Variance
from attest._solve.statistic import Statistic
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True)
class Placebo(Variance):
    """A control with the share h and the residual e has the influence h e.

    The treated unit's variance is taken as sum h e^2 / (1 - sum h^2), and each control's deviation
    carries its part of that. With n equal controls, the total is s^2 (1 + 1 / n).
    """

    use_t: ClassVar[bool] = True

    @property
    def cov_type(self) -> str:
        return "placebo"

    @property
    def textbook(self) -> bool:
        return False

    def factor(self, statistic: Statistic, at: Linearised) -> CovarianceFactor:
        h = at.shares[:, 0]
        if 1 / (h @ h) < 2 - ROUNDING:
            raise DataError(
                "A placebo variance needs the weight to be spread over 2 controls or more."
            )
        scales, own = np.zeros(len(h)), h > ROUNDING
        scales[own] = np.sqrt(1 / (1 - h[own]) + 1 / (h[own] * (1 - h @ h)))
        return CovarianceFactor.of(at.influence * scales[:, None])

    def df(self, d: Array, arms: Sequence[Arms]) -> float:
        return len(d) - 2.0
