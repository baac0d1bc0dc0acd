"""A finished estimate: values, with all that their tests and intervals need.

`Fitted` is what one statistic gives. `stacked.py` and `transformed.py` make further estimates of
it, and `imputed.py` pools them. Each kind says how it follows from its parts, so it has its
standard errors, its allowance for rare events and its bootstrap from theirs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from attest._inference import intervals, rare
from attest._inference.arms import Arms
from attest._inference.bands import pointwise_alpha
from attest._inference.covariance import Covariance, SameUnits
from attest._inference.draws import Draws, OfDraws, Replicates, Source
from attest._inference.rare import Margins
from attest._inference.variance import CovarianceFactor, Variance
from attest._messages import count
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(ABC):
    """A *contrast* is a vector of slopes, one for each value. Several are the rows of a matrix."""

    values: Array
    use_t: bool
    #: A smaller standard error is only rounding, as it is for a constant outcome.
    negligible: Array
    #: With these, its inference is the bootstrap's.
    draws: Draws | None = None

    @property
    @abstractmethod
    def analytic(self) -> Covariance:
        """The covariance without the bootstrap."""

    @abstractmethod
    def has_no_error(self, contrasts: Array) -> Array:
        """Mark the contrasts whose variance the data cannot show."""

    @abstractmethod
    def _skewed(self, contrast: Array) -> Margins | None:
        """Return a contrast's margins, if it rests on rare events."""

    @abstractmethod
    def sources(self) -> list[Source]:
        """List all that the bootstrap must refit."""

    @abstractmethod
    def resampled(self, replicates: Replicates) -> Estimate:
        """Return this estimate with its draws."""

    @abstractmethod
    def slopes_in(self, replicate: int) -> Array:
        """Return its derivatives in the values of all the sources, within one replicate."""

    @cached_property
    def covariance(self) -> Covariance:
        return OfDraws(self.draws, self.drawn) if self.draws else self.analytic

    @property
    def each(self) -> Array:
        """The contrasts that are the values themselves."""
        return np.eye(len(self.values))

    @property
    def unpaired(self) -> Array:
        """Mark the pairs of values whose covariance is unknown. It is held as 0."""
        return np.zeros((len(self.values),) * 2, dtype=bool)

    @cached_property
    def drawn(self) -> Array:
        """The values in each replicate, with NaN for a failure or where there is no error."""
        assert self.draws is not None
        return np.where(self.has_no_error(self.each), np.nan, self.draws.values)

    @cached_property
    def errors(self) -> Array:
        """The standard errors, or NaN. A value's own draws count even where another failed."""
        if self.draws:
            own = (x[~np.isnan(x)] for x in self.drawn.T)
            return np.array([x.std(ddof=1) if len(x) > 1 else np.nan for x in own])
        errors = np.sqrt(np.abs(self.covariance.matrix.diagonal()))
        return np.where(self.has_no_error(self.each) | self.unpaired.diagonal(), np.nan, errors)

    @property
    def widened(self) -> Array:
        """The standard errors on which tests and intervals rest."""
        return np.asarray(self.errors * self.covariance.widening)

    @property
    def band_errors(self) -> Array:
        """The standard errors on which a simultaneous band rests."""
        return self.widened

    @property
    def statistics(self) -> Array:
        return self.values / np.where(self.errors > self.negligible, self.widened, np.nan)

    def df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each contrast: infinity for the normal distribution."""
        return self.covariance.each_df(contrasts) if self.use_t else np.full(len(contrasts), np.inf)

    def skewed(self, contrast: Array) -> Margins | None:
        """Return the margins of a contrast whose interval is not its usual, symmetric one."""
        unknown = np.isnan(self.errors[contrast != 0]).any() and not self.in_steps(contrast)
        return None if unknown else self._skewed(contrast)

    def in_steps(self, contrast: Array) -> bool:
        """Say whether a contrast is of quantiles, which have limits even with no standard error."""
        return False

    def margin_correlations(self, contrasts: Array) -> Array:
        """Return the correlations by which the margins of some terms of a sum are joined."""
        return rare.correlation(self.covariance.of(contrasts))

    def margins(self, contrast: Array) -> Margins:
        """Return the margins of any contrast."""
        error = float(np.sqrt(abs(self.covariance.of(contrast))))
        return self.skewed(contrast) or partial(rare.t_margins, error, self.df(contrast[None])[0])

    def critical(self, alpha: float, contrasts: Array) -> Array:
        from scipy.special import ndtri, stdtrit

        upper = np.full(len(contrasts), 1 - alpha / 2)
        return np.asarray(stdtrit(self.df(contrasts), upper) if self.use_t else ndtri(upper))

    def test(self, contrasts: Array, gaps: Array, statistics: Array) -> Array:
        """Return the p-values of contrasts that lie these gaps from their hypotheses."""
        from scipy.special import ndtr, stdtr

        lower = -np.abs(statistics)
        pvalues = 2 * (stdtr(self.df(contrasts), lower) if self.use_t else ndtr(lower))
        for j, contrast in enumerate(contrasts):
            if margins := self.skewed(contrast):
                pvalues[j] = rare.pvalue(margins, gaps[j])
        return np.asarray(pvalues)

    def pvalues(self, kind: str = "t") -> Array:
        """Test each value for 0. Any other kind than "t" inverts the percentile interval."""
        if kind == "t":
            return self.test(self.each, self.values, self.statistics)
        pvalues = [intervals.pvalue(x[~np.isnan(x)]) for x in self.drawn.T]
        return np.where(np.isnan(self.errors), np.nan, pvalues)

    def limits(self, alpha: float, kind: str = "t", band: bool = False) -> Array:
        """Return each value's limits at this alpha, on their own or as part of a band."""
        if kind != "t":
            return np.array([self._from_draws(j, kind, alpha) for j in range(len(self.values))])
        half = (self.band_errors if band else self.widened) * self.critical(alpha, self.each)
        margins = np.column_stack([half, half])
        for j, contrast in enumerate(self.each):
            if skewed := self.skewed(contrast):
                margins[j] = skewed(alpha)
        return np.asarray(self.values[:, None] + margins * [-1, 1])

    def _from_draws(self, j: int, kind: str, alpha: float) -> Array:
        assert self.draws is not None
        if (kept := ~np.isnan(self.drawn[:, j])).sum() < 2:
            return np.full(2, np.nan)
        errors = self._errors_within[kept, j] if kind == "studentized" else None
        d = self.draws.factor.d[:, j]
        return intervals.interval(kind, alpha, self.values[j], self.drawn[kept, j], d, errors)

    @cached_property
    def _errors_within(self) -> Array:
        """Each replicate's own standard errors, by the delta method."""
        assert self.draws is not None
        variances = []
        for replicate, cov in enumerate(self.draws.replicates.covariances):
            slopes, failed = self.slopes_in(replicate), np.isnan(cov.diagonal())
            own = np.sum((slopes @ np.nan_to_num(cov)) * slopes, axis=1)
            variances.append(np.where(slopes[:, failed].any(axis=1), np.nan, own))
        return np.asarray(np.sqrt(np.abs(variances)))

    def band_alpha(self, alpha: float, seed: int) -> float:
        """Return the alpha that each interval needs, for all of them to cover at once."""
        from scipy.linalg import block_diag

        varies = self.errors > self.negligible
        cov = self.covariance.matrix[np.ix_(varies, varies)]
        if not (cov.diagonal() > 0).all():
            raise DataError("There is no band: too few replicates have all the estimates.")
        # An estimate with no events has an interval all the same, and counts as independent.
        n_eventless = sum(bool(self.skewed(x)) for x in self.each[~varies])
        cov = block_diag(cov, np.eye(n_eventless)) if n_eventless else cov
        return pointwise_alpha(cov, alpha, seed)

    def smaller_arm(self, contrasts: Array) -> float:
        """Return the units of the smaller arm behind some contrasts."""
        return self.covariance.smaller_arm(contrasts)

    def require_units(self, contrasts: Array) -> None:
        """Refuse a joint test whose covariance would have to be inverted, but is unknown."""
        if len(contrasts) > 1 and len(contrasts) >= (units := self.smaller_arm(contrasts)):
            raise DataError(
                f"There is no Wald test: {len(contrasts)} restrictions are too many for an arm of "
                f"{count(int(units), 'independent unit')}. Test fewer at once."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(Estimate):
    """The values of one statistic."""

    source: Source
    factor: CovarianceFactor
    variance: Variance
    #: Whether an arm is a single unit.
    no_error: bool = False

    @cached_property
    def analytic(self) -> Covariance:
        return SameUnits([self.factor], self.variance)

    def has_no_error(self, contrasts: Array) -> Array:
        return np.asarray(contrasts.any(axis=1) & self.no_error)

    def _skewed(self, contrast: Array) -> Margins | None:
        return None

    def sources(self) -> list[Source]:
        return [self.source]

    def resampled(self, replicates: Replicates) -> Fitted:
        own, width = replicates.refitted[self.source], len(self.values)
        arms, causes = Arms.behind(own.shares, width), np.repeat(own.causes[:, None], width, axis=1)
        draws = Draws.of(replicates, own.values, causes, own.d, self._arms_of_values(arms))
        return replace(self, draws=draws, use_t=True, no_error=any(x.lone for x in arms))

    def _arms_of_values(self, arms: Sequence[Arms]) -> Sequence[Arms]:
        """Return the arms behind each value, given those of the statistic."""
        return arms

    def slopes_in(self, replicate: int) -> Array:
        assert self.draws is not None
        return self.draws.replicates.slopes(self.source)


def rounding_of(outcome: Array, size: int) -> Array:
    """Return, for so many values, the standard error below which this outcome did not vary."""
    return np.full(size, 1e-14 * max(np.nanmax(outcome), -np.nanmin(outcome)))
