"""The user's own function of some estimates."""

from __future__ import annotations

import numbers
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from attest._inference.estimate import Estimate
from attest._inference.transformed import Function
from attest._messages import listing
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError

#: The derivatives are central differences, over this share of each standard error.
STEP = 1e-4
#: A function is far from linear if, two standard errors away, it leaves its tangent by so many.
CURVED = 2


@saved("function", omit=["code"])
@dataclass(frozen=True, eq=False)
class UserFunction(Function):
    """A function of `params`, with its values and slopes at the estimate. A file has no code."""

    index: pd.Index
    names: list[str]
    values: Array
    slopes_there: Array
    steps: Array
    notes: list[Note]
    code: Callable[[pd.Series], Any] | None = None

    @classmethod
    def of(cls, code: Any, base: Estimate, index: pd.Index) -> UserFunction:
        if not callable(code):
            raise DataError(
                "transform takes a function of params, such as lambda p: 100 * p.iloc[0], "
                f"not {code!r}."
            )
        try:
            with np.errstate(all="ignore"):
                first = _answer(code(pd.Series(base.values, index.copy(), copy=True)))
        except KeyError as error:
            raise DataError(
                f"The function asks for {error}, but params has {listing(map(repr, index), 25)}."
            ) from error
        size, scale = np.abs(base.values), np.nan_to_num(base.errors)
        scale = np.where(scale > base.negligible, scale, 1e-2 * size)
        steps = np.maximum(STEP * scale, 1e-9 * size)
        steps, values = np.where(steps > 0, steps, 1e-6), np.array(list(first.values()))
        probe = cls(index, list(first), values, values, steps, [], code)
        slopes = probe.slopes(base.values)
        _require_smooth(list(first), values, slopes)
        return cls(index, list(first), values, slopes, steps, probe._curvature(base, slopes), code)

    def __call__(self, values: Array) -> Array:
        if self.code is None:
            raise DataError(
                "This needs your own function, which was not saved. Save the result that it was "
                "made from, and transform that again."
            )
        try:
            with np.errstate(all="ignore"):
                answer = _answer(self.code(pd.Series(values, self.index.copy(), copy=True)))
        except (ArithmeticError, ValueError):  # as math.log raises where numpy gives NaN
            answer = {}
        return np.array([answer.get(name, np.nan) for name in self.names])

    def slopes(self, values: Array) -> Array:
        columns = []
        for j, step in enumerate(np.diag(self.steps)):
            above, below = values + step, values - step
            with np.errstate(all="ignore"):
                columns.append((self(above) - self(below)) / (above - below)[j])
        return np.column_stack(columns)

    def on_draws(self, base: Estimate, slopes: Array) -> tuple[Array, Array]:
        assert base.draws is not None
        if self not in (done := base.draws.replicates.transformed):
            if not np.allclose(self(base.values), self.values, rtol=1e-9, atol=0):
                raise DataError(
                    "The function no longer gives what it gave, so something that it uses has "
                    "changed since. Call transform again."
                )
            done[self] = super().on_draws(base, slopes)
        return done[self]

    def _curvature(self, base: Estimate, slopes: Array) -> list[Note]:
        """Move each estimate by two standard errors, and the others as their correlation has it."""
        cov, curved = base.covariance.matrix, np.zeros(len(slopes), dtype=bool)
        errors = np.sqrt(np.abs(np.sum((slopes @ cov) * slopes, axis=1)))
        rounding = 1e-6 * np.abs(slopes) @ np.nan_to_num(base.errors) + 1e-9 * np.abs(self.values)
        for j in np.flatnonzero(slopes.any(axis=0) & (base.errors > base.negligible)):
            for move in np.outer([-2, 2], cov[j] / base.errors[j]):
                gap = np.abs(self(base.values + move) - self.values - slopes @ move)
                curved |= ~(gap <= CURVED * errors + rounding)
        if not curved.any():
            return []
        text = (
            f"{listing(np.array(self.names)[curved])} is far from linear in the estimates within "
            "two standard errors of them, as a ratio is when its denominator could be near 0. So "
            "this interval may not cover. Look at the bootstrap's, with kind='percentile'."
        )
        return [Note("nonlinear", text, Topic.INTERVALS)]

    def __getstate__(self) -> dict[str, Any]:
        """A lambda cannot be pickled, and must not sink the result."""
        try:
            pickle.dumps(self.code)
        except (pickle.PicklingError, AttributeError, TypeError):
            return {**vars(self), "code": None}
        return vars(self)


def _answer(given: Any) -> dict[str, float]:
    """Read what the function returned."""
    items = list(given.items()) if isinstance(given, Mapping | pd.Series) else [("value", given)]
    items = [(k, x.item() if isinstance(x, np.ndarray) and not x.ndim else x) for k, x in items]
    for _, x in items:
        if isinstance(x, bool) or not isinstance(x, numbers.Real):
            raise DataError(
                "The function must return a number, or a dict or a Series of numbers, "
                f"not {type(x).__name__}."
            )
    named = {", ".join(map(str, k)) if isinstance(k, tuple) else str(k): float(x) for k, x in items}
    if not named or len(named) < len(items):
        raise DataError("The function must return at least one number, and a name for each.")
    return named


def _require_smooth(names: list[str], values: Array, slopes: Array) -> None:
    for name, value, own in zip(names, values, slopes, strict=True):
        if not np.isfinite(value):
            raise DataError(f"At the estimates, the function gives {value} for {name!r}.")
        if not np.isfinite(own).all():
            raise DataError(f"The function is undefined right beside the estimates, for {name!r}.")
        if not own.any():
            raise DataError(
                f"The function's {name!r} does not change with the estimates, so the delta method "
                "can give it no standard error. Leave out any rounding or comparison."
            )
