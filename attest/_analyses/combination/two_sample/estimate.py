"""The coefficients, with intervals that allow for a weak first stage."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from attest._inference import rare
from attest._inference.draws import Replicates
from attest._inference.estimate import Fitted
from attest._inference.fieller import WEAK, Quotient, Ratio
from attest._inference.rare import Margins
from attest._inference.transformed import Linear, Transformed
from attest._solve.tape import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Coefficients(Transformed):
    """The base has the values of `TwoSampleRegression`.

    Another regressor's coefficient is its reduced form less beta times its own pi. So it is no
    better known than beta, the coefficient of x, and under a weak instrument it takes beta's
    margins.
    """

    #: For each coefficient, how much it moves with beta.
    loadings: Array
    place: int
    f_statistic: float
    #: With one instrument, beta as the reduced form over the first stage.
    ratio: Ratio | None
    inverted: bool = True

    @classmethod
    def of_statistic(cls, base: Fitted, n_others: int, place: int) -> Coefficients:
        """`place` is that of x among the coefficients."""
        order = np.insert(1 + np.arange(n_others), place, 0)
        pi, instruments = base.each[1 + n_others : -1], base.each[1 + 2 * n_others : -1]
        pair = Transformed.of(base, Linear(base.each[[-1, -2]]))
        return cls.of(
            base,
            Linear(base.each[order]),
            loadings=np.insert(-pi[:n_others] @ base.values, place, 1),
            place=place,
            f_statistic=_f_statistic(base, instruments),
            ratio=Ratio.of(pair, Quotient()) if len(instruments) == 1 else None,
        )

    @property
    def weak(self) -> bool:
        return bool(self.f_statistic < WEAK)

    def resampled(self, replicates: Replicates) -> Coefficients:
        ratio = self.ratio and self.ratio.resampled(replicates)
        return replace(super().resampled(replicates), ratio=ratio)  # type: ignore[call-arg, return-value]

    def _skewed(self, contrast: Array) -> Margins | None:
        if not (self.inverted and (self.weak or contrast[self.place])):
            return None
        if self.ratio is None:
            return rare.UNKNOWN if self.weak else None
        loading = float(contrast @ self.loadings)
        own = self.ratio.skewed(np.array([loading, 0, 0]))
        beta = loading * self.base.each[0]
        if own is None or not (rest := contrast @ self.slopes - beta).any():
            return own
        correlations = rare.correlation(self.base.covariance.of(np.array([beta, rest])))
        return partial(rare.summed, [own, self.base.margins(rest)], correlations)


def _f_statistic(base: Fitted, instruments: Array) -> float:
    """Return Wald's statistic for the instruments' part of the first stage, over their number."""
    pi, cov = instruments @ base.values, base.covariance.of(instruments)
    errors = np.sqrt(cov.diagonal())
    if base.no_error or (errors <= 1e-10 * np.abs(pi)).all():
        return np.nan if base.no_error else np.inf
    correlation = cov / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:  # too few clusters to show any strength
        return 0.0
    return float((pi / errors) @ np.linalg.solve(correlation, pi / errors) / len(pi))
