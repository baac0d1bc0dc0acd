"""Stages that reweight rows until weighted sums of some columns meet a target."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from attest._solve.columns import Columns
from attest._solve.failures import Unbalanceable
from attest._solve.newton import Equation
from attest._solve.separation import involved, separate
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, plain


def _exponential(v: Array, y: None) -> tuple[Array, Array]:
    h = np.exp(-v)
    return h, h


def _reciprocal(v: Array, y: None) -> tuple[Array, Array]:
    h = 1 / v if v.min() > 0 else np.full_like(v, np.nan)
    return h, h * h


#: h(v) = exp(-v): exponential tilting.
EXPONENTIAL = Equation(_exponential)
#: h(v) = 1 / v for v > 0: the score of an empirical likelihood.
RECIPROCAL = Equation(_reciprocal, relative=True)


def calibrate(stage: Stage, arm: slice, goal: Value, start: Array | None = None) -> Value:
    """Make the weighted sums of z in one arm equal the sums of goal * z over all rows.

    The stage's z covers all rows; its other inputs cover the arm. Return the index v.
    """
    own = stage.z.take(arm)
    try:
        _check_rank(stage, own, plain(goal))
        return solve_weights(replace(stage, z=own, target=stage.z.total(goal)), start)
    except Unbalanceable as error:
        error.arm = 0 if arm.start == 0 else 1
        raise


def solve_weights(stage: Stage, start: Array | None = None) -> Value:
    """Solve a stage whose h is a weight, and return the index v."""
    if stage.equation.linear:
        return stage.index(stage.solve())
    return stage.index(stage.solve(start, lambda _: _check_feasible(stage)))


def _check_rank(stage: Stage, own: Columns, goal: Array) -> None:
    """Check the combinations that vanish in the arm: no weights can move their sums."""
    basis = own.basis
    if basis.rank == len(own):
        return
    everyone = stage.z.fixed()
    for null, rounding in zip(basis.null.T, basis.rounding, strict=True):
        values = everyone.times(null)
        parts = goal * values
        if abs(parts.sum()) > 1e-6 * np.abs(parts).sum() + rounding * np.abs(goal).sum():
            raise Unbalanceable(stage.name, involved(everyone, null), np.abs(values) > rounding)


def _check_feasible(stage: Stage) -> None:
    """Check that the target is a sum of the rows' z with strictly positive h."""
    transform = stage.z.basis.transform
    points = transform.T @ stage.z.values() * np.sign(plain(stage.weight))
    if stage.target is not None:
        points = np.column_stack([points, -plain(stage.target) @ transform])
    found, direction = separate(points)
    if found.any():
        columns = involved(stage.z, transform @ direction)
        raise Unbalanceable(stage.name, columns, found[: stage.z.n_rows])
