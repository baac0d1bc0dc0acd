"""Turn evaluated terms into a matrix's columns. patsy codes categories and interactions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from attest._data import values as read
from attest._formula.formulas import Formula
from attest._formula.matrix import Dummies, Matrix
from attest._limits import check_design
from attest._messages import listing
from attest._solve.tape import Array
from attest.exceptions import DataError

#: A category with more levels than this is held as codes, if it stands alone in its term.
MANY_LEVELS = 40


@dataclass(frozen=True)
class Factor:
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


_Term = tuple[Factor, ...]


def coded_matrix(formula: Formula, terms: list[_Term], order: Array) -> Matrix:
    """Return the regressors, with their rows in the given order."""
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
    return Matrix(values, names, kinds, formula.intercept, categories, dummies)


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


def _dummies(factor: Factor, order: Array, position: int) -> Dummies:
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
