"""The ratio of two estimates, with an interval that holds even if its denominator could be 0.

The ratio of a to b is r just if a - r b = 0. That is a linear hypothesis, which can be tested
whatever b is. The interval has every r that the test accepts (Fieller 1954; Anderson and Rubin
1949). It is unbounded just if b cannot be told from 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from attest._inference import rare
from attest._inference.estimate import Estimate
from attest._inference.rare import Margins
from attest._inference.transformed import Function, Transformed
from attest._solve.tape import Array

#: Below this first-stage F an instrument is called weak (Staiger and Stock 1997).
WEAK = 10
_DENOMINATOR = np.array([0.0, 1.0])


class Quotient(Function):
    """Takes (a, b) to (a / b, a, b)."""

    def __call__(self, values: Array) -> Array:
        a, b = values
        return np.array([a / b, a, b])

    def slopes(self, values: Array) -> Array:
        a, b = values
        return np.array([[1 / b, -a / b**2], [1, 0], [0, 1]])


@dataclass(frozen=True, eq=False, kw_only=True)
class Ratio(Transformed):
    """The `Quotient` of a base that has two values."""

    #: If not, the ratio has the delta method's interval, as any other function does.
    inverted: bool = True

    def is_bounded(self, alpha: float) -> bool:
        return _excess(self.base, _DENOMINATOR, alpha) > 0

    def accepted(self, alpha: float) -> list[tuple[float, float]]:
        """Return the ratios that the test accepts: an interval, two rays, or the whole line."""
        if self.is_bounded(alpha):
            return [self._crossings(_DENOMINATOR, alpha)]
        rejected = next((x for x in self._suspects() if _excess(self.base, x, alpha) > 0), None)
        if rejected is None:
            return [(-np.inf, np.inf)]
        below, above = self._crossings(rejected, alpha)
        return [(-np.inf, below), (above, np.inf)]

    def _suspects(self) -> list[Array]:
        """List the contrast with the largest t, and then others all round.

        Another may be more significant, since each has its own degrees of freedom and margins.
        """
        (aa, ab), (_, bb) = self.base.covariance.of(self.base.each)
        angles = np.linspace(0, np.pi, 60, endpoint=False)
        units = np.array([self.base.margins(x)(0.05).max() or 1 for x in self.base.each])
        around = np.column_stack([np.cos(angles), np.sin(angles)]) / units
        return [np.array([[bb, -ab], [-ab, aa]]) @ self.base.values, *around]

    def _crossings(self, rejected: Array, alpha: float) -> tuple[float, float]:
        """Find the two ratios at which the verdict changes, given a contrast that is rejected.

        Every hypothesis is a mixture of that contrast and of plus or minus the estimate's own.
        """
        from scipy.optimize import brentq

        base, own = self.base, np.array([1, -self.values[0]])
        reach = base.margins(own)(alpha).max()
        if reach <= np.abs(own) @ (base.negligible + 1e-10 * base.errors):
            return self.values[0], self.values[0]
        far = rejected / (rejected @ base.values)

        def crossing(near: Array) -> float:
            share = brentq(
                lambda u: _excess(base, near + u * (far - near), alpha), 0, 1, xtol=1e-13
            )
            of_a, of_b = near + share * (far - near)
            return float(-of_b / of_a) if of_a else np.inf

        low, high = sorted([crossing(own / reach), crossing(-own / reach)])
        return low, high

    def _margins(self, slope: float, alpha: float) -> Array:
        """Return the margins of a multiple of the ratio."""
        if not self.is_bounded(alpha):
            return np.full(2, np.inf)
        limits = np.sort(slope * np.array(self._crossings(_DENOMINATOR, alpha)))
        return np.abs(limits - slope * self.values[0])

    def _pvalue(self, slope: float, gap: float) -> float:
        """Test that a multiple of the ratio lies this gap below its estimate."""
        base, contrast = self.base, np.array([[1, gap / slope - self.values[0]]])
        gaps, error = contrast @ base.values, np.sqrt(abs(base.covariance.of(contrast[0])))
        varies = error > np.abs(contrast[0]) @ base.negligible
        return float(base.test(contrast, gaps, gaps / (error if varies else np.nan))[0])

    def _skewed(self, contrast: Array) -> Margins | None:
        if not (self.inverted and (slope := contrast[0])):
            return super()._skewed(contrast)
        own = rare.OfATest(partial(self._margins, slope), partial(self._pvalue, slope))
        if not contrast[1:].any():
            return own
        pieces = np.array([contrast * [1, 0, 0], contrast * [0, 1, 1]])
        correlations = rare.correlation(pieces @ self.covariance.matrix @ pieces.T)
        return partial(rare.summed, [own, self.margins(pieces[1])], correlations)


def _excess(base: Estimate, contrast: Array, alpha: float) -> float:
    """Return how far a contrast's interval stays from 0. That is negative if it includes 0."""
    value = float(contrast @ base.values)
    if not contrast.any():
        return 0.0
    return abs(value) - float(base.margins(contrast)(alpha)[int(value < 0)])
