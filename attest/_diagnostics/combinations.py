"""Name a set of rows by the levels that they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from attest._design.design import Design
from attest._design.overlap import numeric_columns
from attest._estimators.nuisances import Nuisance
from attest._messages import count
from attest._solve.tape import Array

#: Each row's code, and the names of the levels.
Factors = Mapping[str, tuple[Array, list[str]]]


def one_armed_combinations(design: Design, nuisances: Sequence[Nuisance], rows: Array) -> str:
    """Describe the rows in a mask, if they are a few whole combinations that each lack an arm."""
    factors = _factors(design, nuisances)
    if not (rows.any() and _marks_out(design, factors, rows)):
        return ""
    for name in list(factors):
        fewer = {other: x for other, x in factors.items() if other != name}
        if _marks_out(design, fewer, rows):
            factors = fewer
    if len(factors) > 4:
        return ""
    codes = _combination(factors)
    combinations = [np.flatnonzero(codes == code) for code in np.unique(codes[rows])]
    more = f"; and {count(len(combinations) - 3, 'more cell')}" if len(combinations) > 3 else ""
    return "; ".join(_describe(design, factors, members) for members in combinations[:3]) + more


def _factors(design: Design, nuisances: Sequence[Nuisance]) -> dict[str, tuple[Array, list[str]]]:
    """Collect the categories, and the numeric columns that have just a few values."""
    factors = {}
    for matrix in dict.fromkeys(design.matrices[nuisance] for nuisance in nuisances):
        factors.update(matrix.categories)
        for name, x in numeric_columns(matrix):
            values, codes = np.unique(x, return_inverse=True)
            if len(values) <= 5:
                factors[name] = codes, [f"{value:g}" for value in values]
    return factors


def _combination(factors: Factors) -> Array:
    combination = np.zeros(1, dtype=int)
    for codes, levels in factors.values():
        combination = np.unique(combination * len(levels) + codes, return_inverse=True)[1]
    return combination


def _marks_out(design: Design, factors: Factors, rows: Array) -> bool:
    """Say whether the rows are whole combinations of these factors, each with just one arm."""
    if not factors:
        return False
    codes = _combination(factors)
    whole = not np.isin(codes[~rows], codes[rows]).any()
    return whole and not np.isin(codes[rows & design.treated], codes[rows & ~design.treated]).any()


def _describe(design: Design, factors: Factors, members: Array) -> str:
    first = members[0]
    where = " and ".join(
        f"{name} is {levels[codes[first]]}" for name, (codes, levels) in factors.items()
    )
    arm, row = int(first >= design.n_control), design.words.row
    return f"where {where}, the data have {count(len(members), row[arm])} and no {row[1 - arm]}"
