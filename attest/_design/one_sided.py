"""Find the treated rows that a level, a cell or a column plainly sets apart."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from attest._design.design import Design
from attest._design.formula.matrices import Matrix
from attest._estimators.nuisances import Nuisance
from attest._estimators.outcomes import unsupported
from attest._messages import count
from attest._solve.failures import Separated
from attest._solve.tape import Array

#: With more columns than this, Newton's method takes too long to run into a separation.
WIDE = 200

_MODELS = {Nuisance.PROPENSITY: "propensity model", Nuisance.CONTROL_OUTCOME: "outcome model"}


def hidden_by_learners(design: Design, learned: Sequence[Nuisance]) -> list[Separated]:
    """Find the treated rows without comparable controls, which learners would smooth over."""
    found = []
    for nuisance in (x for x in _MODELS if x in learned):
        lost = np.zeros(design.nobs, dtype=bool)
        columns: list[str] = []
        for _, rows in single_causes([design.matrices[nuisance]], design.n_control):
            lost |= rows
        # With more columns than controls, this would mark every row.
        if len(design.regressors[nuisance].columns) < design.n_control:
            rows, columns = outside_span(design, nuisance)
            lost[rows] = True
        if lost.any():
            found.append(Separated(_MODELS[nuisance], np.flatnonzero(lost), columns))
    return found


def outside_span(design: Design, nuisance: Nuisance) -> tuple[Array, list[str]]:
    """Return the treated rows that a model of the controls cannot predict, and the columns."""
    z, n0 = design.regressors[nuisance].columns, design.n_control
    return unsupported(z, z.take(slice(0, n0)), slice(n0, design.nobs))


def obviously_separated(design: Design, nuisances: Sequence[Nuisance]) -> Separated | None:
    """Look for a level or a dummy without controls in any wide matrix, before any algebra."""
    for nuisance in (x for x in _MODELS if x in nuisances):
        matrix = design.matrices[nuisance]
        if len(matrix.names) > WIDE and (lost := _without_controls(matrix, design.n_control)).any():
            return Separated(_MODELS[nuisance], np.flatnonzero(lost), [])
    return None


def _without_controls(matrix: Matrix, n_control: int) -> Array:
    lost = np.zeros(matrix.values.shape[1], dtype=bool)
    dummies = [x for x, kind in zip(matrix.names, matrix.kinds, strict=True) if kind == "level"]
    for name, (codes, levels) in matrix.categories.items():
        if sum(x.startswith(f"{name}[") for x in dummies) >= len(levels) - 1:  # each has its own
            lost |= ~np.isin(codes, codes[:n_control])
    for x in matrix.values[np.ptp(matrix.values[:, :n_control], axis=1) == 0]:
        if x.min() == x[0] or x.max() == x[0]:
            lost |= x != x[0]
    return lost


def single_causes(matrices: Iterable[Matrix], n_control: int) -> Iterator[tuple[str, Array]]:
    """Yield each level, cell or column that alone separates treated rows, with a mask of them."""
    for matrix in matrices:
        for name, (codes, levels) in matrix.categories.items():
            controls = np.bincount(codes[:n_control], minlength=len(levels))
            for level in np.flatnonzero(controls == 0):
                rows = codes == level
                size = count(int(rows.sum()), "treated row")
                yield f"the level {levels[level]!r} of {name} has {size} and no controls", rows
        for (a, (first, a_levels)), (b, (second, b_levels)) in combinations(
            matrix.categories.items(), 2
        ):
            if any(f"{a}[" in name and f"{b}[" in name for name in matrix.names):  # interacted
                cells = first.astype(int) * len(b_levels) + second
                for cell in np.setdiff1d(cells[n_control:], cells[:n_control]):
                    i, j = divmod(cell, len(b_levels))
                    where = f"{a} is {a_levels[i]!r} and {b} is {b_levels[j]!r}"
                    yield f"there are no controls where {where}", cells == cell
        for name, x in numeric_columns(matrix):
            low, high = x[:n_control].min(), x[:n_control].max()
            if x[n_control:].min() >= high or x[n_control:].max() <= low:
                rows = (x > high) | (x < low)
                if rows.any():
                    yield ranges(name, x, n_control), rows


def numeric_columns(matrix: Matrix) -> Iterator[tuple[str, Array]]:
    columns = zip(matrix.names, matrix.values, matrix.kinds, strict=True)
    return ((name, x) for name, x, kind in columns if kind != "level" and name != "Intercept")


def ranges(name: str, x: Array, n_control: int, target: float | None = None) -> str:
    digits = 6 + max(0, int(np.log10(np.abs(x).max() / np.ptp(x))))

    def span(values: Array) -> str:
        low, high = (f"{end:.{digits}g}" for end in (values.min(), values.max()))
        return f"is always {low}" if low == high else f"ranges from {low} to {high}"

    mean = x[n_control:].mean() if target is None else target
    return (
        f"{name} {span(x[:n_control])} among the controls, but {span(x[n_control:])} among "
        f"the treated, with mean {mean:.{digits}g}"
    )
