"""Evaluate and check a formula's factors on clean columns, for its design matrix."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.frames import column
from attest._formula.coding import Factor, coded_matrix
from attest._formula.expressions import Expression
from attest._formula.formulas import Formula
from attest._formula.functions import Coded, categorical, is_coded
from attest._formula.matrix import Matrix
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest.exceptions import DataError

MISSING_LEVEL = "(missing)"


class Builder:
    """Evaluates each column and each expression once, for all the formulas of a model."""

    def __init__(
        self,
        frame: pd.DataFrame,
        expressions: Mapping[str, Expression],
        notes: list[Note],
        rows: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        """With `rows`, work on those alone, but let the whole frame decide each column's type.

        The frame's `weights` are for the means that fill gaps.
        """
        self._weights = weights if weights is None or rows is None else weights[rows]
        self._frame, self.expressions = frame, expressions
        self._notes, self._rows = notes, rows
        self._n_rows = len(frame if rows is None else rows)
        self._columns: dict[tuple[Hashable, str], Any] = {}
        self._factors: dict[str, Factor] = {}
        self._matrices: dict[Any, Matrix] = {}

    def _read(self, expression: Expression, name: Hashable, use: str) -> Any:
        """Return a column as an expression is to see it."""
        if (name, use) not in self._columns:
            stored = column(self._frame, name)
            if name not in expression.needed and (absent := read.missing(stored, name)).any():
                values = _reinsert_missing(self._read_complete(stored[~absent], name, use), absent)
            else:
                values = self._read_complete(stored, name, use)
            if self._rows is not None:
                values = values[self._rows]
                if isinstance(values, pd.Categorical):
                    values = values.remove_unused_categories()
            self._columns[name, use] = values
        values = self._columns[name, use]
        return _filled(values, self._weights) if name in expression.filled else values

    def value(self, expression: Expression) -> Any:
        return expression.evaluate(partial(self._read, expression))

    def has_missing_level(self, code: str) -> bool:
        """Say whether a factor is one column read as categories, to which filling adds a level."""
        expression = self.expressions[code]
        name, *others = expression.columns
        if expression.bare:
            return isinstance(self._read(expression, name, "value"), pd.Categorical)
        return not others and bool(re.fullmatch(r"C\((\w+|Q\(.*\))(,.*)?\)", code))

    def _read_complete(self, stored: pd.Series, name: Hashable, use: str) -> Any:
        reader = read.as_categories if use in ("labels", "text") else read.natural
        values = reader(stored, name, self._notes)
        if isinstance(values, np.ndarray) and values.dtype.kind == "f" and len(values):
            read.finite(values, name)
            if use == "compared" and stored.dtype.kind == "f":
                values = values.astype(f"float{8 * stored.dtype.itemsize}")  # type: ignore[union-attr]
        return values

    def evaluate(self, expression: Expression) -> Coded:
        value = self.value(expression)
        coded = categorical(value)
        _check_rows(coded.data, expression, self._n_rows)
        if is_coded(value):
            return Coded(_levels(coded, expression.name), coded.contrast)
        self._check_implicit_levels(value, expression)
        return coded

    def _check_implicit_levels(self, value: Any, expression: Expression) -> None:
        """Check a term that would become categories without the formula's saying so."""
        dtype = getattr(value, "dtype", np.dtype(object))
        if not isinstance(dtype, pd.CategoricalDtype):
            if dtype.kind == "O" and np.ndim(value) == 1:
                read.refuse_dates(value, expression.name)
        elif expression.bare:
            stored = column(self._frame, expression.columns[0])
            if isinstance(stored.dtype, pd.CategoricalDtype):
                read.check_meant_as_categories(stored, expression.name, self._notes)
            else:
                read.refuse_dates(value.categories, expression.name)

    def _factor(self, code: str) -> Factor:
        if code in self._factors:
            return self._factors[code]
        expression = self.expressions[code]
        name, coded = expression.name, self.evaluate(expression)
        values = coded.data
        if np.ndim(values) == 1 and not expression.bare:
            series = pd.Series(values)
            numeric = series.dtype.kind in "iufmMc"
            values = series.to_numpy() if numeric else _levels(Coded(series), name)
        if isinstance(values, np.ndarray) and values.dtype == bool and values.ndim == 1:
            values = pd.Categorical(values)
        if isinstance(values, pd.Categorical):
            self._check_levels(values, name)
        elif not (expression.bare and values.dtype.kind == "f"):
            if re.search(r"\.(diff|shift|pct_change|rolling)\(", name) and pd.isna(values).any():
                raise DataError(
                    f"The term {name} looks at neighbouring rows, and some rows have none. Store "
                    "it as a column, and use that: its gaps are then treated like any others."
                )
            values = read.finite(np.asarray(values), name)
        self._check_varies(values, expression)
        self._factors[code] = Factor(name, values, coded.contrast, expression.bare)
        return self._factors[code]

    def _check_varies(self, values: Array | pd.Categorical, expression: Expression) -> None:
        """Warn of a comparison or a filling that leaves a constant on the whole frame."""
        suspect = self._rows is None and (expression.compares or expression.fills)
        if not suspect or len(pd.unique(values.ravel())) != 1:
            return
        same = f"{expression.name} is the same in every row, so it adjusts for nothing."
        if expression.compares:
            text = (
                f"{same} Check the value that it compares with, and whether that should be text "
                "or a number."
            )
            self._notes.append(Note("constant_comparison", text, Topic.WARNING))
        if expression.fills:
            text = (
                f"{same} A function may have spread the gaps to all rows before they were "
                "filled: fill them first."
            )
            self._notes.append(Note("constant_after_filling", text, Topic.WARNING))

    def _check_levels(self, values: pd.Categorical, name: str) -> None:
        if n_missing := int((values.codes < 0).sum()):
            raise DataError(f"{name} is undefined in {count(n_missing, 'row')}. Change the term.")
        if len(values.categories) == len(values):
            raise DataError(
                f"{name} has a level for each of the {count(len(values), 'row')}, so no two "
                "rows are comparable. Leave it out, or convert it to numbers if it is a quantity."
            )
        if len(values.categories) == 1:
            text = f"{name} has only one level here, so it is redundant."
            self._notes.append(Note("single_level", text))

    def categories(self) -> dict[str, pd.Categorical]:
        """Return the categories that have been evaluated so far."""
        factors = self._factors.values()
        return {x.name: x.values for x in factors if isinstance(x.values, pd.Categorical)}

    def matrix(self, formula: Formula, order: Array) -> Matrix:
        """Return the regressors, with their rows in the given order."""
        key = (formula.intercept, formula.terms)
        if key not in self._matrices:
            self._matrices[key] = self._build(formula, order)
        return self._matrices[key]

    def _build(self, formula: Formula, order: Array) -> Matrix:
        terms = [tuple(map(self._factor, term)) for term in formula.terms]
        matrix = coded_matrix(formula, terms, order)
        variables = {name: x[order] for name, x in self._variables(formula, set(matrix.names))}
        return replace(matrix, variables=variables)

    def _variables(self, formula: Formula, present: set[str]) -> Iterator[tuple[str, Array]]:
        """Yield the numeric columns that a formula uses, but that are not among its regressors."""
        for expression in (self.expressions[code] for code in formula.factors):
            others = {x for x in expression.columns if str(x) not in present} - expression.mended
            for name, use in expression.uses:
                if name in others and use in ("value", "compared"):
                    values = self._read(expression, name, use)
                    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
                        yield str(name), values.astype(float, copy=False)


