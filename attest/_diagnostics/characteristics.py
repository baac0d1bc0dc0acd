"""Describe the user's own variables in each arm, as a paper's Table 1 does."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.frames import column
from attest._design.design import Design
from attest._diagnostics.balance import BeforeAndAfter, Weighted, covariates, effective_size
from attest._formula.matrix import Matrix
from attest._solve.tape import Array
from attest.exceptions import DataError

WHEN = ("before", "after")
#: A group's figures. The last is the share of it in which the variable was recorded.
FIGURES = ("mean", "sd", "known")


class Row(NamedTuple):
    """What a row of the balance table is of."""

    variable: str
    level: str | None
    #: Table 1 leaves out terms and the False of a condition. A Love plot leaves out a basis.
    kind: Literal["quantity", "share", "condition", "hidden", "basis"]


@dataclass(frozen=True)
class Characteristics:
    #: By their names in the balance table.
    rows: dict[str, Row]
    #: With the columns (when, group, figure). A group has the `FIGURES`, and "" has the smd.
    figures: pd.DataFrame
    #: With the columns (when, group): the rows with any weight, their total, and their worth.
    sizes: pd.DataFrame

    def label(self, name: str, labels: Mapping[Any, Any]) -> str:
        """Name a row for Table 1."""
        if name in labels:
            return str(labels[name]) if self._is_plain(name) else self._with_level(name, labels)
        if name not in self.rows:
            return name
        variable = self.rows[name].variable
        return (
            str(labels.get(variable, variable))
            if self._is_plain(name)
            else self._with_level(name, labels)
        )

    def _is_plain(self, name: str) -> bool:
        row = self.rows.get(name)
        return row is None or row.level is None or row.kind == "condition"

    def _with_level(self, name: str, labels: Mapping[Any, Any]) -> str:
        variable, level, _ = self.rows[name]
        own = labels.get(name, labels.get(f"{variable}[{level}]", level))
        return f"{labels.get(variable, variable)}: {own}"

    def for_a_plot(self, table: pd.DataFrame, labels: Any) -> pd.DataFrame:
        """Leave out the columns of splines. With labels, name the rows as Table 1 does."""
        table = table.drop(
            [name for name, row in self.rows.items() if row.kind == "basis"], errors="ignore"
        )
        if labels is None:
            return table
        given = read_labels(labels)
        return table.rename(index=lambda name: self.label(name, given))

    def pooled_with(self, others: Sequence[Characteristics]) -> Characteristics:
        each = [self, *others]
        rows = {name: row for x in each for name, row in x.rows.items()}
        return Characteristics(
            rows, mean_of([x.figures for x in each]), mean_of([x.sizes for x in each])
        )


def mean_of(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames).groupby(level=0, sort=False).mean()


def read_labels(labels: Any) -> dict[str, Any]:
    if not isinstance(labels, Mapping | pd.Series | None):
        raise DataError("labels must be a dict, such as {'age': 'Age in years'}.")
    return {} if labels is None else {str(name): x for name, x in labels.items() if x}


def describe(design: Design, weights: Array, extra: Sequence[Matrix] = ()) -> Characteristics:
    rows, figures = dict[str, Row](), dict[str, dict]()
    measure = _Measure(design, weights)
    for name, (x, levels) in variables(design, extra).items():
        known = _recorded(design, weights, name)
        measured = (measure if known is None else _Measure(design, weights, known))(x, levels)
        for j, (key, row) in enumerate(
            rows_of(name, x if known is None else x[known], levels).items()
        ):
            rows[key] = row
            figures[key] = {k: own[j] if np.ndim(own) else own for k, own in measured.items()}
    for matrix in design.matrices.values():
        rows |= {name: Row(name, None, "basis") for name in bases(matrix) if name not in rows}
    return Characteristics(rows, _frame(figures, measure), _sizes(design, weights))


class _Measure:
    def __init__(self, design: Design, weights: Array, known: Array | None = None) -> None:
        """With a mask of the rows where a variable is `known`, measure it there."""
        self._known = {
            (when, arm): 1.0 if known is None else np.average(known[rows], weights=w[rows])
            for when, w in zip(WHEN, (design.w, weights), strict=True)
            for arm, rows in enumerate(design.arms)
        }
        if known is not None:
            design, weights = design.with_outcome(design.y, design.w * known), weights * known
        self._samples = dict(
            zip(WHEN, (Weighted(design, x) for x in (design.w, weights)), strict=True)
        )
        self._both = BeforeAndAfter(design, weights) if all(design.sizes) else None
        self.arms = {
            design.words.group[t].removesuffix(" rows"): t for t in (1, 0) if design.sizes[t]
        }

    def __call__(self, x: Array, levels: list[str] | None) -> dict[tuple[str, str, str], Any]:
        figures, gaps = {}, self._both.differences(x, levels) if self._both else {}
        for when, sample in self._samples.items():
            for group, arm in self.arms.items():
                figures[when, group, "mean"] = sample.mean(x, levels, arm)
                figures[when, group, "sd"] = np.nan if levels else np.sqrt(sample.variance(x, arm))
                figures[when, group, "known"] = self._known[when, arm]
            figures[when, "", "smd"] = gaps.get(f"smd_{when}", np.nan)
        return figures


def _recorded(design: Design, weights: Array, name: str) -> Array | None:
    """Mark where a quantity whose gaps were filled was recorded. It is described there."""
    if not (design.spec.fill_gaps and name in design.frame.columns):
        return None
    known = ~read.missing(column(design.frame, name), name)[design.order]
    filled = f"{name}.isna()" in " ".join(design.spec.formulas.values())
    if not (filled and all((weights * known)[arm].any() for arm in design.arms)):
        return None
    return np.asarray(known)


def rows_of(name: str, x: Array, levels: list[str] | None) -> dict[str, Row]:
    """Return the row of a quantity, or those of a category's levels."""
    variable = _plain_name(name)
    if not levels:
        return {name: Row(variable, None, "condition" if np.isin(x, (0, 1)).all() else "quantity")}
    labels = [key[len(name) + 1 : -1] for key in levels]
    kinds: Any = ["hidden", "condition"] if labels == ["False", "True"] else ["share"] * len(levels)
    return {key: Row(variable, labels[j], kinds[j]) for j, key in enumerate(levels)}


