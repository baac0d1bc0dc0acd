"""Read a column, however it is stored, as float64 numbers, booleans or categories."""

from __future__ import annotations

import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest.exceptions import DataError

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
#: Numbers as people write them: 1,5 or 1 234 or $12 or (3) or 5%.
_FORMATTED_NUMBER = re.compile(
    r"['=\"(]*[-+\u2212\u2013]?\s*[$€£¥]?\s*-?[.,]?\d[\d.,'\u2019_\s]*(e[-+]?\d+)?[%$€£¥]?[-)\"]?",
    re.IGNORECASE,
)
_MISSING_WORDS = {"na", "n/a", "#n/a", "nan", "null", ".", "-", "--", "?", "missing"}
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_YES = {"yes", "y", "true", "t", "treated", "treatment", "treat"}
_NO = {"no", "n", "false", "f", "control", "controls", "c", "untreated"}


def _is_real(values: pd.Series) -> bool:
    dtype = values.dtype
    return types.is_numeric_dtype(dtype) and dtype.kind in "iuf"


def distinct_values(values: pd.Series, name: object) -> tuple[Array, list[Any]]:
    """Return a code for each row (-1 if it is missing), and the values that they stand for."""
    if str(values.dtype).startswith("dictionary"):  # older pandas cannot factorize Arrow's
        values = values.astype(object)
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name} holds lists or other objects, not numbers or labels.") from None
    if _is_real(values):
        return codes, distinct.tolist()
    return codes, [x.decode(errors="replace") if isinstance(x, bytes) else x for x in distinct]


def missing(values: pd.Series, name: object) -> Array:
    """Mark the missing values. Blank text is one: it is how Stata stores a missing string."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return pd.isna(values.to_numpy())
    if _is_real(values):
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    codes, distinct = distinct_values(values, name)
    blank = [isinstance(x, str) and not x.strip() for x in distinct]
    return np.array([*blank, True])[codes]


def as_categories(values: pd.Series, name: object, notes: list[Note]) -> pd.Categorical:
    """Read the values as labels, with only the levels that occur."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        result = values.cat.remove_unused_categories().array
        assert isinstance(result, pd.Categorical)
    else:
        codes, distinct = distinct_values(values, name)
        try:
            ranked = sorted(range(len(distinct)), key=distinct.__getitem__)
        except TypeError:
            ranked = sorted(range(len(distinct)), key=lambda j: str(distinct[j]))
        levels = pd.Index([distinct[j] for j in ranked], dtype=object, tupleize_cols=False)
        result = pd.Categorical.from_codes(np.append(np.argsort(ranked), -1)[codes], levels)
    _check_spelling(list(result.categories), name, notes)
    return result


def _spelling(level: Any) -> str:
    """Reduce a level to what a reader sees: no case, spacing, Unicode form or last full stop."""
    text = str(level)
    if not text.isascii():
        visible = (x for x in text if unicodedata.category(x) != "Cf")
        text = unicodedata.normalize("NFKC", "".join(visible))
    text = " ".join(text.casefold().split())
    return text.rstrip(".\u3002 ") or text


def _check_spelling(levels: list[Any], name: object, notes: list[Note]) -> None:
    spellings: dict[str, list[Any]] = {}
    for level in levels:
        spellings.setdefault(_spelling(level), []).append(level)
    if alike := [" and ".join(map(ascii, same)) for same in spellings.values() if len(same) > 1]:
        text = (
            f"{name} has levels that differ only in case or spaces, in Unicode form or by a last "
            f"full stop: {listing(alike, 4)}. They are kept apart. If they are the same, use "
            ".str.normalize('NFKC').str.strip(' .').str.lower() on the column."
        )
        notes.append(Note("similar_levels", text, Topic.WARNING))
    if words := [repr(same[0]) for word, same in spellings.items() if word in _MISSING_WORDS]:
        text = f"In {name}, {listing(words)} is read as a level, not as missing."
        notes.append(Note("missing_as_level", text))


def check_meant_as_categories(values: pd.Series, name: object, notes: list[Note]) -> None:
    """Warn of a quantity that is a Categorical only because some of its values have labels."""
    levels = list(values.cat.categories)
    labels = [x for x in levels if isinstance(x, str) and _number(x) is None]
    real = sum(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in levels)
    numeric = sum(_number(x) is not None for x in levels)
    # read_stata makes ordered categories, also where no row has the labelled value.
    unlabelled = values.cat.ordered and real == len(levels) > 20
    if unlabelled or (labels and (real >= 2 or numeric >= max(8, len(labels)))):
        but = f" but for {listing(map(repr, labels), 3)}" if labels else ""
        text = (
            f"{name} is a Categorical whose {len(levels):,} levels are numbers{but}, so each "
            f"gets its own dummy. If that is meant, write C({name}). If it is a quantity with "
            "value labels, make it numbers: read_stata and read_spss have "
            "convert_categoricals=False."
        )
        notes.append(Note("numeric_categorical", text, Topic.WARNING))


