"""The functions that a formula can call, where they differ from patsy's."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from attest._limits import check_design

PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

#: Functions and methods that find gaps, that fill them, and that choose between values.
FINDERS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isnat"}
FILLERS = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"}
CHOOSERS = {"where", "mask", "select"}


@dataclass(frozen=True)
class Coded:
    """The value of C(): data to be read as categories."""

    data: Any
    contrast: Any = None
    levels: Any = None


def is_coded(value: Any) -> bool:
    """Say whether this is the value of our C(), or of patsy's."""
    return isinstance(value, Coded | type(PATSY["C"](None)))


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Coded:
    """C(). Around another C(), it keeps what it does not set anew."""
    if is_coded(data):
        contrast = data.contrast if contrast is None else contrast
        data, levels = data.data, data.levels if levels is None else levels
    return Coded(data, contrast, levels)


def guarded(function: Any, term: str, remember: bool) -> Any:
    """Make patsy's transforms check their size first, and pass over gaps. Others are unchanged."""
    if not hasattr(function, "__patsy_stateful_transform__"):
        return function
    width = next((x for name, x in _WIDTHS.items() if function is PATSY[name]), None)
    transform = _remembering(function) if remember else function

    def checked(x: Any, *args: Any, **kwargs: Any) -> Any:
        if width:
            check_design({term: width(x, *args, **kwargs)}, len(x))
        if np.ndim(x) != 1 or not (absent := np.asarray(pd.isna(x))).any():
            return transform(x, *args, **kwargs)
        values = np.asarray(transform(np.asarray(x)[~absent], *args, **kwargs))
        whole = np.full((len(absent), *values.shape[1:]), np.nan)
        whole[~absent] = values
        return pd.Series(whole) if whole.ndim == 1 else pd.DataFrame(whole)

    checked.guards = function  # type: ignore[attr-defined]
    return checked


def _remembering(function: Any) -> Any:
    """Make a transform such as center() or bs() keep what it learns from its first call."""
    learned: list[Any] = []

    def transform(*args: Any, **kwargs: Any) -> Any:
        if not learned:
            state = function.__patsy_stateful_transform__()
            state.memorize_chunk(*args, **kwargs)
            state.memorize_finish()
            learned.append(state)
        return learned[0].transform(*args, **kwargs)

    return transform


def _spline_width(x: Any, df: Any = None, knots: Any = None, *more: Any, **options: Any) -> int:
    degree = options.get("degree", more[0] if more else None)
    sizes = [size for size in (df, degree) if isinstance(size, int | np.integer)]
    return int(max([*sizes, np.size(knots)]))


def _cubic_width(x: Any, df: Any = None, knots: Any = None, *_: Any, **__: Any) -> int:
    return _spline_width(x, df, knots)


def _tensor_width(*margins: Any, **_: Any) -> int:
    return math.prod(np.shape(margin)[1] for margin in margins if np.ndim(margin) == 2)


_WIDTHS: dict[str, Callable[..., int]] = {
    "bs": _spline_width,
    "cr": _cubic_width,
    "cc": _cubic_width,
    "te": _tensor_width,
}
