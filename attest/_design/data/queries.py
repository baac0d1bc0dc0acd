"""Choose rows by a query. pandas finds that "4" is never 4, so each comparison is checked."""

from __future__ import annotations

import ast
import datetime
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise, permutations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from attest._design.data.frames import column, no_such_column
from attest._design.data.values import Remarks, as_numbers, distinct_values, missing
from attest._solve.tape import Array
from attest.exceptions import DataError

_STRING = r"'[^'\\\n]*'|" + r'"[^"\\\n]*"'
#: A string, which stays as it is; a column in backticks; a variable; and & or |.
_SPECIAL = re.compile(rf"{_STRING}|`([^`]+)`|@(\w+)|([&|])")
#: A list of strings, or one.
_TEXTS = re.compile(rf"\[(?:\s*(?:{_STRING})\s*,?)+\s*\]|{_STRING}")
_METHODS = {"eq", "ne", "lt", "le", "gt", "ge", "between", "isin"}
#: A column's name; and another's, or a list of values.
_Pair: TypeAlias = tuple[str, Any]


def queried(query: str, frame: pd.DataFrame, variable: Callable[[str], Any]) -> Array:
    """Return the rows that meet a condition, written as for `pandas.DataFrame.query`."""
    names = {name: variable(name) for name in re.findall(r"@(\w+)", query)}
    local = {name: value for name, value in names.items() if value is not None}
    frame = _converted(_comparisons(query, frame, local), frame)
    dates = _dates(_comparisons(query, frame, local), frame)
    typed, local = _with_dates(query, local, dates)
    _refuse_mixtures(_comparisons(typed, frame, local), frame, query)
    try:
        rows: Any = frame.eval(typed, engine="python", local_dict=local, global_dict={})
    except Exception as error:  # the query is the user's code
        unknown = re.fullmatch(r"name '(.*)' is not defined", str(error))
        if unknown or query.replace(" ", "_").isidentifier():
            raise no_such_column(unknown[1] if unknown else query, frame) from None
        raise DataError(
            f"subset={query!r} is no column, and cannot be read as a query: {error}"
        ) from None
    if not isinstance(rows, pd.Series) or not pd.api.types.is_bool_dtype(rows):
        raise DataError(f"subset={query!r} must be true or false in each row, as 'age > 20' is.")
    return rows.to_numpy(dtype=bool, na_value=False)


def _converted(pairs: list[_Pair], frame: pd.DataFrame) -> pd.DataFrame:
    """Read text that is compared with a number as numbers, and give dates their own type."""
    for name, other in pairs:
        own = _kinds(name, frame)
        if "text" in own and "numbers" in _kinds(other, frame):
            frame = frame.assign(**{name: _as_numbers(column(frame, name))})
        elif own == {"dates"} and frame[name].dtype.name in ("object", "category"):
            frame = frame.assign(**{name: pd.to_datetime(frame[name].astype("string"))})
    return frame


def _dates(pairs: list[_Pair], frame: pd.DataFrame) -> dict[Any, Any]:
    """Read each value that a column of dates is compared with as such a date, if it is one."""
    dates = {}
    for name, values in pairs:
        if _kinds(name, frame) == {"dates"} and isinstance(values, list):
            for value in (x for x in values if isinstance(x, str) or type(x) is datetime.date):
                with suppress(TypeError, ValueError):
                    dates[value] = pd.Series([str(value)]).astype(frame[name].dtype).iloc[0]
    return dates


def _with_dates(
    query: str, local: Mapping[str, Any], dates: Mapping[Any, Any]
) -> tuple[str, dict[str, Any]]:
    """Put those dates in the place of their text, in the query and in its variables."""

    def as_date(value: Any) -> Any:
        if isinstance(value, list | tuple | set):
            return list(map(as_date, value))
        return dates.get(value, value) if isinstance(value, Hashable) else value

    def as_variable(found: re.Match[str]) -> str:
        if not any(text[1:-1] in dates for text in re.findall(_STRING, found[0])):
            return found[0]
        variables[name := f"_date{len(variables)}"] = as_date(ast.literal_eval(found[0]))
        return f"@{name}"

    variables = {name: as_date(value) for name, value in local.items()}
    return _TEXTS.sub(as_variable, query), variables


def _refuse_mixtures(pairs: list[_Pair], frame: pd.DataFrame, query: str) -> None:
    for name, other in pairs:
        own, theirs = _kinds(name, frame), _kinds(other, frame)
        if own and theirs - own:
            raise DataError(
                f"subset={query!r} compares {name}, which holds {' and '.join(sorted(own))}, with "
                f"{' and '.join(sorted(theirs - own))}. The two are never equal. Write a number "
                "without quotes and a date with them, or convert the column."
            )


def _comparisons(query: str, frame: pd.DataFrame, local: Mapping[str, Any]) -> list[_Pair]:
    """List each column that is compared with something, and that something."""
    both_ways = (pair for sides in _sides(query, frame, local) for pair in permutations(sides))
    return [(name, other) for name, other in both_ways if isinstance(name, str)]


def _sides(query: str, frame: pd.DataFrame, local: Mapping[str, Any]) -> Iterator[list[Any]]:
    known: dict[str, Any] = {name: name for name in frame.columns if isinstance(name, str)}

    def as_python(found: re.Match[str]) -> str:
        quoted, variable, operator = found.groups()
        if not (quoted or variable):
            return " and " if operator else found[0]  # pandas gives both the precedence of "and"
        value: Any = local.get(variable)
        values = list(value) if pd.api.types.is_list_like(value) else [value]
        known[key := f"_name{len(known)}"] = known.get(quoted, []) if quoted else values
        return key

    def side(node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return known.get(node.id, [])
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            return [x for part in map(side, node.elts) if isinstance(part, list) for x in part]
        node = node.operand if isinstance(node, ast.UnaryOp) else node
        return [node.value] if isinstance(node, ast.Constant) else []

    try:
        tree = ast.parse(_SPECIAL.sub(as_python, query).strip())
    except (SyntaxError, ValueError):  # pandas will say what is wrong with it
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            yield from map(list, pairwise(map(side, [node.left, *node.comparators])))
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _METHODS:
            yield from ([side(node.func.value), side(x)] for x in node.args[:2])  # type: ignore[attr-defined]


def _kinds(side: Any, frame: pd.DataFrame) -> set[str]:
    if isinstance(side, str):
        values = column(frame, side)
        if values.dtype.kind in "biufM":
            return {"dates" if values.dtype.kind == "M" else "numbers"}
        side = distinct_values(values, side)[1]
    types: dict[str, Any] = {"text": str, "numbers": int | float | np.number | np.bool_}
    types["dates"] = datetime.date | np.datetime64 | pd.Period
    present = [x for x in side if not (isinstance(x, float) and np.isnan(x))]
    return {kind for kind, own in types.items() if any(isinstance(x, own) for x in present)}


def _as_numbers(values: pd.Series) -> Array:
    present, numbers = ~missing(values, values.name), np.full(len(values), np.nan)
    try:
        numbers[present] = as_numbers(values[present], values.name, Remarks())
    except DataError as error:
        raise DataError(f"subset compares {values.name} with a number. {error}") from None
    return numbers
