"""Write out what a formula leaves unsaid: a bare treatment's regressors, and the dot."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Hashable
from typing import Any

import pandas as pd

from attest._data.frames import no_such_column, vector
from attest._formula.formulas import idle_terms
from attest._formula.scanning import masked, quoted, right_side
from attest.exceptions import DataError

#: A dot that is no part of a name or a number; and a plain column that is subtracted.
_DOT = re.compile(r"(?<![\w.)\]'])\.(?![\w.])")
_SUBTRACTED = re.compile(r"\s*-\s*(Q\(_+\)|[^\W\d][\w.]*)(?=\s*(?:[-+)]|$))")
_QUOTED = re.compile(r"Q\(\s*(_+|\d+)\s*\)")


def completed(treatment: Any, outcome: Any, frame: pd.DataFrame) -> Any:
    """Give a bare column, or a bare left side, the regressors of the outcome formula."""
    if not isinstance(treatment, str) or not isinstance(outcome, str):
        return treatment
    if treatment in frame.columns:
        treatment = quoted(treatment)
    elif right_side(treatment) is not None:
        return treatment
    return f"{treatment} ~ {right_side(outcome) or 1}"


def has_dot(text: Any) -> bool:
    return isinstance(text, str) and bool(_DOT.search(masked(text)))


def columns_behind(argument: Any, frame: pd.DataFrame, by_label: bool) -> list[Hashable]:
    """Return the column that an argument names, or those whose values it has."""
    if not pd.api.types.is_list_like(argument):
        return [argument]
    try:
        values = vector(argument, frame, "", by_label).astype(object).to_numpy()
    except DataError:  # it is refused when it is read, under its own name
        return []

    def same(other: pd.Series, rows: slice) -> bool:
        return pd.Index(values[rows]).equals(pd.Index(other.iloc[rows].astype(object).to_numpy()))

    return [name for name, x in frame.items() if same(x, slice(8)) and same(x, slice(None))]


def without_dots(text: str, frame: pd.DataFrame, in_use: Collection[Hashable]) -> str:
    """Put all the columns that are not otherwise in use in the place of each dot."""
    # A column may be subtracted under another spelling than the dot's, or outside its brackets.
    missed = [_column(term, frame) for term in idle_terms(_expanded(text, frame, in_use))]
    return _expanded(text, frame, {*in_use, *missed})


def _expanded(text: str, frame: pd.DataFrame, in_use: Collection[Hashable]) -> str:
    if not (dot := _DOT.search(masked(text))):
        return text
    names = [name for name in dict.fromkeys(frame.columns) if name not in in_use]
    before, after = text[: dot.start()], text[dot.end() :]
    for found in reversed(list(_SUBTRACTED.finditer(masked(after)))):
        between = masked(after)[: found.start()]
        if between.count("(") == between.count(")"):
            name = _column(after[found.start(1) : found.end(1)], frame)
            names = [other for other in names if other != name]
            after = after[: found.start()] + after[found.end() :]
    if not names:
        raise DataError(f"In {text!r}, the dot stands for no columns: all are otherwise in use.")
    terms = " + ".join(map(quoted, names))
    summed = before.rstrip()[-1:] in "~+(" and after.lstrip()[:1] in "+-)"
    return _expanded(before + (terms if summed else f"({terms})") + after, frame, in_use)


def _column(code: str, frame: pd.DataFrame) -> Hashable:
    """Return the column that a subtracted term stands for."""
    if _QUOTED.fullmatch(masked(code)):
        name = ast.literal_eval(code[2:-1].strip())
    elif re.fullmatch(r"[\w.]+", code) or code.isidentifier():
        name = code
    else:
        raise DataError(
            f"Subtracting {code} would do nothing, because the dot stands for the columns as they "
            "are. Subtract a column by its name."
        )
    if name not in frame.columns:
        raise no_such_column(name, frame)
    return name
