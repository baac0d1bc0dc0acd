"""Regression, weighting and augmented estimators, for any estimand.

Each carries one arm's mean to the target, and does so for both arms. S[z] is the sum of w z over
all rows. G marks the target, and n = S[G]. m is the arm's prediction. v and r are
its propensity weights and entropy weights, which are 0 outside it.

For the ATT, G = T and n = n1. The controls' v is the odds o = (1 - T) p / (1 - p). The treated are
the target itself, so their v and r are 1. For the ATE, G = 1, and v is 1 over the arm's
probability.
"""

from __future__ import annotations

import numpy as np

from attest._estimators.means import Means, weighted_mean, weighted_means
from attest._estimators.nuisances import Nuisances
from attest._estimators.target import KnownMeans, Target, TargetRows
from attest._solve.tape import Value, dot
from attest.exceptions import DataError


def predicted_mean(fit: Nuisances, arm: int, target: Target, weighted: bool = False) -> Value:
    """Carry an arm's mean to a target by its outcome model: S[G m] / n."""
    prediction = fit.outcome(arm, weighted)
    if not isinstance(target, KnownMeans):
        return target.mean(prediction.mean)
    if (g := prediction.linear_in) is None:
        raise DataError("A target that is known by its means needs a linear outcome model.")
    return fit.outcome_model(arm, weighted).at_point(arm, target.regressors(g))


def balanced_mean(fit: Nuisances, arm: int, target: Target) -> Value:
    """Carry an arm's mean to a target by entropy balancing: S[r Y] / S[r]."""
    rows, r = fit.arms[arm], fit.weighting.entropy_balance(arm, target)
    return weighted_mean(fit.w[rows] * r, fit.y[rows])[0]


def _predicted(fit: Nuisances, weighted: bool = False) -> Means:
    ey0, ey1 = (predicted_mean(fit, fit.arm_of(role), fit.target, weighted) for role in (0, 1))
    return Means(ey1, ey0, (lambda: fit.propensity_weights) if weighted else None)


def _weighted(fit: Nuisances, v: Value, divisor: Value = None) -> Means:
    return weighted_means(fit, fit.y, v[fit.treated], v[fit.control], divisor)


def _augmented(
    fit: Nuisances, v: Value, divisor: Value = None, target: Target | None = None
) -> Means:
    """Add the weighted residuals to the predicted mean. An arm that is the target needs neither."""
    means, sizes = {}, {}
    for arm, rows in enumerate(fit.arms):
        if arm in fit.estimand.reweighted:
            residuals = fit.y[rows] - fit.outcome(arm).mean[rows]
            correction, sizes[arm] = weighted_mean(fit.w[rows] * v[rows], residuals, divisor)
            means[arm] = predicted_mean(fit, arm, target or fit.target) + correction
        else:
            means[arm] = fit.target.mean(fit.y)

    def on_residuals() -> Value:
        return fit.by_arm(lambda arm: v[fit.arms[arm]] * (fit.n_target / sizes[arm]))

    return Means(means[fit.arm_of(1)], means[fit.arm_of(0)], lambda: v, on_residuals=on_residuals)


def raw(fit: Nuisances) -> Means:
    """The mean of each arm, with no adjustment."""
    return _weighted(fit, np.ones(fit.size))


def outcome_regression(fit: Nuisances) -> Means:
    """EYt = S[G m] / n. For the ATT, EYt = S[T mt] / n1."""
    return _predicted(fit)


def control_regression(fit: Nuisances) -> Means:
    """The ATT's EY0 = S[T m0] / n1. EY1 is the plain mean, as it is with a linear m1."""
    return Means(fit.target.mean(fit.y), fit.target.mean(fit.m0))


def ipw(fit: Nuisances) -> Means:
    """EYt = S[v Y] / n. For the ATT, EY0 = S[o Y] / n1."""
    return _weighted(fit, fit.propensity_weights, fit.n_target)


def ipw_ratio(fit: Nuisances) -> Means:
    """EYt = S[v Y] / S[v]. For the ATT, EY0 = S[o Y] / S[o]."""
    return _weighted(fit, fit.propensity_weights)


def aipw(fit: Nuisances) -> Means:
    """EYt = S[G m + v (Y - m)] / n. For the ATT, EY0 = S[T m0 + o (Y - m0)] / n1."""
    return _augmented(fit, fit.propensity_weights, fit.n_target)


def aipw_ratio(fit: Nuisances) -> Means:
    """EYt = S[G m] / n + S[v (Y - m)] / S[v]."""
    return _augmented(fit, fit.propensity_weights)


def overlap_aipw(fit: Nuisances) -> Means:
    """The ATO's EYt = S[h m] / S[h] + S[v (Y - m)] / S[v], with h = p (1 - p).

    A learned score would pass its error on to the population. v^2 has the same mean as h, and does
    not, to first order. So it then takes the place of h.
    """
    v = fit.propensity_weights
    h = v * v if fit.sample.learned_score else fit.overlap
    return _augmented(fit, v, target=TargetRows(slice(None), fit.w * h))


def aipw_sp(fit: Nuisances) -> Means:
    """The ATT's EY1 = S[T Y - (T - p) m1] / S[p], and EY0 = S[p m0 + o (Y - m0)] / S[p]."""
    S, t, y, p, v, m0, m1 = fit.S, fit.t, fit.y, fit.p, fit.propensity_weights, fit.m0, fit.m1
    rows = fit.control
    residuals = dot(fit.w[rows], v[rows] * (y[rows] - m0[rows]))
    return Means(S(t * y - (t - p) * m1) / S(p), (S(p * m0) + residuals) / S(p), lambda: v)


def ipwra(fit: Nuisances) -> Means:
    """Outcome regression, with the models fitted under the weights w v."""
    return _predicted(fit, weighted=True)


def hir(fit: Nuisances) -> Means:
    """EYt = S[r Y] / n, where the arm under r has the target's means of f."""
    return _weighted(fit, fit.entropy_weights)


def aipw_hir(fit: Nuisances) -> Means:
    """`aipw` with r in place of v."""
    return _augmented(fit, fit.entropy_weights, fit.n_target)
