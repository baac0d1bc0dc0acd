"""Evaluate a study's formulas. Its rows are sorted by period, which a term must not notice."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._design.build import Formulas
from attest._estimators.nuisances import Nuisance
from attest._formula.conditioning import condition
from attest._formula.expressions import Expression
from attest._formula.matrices import Builder, left_side, rows_of
from attest._formula.matrix import Matrix
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError

Matrices = dict[Nuisance, Matrix]


def outcome_of(frame: pd.DataFrame, outcome: Expression, rows: Array, notes: list[Note]) -> Array:
    as_given = rows if outcome.bare else np.sort(rows)
    values = left_side(frame, outcome, as_given, notes)
    y = read.as_numbers(values, outcome.name, notes)
    return y if outcome.bare else y[as_given.searchsorted(rows)]


def of_all_rows(
    frame: pd.DataFrame, formulas: Formulas, rows: Array, notes: list[Note]
) -> Matrices:
    """Compute the regressors of these rows in the user's order, and then sort them."""
    as_given = np.sort(rows)
    own = rows_of(frame, formulas.regressors.values(), as_given)
    return _matrices(own, formulas, as_given.searchsorted(rows), notes)


def by_period(
    frame: pd.DataFrame,
    formulas: Formulas,
    periods: Sequence[Array],
    complete: Array,
    keys: Mapping[str, pd.Series],
    notes: list[Note],
) -> list[Matrices]:
    """Compute a panel's regressors in each of these periods. Equal periods share theirs.

    A row that is not `complete` is one that no cell reads, and gets a copy of another.
    """
    terms, (time, unit) = formulas.regressors.values(), (x.name for x in keys.values())
    _refuse_groupings(terms, time, unit)
    found: list[Matrices] = []
    before = None
    for rows in periods:
        own = rows_of(frame, terms, rows)
        if before is not None and own.equals(before):
            found.append(found[-1])
        else:
            found.append(_of_period(own, complete[rows], formulas, notes))
        before = own
    return found


def _of_period(
    own: pd.DataFrame, complete: Array, formulas: Formulas, notes: list[Note]
) -> Matrices:
    own = own if complete.all() else own[complete].reset_index(drop=True)
    order = np.maximum(np.cumsum(complete) - 1, 0)
    matrices = _matrices(own, formulas, order, notes)
    if not all(term.bare for term in formulas.regressors.values()):
        _refuse_sequences(own, formulas, order, matrices)
    return matrices


def _matrices(own: pd.DataFrame, formulas: Formulas, order: Array, notes: list[Note]) -> Matrices:
    builder, matrices = Builder(own, formulas.regressors, notes), {}
    for nuisance, formula in formulas.by_nuisance.items():
        matrices[nuisance] = builder.matrix(formula, order)
        if not formula.intercept:  # so that a missing constant shows now
            condition(matrices[nuisance], formula.text)
    return matrices


def _refuse_groupings(terms: Iterable[Expression], time: Hashable, unit: Hashable) -> None:
    for term in (x for x in terms if not x.bare):
        by_unit = unit in term.columns and len(term.columns) > 1 and not term.is_plain
        grouped = ".groupby(" in term.name and time not in term.columns
        if by_unit or grouped:
            raise _across_periods(f"The term {term.name} seems to look across periods")


def _refuse_sequences(
    own: pd.DataFrame, formulas: Formulas, order: Array, matrices: Matrices
) -> None:
    """A lag or a running sum would read other units' rows. Shuffling those gives it away."""
    shuffle = np.random.default_rng(0).permutation(len(own))
    shuffled = own.iloc[shuffle].reset_index(drop=True)
    again = _matrices(shuffled, formulas, shuffle.argsort()[order], [])
    for nuisance, matrix in again.items():
        if not matrix.same_as(matrices[nuisance]):
            text = formulas.by_nuisance[nuisance].text
            raise _across_periods(f"A term in {text!r} depends on the order of the rows")


def _across_periods(problem: str) -> DataError:
    return DataError(
        f"{problem}, but a panel's regressors are computed from one period at a time. Store it as "
        "a column, and use that."
    )
