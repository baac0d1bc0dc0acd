"""The bounds that a confounder of a given strength allows, and where they reach the null."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting.caveats import on_variance
from attest._analyses.fitting.deriving import derive
from attest._analyses.fitting.fit import Fit
from attest._analyses.sensitivity.benchmarks import effects_for
from attest._analyses.sensitivity.confounding import BiasScale, OddsBounds, least_weight
from attest._design.design import Design
from attest._design.spec import MODELS
from attest._diagnostics.explanations import explained
from attest._estimators.effect import Effect
from attest._estimators.methods import METHODS, Method, Trait
from attest._inference.covariance import SameUnits
from attest._inference.splits import Combined, median_factor
from attest._inference.variance import Sandwich, Variance
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array
from attest.exceptions import DataError

BOUNDS = ["lower", "upper", "se_lower", "se_upper", "ci_lower", "ci_upper"]
#: The summary looks for the null up to this factor on the odds.
LARGEST_FACTOR = 64


class Bounds:
    """Bounds on one fit. The null is the effect `value`, and `arms` have the residuals."""

    def __init__(self, fit: Fit, arms: tuple[int, ...], value: float, alpha: float) -> None:
        self._fit, self._value, self._alpha = fit, value, alpha
        with explained(fit.design, MODELS):
            splits = effects_for(fit.design, fit.method, fit.stages.starts, arms)
            self._found = derive(splits, lambda effect, _: BiasScale(effect, arms), fit.variance)
        self.notes = [] if fit.no_error else on_variance(self._found, fit.variance)
        self.effect, self.scale, self.sigma2, self.nu2 = map(float, self._found.estimate.values)
        #: The side on which the null lies, as -1 or 1, and the name of the bound on that side.
        self.sign, self.side = (-1, "lower") if self.effect > value else (1, "upper")
        self._skew = np.zeros(2)
        if alpha < 0.5 and (skewed := fit.estimate.skewed(np.eye(3)[0])):
            # With no confounder, the limits are the fit's own.
            self._skew = skewed(2 * alpha) - (self.omitted(0)["ci_upper"] - self.effect)

    def _rows(self, found: Combined, variance: Variance, pairs: Sequence[Array]) -> list[pd.Series]:
        """Return the `BOUNDS` for each pair of combinations of a statistic's values."""
        from scipy.special import ndtri, stdtrit

        covariance = SameUnits([median_factor(found.factors)], variance)
        level, rows = 1 - self._alpha, []
        for sides in pairs:
            limits = sides @ found.estimate.values
            errors = np.sqrt(np.abs(covariance.of(sides).diagonal()))
            errors *= np.nan if self._fit.no_error else 1
            z = stdtrit(covariance.each_df(sides), level) if self._fit.use_t else ndtri(level)
            confident = limits + (z * errors + self._skew) * [-1, 1]
            rows.append(pd.Series([*limits, *errors, *confident], BOUNDS))
        return rows

    def omitted(self, kappa: float) -> pd.Series:
        """Return the bounds for a bias of kappa times the scale."""
        sides = np.array([[1, -kappa, 0, 0], [1, kappa, 0, 0]])
        return self._rows(self._found, self._fit.variance, [sides])[0]

    def on_odds(self, factors: Sequence[float], with_errors: bool = True) -> pd.DataFrame:
        """Return the bounds for each factor on the odds. Without errors, nothing is refitted."""
        fit = self._fit

        def make(effect: Effect, w: RowWeights) -> OddsBounds:
            if effect.method.has(Trait.IMPLIED) or least_weight(effect, w) < -1e-12:
                raise DataError(_not_served(fit.design, effect.method))
            return OddsBounds.of(effect, w, factors)

        variance = fit.variance if with_errors else Sandwich()
        pairs = np.split(np.eye(1 + 2 * len(factors))[1:], len(factors))
        rows = self._rows(derive(fit.statistics(), make, variance), variance, pairs)
        return pd.DataFrame(rows, pd.Index(factors, dtype=float, name="Lambda"))

    def _crossing(
        self, row: Callable[[float], pd.Series], kind: str, low: float, high: float, error: float
    ) -> float:
        """Find where a bound reaches the null. Return `low` if it is there from the start."""
        from scipy.optimize import brentq

        def past(strength: float) -> float:
            return self.sign * (row(strength)[kind + self.side] - self._value)

        if kind and self._fit.no_error:
            return np.nan
        if past(low) >= 0:
            return low
        return high if past(high) <= 0 else float(brentq(past, low, high, xtol=error))

    def robustness_values(self) -> tuple[float, float]:
        """Return the equal strengths at which a bound, and a confidence bound, reach the null."""
        reach = abs(self.effect - self._value) / self.scale
        confident = self._crossing(self.omitted, "ci_", 0, reach, 1e-12)
        return _equal_shares(reach), _equal_shares(confident)

    @cached_property
    def factors(self) -> tuple[float, float]:
        """The factors on the odds at which a bound, and a confidence bound, reach the null."""

        @cache
        def row(with_errors: bool, factor: float) -> pd.Series:
            return self.on_odds([factor], with_errors).iloc[0]

        high, bounds = 2.0, partial(row, False)
        while high < LARGEST_FACTOR and self.sign * (bounds(high)[self.side] - self._value) < 0:
            high *= 2
        bound = self._crossing(bounds, "", high / 2, high, 2e-3)
        return bound, self._crossing(partial(row, True), "ci_", 1.0, bound, 2e-3)


def kappa(cy: Any, cd: Any) -> Array:
    return np.sqrt(cy * cd / (1 - cd))


def _equal_shares(kappa: float) -> float:
    """Return the cy = cd that gives this kappa."""
    return float(2 * kappa / (kappa + np.sqrt(kappa**2 + 4)))


def _not_served(design: Design, method: Method) -> str:
    if design.estimand.everyone:
        need, names = "weights of at least 1", ["ipw_ratio", "ast"]
    else:
        need, names = "positive weights", ["lik", "lik2", "hir", "ipw_ratio"]
    if design.cross_fit:
        names = [name for name in names if METHODS[design.estimand][name].has(Trait.LEARNERS)]
    way = (
        f"Use {' or '.join(map(repr, names))}." if names else "Fit 'ipw_ratio' to supplied scores."
    )
    return (
        f"Bounds on the odds need a weighted difference with {need}, which {method.name!r} is "
        f"not here. {way}"
    )
