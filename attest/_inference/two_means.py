"""One weighted mean; an effect with its two means, EY1 and EY0; and the log of their ratio."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from attest._inference.covariance import Covariance, SameUnits
from attest._inference.draws import OfDraws
from attest._inference.estimate import Fitted
from attest._inference.rare import Margins, RareEvents, log_ratio_margins, scaled
from attest._inference.transformed import Function, Transformed
from attest._solve.tape import Array


def slopes_of_means(contrast: Array) -> Array:
    """Write a combination of (the effect, EY1, EY0) as one of (EY0, EY1)."""
    effect, ey1, ey0 = contrast
    return np.array([ey0 - effect, ey1 + effect])


class ByArm(SameUnits):
    """A contrast that leans on one mean has that arm's few units."""

    def df(self, contrast: Array) -> float:
        arms = self._arms[:1] if self._variance.corrected else ()
        return min([super().df(contrast), *(x.df(slopes_of_means(contrast)) for x in arms)])


@dataclass(frozen=True, eq=False, kw_only=True)
class OfMeans(Fitted):
    """Values that are the weighted means of some arms, in their order."""

    #: The outcomes and the weights of each arm.
    outcomes: tuple[Array, ...]
    weights: tuple[Array, ...]
    #: Whether an arm without events has none by design, so that it needs no allowance.
    exact: bool = False

    @property
    def _means(self) -> Array:
        """The contrasts that are the arms' means."""
        return self.each

    def _in_means(self, contrast: Array) -> Array:
        return contrast

    @cached_property
    def events(self) -> RareEvents | None:
        """The risks, if events are rare and the variance is one that allows for that."""
        arms = self.factor.arms
        if self.no_error or self.exact or not (self.draws or (self.variance.corrected and arms)):
            return None
        if self.draws and isinstance(self.covariance, OfDraws):
            df = min(self.covariance.most_df, *(x.df() for x in self.draws.factor.arms))
        else:
            df = self.variance.most_df(len(self.factor.d), arms) if self.use_t else np.inf
        means, cov = self._means @ self.values, self.covariance.of(self._means)
        return self._rare_events(means, cov, df)

    def _rare_events(self, means: Array, cov: Array, df: float) -> RareEvents | None:
        return RareEvents.of(self.outcomes, self.weights, means, cov, df)

    def _skewed(self, contrast: Array) -> Margins | None:
        slopes = self._in_means(contrast)
        return partial(self.events.margins, slopes) if self.events and slopes.any() else None


class TwoMeans(OfMeans):
    """The effect, EY1 and EY0. The arms are the controls and the treated."""

    @cached_property
    def analytic(self) -> Covariance:
        return ByArm([self.factor], self.variance)

    @property
    def _means(self) -> Array:
        return self.each[[2, 1]]

    def _in_means(self, contrast: Array) -> Array:
        return slopes_of_means(contrast)


@dataclass(frozen=True, eq=False)
class LogOfRatio(Function):
    """h(EY1) - h(EY0), where h is the log or the log odds."""

    odds: bool
    #: The places of EY1 and EY0 among the values, and how near to 0 or 1 a mean counts as there.
    places: list[int]
    rounding: float

    def __call__(self, values: Array) -> Array:
        means, high = values[self.places], 1 if self.odds else np.inf
        if not ((means > self.rounding) & (means < high - self.rounding)).all():
            return np.full(1, np.nan)
        return -np.diff(np.log(means / (1 - means) if self.odds else means))

    def slopes(self, values: Array) -> Array:
        means, slopes = values[self.places], np.zeros((1, len(values)))
        slopes[0, self.places] = np.array([1, -1]) / (means * (1 - means) if self.odds else means)
        return slopes


@dataclass(frozen=True, eq=False, kw_only=True)
class LogRatio(Transformed):
    """With rare events, its limits are Fieller's kind, and not the delta method's."""

    function: LogOfRatio

    @property
    def _means(self) -> Array:
        return self.base.each[self.function.places]

    @property
    def by_wilson(self) -> bool:
        return any(map(self.base.skewed, self._means))

    @property
    def delta_error(self) -> float:
        if self.has_no_error(self.each)[0]:
            return np.nan
        return float(np.sqrt(abs(self.slopes @ self.base.covariance.matrix @ self.slopes.T)).item())

    def skewed(self, contrast: Array) -> Margins | None:
        return self._skewed(contrast) if self.by_wilson else super().skewed(contrast)

    def _skewed(self, contrast: Array) -> Margins | None:
        if not self.by_wilson:
            return super()._skewed(contrast)
        base, means = self.base, self._means
        each = list(map(base.margins, means))
        rho = -base.margin_correlations(means * [[1], [-1]])[0, 1]
        margins = partial(log_ratio_margins, means @ base.values, each, rho, self.function.odds)
        return partial(scaled, margins, contrast.item())
