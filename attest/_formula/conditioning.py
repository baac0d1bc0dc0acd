"""Make a design matrix fit for solving: free of its units, its origin and redundancy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from attest._formula.matrix import Dummies, Matrix
from attest._solve.basis import RANK_TOLERANCE, SIZE_TOLERANCE, Basis
from attest._solve.columns import Columns, dense_basis
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True)
class Regressors:
    """Independent columns with the span of a matrix."""

    columns: Columns
    #: The positions in the matrix of a set of the user's columns with that span.
    kept: list[int]
    redundant: list[str]
    #: Redundant columns that may only seem so, because rounding ate their information.
    doubtful: list[str]


def condition(matrix: Matrix, formula: str) -> Regressors:
    values, names = matrix.values, matrix.names
    low, high = values.min(axis=1), values.max(axis=1)
    size = np.maximum(np.abs(low), np.abs(high))
    # Subtracting a value this close, and dividing by a power of two, are both exact.
    origin = np.where((low < high) & (high / 2 - low / 2 < size / 16), low, 0)
    exponent = np.frexp(size)[1]
    exponent[np.abs(exponent) < 60] = 0
    if origin.any() or exponent.any():
        values = np.ldexp(values - origin[:, None], -exponent[:, None])
        size = np.ldexp(size, -exponent)

    columns = Columns.of(values, names)
    basis = columns.basis
    assert isinstance(basis, Basis)
    if (
        matrix.intercept
        and not matrix.dummies
        and basis.rank == len(names)
        and not _nearly_collinear(basis).any()
    ):
        return Regressors(columns, list(range(len(names))), [], [])

    # A stored column may carry float32 rounding, but powers and products are computed
    # in float64 and stay informative far below the usual limit.
    computed = np.array(matrix.kinds) == "computed"
    usual = np.maximum(RANK_TOLERANCE * basis.spread, SIZE_TOLERANCE * basis.size)
    typical = np.where(origin == 0, basis.size, size)
    spread, net = basis.spread, _within_levels(values, matrix.dummies)
    factor = dense_basis(net).factor if matrix.dummies else basis.factor
    basis = Basis(factor, np.where(computed, SIZE_TOLERANCE * typical, usual))
    basis.spread = spread
    kept, dropped = basis.kept.tolist(), basis.dropped.tolist()
    if not matrix.intercept:
        share = basis.null[0] - np.ldexp(origin, -exponent) @ basis.null
        spanning = np.abs(share) > 1e-6 * basis.size[basis.dropped]
        if not spanning.any():
            raise DataError(
                f"The regressors in {formula!r} do not span a constant, and the estimators need "
                "an intercept. Remove the '- 1' or '+ 0'; with arrays, add a column of ones."
            )
        kept = sorted([*kept[1:], dropped.pop(int(spanning.argmax()))])

    independent = values[basis.kept]
    collinear = _nearly_collinear(basis)
    independent[collinear] = basis.transform.T[collinear] @ net
    left = dict(zip(basis.dropped, np.linalg.norm(basis.factor @ basis.null, axis=0), strict=True))
    doubtful = [
        names[j]
        for j in dropped
        if computed[j]
        and (left[j] > 1e-13 * typical[j] or (origin[j] and len(np.unique(values[j])) > 2))
    ]
    labels, redundant = [names[j] for j in basis.kept], [names[j] for j in dropped]
    if not matrix.dummies:
        return Regressors(Columns.of(independent, labels), kept, redundant, doubtful)
    columns, absent = _levels(matrix.dummies)
    if len(labels) > 1:
        columns += Columns.of(independent[1:], labels[1:])
    return Regressors(columns, kept, absent + redundant, doubtful)


def _within_levels(values: Array, dummies: Dummies | None) -> Array:
    """Subtract each level's mean from all the columns but the constant."""
    if not dummies:
        return values
    net, sizes = values.copy(), np.maximum(np.bincount(dummies.codes), 1)
    for column in net[1:]:
        column -= (np.bincount(dummies.codes, column) / sizes)[dummies.codes]
    return net


def _levels(dummies: Dummies) -> tuple[Columns, list[str]]:
    """Return the constant and the dummies that add to it, and the names of the others."""
    names = ["Intercept", *dummies.names]
    present = np.flatnonzero(np.bincount(dummies.codes))
    if present[0] > 0:  # without the first level, the last dummy follows from the others
        present = np.roll(present, 1)
    numbers = np.zeros(len(names), dtype=np.intp)
    numbers[present] = np.arange(len(present))
    codes = dummies.codes if len(present) == len(names) else numbers[dummies.codes]
    columns = Columns.of_levels(
        codes, [names[0], *(names[j] for j in present[1:])], dummies.category
    )
    return columns, [
        name for name, number in zip(names[1:], numbers[1:], strict=True) if not number
    ]


def _nearly_collinear(basis: Basis) -> np.ndarray:
    """Mark the columns that earlier ones nearly explain. Only their residual is used."""
    return basis.residual < 10 * RANK_TOLERANCE * basis.spread[basis.kept]