def variables(design: Design, extra: Sequence[Matrix]) -> dict[str, tuple[Array, list[str] | None]]:
    """Keep the columns and the categories, in the formulas' order; and any term that hides one."""
    matrices, formulas = list(design.matrices.values()), " ".join(design.spec.factors())
    found = covariates(matrices)
    own = {name for x in matrices for name in (*x.variables, *x.categories)}
    own |= {
        name
        for x in matrices
        for name, kind in zip(x.names, x.kinds, strict=True)
        if kind == "stored"
    }
    words = {word for name in own for word in re.findall(r"\w+", _plain_name(name))}
    kept = [name for name in found if name in own or words.isdisjoint(re.findall(r"\w+", name))]

    def place(name: str) -> int:
        match = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", formulas)
        return match.start() if match else len(formulas)

    asked_for = covariates(replace(matrix, variables={}) for matrix in extra)
    return {name: found[name] for name in sorted(kept, key=place)} | asked_for


def _plain_name(term: str) -> str:
    """Write C(Q('odd name'), Treatment(2)) as odd name."""
    match = re.fullmatch(r"""C\((?:(\w+)|Q\(['"](.*?)['"]\))(,.*)?\)""", term)
    return match[1] or match[2] if match else term


def bases(matrix: Matrix) -> list[str]:
    """Name the columns of terms that have several, as a spline has."""
    levels = tuple(matrix.categories)
    return [
        name
        for name in matrix.names
        if any(not name[: x.start() + 1].endswith(levels) for x in re.finditer(r"\)\[\d+\]", name))
    ]


def _frame(figures: Mapping[str, dict], measure: _Measure) -> pd.DataFrame:
    columns = [
        (when, *own)
        for when in WHEN
        for own in [*((group, x) for group in measure.arms for x in FIGURES), ("", "smd")]
    ]
    values = [[own[key] for key in columns] for own in figures.values()]
    return pd.DataFrame(values, list(figures), pd.MultiIndex.from_tuples(columns), float)


def _sizes(design: Design, weights: Array) -> pd.DataFrame:
    unit, sizes = 1 if design.words.side == "level" else design.w[design.w > 0].mean(), {}
    for when, own in zip(WHEN, (design.w, weights), strict=True):
        for group, arm in _Measure(design, weights).arms.items():
            x = own[design.arms[arm]]
            sizes[when, group] = [np.count_nonzero(x), x.sum() / unit, effective_size(x)]
    return pd.DataFrame(sizes, ["rows", "total", "effective"])
