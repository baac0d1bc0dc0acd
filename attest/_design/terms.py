"""Further terms on the rows of a design, and the same terms on new rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.frames import as_frame, column
from attest._design.design import Design
from attest._design.missing_values import filled_gaps, with_indicator_terms
from attest._formula.expressions import Expression
from attest._formula.formulas import Formula, parse
from attest._formula.matrices import Builder
from attest._formula.matrix import Matrix
from attest._formula.scanning import refuse_bars
from attest._formula.scope import Scope
from attest._formula.shorthand import has_dot
from attest._messages import count, listing
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Terms:
    """A right-hand side, evaluated on a design's rows."""

    design: Design
    text: str
    scope: Scope
    #: The data's columns that it uses, and those of them whose gaps were filled.
    columns: list[Hashable]
    filled: list[Hashable]
    #: The rows of the population that it was evaluated on, as a mask, and its values there.
    kept: Array
    on_kept: Matrix
    notes: list[Note]

    @classmethod
    def of(cls, design: Design, text: Any, what: str, caller: Mapping[str, Any]) -> Terms:
        if has_dot(text):
            raise DataError(f"The dot is only for a model's formulas. In {what}, name the terms.")
        refuse_bars(text)
        formula = parse(text, what, response=False)
        scope = Scope({**design.spec.scope.lent(), **caller}, design.n_given)
        whole = design.population  # with observed=, terms are computed on all the rows
        expressions = _expressions(design, formula, scope)
        if filled := list(filled_gaps(whole.frame, expressions)):
            builder = Builder(whole.frame, expressions, [])
            formula = parse(with_indicator_terms(formula, builder, filled), what, False)
            expressions = _expressions(design, formula, scope)
        scope.close()
        if gaps := _first_gap(whole.frame, expressions, filled):
            raise DataError(
                f"{gaps} of the fit, so it cannot be used in {what}. Fill the gaps before "
                "building the model, or drop those rows."
            )
        kept, notes = np.ones(whole.nobs, dtype=bool), list[Note]()
        matrix = _evaluated(whole, kept, formula, expressions, notes)
        # A level that has no outcomes leaves all the rows first.
        if design.observed and not (kept := _in_levels_of(matrix, whole.places(design))).all():
            matrix = _evaluated(whole, kept, formula, _expressions(design, formula, scope), notes)
        columns = list(dict.fromkeys(x for e in expressions.values() for x in e.columns))
        return cls(design, formula.text, scope, columns, filled, kept, matrix, notes)

    @cached_property
    def coded(self) -> Matrix:
        """Its values on the design's rows, with a category of many levels held as codes."""
        if not self.design.observed:
            return self.on_kept
        return self.on_kept.take(
            np.cumsum(self.kept)[self.design.population.places(self.design)] - 1
        )

    @cached_property
    def matrix(self) -> Matrix:
        return self.coded.dense()

    def on(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the matrix's columns for new rows, and those rows' index.

        The new rows are evaluated beneath the old, which must come out as they did alone.
        """
        if lost := self.scope.lost:
            raise DataError(
                f"This needs your own {listing(lost)}, which was not saved. Fit it again."
            )
        new, formula = as_frame(data), parse(self.text, "terms", response=False)
        expressions = _expressions(self.design, formula, self.scope)
        if gaps := _first_gap(new, expressions, self.filled):
            raise DataError(f"{gaps} of the new data. Fill the gaps, or drop those rows.")
        whole = self.design.population
        before = _evaluated(whole, self.kept, formula, expressions, []).dense()
        old, order, weights = _rows(whole, self.kept)
        n = len(old)
        both = {name: _beneath(column(old, name), column(new, name), name) for name in self.columns}
        rows = pd.RangeIndex(n + len(new))
        weights = np.append(weights, np.zeros(len(new)))
        builder = Builder(pd.DataFrame(both, rows), expressions, [], weights=weights)
        after = builder.matrix(formula, rows.to_numpy()).dense()
        _refuse_new_levels(after, n)
        fitted = self.on_kept.dense().values
        for values in (before.values, after.values[:, order]):
            if values.shape != fitted.shape or not np.allclose(values, fitted, rtol=1e-9, atol=0):
                raise DataError(
                    f"{self.text!r} cannot be carried to new rows, because a term depends "
                    "on the other rows, or on code that has changed. Use center(), standardize() "
                    "or fixed cut points, or put the term in a column."
                )
        return after.values[:, n:], new.index


def _expressions(design: Design, formula: Formula, scope: Scope) -> dict[str, Expression]:
    fill = design.spec.fill_gaps
    return {x: Expression(x, design.frame, scope, True, fill) for x in formula.factors}


def _rows(whole: Design, kept: Array) -> tuple[pd.DataFrame, Array, Array]:
    """Return the frame of the rows in a mask, their order in it, and its sampling weights."""
    rows = np.sort(whole.order[kept])
    frame = whole.frame if kept.all() else whole.frame.iloc[rows]
    return frame, rows.searchsorted(whole.order[kept]), whole.in_frame_order(whole.w)[rows]


def _evaluated(
    whole: Design, kept: Array, formula: Formula, terms: Mapping[str, Expression], notes: list[Note]
) -> Matrix:
    frame, order, weights = _rows(whole, kept)
    return Builder(frame, terms, notes, weights=weights).matrix(formula, order)


def _first_gap(frame: pd.DataFrame, terms: Mapping[str, Expression], filled: list[Hashable]) -> str:
    """Describe the first gap that is neither dealt with by its term, nor filled in the fit."""
    for name in (name for x in terms.values() for name in x.columns if name not in x.mended):
        gaps = int(read.missing(column(frame, name), name).sum())
        if gaps and name not in filled:
            return f"{name} is missing in {count(gaps, 'row')}"
    return ""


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
