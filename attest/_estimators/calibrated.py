"""Shu and Tan's regression and likelihood estimators.

Each takes the name of a step 0 from `augmentation`, which gives the augmented score
a, the vector k, and the columns c0 and c1. Each ends as a weighted sum of Y in each arm.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from attest._estimators.augmentation import Augmented, step_zero
from attest._estimators.means import Means, weighted_means
from attest._estimators.nuisances import Nuisance, Nuisances
from attest._estimators.scores import Score
from attest._solve.calibration import RECIPROCAL, calibrate, solve_weights
from attest._solve.columns import Columns
from attest._solve.failures import Unbalanceable
from attest._solve.families import LINEAR
from attest._solve.separation import involved
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, join, plain


def _excuse(error: Unbalanceable, step: Augmented, variant: Nuisance) -> Array:
    """Allow step 1 to be left out, and return a mask of the rows that stood in its way.

    The exception is a calibration regressor that makes k lose rank within an arm all by
    itself, as a level with one row there does. The user should drop that regressor.
    """
    rows, k = step.score.rows, step.k.fixed()
    if variant is Nuisance.REGRESSOR_SCORE:
        for arm in (rows.control, rows.treated):
            basis = k.take(arm).basis
            for null, departs in zip(basis.null.T, k.departures(basis), strict=True):
                if departs.any() and len(columns := involved(k, null)) == 1:
                    raise Unbalanceable(error.stage, columns, departs != 0)
    return rows.widen(error.witnesses) > 0


def regression(fit: Nuisances, variant: Nuisance) -> Means:
    """Subtract the control variates xi = k (T - a) / (1 - a), with calibrated coefficients.

    The paper has EYt = S[eta - beta'xi] / n1, with beta = S[xi zeta']^-1 S[xi eta]. That is
    linear in Y, and collecting the terms in Y gives S[W Y] / n1, where

        treated:   W = 1 + k'b,                          S[T W k / (1 - a)] = S[a k / (1 - a)]
        controls:  W = o (1 + o k'b), o = a / (1 - a),   S[(1 - T) W k / a] = S[k].

    These equations make S[W] = n1 in each arm, so EYt is a weighted mean. If they have no
    solution, each arm uses only its own block of k, which is all that double robustness needs.
    """
    step = step_zero(fit, variant)
    try:
        return _regression(step.score, step.k, step.k)
    except Unbalanceable as error:
        witnesses = _excuse(error, step, variant)
    means = _regression(step.score, step.c0.scaled(step.score.p), step.c1.scaled(step.score.q))
    return means._replace(without_step_one=witnesses)


def _regression(score: Score, k0: Columns, k1: Columns) -> Means:
    rows, a, q = score.rows, score.p, score.q
    # A treated row counts 1 / (1 - a) times, which holds its W - 1 to the order of 1 - a.
    # Beyond 1e10 times that changes no digit that matters, but would round away the others.
    if (beyond := (plain(q) < 1e-10) & (rows.t == 1)).any():
        a, q = a - np.where(beyond, 1e-10, 0), q + np.where(beyond, 1e-10, 0)
    inverse = 1 / q
    one, zero, odds = rows.treated, rows.control, a * inverse

    def solve(name: str, k: Columns, arm: slice, scale: Value, goal: Value) -> Value:
        stage = Stage(name, LINEAR, k, rows.w[arm], offset=-inverse[arm], scale=scale)
        return -calibrate(stage, arm, goal)

    control = solve("regression of the control arm", k0, zero, (odds * inverse)[zero], rows.w)
    treated = solve("regression of the treated arm", k1, one, inverse[one], rows.w * odds)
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


def _step_one(step: Augmented, offset: Value) -> Value:
    """Maximise S[log d] in lambda, and return d.

    With u = lambda'k, d is 1 + u for the treated and 1 - a (1 + u) for the controls.
    """
    rows = step.score.rows
    slope = join(-step.score.p[rows.control], rows.t[rows.treated])
    stage = Stage("likelihood step", RECIPROCAL, step.k, rows.w * slope, offset=offset, scale=slope)
    return solve_weights(stage)


def likelihood(
    fit: Nuisances, variant: Nuisance, step_one: bool = True, step_two: bool = True
) -> Means:
    """Weight the treated by W = 1 / D and the controls by W = a / D.

    Step 1 gives the denominators d. Step 2 moves them, to D = d + (1 - a) delta'c1
    for the treated and D = d + a^2 delta'c0 for the controls, until S[(W - a) ct] = 0.

    Step 1 only refines efficiency. If it has no solution and step 2 follows, it is left out.
    """
    step = step_zero(fit, variant)
    rows, a = step.score.rows, step.score.p
    one, zero, a0 = rows.treated, rows.control, a[rows.control]
    d, witnesses = join(step.score.q[zero], rows.t[one]), None  # at lambda = 0
    if step_one:
        try:
            d = fit.once((variant, _step_one), partial(_step_one, step, d))
        except Unbalanceable as error:
            if not step_two:
                raise
            witnesses = _excuse(error, step, variant)
    d1, d0 = d[one], d[zero]
    if step_two:
        goal = rows.w * a
        name = "calibration of the control arm"
        stage = Stage(name, RECIPROCAL, step.c0, goal[zero], offset=d0, scale=a0 * a0)
        d0 = calibrate(stage, zero, goal)
        name = "calibration of the treated arm"
        stage = Stage(name, RECIPROCAL, step.c1, rows.w[one], offset=d1, scale=step.score.q[one])
        d1 = calibrate(stage, one, goal)
    return weighted_means(rows, 1 / d1, a0 / d0)._replace(without_step_one=witnesses)