def refuse_dates(levels: Iterable[Any], name: object) -> None:
    """Refuse dates that are stored as objects, as `finite` refuses the others."""
    for level in levels:
        day = isinstance(level, pd.Period) and level.end_time.date() == level.start_time.date()
        if day or isinstance(level, _TIMES):
            raise _not_real(name, "dates or durations")


def _not_real(name: object, kind: str) -> DataError:
    return DataError(f"{name} holds {kind}. Convert it to real numbers, or to categories.")


def _number(value: Any) -> float | None:
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        return float(value)
    return None


def natural(
    values: pd.Series, name: object, notes: list[Note], regressor: bool = True
) -> Array | pd.Categorical:
    """Read complete values as what they are: numbers, booleans, dates or categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return as_categories(values, name, notes)
    if _is_real(values):
        return values.to_numpy(dtype=float)
    if types.is_bool_dtype(values.dtype):
        return values.to_numpy(dtype=bool)
    if values.dtype.kind in "mMc":
        return values.to_numpy()

    codes, distinct = distinct_values(values, name)
    if all(isinstance(x, bool | np.bool_) for x in distinct):
        return np.array(distinct, dtype=bool)[codes]
    parsed = [_number(x) for x in distinct]
    if None not in parsed:
        if any(isinstance(x, str) for x in distinct):
            text = f"{name} is stored as text, and was read as numbers."
            notes.append(Note("text_as_numbers", text))
        return np.array(parsed)[codes]

    unread = np.array([x is None for x in parsed])
    numeric = ~unread | [bool(_FORMATTED_NUMBER.fullmatch(str(x).strip())) for x in distinct]
    if numeric.mean() >= 0.5 or numeric[codes].mean() >= 0.5:
        strays = listing((repr(x) for x, bad in zip(distinct, unread, strict=True) if bad), 5)
        other_way = f", or write C({name}) if they are categories" if regressor else ""
        raise DataError(
            f"{name} looks numeric, but {count(int(unread[codes].sum()), 'row')} cannot be read "
            f"as a number: {strays}. Mend the values (read_csv has decimal=, thousands= and "
            f"na_values=){other_way}."
        )
    return as_categories(values, name, notes)


def unwrap(values: pd.Categorical, use: str) -> Any:
    """Prepare categories for an expression: as float64 if they are numbers in their order."""
    parsed = [_number(level) for level in values.categories]
    if use != "text" and None not in parsed:
        levels = np.array(parsed)
        if not (use == "compared" and values.ordered and (np.diff(levels) < 0).any()):
            return np.append(levels, np.nan)[values.codes]
    return values if values.ordered else np.asarray(values)


def finite(values: Array, name: object) -> Array:
    """Return float64 values, or say how many are not finite."""
    if values.dtype.kind not in "biuf":
        kind = "complex numbers" if values.dtype.kind == "c" else "dates or durations"
        raise _not_real(name, kind)
    values = values.astype(float, copy=False)
    if not (good := np.isfinite(values)).all():
        bad = int((~good.reshape(len(values), -1).all(axis=1)).sum())
        raise DataError(
            f"{name} is infinite or undefined in {count(bad, 'row')}. "
            "Mend or drop those rows, or change the term."
        )
    return values


def level_key(level: Any) -> float | str:
    """Identify a level, whatever its case, spaces or type."""
    number = _number(level)
    return str(level).strip().casefold() if number is None else number


def meaning(key: float | str) -> float | str:
    return 1.0 if key in _YES else 0.0 if key in _NO else key


def as_numbers(values: Any, name: object, notes: list[Note]) -> Array:
    """Read an outcome, a weight or a score. True and yes are 1."""
    read = natural(pd.Series(values), name, notes, regressor=False)
    if isinstance(read, pd.Categorical):
        keys = [level_key(level) for level in read.categories]
        meanings = [meaning(key) for key in keys]
        if any(isinstance(x, str) for x in meanings) or len(set(meanings)) < len(set(keys)):
            raise DataError(
                f"{name} must be numeric, boolean or yes/no, but has the values "
                f"{listing(map(repr, read.categories), 5)}. Recode it as numbers."
            )
        read = np.array(meanings)[read.codes]
        if meanings != keys:
            text = f"{name} was read as numbers, with yes and true as 1."
            notes.append(Note("yes_no_as_numbers", text))
    return finite(read, name)


def as_weights(values: Any, name: object, notes: list[Note]) -> Array:
    weights = as_numbers(values, name, notes)
    if negative := int((weights < 0).sum()):
        raise DataError(
            f"Weights cannot be negative, but {name} is negative in {count(negative, 'row')}."
        )
    return weights


def as_groups(values: pd.Series, name: object, notes: list[Note]) -> tuple[Array, list[Any]]:
    """Number the clusters from 0, in order of appearance. Return their labels too."""
    codes, distinct = distinct_values(values, name)
    if not _is_real(values):
        _check_spelling(distinct, name, notes)
    return codes, distinct
