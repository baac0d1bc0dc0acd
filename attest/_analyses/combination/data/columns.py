"""Put one frame's columns beneath the other's, so that a term means the same in both."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.combination.data.frame import naming
from attest._data import values as read
from attest._data.frames import column
from attest._formula.expressions import Expression
from attest._messages import listing
from attest._notes import Note
from attest.exceptions import DataError


def beneath(one: pd.Series, two: pd.Series) -> pd.Series:
    """Join two columns. Categories keep the first's order, unless the second has them all."""
    dtypes = [x.dtype for x in (one, two) if isinstance(x.dtype, pd.CategoricalDtype)]
    if one.dtype != two.dtype:
        if dtypes:
            return _categories(one, two, dtypes)
        if _numeric(one, two) and (one.dtype.kind == "b") != (two.dtype.kind == "b"):
            one, two = (pd.Series(x.to_numpy(float, na_value=np.nan)) for x in (one, two))
    return pd.concat([one, two], ignore_index=True)


def _numeric(*columns: pd.Series) -> bool:
    return all(x.dtype.kind in "biuf" for x in columns)


def _categories(one: pd.Series, two: pd.Series, dtypes: Sequence[Any]) -> pd.Series:
    both = pd.concat([one.astype(object), two.astype(object)], ignore_index=True)
    present = both.dropna().unique()
    for dtype in dtypes:
        if pd.Index(present).isin(dtype.categories).all():
            return both.astype(dtype)
    return both.astype(pd.CategoricalDtype(list(dict.fromkeys([*dtypes[0].categories, *present]))))


def alike(
    frames: dict[str, pd.DataFrame], terms: Sequence[Expression], notes: list[Note]
) -> dict[Hashable, list[pd.Series]]:
    """Return each frame's values of the columns in use, or say how their types differ."""
    uses: dict[Hashable, set[str]] = {}
    for name, use in (pair for term in terms for pair in term.uses):
        uses.setdefault(name, set()).add(use)
    found = {}
    for name, own in uses.items():
        as_labels = own <= {"labels", "text"}
        columns, kinds = [column(frame, name) for frame in frames.values()], {}
        for whose, values in zip(frames, columns, strict=True):
            with naming(whose):
                kinds[whose] = _kind(values, name, as_labels)
        if len(set(kinds.values()) - {""}) > 1:
            raise _different(name, kinds, columns)
        found[name] = _as_numbers(columns, name, notes) if "numbers" in kinds.values() else columns
    return found


def further(frames: Sequence[pd.DataFrame], name: Hashable) -> list[pd.Series]:
    """Return each frame's values of a column that no formula uses, for subgroups and the like."""
    columns = [column(frame, name) for frame in frames]
    if any(map(_numeric, columns)) and not _numeric(*columns):
        with suppress(DataError):  # it matters only if the column is used
            if all(_kind(x, name, as_labels=True) == "numbers" for x in columns):
                return _as_numbers(columns, name, [])
    return columns


def _kind(values: pd.Series, name: Hashable, as_labels: bool) -> str:
    """Say what a column holds, or nothing if it is all gaps."""
    if (gaps := read.missing(values, name)).all():
        return ""
    values = values[~gaps] if gaps.any() else values
    if as_labels and values.dtype.kind not in "biuf":
        keys = map(read.level_key, read.distinct_values(values, name)[1])
        return "labels" if any(isinstance(key, str) for key in keys) else "numbers"
    found = read.natural(values, name, [])
    if isinstance(found, pd.Categorical):
        return (
            "categories"
            if isinstance(values.dtype, pd.CategoricalDtype) and _of_numbers(found)
            else "labels"
        )
    if found.dtype.kind in "mM":
        return "dates"
    if not as_labels:
        read.finite(found, name)
    return "numbers"


def _of_numbers(values: pd.Categorical) -> bool:
    return not any(isinstance(read.level_key(level), str) for level in values.categories)


def _as_numbers(columns: list[pd.Series], name: Hashable, notes: list[Note]) -> list[pd.Series]:
    """Where only one frame stores numbers as text or as categories, "1" must still be 1."""
    if _numeric(*columns) or len({str(x.dtype) for x in columns}) == 1:
        return columns

    def numbers(values: pd.Series) -> pd.Series:
        known, result = ~read.missing(values, name), np.full(len(values), np.nan)
        result[known] = read.natural(values[known].astype(object), name, notes)
        return pd.Series(result)

    return [x if _numeric(x) else numbers(x) for x in columns]


def _different(name: Hashable, kinds: dict[str, str], columns: Sequence[pd.Series]) -> DataError:
    one, two = (
        f"{kind} in the {whose} ({listing(map(repr, x.dropna().drop_duplicates()[:3].tolist()))})"
        for (whose, kind), x in zip(kinds.items(), columns, strict=True)
    )
    return DataError(f"{name} holds {one}, but {two}. Code it alike in both frames.")