def rows_of(frame: pd.DataFrame, expressions: Iterable[Expression], rows: Array) -> pd.DataFrame:
    """Take some rows, by a mask or by positions, of just the columns that these expressions use."""
    columns = {name: column(frame, name) for x in expressions for name in x.columns}
    parts = {k: pd.Series(x.array[rows], dtype=x.dtype, copy=False) for k, x in columns.items()}
    size = int(rows.sum()) if rows.dtype == bool else len(rows)
    return pd.DataFrame(parts, pd.RangeIndex(size), copy=False)


def left_side(
    frame: pd.DataFrame, expression: Expression, rows: Array, notes: list[Note]
) -> pd.Series:
    """Evaluate an outcome or a treatment on some rows, given as a mask or as positions."""
    part = frame if rows.dtype == bool and rows.all() else rows_of(frame, [expression], rows)
    if expression.bare:  # it comes back as it is stored
        return column(part, expression.columns[0])
    value = Builder(part, {}, notes).evaluate(expression).data
    if np.ndim(value) != 1:
        raise DataError(f"The left side {expression.name} must give a single column.")
    return pd.Series(value)


def undefined(frame: pd.DataFrame, expression: Expression, rows: Array) -> Array:
    """Mark those rows of a mask in which an expression has a gap."""
    part, gaps = rows_of(frame, [expression], rows), np.zeros(len(frame), dtype=bool)
    try:
        value = categorical(Builder(part, {}, []).value(expression)).data
        _check_rows(value, expression, len(part))
        gaps[rows] = np.asarray(pd.isna(value)).reshape(len(part), -1).any(axis=1)
    except DataError:
        if not any(mask.any() for mask in expression.unfilled):
            raise  # otherwise it may well work once those rows are gone
    for mask in (x for x in expression.unfilled if len(x) == len(part)):
        gaps[rows] |= mask
    return gaps


def _check_rows(value: Any, expression: Expression, n_rows: int) -> None:
    try:
        shape = np.shape(value)
    except ValueError:  # ragged
        shape = ()
    if shape[:1] != (n_rows,) or len(shape) > 2 or 0 in shape:
        raise DataError(f"The term {expression.name} must give one value for each row.")
    labelled = isinstance(value, pd.Series | pd.DataFrame)
    if labelled and not value.index.equals(pd.RangeIndex(n_rows)):
        raise DataError(f"The term {expression.name} changes the order of the rows.")


def _levels(coded: Coded, name: str) -> pd.Categorical:
    if np.ndim(coded.data) != 1:
        raise DataError(f"The term {name} must give a single column.")
    values = read.as_categories(pd.Series(coded.data), name, [])
    if coded.levels is None:
        return values
    levels = dict.fromkeys([*coded.levels, MISSING_LEVEL])
    if unlisted := [x for x in values.categories if x not in levels]:
        raise DataError(f"The levels of {name} leave out {listing(map(repr, unlisted))}.")
    return values.reorder_categories([x for x in levels if x in values.categories])


def _filled(values: Any, weights: Array | None) -> Any:
    """Fill a quantity with its mean, and a category with a level of its own."""
    absent = np.asarray(pd.isna(values))
    if not absent.any():
        return values
    if isinstance(values, pd.Categorical):
        return values.add_categories([MISSING_LEVEL]).fillna(MISSING_LEVEL)
    if values.dtype.kind != "f":  # dates are refused later
        return values
    own = None if weights is None else weights[~absent]
    return np.where(absent, 0 if absent.all() else np.average(values[~absent], weights=own), values)


def _reinsert_missing(values: Any, absent: Array) -> Any:
    """Put the complete values back among the gaps."""
    positions = np.where(absent, -1, np.cumsum(~absent) - 1)
    values = values.astype(float) if values.dtype == bool else values
    return pd.api.extensions.take(values, positions, allow_fill=True)
