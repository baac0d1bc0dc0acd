"""Choose rows by a query. pandas finds that "4" is never 4, so each comparison is checked."""

from __future__ import annotations

import ast
import datetime
import numbers
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise, permutations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from attest._data.frames import column, no_such_column
from attest._data.values import as_numbers, distinct_values, missing
from attest._solve.tape import Array
from attest.exceptions import DataError

#: A string in either kind of quotes, in a query or a formula.
STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
#: A string, which stays as it is; a column in backticks; a variable; and & or |.
_SPECIAL = re.compile(rf"{STRING}|`([^`]+)`|@(\w+)|([&|])")
#: A list of strings, or one.
_TEXTS = re.compile(rf"\[(?:\s*(?:{STRING})\s*,?)+\s*\]|{STRING}")
_METHODS = {"eq", "ne", "lt", "le", "gt", "ge", "between", "isin"}
_TYPES: dict[str, Any] = {
    "text": str,
    "durations": datetime.timedelta | np.timedelta64,
    "numbers": numbers.Number | np.bool_,
    "periods": pd.Period,
}
#: A column's name or a term's values; and the same, or a list of values.
_Pair: TypeAlias = tuple[Any, Any]


def variables_of(query: str, variable: Callable[[str], Any]) -> dict[str, Any]:
    names = {name: variable(name) for name in re.findall(r"@(\w+)", query)}
    return {name: value for name, value in names.items() if value is not None}


def queried(query: str, frame: pd.DataFrame, variable: Callable[[str], Any]) -> Array:
    """Return the rows that meet a condition, written as for `pandas.DataFrame.query`."""
    local = variables_of(query, variable)
    frame, pairs = _comparable(query, frame, local)
    dates = _dates(pairs, frame)
    typed, local = _with_dates(query, local, dates)
    if dates:
        frame, pairs = _comparable(typed, frame, local)
    _refuse_mixtures(pairs, frame, query)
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


def _comparable(
    query: str, given: pd.DataFrame, local: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[_Pair]]:
    """Read text as the numbers or dates that it is compared with, and give dates their own type.

    Return that frame, and the query's comparisons in it.
    """
    frame, pairs = given, _comparisons(query, given, local)
    for name, other in (pair for pair in pairs if isinstance(pair[0], str)):
        own, theirs = _kinds(name, frame), _kinds(other, frame)
        if "text" in own and "numbers" in theirs:
            frame = frame.assign(**{name: _as_numbers(column(frame, name))})
        elif "dates" in own | theirs and frame[name].dtype.kind in "OU":
            with suppress(ValueError):
                dates = pd.to_datetime(frame[name].astype("string"), format="ISO8601")
                frame = frame.assign(**{name: dates}) if own <= {"text", "dates"} else frame
    return frame, pairs if frame is given else _comparisons(query, frame, local)


def _dates(pairs: list[_Pair], frame: pd.DataFrame) -> dict[Any, Any]:
    """Read each value that a column of dates is compared with as such a date, if it is one."""
    dates = {}
    for name, values in pairs:
        of_time = isinstance(name, str) and not _kinds(name, frame) <= {"text", "numbers"}
        if of_time and isinstance(values, list):
            for value in (x for x in values if isinstance(x, str) or type(x) is datetime.date):
                with suppress(TypeError, ValueError):
                    dates[value] = pd.Series([str(value)]).astype(column(frame, name).dtype).iloc[0]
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
        if not any(text[1:-1] in dates for text in re.findall(STRING, found[0])):
            return found[0]
        variables[name := f"_date{len(variables)}"] = as_date(ast.literal_eval(found[0]))
        return f"@{name}"

    variables = {name: as_date(value) for name, value in local.items()}
    return _TEXTS.sub(as_variable, query), variables


def _refuse_mixtures(pairs: list[_Pair], frame: pd.DataFrame, query: str) -> None:
    for side, other in pairs:
        own, theirs = _kinds(side, frame), _kinds(other, frame)
        if own and theirs - own:
            name = side if isinstance(side, str) else "a term"
            raise DataError(
                f"subset={query!r} compares {name}, read as {' and '.join(sorted(own))}, with "
                f"{' and '.join(sorted(theirs - own))}. The two are never equal. Write a number "
                "without quotes and a date with them, or convert the column."
            )


def _comparisons(query: str, frame: pd.DataFrame, local: Mapping[str, Any]) -> list[_Pair]:
    """List each column or term that is compared with something, and that something."""
    columns: dict[str, Any] = {name: name for name in frame.columns if isinstance(name, str)}
    variables = {f"_at_{name}": value for name, value in local.items()}

    def as_python(found: re.Match[str]) -> str:
        quoted, variable, operator = found.groups()
        if quoted in columns:
            columns[name := f"_column{len(columns)}"] = quoted
            return name
        # pandas gives both & and | the precedence of "and".
        return f"_at_{variable}" if variable else " and " if operator else found[0]

    def side(node: ast.expr) -> Any:
        if isinstance(node, ast.Name) and node.id in columns:
            return columns[node.id]
        used = {x.id for x in ast.walk(node) if isinstance(x, ast.Name)} & set(columns)
        with suppress(Exception):  # it is the user's code, and pandas will say what is wrong
            value = eval(ast.unparse(node), {x: frame[columns[x]] for x in used} | variables)
            if used and isinstance(value, pd.Series):
                return value
            return list(value) if pd.api.types.is_list_like(value) else [value]
        return []

    pairs = (
        x
        for nodes in _compared(_SPECIAL.sub(as_python, query))
        for x in permutations(map(side, nodes))
    )
    return [(own, other) for own, other in pairs if not isinstance(own, list)]


def _compared(code: str) -> Iterator[tuple[ast.expr, ast.expr]]:
    with suppress(SyntaxError, ValueError):  # pandas will say what is wrong with it
        for node in ast.walk(ast.parse(code.strip())):
            if isinstance(node, ast.Compare):
                yield from pairwise([node.left, *node.comparators])
            elif isinstance(node, ast.Call) and isinstance(method := node.func, ast.Attribute):
                given = [*node.args, *(x.value for x in node.keywords if x.arg != "inclusive")]
                yield from ((method.value, x) for x in given[:2] if method.attr in _METHODS)


def _kinds(side: Any, frame: pd.DataFrame) -> set[str]:
    values = column(frame, side) if isinstance(side, str) else side
    if isinstance(values, pd.Series):
        one_kind = values.dtype.kind in "biufmM"
        values = list(values.dropna()[:1]) if one_kind else distinct_values(values, values.name)[1]
    return {kind for x in values if (kind := _kind(x))}


def _kind(value: Any) -> str | None:
    if not isinstance(value, Hashable) or isinstance(value, tuple) or pd.isna(value):  # type: ignore[call-overload]
        return None
    if isinstance(value, datetime.date | np.datetime64):
        return "times with a zone" if getattr(value, "tzinfo", None) else "dates"
    return next((kind for kind, types in _TYPES.items() if isinstance(value, types)), None)


def _as_numbers(values: pd.Series) -> Array:
    present, read = ~missing(values, values.name), np.full(len(values), np.nan)
    try:
        read[present] = as_numbers(values[present], values.name, [])
    except DataError as error:
        raise DataError(f"subset compares {values.name} with a number. {error}") from None
    return read
