"""Calibrated estimators of the ATT. Each ends as a weighted sum of Y in each arm.

Shu and Tan's regression and likelihood estimators take the name of a step 0 from `augmentation`,
which gives the augmented score a, the vector k, and the columns c0 and c1.
"""

from __future__ import annotations

import numpy as np

from attest._estimators.augmentation import Augmented, step_zero
from attest._estimators.means import Means, weighted_means
from attest._estimators.nuisances import Nuisance, Nuisances
from attest._estimators.scores import Score
from attest._solve.calibration import EXPONENTIAL, RECIPROCAL, calibrate, solve_weights
from attest._solve.columns import Columns
from attest._solve.failures import Unbalanceable
from attest._solve.families import LINEAR
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, apply, exp, total


def step_one_obstacles(error: Unbalanceable, step: Augmented, variant: Nuisance) -> Array:
    """Allow step 1 to be left out, and return a mask of the rows that stood in its way.

    The exception is when the obstacle is a calibration regressor that an arm all but lacks:
    it is constant there, or marks just one row in each arm. The user should drop it.
    """
    rows = step.score.rows
    if variant is Nuisance.REGRESSOR_SCORE:
        c = step.c0 + step.c1
        for name, x in ((x, c.column(j)) for j, x in enumerate(c.names) if x in error.columns):
            unusual = [np.count_nonzero(x[arm] != np.median(x[arm])) for arm in rows.arms]
            if min(unusual) == 0 or max(unusual) == 1:
                raise Unbalanceable(error.stage, [name], error.witnesses)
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
        return _regression(fit, step.score, step.k, step.k)
    except Unbalanceable as error:
        obstacles = step_one_obstacles(error, step, variant)
    means = _regression(fit, step.score, step.c0.scaled(step.score.p), step.c1.scaled(step.score.q))
    return means._replace(without_step_one=obstacles)


def bounded_below_one(p: Value, q: Value, own_arm: Array) -> tuple[Value, Value]:
    """Keep 1e-10 between 1 and the probability p of a row's own arm. q is 1 - p.

    In a regression such a row counts 1 / q times, which holds its W - 1 to the order of q.
    Beyond 1e10 times that changes no digit that matters, but would round away the other rows.
    """
    room = apply(q, lambda q: np.where((q < 1e-10) & own_arm, 1e-10, 0), np.zeros_like)
    return p - room, q + room


def _regression(fit: Nuisances, score: Score, k0: Columns, k1: Columns) -> Means:
    rows = score.rows
    a, q = bounded_below_one(score.p, score.q, rows.t == 1)
    inverse = 1 / q
    one, zero, odds = rows.treated, rows.control, a * inverse

    def solve(name: str, k: Columns, arm: slice, scale: Value, goal: Value) -> Value:
        stage = Stage(name, LINEAR, k, rows.w[arm], offset=-inverse[arm], scale=scale)
        return -calibrate(stage, arm, goal)

    control = solve(f"regression of the {rows.name(0)}", k0, zero, (odds * inverse)[zero], rows.w)
    treated = solve(f"regression of the {rows.name(1)}", k1, one, inverse[one], rows.w * odds)
    return weighted_means(rows, fit.y, treated / inverse[one], control * a[zero])


def regression_uncalibrated(fit: Nuisances, variant: Nuisance) -> Means:
    """Use the least-squares coefficient, S[xi xi']^-1 S[xi eta].

    Then EYt = S[eta v] / n1, where v = 1 + xi'b solves S[xi v] = 0.
    """
    step = step_zero(fit, variant)
    rows, zero = step.score.rows, step.score.rows.control
    odds, ones = step.score.p[zero] / step.score.q[zero], rows.t[rows.treated]
    ratio = rows.join(-odds, ones)  # (T - a) / (1 - a)
    offset = rows.join(1 - rows.t[zero], ones)
    stage = Stage("regression", LINEAR, step.k, rows.w * ratio, offset=offset, scale=ratio)
    v = solve_weights(stage)
    treated, control = v[rows.treated], odds * v[zero]
    # The equations make this 1. What rounding leaves of it would multiply the outcome's origin.
    evener = total(rows.w[rows.treated] * treated) / total(rows.w[zero] * control)
    return weighted_means(rows, fit.y, treated, control * evener, fit.n_target)


