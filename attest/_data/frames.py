"""Take the user's frame, and line up with it the vectors that come beside it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from attest._messages import count, listing, suggestion
from attest._solve.tape import Array
from attest.exceptions import DataError

#: Among a frame's attrs, marks one that was read from a saved result.
FROM_FILE = "attest.from_file"
#: Names the two frames, for one that was made of both.
STACKED = "attest.stacked"
#: Begins the error for a column that the data lack.
NO_COLUMN = "The data have no column"


def as_frame(data: Any) -> pd.DataFrame:
    """Return the data as a pandas frame, which may share their memory."""
    try:
        if isinstance(data, pd.DataFrame):
            return _with_orders(data)
        if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
            # Its own conversion to pandas needs pyarrow.
            return pd.DataFrame({x.name: _native(x) for x in data})
        if hasattr(data, "to_pandas"):
            return _from_arrow(data)
        if isinstance(data, Mapping):
            return _with_orders(pd.DataFrame({name: _native(x) for name, x in data.items()}))
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(data, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data do not form a table: {error}") from None
    raise DataError(
        "data must be a pandas or polars DataFrame, or a dict of columns, not "
        f"{type(data).__name__}. For plain arrays, use attest.ATT."
    )


def _is_ordered_dictionary(dtype: Any) -> bool:
    return bool(getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False))


def _with_orders(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for j in np.flatnonzero(list(map(_is_ordered_dictionary, frame.dtypes))).tolist():
        frame.isetitem(j, _native(frame.iloc[:, j]))
    return frame


def _native(values: Any) -> Any:
    """Give a column of polars or Arrow the pandas type that keeps its order and its time zone."""
    library = type(values).__module__.split(".")[0]
    if library == "polars":
        return _convert(values, _from_polars, "to_list")
    if library == "pyarrow":
        return values.to_pandas().array
    if isinstance(values, pd.Series) and _is_ordered_dictionary(values.dtype):
        categories = values.array.__arrow_array__().to_pandas()  # type: ignore[attr-defined]
        return categories.set_axis(values.index).rename(values.name)
    return values


def _convert(values: Any, usual: Callable[[Any], Any], to_list: str) -> Any:
    """Convert one column. One that cannot be converted matters only if it is used."""
    with suppress(Exception):
        return usual(values)
    with suppress(Exception):
        return pd.Series(getattr(values, to_list)(), dtype=object)
    return pd.Series([["unreadable"]] * len(values), dtype=object)


def _from_arrow(data: Any) -> pd.DataFrame:
    try:
        return pd.DataFrame(data.to_pandas()).copy()
    except (NotImplementedError, TypeError, ValueError):
        if not hasattr(data, "column_names"):
            raise
    columns = zip(data.column_names, data.columns, strict=True)
    return pd.DataFrame({k: _convert(x, lambda x: x.to_pandas(), "to_pylist") for k, x in columns})


def _from_polars(values: Any) -> Any:
    levels = getattr(values.dtype, "categories", None)
    if type(values.dtype).__name__ == "Enum" and levels is not None:
        return pd.Categorical(values.to_list(), levels.to_list(), ordered=True)
    if zone := getattr(values.dtype, "time_zone", None):
        return pd.DatetimeIndex(values.to_numpy()).tz_localize("UTC").tz_convert(zone).array
    # numpy has no such integers, and polars panics if it is asked for them.
    if values.dtype.is_nested() or type(values.dtype).__name__ in ("Int128", "UInt128"):
        return pd.Series(values.to_list(), dtype=object)
    if values.dtype.is_integer() and values.null_count():  # floats would merge large ids
        return pd.array(values.to_list())
    return values.to_numpy()


def has_index(data: Any) -> bool:
    """Say whether the rows have labels of their own, by which a Series can be matched."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.DataFrame | pd.Series) for part in parts)


