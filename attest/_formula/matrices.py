"""Build design matrices from clean columns. patsy codes categories and interactions."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from attest._data import values as read
from attest._data.frames import column
from attest._formula.expressions import Expression
from attest._formula.formulas import Formula
from attest._formula.functions import Coded, categorical, is_coded
from attest._formula.matrix import Dummies, Matrix
from attest._limits import check_design
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest.exceptions import DataError

MISSING_LEVEL = "(missing)"


#: A category with more levels than this is held as codes, if it stands alone in its term.
MANY_LEVELS = 40


@dataclass(frozen=True)
class _Factor:
    name: str
    values: Array | pd.Categorical
    contrast: Any
    bare: bool

    @property
    def width(self) -> int:
        if isinstance(self.values, pd.Categorical):
            return max(len(self.values.categories) - 1, 1)
        return 1 if self.values.ndim == 1 else self.values.shape[1]

    @property
    def cells(self) -> int:
        """The fewest columns, the constant included, that a formula with this factor spans."""
        if isinstance(self.values, pd.Categorical):
            return len(self.values.categories) if self.contrast is None else 1
        return self.width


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
        self._factors: dict[str, _Factor] = {}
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

    def _factor(self, code: str) -> _Factor:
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
        self._factors[code] = _Factor(name, values, coded.contrast, expression.bare)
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
        # x and Q("x") are one term.
        terms = list({tuple(x.name for x in term): term for term in terms}.values())
        widths = {_term_name(term): math.prod(x.width for x in term) for term in terms}
        if len(widths) < len(terms) or any(len({x.name for x in t}) < len(t) for t in terms):
            raise DataError(
                f"Two terms or factors in {formula.text!r} have the same name. Drop or rename one."
            )
        interacted = {x.name for term in terms if len(term) > 1 for x in term}
        largest = _largest_category(terms, interacted) if formula.intercept else None
        written = [term for term in terms if term is not largest]
        check_design({name: widths[name] for name in map(_term_name, written)}, len(order))
        for term in written:  # without its margins, an interaction has a column for every cell
            check_design({_term_name(term): math.prod(x.cells for x in term) - 1}, len(order))

        # A lone numeric column needs no coding, and copying it is much faster than patsy.
        simple = {
            term[0].name
            for term in terms
            if term[0].name not in interacted
            and isinstance(term[0].values, np.ndarray)
            and term[0].values.ndim == 1
        }
        others = [term for term in written if term[0].name not in simple]
        coded = _code(others, formula.intercept, len(order)) if others else {}

        names, kinds = ["Intercept"], ["stored"]
        sources: list[Any] = []
        dummies = None
        for term in _patsy_order(terms):
            name, first = _term_name(term), term[0]
            if term is largest:
                dummies = _dummies(first, order, len(names))
                continue
            columns = {name: first.values} if name in simple else coded[name]
            kind = "stored" if first.bare else "computed"
            kind = "level" if isinstance(first.values, pd.Categorical) else kind
            names += columns
            kinds += [kind if len(term) == 1 else "computed"] * len(columns)
            sources += columns.values()
        values = np.empty((len(names), len(order)))
        values[0] = 1
        for row, source in zip(values[1:], sources, strict=True):
            np.take(np.asarray(source), order, out=row, mode="wrap")  # "wrap" spares a buffer

        categories = {
            x.name: (x.values.codes[order], [str(level) for level in x.values.categories])
            for term in terms
            for x in term
            if isinstance(x.values, pd.Categorical)
        }
        variables = {name: x[order] for name, x in self._variables(formula, set(names))}
        return Matrix(values, names, kinds, formula.intercept, categories, dummies, variables)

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


_Term = tuple[_Factor, ...]


def _term_name(term: _Term) -> str:
    return ":".join(factor.name for factor in term)


def _largest_category(terms: list[_Term], interacted: set[str]) -> _Term | None:
    plain = [
        term
        for term in terms
        if isinstance(term[0].values, pd.Categorical) and term[0].contrast is None
        if term[0].name not in interacted and term[0].cells > MANY_LEVELS
    ]
    return max(plain, key=lambda term: term[0].cells, default=None)


def _dummies(factor: _Factor, order: Array, position: int) -> Dummies:
    assert isinstance(factor.values, pd.Categorical)
    levels = factor.values.categories[1:]
    names = [f"{factor.name}[T.{x if isinstance(x, str) else repr(x)}]" for x in levels]
    return Dummies(factor.name, factor.values.codes[order].astype(np.intp), names, position)


def _patsy_order(terms: list[_Term]) -> list[_Term]:
    """Order the terms as patsy does: grouped by their numeric factors, and then by their length."""

    def numeric(term: _Term) -> frozenset[str]:
        return frozenset(x.name for x in term if not isinstance(x.values, pd.Categorical))

    groups: dict[frozenset[str], int] = {frozenset(): 0}
    for term in terms:
        groups.setdefault(numeric(term), len(groups))
    return sorted(terms, key=lambda term: (groups[numeric(term)], len(term)))


def _code(terms: list[_Term], intercept: bool, n_rows: int) -> dict[str, dict[str, Array]]:
    """Have patsy turn each term into named columns."""
    data = {
        x.name: x.values if x.contrast is None else patsy.builtins.C(x.values, x.contrast)
        for term in terms
        for x in term
    }
    termlist = [patsy.INTERCEPT] if intercept else []
    termlist += [patsy.Term([patsy.LookupFactor(x.name) for x in term]) for term in terms]
    complete = patsy.NAAction(NA_types=[])
    try:
        with np.errstate(all="ignore"):
            (info,) = patsy.design_matrix_builders([termlist], lambda: iter([data]), 0, complete)
            check_design({n: s.stop - s.start for n, s in info.term_name_slices.items()}, n_rows)
            matrix = np.asarray(patsy.build_design_matrices([info], data, complete)[0])
    except DataError:
        raise
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        reason = getattr(error, "message", error)
        raise DataError(f"{listing(map(_term_name, terms))} cannot be coded: {reason}.") from None
    matrix = np.asfortranarray(matrix)
    return {
        name: dict(zip(info.column_names[span], read.finite(matrix[:, span], name).T, strict=True))
        for name, span in info.term_name_slices.items()
    }
