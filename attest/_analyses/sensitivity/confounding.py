"""Statistics for how far an unmeasured confounder could move an effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from attest._estimators.effect import Derived, Effect
from attest._estimators.methods import METHODS, Trait
from attest._estimators.nuisances import Nuisance, Nuisances
from attest._solve.quantile import quantile_residuals
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array, Value, apply, dot, plain, total
from attest.exceptions import DataError


@dataclass(frozen=True)
class BiasScale(Derived):
    """The effect, and B = sqrt(sigma2 nu2) with its two parts.

    After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis. Over the rows of some arms, whose
    weight is n, sigma2 = S[e^2] / n for the outcome residuals e, and nu2 = n S[W^2] for the
    method's weights W, scaled to sum to 1 in each arm.
    """

    arms: tuple[int, ...]
    names = ("effect", "scale", "sigma2", "nu2")

    def __call__(self, w: RowWeights) -> list[Value]:
        fit, effect = self.effect.domain.fit(w), self.effect(w)[0]
        weights = self._weights(fit, w)
        size, squares, moment = 0, 0, 0
        for t in self.arms:
            arm = fit.arms[t]
            own, residual = fit.w[arm], fit.y[arm] - fit.outcome(t).mean[arm]
            weight, whole = weights[arm], dot(own, weights[arm])
            size, squares = size + total(own), squares + dot(own, residual * residual)
            moment = moment + dot(own, weight * weight) / (whole * whole)
        sigma2, nu2 = squares / size, size * moment
        if plain(sigma2) <= (1e-10 * self.magnitude) ** 2:
            raise DataError("The outcome model leaves no variation for a confounder to explain.")
        return [effect, apply(sigma2 * nu2, np.sqrt, lambda x: 0.5 / np.sqrt(x)), sigma2, nu2]

    def _weights(self, fit: Nuisances, w: RowWeights) -> Value:
        """A method that uses predictions directly goes by its weighting part, or the score's."""
        weights = self.effect.means(w).weights
        return fit.propensity_weights if weights is None else weights()


class Adjustment(NamedTuple):
    """What one set of regressors makes of the rows of some arms."""

    effect: float
    w: Array
    residuals: Array
    #: Those of `ipw_ratio`, or of `hir` for the methods that balance, with S[W] = 1 in each arm.
    #: A method's own weights may depend on the outcome, which would inflate cd.
    weights: Array

    @classmethod
    def of(cls, effect: Effect, arms: Sequence[int], w: RowWeights) -> Adjustment:
        fit, balances = effect.domain.fit(w), effect.method.uses(Nuisance.ENTROPY_WEIGHTS)
        weighting = replace(
            effect, method=METHODS[fit.estimand]["hir" if balances else "ipw_ratio"]
        )
        multipliers = weighting.means(w).weights
        assert multipliers is not None
        rows, weights = np.r_[tuple(fit.arms[t] for t in arms)], multipliers() / fit.n_target
        residuals = [(fit.y - fit.outcome(t).mean)[fit.arms[t]] for t in arms]
        return cls(float(effect(w)[0]), fit.w[rows], np.concatenate(residuals), weights[rows])

    def gains(self, shorter: Adjustment) -> tuple[float, float, float]:
        """Return cy and cd for the regressors that `shorter` lacks, and the bias at rho = 1."""
        outcome = self.w @ np.square(self.residuals - shorter.residuals)
        weights = self.w @ np.square(self.weights - shorter.weights)
        cy, cd = outcome / (self.w @ self.residuals**2), weights / (self.w @ shorter.weights**2)
        return float(cy), float(cd), float(np.sqrt(outcome * weights))


@dataclass(frozen=True)
class OddsBounds(Derived):
    """The effect, and its lower and upper bound for each Lambda, after Tan and Dorn and Guo.

    If each row's odds may be off by a factor Lambda, an arm's weighted mean of Y is at most
    that of Y + (Lambda - 1 / Lambda) L(Y - b'g). L is the check loss at tau = Lambda / (1 +
    Lambda), and b minimises its weighted sum. So b can be held fixed: it has no first-order effect.
    """

    #: For each bound, what it adds to each row's part in the effect.
    shifts: tuple[Array, ...]

    @classmethod
    def of(cls, effect: Effect, w: RowWeights, lambdas: Sequence[float]) -> OddsBounds:
        fit, on_odds = effect.domain.fit(w), plain(_odds_weights(effect, w))
        shifts = [
            _bound_shift(fit, on_odds, factor, side) for factor in lambdas for side in (-1, 1)
        ]
        return cls(effect, tuple(shifts))

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return ["effect", *(f"bound {j}" for j in range(len(self.shifts)))]

    def __call__(self, w: RowWeights) -> list[Value]:
        fit, effect = self.effect.domain.fit(w), self.effect(w)[0]
        shares = _odds_weights(self.effect, w) / fit.n_target
        return [effect, *(effect + dot(shares, fit.weighting.take(x)) for x in self.shifts)]


def least_weight(effect: Effect, w: RowWeights) -> float:
    """Return the smallest weight that rests on the odds. The bounds need none below 0."""
    fit, on_odds = effect.domain.fit(w), plain(_odds_weights(effect, w))
    return min(float(on_odds[fit.arms[t]].min()) for t in fit.estimand.reweighted)


def _odds_weights(effect: Effect, w: RowWeights) -> Value:
    """Return w times the part of each weight that rests on the odds.

    For the ATE a weight is 1 plus the odds of the other arm, and the 1 is certain.
    """
    fit, means = effect.domain.fit(w), effect.means(w)
    assert means.weights is not None and not effect.method.has(Trait.IMPLIED)
    weights = means.weights()
    if not fit.estimand.everyone:
        return fit.w * weights
    only_score = effect.method.nuisances == Nuisance.PROPENSITY  # so its weights were rescaled
    return fit.w * weights * (1 - 1 / (fit.propensity_weights if only_score else weights))


def _bound_shift(fit: Nuisances, on_odds: Array, factor: float, side: int) -> Array:
    """Return how far each row can move the effect down (side -1) or up (1)."""
    shift, tau = np.zeros(fit.size), factor / (1 + factor)
    for t in fit.estimand.reweighted if factor > 1 else ():
        rows = fit.arms[t].start + np.flatnonzero(on_odds[fit.arms[t]] > 0)
        y = side * (2 * t - 1) * fit.sample.y[rows]  # a higher EY0 is a lower effect
        residual = quantile_residuals(fit.sample.g[t].take(rows), y, on_odds[rows], tau)
        shift[rows] = side * (factor - 1 / factor) * residual * (tau - (residual < 0))
    return shift