def likelihood_step(
    fit: Nuisances, variant: Nuisance, d: Value, slope: Value, optional: bool
) -> tuple[Value, Array | None]:
    """Step 1: maximise S[log(d + slope lambda'k)], and return those denominators.

    If there is no maximum and the step is optional, return d and the rows that stood in the way.
    """
    step = step_zero(fit, variant)

    def solve() -> Value:
        weight = step.score.rows.w * slope
        stage = Stage("likelihood step", RECIPROCAL, step.k, weight, offset=d, scale=slope)
        return solve_weights(stage)

    try:
        return fit.once((variant, likelihood_step), solve), None
    except Unbalanceable as error:
        if not optional:
            raise
        return d, step_one_obstacles(error, step, variant)


def likelihood(
    fit: Nuisances, variant: Nuisance, step_one: bool = True, step_two: bool = True
) -> Means:
    """Weight the treated by W = 1 / D and the controls by W = a / D.

    Step 1 gives the denominators d: with u = lambda'k, 1 + u for the treated and 1 - a (1 + u)
    for the controls. Step 2 moves them, to D = d + (1 - a) delta'c1 for the treated and
    D = d + a^2 delta'c0 for the controls, until S[(W - a) ct] = 0.

    Step 1 only refines efficiency. If it has no solution and step 2 follows, it is left out.
    """
    step = step_zero(fit, variant)
    rows, a = step.score.rows, step.score.p
    one, zero, a0 = rows.treated, rows.control, a[rows.control]
    d, obstacles = rows.join(step.score.q[zero], rows.t[one]), None  # at lambda = 0
    if step_one:
        d, obstacles = likelihood_step(fit, variant, d, rows.join(-a0, rows.t[one]), step_two)
    d1, d0 = d[one], d[zero]
    if step_two:
        goal = rows.w * a
        name = f"calibration of the {rows.name(0)}"
        stage = Stage(name, RECIPROCAL, step.c0, goal[zero], offset=d0, scale=a0 * a0)
        d0 = calibrate(stage, zero, goal)
        name = f"calibration of the {rows.name(1)}"
        stage = Stage(name, RECIPROCAL, step.c1, rows.w[one], offset=d1, scale=step.score.q[one])
        d1 = calibrate(stage, one, goal)
    return weighted_means(rows, fit.y, 1 / d1, a0 / d0)._replace(without_step_one=obstacles)


def ast(fit: Nuisances) -> Means:
    """Tilt each arm to the p-weighted mean of c.

    The weights are p {1 + exp(l'c) (1 - q) / q}, with q the probability of the arm.
    """
    rows, p, q = fit.propensity.rows, fit.propensity.p, fit.propensity.q

    def weights(t: int, arm: slice, base: Value) -> Value:
        c = fit.calibration_regressors(t).take(rows.positions)
        stage = Stage(f"tilting of the {fit.name(t)}", EXPONENTIAL, c, rows.w[arm] * base)
        return p[arm] + base * exp(-calibrate(stage, arm, rows.w * p * (rows.t != t)))

    control = weights(0, rows.control, (p * p)[rows.control] / q[rows.control])
    return weighted_means(rows, fit.y, weights(1, rows.treated, q[rows.treated]), control)


def el(fit: Nuisances) -> Means:
    """Weight each arm by p / (q + l'z), so that it reproduces S[z] for z = (1, p c)."""
    rows, p = fit.propensity.rows, fit.propensity.p

    def weights(t: int, arm: slice, q: Value) -> Value:
        c = fit.calibration_regressors(t).take(rows.positions)
        z = Columns.constant(rows.size) + c.scaled(p)
        name = f"empirical likelihood of the {fit.name(t)}"
        stage = Stage(name, RECIPROCAL, z, rows.w[arm], offset=q[arm])
        return p[arm] / calibrate(stage, arm, rows.w)

    control = weights(0, rows.control, fit.propensity.q)
    return weighted_means(rows, fit.y, weights(1, rows.treated, p), control)
