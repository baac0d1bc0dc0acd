"""Certificates, by linear programming, that an equation has no finite solution.

Both a logit without a maximum and a balance that cannot be reached come down to one
question about a set of points x: is there a direction d with d'x >= 0 for all of
them, and d'x > 0 for some?
"""

from __future__ import annotations

import numpy as np

from attest._solve.columns import Columns
from attest._solve.tape import Array
from attest.exceptions import ConvergenceError

_MARGIN = 1e-7
_BATCH = 400


def separate(points: Array) -> tuple[Array, Array]:
    """Return the largest set of points (columns) with d'x > 0, and such a d."""
    length = np.linalg.norm(points, axis=0)
    points = points / np.where(length > 0, length, 1)
    found, direction = np.zeros(len(length), dtype=bool), np.zeros(len(points))
    while (rest := ~found & (length > 0)).any():
        extra = _best_direction(points[:, rest])
        margin = extra @ points
        if not (new := rest & (margin > _MARGIN)).any():
            break
        if found.any():  # lengthen the old direction, so that its points stay positive
            direction *= max(1, 2 * np.max(-margin[found] / (direction @ points[:, found])))
        found, direction = found | new, direction + extra
    return found, direction


def _best_direction(points: Array) -> Array:
    """Maximise the sum of d'x, with none negative and d in the unit box.

    Few of the constraints bind, so they are added only as they are broken.
    """
    from scipy.optimize import linprog

    n_points = points.shape[1]
    active = np.arange(0, n_points, 1 + n_points // _BATCH)
    while True:
        answer = linprog(
            -points.sum(axis=1),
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
        active = np.concatenate([active, broken[np.argsort(margin[broken])[:_BATCH]]])


def free_directions(z: Columns, suspects: Array) -> tuple[Array, Array]:
    """Find the combinations of z that vanish on all rows but the suspects.

    Return their coefficients, and their values on the suspects, one to a row.
    """
    kept = z.basis.kept
    independent = Columns.of(z.values()[kept], [z.names[j] for j in kept])
    others = independent.take(np.flatnonzero(~suspects)).basis
    values = independent.take(np.flatnonzero(suspects)).departures(others)
    size = np.abs(values).max(axis=1, initial=0)
    live = size > 0
    coef = np.zeros((live.sum(), len(z)))
    coef[:, kept] = others.null.T[live]
    return coef / size[live, None], values[live] / size[live, None]


def involved(z: Columns, direction: Array) -> list[str]:
    """Name the columns that make up most of a combination, the largest part first."""
    part = np.abs(direction) * z.basis.spread
    order = np.argsort(-part)
    names = [z.names[j] for j in order if part[j] > 0.05 * part.max()]
    return list(dict.fromkeys(name for name in names if name != "Intercept"))
