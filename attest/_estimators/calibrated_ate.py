"""Calibrated estimators of the ATE: Tan's (2006, 2010), and inverse probability tilting.

N = S[1]. In each arm, R is its indicator, q its fitted probability, m its prediction, and
v = R / q. Each function applies one formula to both arms.
"""

from __future__ import annotations

import numpy as np

from attest._estimators.augmentation import step_zero
from attest._estimators.calibrated import bounded_below_one, likelihood_step, step_one_obstacles
from attest._estimators.means import Means, weighted_means
from attest._estimators.nuisances import Nuisance, Nuisances
from attest._solve.calibration import EXPONENTIAL, RECIPROCAL, calibrate, solve_weights
from attest._solve.columns import Columns
from attest._solve.failures import Unbalanceable
from attest._solve.families import LINEAR
from attest._solve.stage import Stage
from attest._solve.tape import Value, exp


def _probabilities(fit: Nuisances, t: int) -> tuple[Value, Value]:
    """Return every row's probability of being in arm t, and of being in the other."""
    score = fit.propensity
    return (score.p, score.q) if t else (score.q, score.p)


def ast(fit: Nuisances) -> Means:
    """Weight by r = 1 + exp(l'c) (1 - q) / q, where l solves S[(R r - 1) c] = 0."""

    def weights(t: int, arm: slice) -> Value:
        q, other = _probabilities(fit, t)
        odds, c = other[arm] / q[arm], fit.calibration_regressors(t)
        stage = Stage(f"tilting of the {fit.words.arms[t]} arm", EXPONENTIAL, c, fit.w[arm] * odds)
        return 1 + odds * exp(-calibrate(stage, arm, fit.w * (fit.t != t)))

    control = weights(0, fit.control)
    return weighted_means(fit, fit.y, weights(1, fit.treated), control)


def regression(fit: Nuisances, variant: Nuisance) -> Means:
    """Subtract the control variates xi = (R - q) k, where k = h / {p (1 - p)}.

    Tan has EYt = S[v Y - beta'xi] / N, with beta = S[xi R k']^-1 S[xi v Y]. Collecting the
    terms in Y gives the weights W = v (1 + h'b / q), where S[W h / (1 - q)] = S[h / (1 - q)].
    If that has no solution, each arm uses only its own block of h.
    """
    step = step_zero(fit, variant)

    def weights(t: int, h: Columns) -> Value:
        arm = fit.arms[t]
        q, other = bounded_below_one(*_probabilities(fit, t), fit.t == t)
        name, inverse = f"regression of the {fit.words.arms[t]} arm", 1 / other[arm]
        stage = Stage(name, LINEAR, h, fit.w[arm] / q[arm], offset=-inverse, scale=inverse / q[arm])
        return -calibrate(stage, arm, fit.w / other) * other[arm] / q[arm]

    try:
        return weighted_means(fit, fit.y, weights(1, step.k), weights(0, step.k))
    except Unbalanceable as error:
        obstacles = step_one_obstacles(error, step, variant)
    treated, control = step.c1.scaled(step.score.q), step.c0.scaled(step.score.p)
    means = weighted_means(fit, fit.y, weights(1, treated), weights(0, control))
    return means._replace(without_step_one=obstacles)


def regression_uncalibrated(fit: Nuisances, variant: Nuisance) -> Means:
    """Use the least-squares coefficient: EYt = S[v Y u] / N, where u = 1 + xi'b has S[xi u] = 0."""
    h, v = step_zero(fit, variant).k, fit.propensity_weights
    signed = v * (2 * fit.t - 1)  # (T - p) / {p (1 - p)}
    stage = Stage("regression", LINEAR, h, fit.w * signed, offset=np.ones(fit.size), scale=signed)
    weights = v * solve_weights(stage)
    return weighted_means(fit, fit.y, weights[fit.treated], weights[fit.control], fit.n_target)


def likelihood(
    fit: Nuisances, variant: Nuisance, step_one: bool = True, step_two: bool = True
) -> Means:
    """Weight each row by 1 / D.

    Step 1 gives the denominators d: p + lambda'h for the treated, and 1 less that for the
    controls. Step 2 moves them, to D = d + (1 - q) delta'ct, until S[(R / D - 1) ct] = 0.
    If step 1 has no solution and step 2 follows, it is left out.
    """
    step = step_zero(fit, variant)
    d, obstacles = fit.join(step.score.q[fit.control], step.score.p[fit.treated]), None
    if step_one:
        d, obstacles = likelihood_step(fit, variant, d, 2 * fit.t - 1, step_two)

    def weights(t: int, c: Columns) -> Value:
        arm, name = fit.arms[t], f"calibration of the {fit.words.arms[t]} arm"
        if not step_two:
            return 1 / d[arm]
        other = _probabilities(fit, t)[1][arm]
        stage = Stage(name, RECIPROCAL, c, fit.w[arm], offset=d[arm], scale=other)
        return 1 / calibrate(stage, arm, fit.w)

    control = weights(0, step.c0)
    return weighted_means(fit, fit.y, weights(1, step.c1), control)._replace(
        without_step_one=obstacles
    )
