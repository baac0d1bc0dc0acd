"""The functions that a formula can call, where they differ from patsy's."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins

from attest._limits import check_design

PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

#: Functions and methods that look for gaps or fill them.
MENDERS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isnat"),
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"),
}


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


def guarded(function: Any, term: str) -> Any:
    """Make patsy's splines check their size before they expand. Others pass unchanged."""
    width = next((x for name, x in _WIDTHS.items() if function is PATSY[name]), None)
    if width is None:
        return function

    def checked(*args: Any, **kwargs: Any) -> Any:
        check_design({term: width(*args, **kwargs)}, len(args[0]) if args else 0)
        return function(*args, **kwargs)

    return checked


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
