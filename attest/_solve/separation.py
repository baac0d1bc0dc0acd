"""Certificates, by linear programming, that an equation has no finite solution.

Both a logit without a maximum and a balance that cannot be reached come down to one
question about a set of points x: is there a direction d with d'x >= 0 for all of
them, and d'x > 0 for some?
"""

from __future__ import annotations

from typing import Any

import numpy as np

from attest._solve.basis import Basis
from attest._solve.columns import Columns
from attest._solve.curvature import Regressors
from attest._solve.tape import Array
from attest.exceptions import ConvergenceError

_MARGIN = 1e-7
_BATCH = 400


def as_points(z: Regressors, sign: Array, target: Array | None) -> Any:
    """Return each row's regressors times its sign, and then minus any target."""
    if isinstance(z, np.ndarray):
        return z * sign if target is None else np.column_stack([z * sign, -target])
    from scipy.sparse import csc_array, hstack

    points = scaled(z.sparse(), sign)
    if target is None:
        return points
    target = np.where(np.abs(target) > 1e-11 * np.abs(target).max(), target, 0)  # a level's exact 0
    return csc_array(hstack([points, csc_array(-target[:, None])]))


def scaled(points: Any, scale: Array) -> Any:
    """Multiply each point, which is a column of a dense or a sparse array."""
    return (
        points * scale if isinstance(points, np.ndarray) else points.multiply(scale[None]).tocsc()
    )


def separate(points: Any, thorough: bool = True) -> tuple[Array, Array]:
    """Return the largest set of points (columns) with d'x > 0, and such a d.

    Unless it is to be `thorough`, stop at the first set that is found.
    """
    length = np.sqrt(np.ones(points.shape[0]) @ (points * points))
    points = scaled(points, 1 / np.where(length > 0, length, 1))
    found, direction = np.zeros(len(length), dtype=bool), np.zeros(points.shape[0])
    while (rest := ~found & (length > 0)).any():
        extra = _best_direction(points[:, np.flatnonzero(rest)])
        margin = extra @ points
        if not (new := rest & (margin > _MARGIN)).any():
            break
        if found.any():  # lengthen the old direction, so that its points stay positive
            direction *= max(1, 2 * np.max(-margin[found] / (direction @ points)[found]))
        found, direction = found | new, direction + extra
        if not thorough:
            break
    return found, direction


def _best_direction(points: Any) -> Array:
    """Maximise the sum of d'x, with none negative and d in the unit box.

    Few of the constraints bind, so they are added only as they are broken.
    """
    from scipy.optimize import linprog

    n_points, batch = points.shape[1], _BATCH
    if not isinstance(points, np.ndarray):  # mostly, whole levels are all on one side
        above, below = (1.0 * (x > 0) @ np.ones(n_points) > 0 for x in (points, -points))
        if (above != below).any():
            return np.asarray(1.0 * above - below)
        batch = max(batch, 4 * points.shape[0])
    active = np.arange(0, n_points, 1 + n_points // batch)
    while True:
        answer = linprog(
            -(points @ np.ones(n_points)),
            A_ub=-points[:, active].T,
            b_ub=np.zeros(len(active)),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": 1e-9},
        )
        if answer.x is None:
            raise ConvergenceError(
                "A fit did not converge, and the check for separated rows failed too. "
                "Try fewer regressors."
            )
        margin = answer.x @ points
        margin[active] = 0
        broken = np.flatnonzero(margin < -1e-9)
        if not len(broken):
            return np.asarray(answer.x)
        active = np.concatenate([active, broken[np.argsort(margin[broken])[:batch]]])


def null_directions(z: Columns, candidates: Array) -> tuple[Any, Any]:
    """Find the combinations of z that vanish on all rows but the candidates.

    Return their coefficients, and their values on the candidates, one to a row.
    """
    if not isinstance(z.basis, Basis):
        return _null_directions_with_levels(z, candidates)
    kept = z.basis.kept
    independent = Columns.of(z.values()[kept], [z.names[j] for j in kept])
    others = independent.take(np.flatnonzero(~candidates)).basis
    values = independent.take(np.flatnonzero(candidates)).departures(others)
    size = np.abs(values).max(axis=1, initial=0)
    live = size > 0
    coef = np.zeros((live.sum(), len(z)))
    coef[:, kept] = others.null.T[live]
    return coef / size[live, None], values[live] / size[live, None]


def _null_directions_with_levels(z: Columns, candidates: Array) -> tuple[Any, Any]:
    """Redundant columns need not be removed first: their combinations vanish everywhere."""
    others = z.take(np.flatnonzero(~candidates)).basis
    values = z.take(np.flatnonzero(candidates)).departures(others)
    live = np.flatnonzero(np.diff(values.indptr))
    size = np.maximum.reduceat(np.abs(values.data), values.indptr[live]) if len(live) else live
    return scaled(others.null[:, live], 1 / size).T, scaled(values[live].T, 1 / size).T


def involved(z: Columns, direction: Array) -> list[str]:
    """Name the columns that make up most of a combination, the largest part first."""
    part = np.abs(direction) * z.basis.spread
    order = np.argsort(-part)
    names = [z.names[j] for j in order[part[order] > 0.05 * part.max()]]
    return list(dict.fromkeys(name for name in names if name != "Intercept"))