def no_such_column(name: Hashable, frame: pd.DataFrame, more: str = "") -> DataError:
    """Explain a missing column, also where the file behind the frame was misread."""
    names = [str(column) for column in frame.columns]
    hint = suggestion(name, frame.columns)
    if frame.attrs.get(FROM_FILE):
        hint += (
            f" The file has only {listing(map(repr, names), 12)}. To keep other columns, give "
            "save(path, columns=[...])."
        )
    elif frame.attrs.get(STACKED):
        hint += f" Here a column must be in both the {frame.attrs[STACKED]}."
    elif len(names) == 1 and any(mark in names[0] for mark in ";\t|, "):
        hint = (
            f" Their only column is {names[0][:60]!r}: was the file read with the wrong "
            "separator (sep=), or with a line above its header (skiprows=)?"
        )
    elif not hint:
        hint = f" The columns are {listing(map(repr, names), 12)}."
        if len(names) == 1 or any(n.startswith("Unnamed: ") for n in names[1:]):
            hint += " Does the file have lines above its header (skiprows=)?"
    return DataError(f"{NO_COLUMN} {name!r}.{hint}{more}")


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    if name not in frame.columns:
        raise no_such_column(name, frame)
    values: Any = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"The data have {values.shape[1]} columns named {name!r}. Rename them.")
    if isinstance(values.dtype, np.dtype) and not values.dtype.isnative:
        return values.astype(values.dtype.newbyteorder("="))
    return values


def vector(value: Any, frame: pd.DataFrame, what: str, by_label: bool) -> pd.Series:
    """Read a column name, a Series or an array as one value for each row of the frame."""
    if isinstance(value, str):
        return column(frame, value)
    name, value = None, _native(value)
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series):
        if by_label:
            return _aligned(value, frame, what)
        name, value = value.name, value.array
    elif isinstance(value, pd.Index):
        value = value.to_flat_index().array
    elif not isinstance(value, pd.api.extensions.ExtensionArray):
        value = as_array(value)
        value = value[:, 0] if value.shape[1:] == (1,) else value
    if value.shape != (len(frame),):
        raise DataError(
            f"{what} must be a column name, or have one value for each of the "
            f"{count(len(frame), 'row')}; its shape is {value.shape}."
        )
    return pd.Series(value, frame.index, name=name, copy=True)


def as_array(value: Any) -> Array:
    """Convert to an array without turning gaps into text or losing a mask."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), None, value.data)  # type: ignore[call-overload]
    return np.array(value, dtype=object) if isinstance(value, list | tuple) else np.asarray(value)


def _aligned(series: pd.Series, frame: pd.DataFrame, what: str) -> pd.Series:
    if series.index.equals(frame.index):
        return series.copy()
    unique = series.index.is_unique and frame.index.is_unique
    if unique and series.index.nlevels == frame.index.nlevels:
        positions = series.index.get_indexer(frame.index)
        if (positions >= 0).all():
            return series.iloc[positions]
    raise DataError(
        f"The index of {what} does not match the data's. Pass a Series on the same index, "
        "or its .to_numpy() to match the rows by position."
    )


def subset_mask(subset: Any, frame: pd.DataFrame, by_label: bool) -> Array:
    """Read `subset` as statsmodels does: a boolean mask, or index labels."""
    values = column(frame, subset) if isinstance(subset, str) else subset
    if not pd.api.types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
        raise DataError("subset must be a boolean mask, or a list of index labels.")
    entries = values if isinstance(values, pd.Series | np.ndarray) else list(values)
    if pd.api.types.infer_dtype(entries) == "boolean":
        return vector(entries, frame, "subset", by_label).to_numpy(dtype=bool, na_value=False)
    try:
        labels = pd.Index(entries)
        unique, known = labels.is_unique and frame.index.is_unique, labels.isin(frame.index)
    except (TypeError, ValueError, AssertionError):
        raise DataError("subset must be a boolean mask, or a list of index labels.") from None
    if isinstance(subset, str) and not (unique and known.all()):
        raise DataError(
            f"The column {subset} is not true or false. For subset, write a condition, such as "
            f"'{subset} == 1'."
        )
    if not unique:
        raise DataError(
            "subset is read as index labels, but labels repeat in it or in the data. If it is "
            "meant as a mask, make it boolean: subset == 1."
        )
    if not known.all():
        raise DataError(f"subset has labels that are not in the index: {listing(labels[~known])}.")
    return frame.index.isin(labels)
