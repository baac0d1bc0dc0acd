"""Further terms on the rows of a design, and the same terms on new rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.frames import as_frame, column
from attest._design.design import Design
from attest._design.missing_values import filled_gaps, with_indicator_terms
from attest._formula.expressions import Expression
from attest._formula.formulas import parse
from attest._formula.matrices import Builder
from attest._formula.matrix import Matrix
from attest._formula.scanning import refuse_bars
from attest._formula.scope import Scope
from attest._formula.shorthand import has_dot
from attest._messages import count, listing
from attest._solve.tape import Array
from attest.exceptions import DataError


class Terms:
    """A right-hand side, evaluated on a design's rows.

    Attributes
    ----------
    coded, matrix : Matrix
        With a category of many levels held as codes, and with it written out.
    columns : list
        The data's columns that it uses.
    """

    def __init__(self, design: Design, text: Any, what: str, caller: Mapping[str, Any]) -> None:
        if has_dot(text):
            raise DataError(f"The dot is only for a model's formulas. In {what}, name the terms.")
        refuse_bars(text)
        self._design, self.formula = design, parse(text, what, response=False)
        self._scope = Scope({**design.spec.scope.lent(), **caller}, design.n_given)
        whole = design.population  # with observed=, terms are computed on all the rows
        expressions, self.remarks = self._expressions(), read.Remarks()
        self._filled = filled_gaps(whole.frame, expressions)
        if self._filled:
            builder = Builder(whole.frame, expressions, read.Remarks())
            text = with_indicator_terms(self.formula, builder, expressions, self._filled)
            self.formula = parse(text, what, response=False)
            expressions = self._expressions()
        self._scope.close()
        self.columns = list(dict.fromkeys(x for e in expressions.values() for x in e.columns))
        if gaps := self._gaps(whole.frame, expressions):
            raise DataError(
                f"{gaps} of the fit, so it cannot be used in {what}. Fill the gaps before "
                "building the model, or drop those rows."
            )
        self._frame, self._order = whole.frame, whole.order
        self._weights = whole.in_frame_order(whole.w)
        self._on_all = self._matrix(expressions)
        self.coded = self._on_rows(whole.places(design)) if design.observed else self._on_all

    def _on_rows(self, own: Array) -> Matrix:
        """Cut the matrix to some of the rows. A level that they lack leaves all the rows first."""
        if not (keep := _in_levels_of(self._on_all, own)).all():
            rows = np.sort(self._order[keep])
            self._frame, self._order = self._frame.iloc[rows], rows.searchsorted(self._order[keep])
            self._weights = self._weights[rows]
            self._on_all, own = self._matrix(self._expressions()), np.cumsum(keep)[own] - 1
        return self._on_all.take(own)

    def _matrix(self, expressions: Mapping[str, Expression]) -> Matrix:
        builder = Builder(self._frame, expressions, self.remarks, weights=self._weights)
        return builder.matrix(self.formula, self._order)

    def _gaps(self, frame: pd.DataFrame, expressions: Mapping[str, Expression]) -> str:
        """Describe the first gap that is neither dealt with by its term, nor filled in the fit."""
        for name in (
            name for x in expressions.values() for name in x.columns if name not in x.mended
        ):
            gaps = int(read.missing(column(frame, name), name).sum())
            if gaps and name not in self._filled:
                return f"{name} is missing in {count(gaps, 'row')}"
        return ""

    @cached_property
    def matrix(self) -> Matrix:
        return self.coded.dense()

    def _expressions(self) -> dict[str, Expression]:
        frame, fill = self._design.frame, self._design.spec.fill_gaps
        return {x: Expression(x, frame, self._scope, True, fill) for x in self.formula.factors}

    def on(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the matrix's columns for new rows, and those rows' index.

        The new rows are evaluated beneath the old, which must come out as they did alone.
        """
        new, expressions = as_frame(data), self._expressions()
        if gaps := self._gaps(new, expressions):
            raise DataError(f"{gaps} of the new data. Fill the gaps, or drop those rows.")
        old, n = self._frame, len(self._frame)
        builder = Builder(old, expressions, read.Remarks(), weights=self._weights)
        before = builder.matrix(self.formula, np.arange(n)).dense()
        both = {name: _beneath(column(old, name), column(new, name), name) for name in self.columns}
        rows = pd.RangeIndex(n + len(new))
        weights = np.append(self._weights, np.zeros(len(new)))
        builder = Builder(pd.DataFrame(both, rows), expressions, read.Remarks(), weights=weights)
        after = builder.matrix(self.formula, rows.to_numpy()).dense()
        _refuse_new_levels(after, n)
        fitted = self._on_all.dense().values[:, self._order.argsort()]
        for values in (before.values, after.values[:, :n]):
            if values.shape != fitted.shape or not np.allclose(values, fitted, rtol=1e-9, atol=0):
                raise DataError(
                    f"{self.formula.text!r} cannot be carried to new rows, because a term depends "
                    "on the other rows, or on code that has changed. Use center(), standardize() "
                    "or fixed cut points, or put the term in a column."
                )
        return after.values[:, n:], new.index


def _in_levels_of(matrix: Matrix, rows: Array) -> Array:
    """Mark the rows whose levels some of these rows have. Trimming can remove a whole level."""
    keep = np.ones(matrix.values.shape[1], dtype=bool)
    for codes, _ in matrix.categories.values():
        keep &= np.isin(codes, codes[rows])
    return keep


def _beneath(old: pd.Series, new: pd.Series, name: Hashable) -> pd.Series:
    if isinstance(old.dtype, pd.CategoricalDtype):
        if unseen := [x for x in new.dropna().unique() if x not in old.cat.categories]:
            raise _unseen(name, unseen)
        new = new.astype(object).astype(old.dtype)
    elif old.dtype.kind == "b" and new.isin([0, 1]).all():
        new = new.astype(old.dtype)
    return pd.concat([old, new], ignore_index=True)


def _refuse_new_levels(matrix: Matrix, n_old: int) -> None:
    for name, (codes, levels) in matrix.categories.items():
        if len(unseen := np.setdiff1d(codes[n_old:], codes[:n_old])):
            raise _unseen(name, [levels[code] for code in unseen])


def _unseen(name: Hashable, levels: list[Any]) -> DataError:
    return DataError(f"{name} has levels that the fit did not see: {listing(map(repr, levels))}.")
