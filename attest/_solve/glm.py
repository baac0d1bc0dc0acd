"""Generalised linear models, with the limiting fit where no finite one exists."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from attest._solve.families import Family
from attest._solve.separation import involved, null_directions, scaled, separate
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, plain
from attest._solve.trace import untraceable


@dataclass(frozen=True)
class Limit:
    """The direction in which the coefficients of a separated fit go to infinity."""

    direction: Array
    #: An index along it that is no larger than this is rounding.
    rounding: float
    columns: list[str]


@dataclass(frozen=True)
class GlmFit:
    """A fit of the rows that are not separated, and a mask of those that are."""

    coef: Value
    separated: Array | None = None
    limit: Limit | None = None

    def fixed(self) -> GlmFit:
        """Return the same fit without its history."""
        return replace(self, coef=plain(self.coef))


class _Separation(Exception):
    def __init__(self, rows: Array) -> None:
        self.rows = rows


def fit_glm(stage: Stage, family: Family, start: Array | None = None) -> GlmFit:
    """Solve the stage. Rows whose fitted value runs to their y are set aside."""
    if family.equation.linear:
        return GlmFit(stage.solve())
    separated, rest = np.zeros(stage.z.n_rows, dtype=bool), stage
    coef = np.zeros(len(stage.z))
    while not separated.all():
        try:
            coef = rest.solve(_start(rest, family, start), partial(_check_separation, rest, family))
            break
        except _Separation as separation:
            separated[np.flatnonzero(~separated)[separation.rows]] = True
            rest, start = _restrict(stage, np.flatnonzero(~separated)), None
    if not separated.any():
        return GlmFit(coef)
    if stage.z.varies:  # at other weights, other rows might be separated
        untraceable(stage.weight)
    return GlmFit(coef, separated, _limit(stage, family, separated))


def _start(stage: Stage, family: Family, earlier: Array | None) -> Array | None:
    """Start from an earlier solution, from the offset, or from the mean of y."""
    if earlier is not None or stage.offset is not None:
        return earlier
    assert stage.y is not None
    weight = plain(stage.weight)
    start = np.zeros(len(stage.z))
    start[0] = family.index(weight @ stage.y / weight.sum())
    return start if np.isfinite(start[0]) else None


def _restrict(stage: Stage, rows: Array) -> Stage:
    by_row = {name: getattr(stage, name) for name in ("weight", "y", "offset", "scale")}
    kept = {name: x[rows] for name, x in by_row.items() if x is not None}
    return replace(stage, z=stage.z.take(rows), **kept)


def _boundary_sign(y: Array | None, family: Family) -> Array:
    """Return -1 where y is at the lower edge, 1 at the upper edge, and 0 between."""
    return np.where(y == family.edges[0], -1.0, y == family.edges[1])


def _check_separation(stage: Stage, family: Family, coef: Array) -> None:
    """Among the rows that are fitted almost perfectly, find those that are separated."""
    assert stage.y is not None
    side = _boundary_sign(stage.y, family)
    error = np.abs(stage.y - family.mean(plain(stage.index(coef))))
    candidates = (side != 0) & (error <= 1e-3 * (np.abs(stage.y).max() or 1))
    if candidates.any():
        _, values = null_directions(stage.z, candidates)
        found, _ = separate(scaled(values, side[candidates]))
        if found.any():
            raise _Separation(np.flatnonzero(candidates)[found])


def _limit(stage: Stage, family: Family, separated: Array) -> Limit:
    """Choose a direction that separates all the rows that can be separated."""
    coef, values = null_directions(stage.z, separated)
    values = scaled(values, _boundary_sign(stage.y, family)[separated])
    # Where the rows are whole levels, or a whole arm, this gives their indicator.
    direction = _regress_ones(values)
    if np.min(direction @ values) < 1e-6:
        _, direction = separate(values)
    margin = direction @ values
    rounding = min(1e-7 * margin.max(), margin.min() / 2)
    direction, basis = direction @ coef, stage.z.basis
    if stage.z.coded:  # give no part to redundant columns, which would matter for other rows
        direction = basis.transform @ (basis.coordinates @ direction)
    return Limit(direction, rounding, involved(stage.z, direction))


def _regress_ones(values: Any) -> Array:
    """Regress 1 on the rows of a dense or a sparse array."""
    ones = np.ones(values.shape[1])
    if isinstance(values, np.ndarray):
        return np.linalg.lstsq(values.T, ones, rcond=None)[0]
    from scipy.sparse.linalg import lsqr

    return lsqr(values.T, ones, atol=1e-14, btol=1e-14, iter_lim=10_000)[0]
