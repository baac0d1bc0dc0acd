"""Find the target rows that a level, a cell or a column plainly sets apart.

Throughout, `arm` is the arm whose rows need comparable rows in the other.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from attest._design.design import Design
from attest._estimators.estimands import ATE
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._estimators.outcomes import unsupported
from attest._formula.matrix import Matrix
from attest._messages import count
from attest._solve.failures import Separated
from attest._solve.tape import Array

#: With more columns than this, Newton's method takes too long to run into a separation.
WIDE = 200


def _models_needing_overlap(
    design: Design, nuisances: Sequence[Nuisance]
) -> Iterator[tuple[Nuisance, str, int]]:
    """Yield each of these models that must reach an arm's rows, with its name and that arm."""
    for arm in design.estimand.needing_overlap:
        models = (Nuisance.PROPENSITY, OUTCOMES[1 - arm])
        yield from ((x, design.title(x), arm) for x in models if x in nuisances)


def hidden_by_learners(design: Design, learned: Sequence[Nuisance]) -> list[Separated]:
    """Find the rows without comparable rows, which learners would smooth over."""
    found = []
    for nuisance, name, arm in _models_needing_overlap(design, learned):
        lost = np.zeros(design.nobs, dtype=bool)
        columns: list[str] = []
        for _, rows in single_causes(design, [design.matrices[nuisance]], arm):
            lost |= rows
        # With more columns than rows in the other arm, this would mark every row.
        if len(design.regressors[nuisance].columns) < design.sizes[1 - arm]:
            rows, columns = outside_span(design, nuisance, arm)
            lost[rows] = True
        if lost.any():
            found.append(Separated(name, np.flatnonzero(lost), columns))
    return found


def in_one_arm(design: Design) -> Array:
    """Mark the rows that the treatment's regressors plainly leave to their own arm."""
    everyone = replace(design, spec=replace(design.spec, estimand=ATE))
    lost = np.zeros(design.nobs, dtype=bool)
    for error in hidden_by_learners(everyone, [Nuisance.PROPENSITY]):
        lost[error.positions] = True
    return lost


def outside_span(design: Design, nuisance: Nuisance, arm: int) -> tuple[Array, list[str]]:
    """Return the rows that a model of the other arm cannot predict, and the columns at fault."""
    z = design.regressors[nuisance].columns
    return unsupported(z, z.take(design.arms[1 - arm]), design.arms[arm])


def obviously_separated(design: Design, nuisances: Sequence[Nuisance]) -> Separated | None:
    """Look for a level or a dummy that lacks an arm in any wide matrix, before any algebra."""
    for nuisance, name, arm in _models_needing_overlap(design, nuisances):
        matrix, other = design.matrices[nuisance], design.arms[1 - arm]
        if matrix.width > WIDE and (lost := _outside_support(matrix, other)).any():
            return Separated(name, np.flatnonzero(lost), [])
    return None


def _outside_support(matrix: Matrix, other: slice) -> Array:
    lost = np.zeros(matrix.values.shape[1], dtype=bool)
    dummies = [x for x, kind in zip(matrix.names, matrix.kinds, strict=True) if kind == "level"]
    for name, (codes, levels) in matrix.categories.items():
        coded = matrix.dummies and matrix.dummies.category == name
        if coded or sum(x.startswith(f"{name}[") for x in dummies) >= len(levels) - 1:  # one each
            lost |= ~np.isin(codes, codes[other])
    for x in matrix.values[np.ptp(matrix.values[:, other], axis=1) == 0]:
        if (constant := x[other.start]) in (x.min(), x.max()):
            lost |= x != constant
    return lost


def single_causes(
    design: Design, matrices: Iterable[Matrix], arm: int
) -> Iterator[tuple[str, Array]]:
    """Yield each level, cell or column that alone separates an arm's rows, with a mask of them."""
    own, other, none = design.arms[arm], design.arms[1 - arm], f"no {design.words.rows[1 - arm]}"
    for matrix in matrices:
        for name, (codes, levels) in matrix.categories.items():
            for level in np.setdiff1d(codes[own], codes[other]):
                rows = codes == level
                size = count(int(rows.sum()), design.words.row[arm])
                yield f"the level {levels[level]!r} of {name} has {size} and {none}", rows
        for a, b, cells in matrix.interactions():
            a_levels, b_levels = matrix.categories[a][1], matrix.categories[b][1]
            for cell in np.setdiff1d(cells[own], cells[other]):
                i, j = divmod(cell, len(b_levels))
                where = f"{a} is {a_levels[i]!r} and {b} is {b_levels[j]!r}"
                yield f"there are {none} where {where}", cells == cell
        for name, x in numeric_columns(matrix):
            low, high = x[other].min(), x[other].max()
            if x[own].min() >= high or x[own].max() <= low:
                rows = (x > high) | (x < low)
                if rows.any():
                    yield (
                        f"{ranges(design, name, x, arm)}, with mean {number(x[own].mean(), x)}",
                        rows,
                    )


def numeric_columns(matrix: Matrix) -> Iterator[tuple[str, Array]]:
    columns = zip(matrix.names, matrix.values, matrix.kinds, strict=True)
    return ((name, x) for name, x, kind in columns if kind != "level" and name != "Intercept")


def number(value: float, x: Array) -> str:
    """Write a value with enough digits to tell it from the rest of the column x."""
    return f"{value:.{6 + max(0, int(np.log10(np.abs(x).max() / np.ptp(x))))}g}"


def ranges(design: Design, name: str, x: Array, arm: int) -> str:
    def span(t: int) -> str:
        low, high = (number(end(x[design.arms[t]]), x) for end in (np.min, np.max))
        where = f"is always {low}" if low == high else f"ranges from {low} to {high}"
        return f"{where} among the {design.words.group[t]}"

    return f"{name} {span(1 - arm)}, but {span(arm)}"
