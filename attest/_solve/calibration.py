"""Stages that reweight rows until weighted sums of some columns meet a target."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from attest._solve.columns import Columns
from attest._solve.failures import Unbalanceable
from attest._solve.newton import Equation
from attest._solve.separation import as_points, involved, separate
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, plain
from attest._solve.trace import untraceable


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


def calibrate(
    stage: Stage, arm: slice, goal: Value, start: Array | None = None, onto: Columns | None = None
) -> Value:
    """Make the weighted sums of z in one arm equal the sums of goal * z, and return the index v.

    The stage's z covers all rows; its other inputs cover the arm. `goal` weights all rows too,
    unless `onto` gives the same columns on the rows that it does weight.
    """
    own, onto = stage.z.take(arm), onto or stage.z
    try:
        check_span(stage.name, stage.z, own, onto, goal)
        return solve_weights(replace(stage, z=own, target=onto.total(goal)), start)
    except Unbalanceable as error:
        error.arm = 0 if arm.start == 0 else 1
        raise


def solve_weights(stage: Stage, start: Array | None = None) -> Value:
    """Solve a stage whose h is a weight, and return the index v."""
    if stage.equation.linear:
        return stage.index(stage.solve())
    return stage.index(stage.solve(start, lambda _: _check_feasible(stage)))


def check_span(name: str, z: Columns, own: Columns, onto: Columns, weight: Value) -> None:
    """Require that what vanishes on an arm's `own` rows of z also sums to 0 in the target."""
    basis = own.basis
    if basis.rank == len(own):
        return
    goal = plain(weight)
    values, size = onto.combinations(basis.null), np.abs(goal)
    allowed = 1e-6 * (abs(values) @ size) + basis.rounding * size.sum()
    for j in np.flatnonzero(np.abs(values @ goal) > allowed)[:1]:
        null = basis.null @ np.eye(1, len(allowed), j)[0]
        witnesses = np.abs(z.fixed().times(null)) > basis.rounding[j]
        untraceable(weight)
        raise Unbalanceable(name, involved(z, null), witnesses)


def _check_feasible(stage: Stage) -> None:
    """Check that the target is a sum of the rows' z with strictly positive h."""
    untraceable(stage.weight)
    transform, sign = stage.z.basis.transform, np.sign(plain(stage.weight))
    target = None if stage.target is None else plain(stage.target) @ transform
    # Proving that no further rows stand in the way is slow with many levels, and adds little.
    found, direction = separate(as_points(stage.z.orthonormal(), sign, target), not stage.z.coded)
    if found.any():
        columns = involved(stage.z, transform @ direction)
        raise Unbalanceable(stage.name, columns, found[: stage.z.n_rows])
