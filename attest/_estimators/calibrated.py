"""Shu and Tan's regression and likelihood estimators.

Each takes the name of a step 0 from `augmentation`, which gives the augmented score
a, the vector k, and the columns c0 and c1. Each ends as a weighted sum of Y in each arm.
"""

from __future__ import annotations

from attest._estimators.augmentation import Augmented, step_zero
from attest._estimators.means import Means, weighted_means
from attest._estimators.nuisances import Nuisance, Nuisances
from attest._solve.calibration import RECIPROCAL, calibrate, solve_weights
from attest._solve.families import LINEAR
from attest._solve.stage import Stage
from attest._solve.tape import Value, join


def regression(fit: Nuisances, variant: Nuisance) -> Means:
    """Subtract the control variates xi = k (T - a) / (1 - a), with calibrated coefficients.

    The paper has EYt = S[eta - beta'xi] / n1, with beta = S[xi zeta']^-1 S[xi eta]. That is
    linear in Y, and collecting the terms in Y gives S[W Y] / n1, where

        treated:   W = 1 + k'b,                          S[T W k / (1 - a)] = S[a k / (1 - a)]
        controls:  W = o (1 + o k'b), o = a / (1 - a),   S[(1 - T) W k / a] = S[k].

    These equations make S[W] = n1 in each arm, so EYt is a weighted mean.
    """
    step = step_zero(fit, variant)
    rows, a, inverse = step.score.rows, step.score.p, 1 / step.score.q
    odds = a * inverse

    def solve(name: str, arm: slice, scale: Value, goal: Value) -> Value:
        stage = Stage(name, LINEAR, step.k, rows.w[arm], offset=-inverse[arm], scale=scale)
        return -calibrate(stage, arm, goal)

    one, zero = rows.treated, rows.control
    control = solve("regression of the control arm", zero, (odds * inverse)[zero], rows.w)
    treated = solve("regression of the treated arm", one, inverse[one], rows.w * odds)
    return weighted_means(rows, treated / inverse[one], control * a[zero])


def regression_uncalibrated(fit: Nuisances, variant: Nuisance) -> Means:
    """Use the least-squares coefficient, S[xi xi']^-1 S[xi eta].

    Then EYt = S[eta v] / n1, where v = 1 + xi'b solves S[xi v] = 0.
    """
    step = step_zero(fit, variant)
    rows, zero = step.score.rows, step.score.rows.control
    odds, ones = step.score.p[zero] / step.score.q[zero], rows.t[rows.treated]
    ratio = join(-odds, ones)  # (T - a) / (1 - a)
    offset = join(1 - rows.t[zero], ones)
    stage = Stage("regression", LINEAR, step.k, rows.w * ratio, offset=offset, scale=ratio)
    v = solve_weights(stage)
    return weighted_means(rows, v[rows.treated], odds * v[zero], fit.n1)


def _step_one(step: Augmented, solve: bool) -> Value:
    """Maximise S[log d] in lambda, and return d.

    With u = lambda'k, d is 1 + u for the treated and 1 - a (1 + u) for the controls.
    """
    rows = step.score.rows
    ones = rows.t[rows.treated]
    d = join(step.score.q[rows.control], ones)
    if not solve:
        return d
    slope = join(-step.score.p[rows.control], ones)
    name = "likelihood step"
    return solve_weights(Stage(name, RECIPROCAL, step.k, rows.w * slope, offset=d, scale=slope))


def likelihood(
    fit: Nuisances, variant: Nuisance, step_one: bool = True, step_two: bool = True
) -> Means:
    """Weight the treated by W = 1 / D and the controls by W = a / D.

    Step 1 gives the denominators d. Step 2 moves them, to D = d + (1 - a) delta'c1
    for the treated and D = d + a^2 delta'c0 for the controls, until S[(W - a) ct] = 0.
    """
    step = step_zero(fit, variant)
    rows, a = step.score.rows, step.score.p
    one, zero, a0 = rows.treated, rows.control, a[rows.control]
    d = fit.once((variant, step_one), lambda: _step_one(step, step_one))
    d1, d0 = d[one], d[zero]
    if step_two:
        goal = rows.w * a
        name = "calibration of the control arm"
        stage = Stage(name, RECIPROCAL, step.c0, goal[zero], offset=d0, scale=a0 * a0)
        d0 = calibrate(stage, zero, goal)
        name = "calibration of the treated arm"
        stage = Stage(name, RECIPROCAL, step.c1, rows.w[one], offset=d1, scale=step.score.q[one])
        d1 = calibrate(stage, one, goal)
    return weighted_means(rows, 1 / d1, a0 / d0)
