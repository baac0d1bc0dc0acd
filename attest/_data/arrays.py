"""Turn arrays into a frame and formulas, so that they take the same path as a frame."""

from __future__ import annotations

from typing import Any

import pandas as pd

from attest._data.frames import as_array, as_frame
from attest.exceptions import DataError


class _Collector:
    """Collects the columns of several arrays, sharing those that are the same."""

    def __init__(self) -> None:
        self._columns: dict[str, pd.Series] = {}
        self._index: pd.Index | None = None
        self._n_rows: int | None = None

    def add(self, values: Any, what: str, stem: str) -> list[str]:
        """Add an array, and return the terms that stand for its columns."""
        if hasattr(values, "get_columns"):
            values, labelled, named = as_frame(values), False, True
        else:
            labelled = isinstance(values, pd.Series | pd.DataFrame)
            named = labelled and getattr(values, "ndim", 0) == 2
            named |= isinstance(values, pd.Series) and values.name is not None
        if not (labelled or named) and as_array(values).ndim not in (1, 2):
            raise DataError(f"{what} must be an array. For formulas, use attest.att.")
        table = pd.DataFrame(values if labelled or named else as_array(values))
        self._n_rows = len(table) if self._n_rows is None else self._n_rows
        if len(table) != self._n_rows:
            raise DataError(f"{what} has {len(table):,} rows, but endog has {self._n_rows:,}.")
        if labelled and self._index is None:
            self._index = table.index
        elif labelled and not table.index.equals(self._index):
            raise DataError(f"The index of {what} differs from that of the arrays before it.")
        table = table.reset_index(drop=True)
        names = [
            self._place(table.iloc[:, j], str(label) if named else None, stem)
            for j, label in enumerate(table.columns)
        ]
        return [f"Q({name!r})" for name in names]

    def single(self, values: Any, what: str, stem: str) -> str:
        terms = self.add(values, what, stem)
        if len(terms) != 1:
            raise DataError(f"{what} must be a single column, but has {len(terms)}.")
        return terms[0]

    def regressors(self, values: Any, what: str) -> str:
        return " + ".join(["0", *self.add(values, what, "x")])

    def _place(self, values: pd.Series, name: str | None, stem: str) -> str:
        for known, other in self._columns.items():
            if name in (None, known) and stem == "x" and _same(values, other):
                return known
        if name is None and stem == "x":
            constant = bool(values.eq(1).fillna(False).all())
            number = 1 + sum(known.startswith("x") for known in self._columns)
            name = "const" if constant else f"x{number}"
        name = name or stem
        while name in self._columns:
            name += "_"
        self._columns[name] = values
        return name

    def data(self) -> Any:
        """Return a frame if any array had an index, and otherwise bare columns."""
        if self._index is None:
            return {name: values.array for name, values in self._columns.items()}
        return pd.DataFrame(self._columns, copy=True).set_axis(self._index)


def _same(a: pd.Series, b: pd.Series) -> bool:
    return bool(a.iloc[:8].equals(b.iloc[:8]) and a.equals(b))


def as_formulas(
    endog: Any, treatment: Any, exog_outcome: Any, exog_treatment: Any, calibrate: Any
) -> tuple[tuple[str, ...], str, Any, Any]:
    """Return the outcome formulas, the treatment formula, `calibrate` and their data."""
    arrays = _Collector()
    y, t = arrays.single(endog, "endog", "y"), arrays.single(treatment, "treatment", "t")
    is_pair = isinstance(exog_outcome, tuple | list) and len(exog_outcome) == 2
    sides = [
        arrays.regressors(x, "exog_outcome") for x in (exog_outcome if is_pair else [exog_outcome])
    ]
    propensity = f"{t} ~ {arrays.regressors(exog_treatment, 'exog_treatment')}"
    if calibrate is not None and not isinstance(calibrate, str):
        calibrate = arrays.regressors(calibrate, "calibrate")
    return (f"{y} ~ {sides[0]}", f"{y} ~ {sides[-1]}"), propensity, calibrate, arrays.data()
