"""Reverse-mode differentiation, for the few operations that the estimators use.

An estimator is ordinary arithmetic on the row weights. Given plain arrays, it
returns a number. Given a `Var`, it also records how each step depends on the one
before, and `gradient` walks that record backwards to get the derivative in every
weight at once. The record keeps only the arrays that the backward pass needs.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array
#: An array or a number, or a `Var` that holds one.
Value: TypeAlias = Any
Pullback: TypeAlias = Callable[[Any], Any]

_clock = itertools.count()


class _Step:
    """One recorded operation: its inputs, and how a derivative passes to each."""

    __slots__ = ("inputs", "scalar", "time")

    def __init__(self, scalar: bool, inputs: Sequence[tuple[_Step, Pullback]]) -> None:
        self.scalar, self.inputs, self.time = scalar, inputs, next(_clock)


class Var:
    """A number or vector whose history is recorded."""

    __slots__ = ("step", "value")
    __array_ufunc__ = None  # makes `array * var` defer to __rmul__

    def __init__(self, value: Any, inputs: Sequence[tuple[_Step, Pullback]] = ()) -> None:
        self.value = value
        self.step = _Step(np.ndim(value) == 0, inputs)

    def __add__(self, other: Value) -> Value:
        return record(self.value + plain(other), (self, _same), (other, _same))

    def __sub__(self, other: Value) -> Value:
        return record(self.value - plain(other), (self, _same), (other, np.negative))

    def __rsub__(self, other: Value) -> Value:
        return record(other - self.value, (self, np.negative))

    def __neg__(self) -> Value:
        return record(-self.value, (self, np.negative))

    def __mul__(self, other: Value) -> Value:
        x, y = self.value, plain(other)
        return record(x * y, (self, lambda d: d * y), (other, lambda d: d * x))

    def __truediv__(self, other: Value) -> Value:
        return _divide(self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return _divide(other, self)

    def __getitem__(self, rows: Rows) -> Value:
        size = len(self.value)
        return record(self.value[rows], (self, lambda d: scatter(d, rows, size)))

    __radd__ = __add__
    __rmul__ = __mul__


def _same(derivative: Any) -> Any:
    return derivative


def _divide(top: Value, bottom: Value) -> Value:
    y = plain(bottom)
    ratio = plain(top) / y
    return record(ratio, (top, lambda d: d / y), (bottom, lambda d: -d * ratio / y))


def plain(x: Value) -> Any:
    """Return the value without its history."""
    return x.value if isinstance(x, Var) else x


def record(value: Any, *inputs: tuple[Value, Pullback]) -> Value:
    """Attach to `value` its inputs, each with the chain rule that leads back to it."""
    recorded = [(x.step, back) for x, back in inputs if isinstance(x, Var)]
    return Var(value, recorded) if recorded else value


def apply(x: Value, value: Array, slope: Callable[[Any], Array]) -> Value:
    """Record a row-by-row function of x, from its value and its derivative at x."""
    at = plain(x)
    return record(value, (x, lambda d: d * slope(at)))


def exp(x: Value) -> Value:
    value = np.exp(plain(x))
    return record(value, (x, lambda d: d * value))


def dot(x: Value, y: Value) -> Value:
    a, b = plain(x), plain(y)
    return record(a @ b, (x, lambda d: d * b), (y, lambda d: d * a))


def total(x: Value) -> Value:
    size = len(plain(x))
    return record(plain(x).sum(), (x, lambda d: np.broadcast_to(d, size)))


def scatter(x: Value, rows: Rows, size: int) -> Value:
    """Place x at the given rows of a vector of zeros."""
    value = np.zeros(size)
    value[rows] = plain(x)
    return record(value, (x, lambda d: d[rows]))


def join(*parts: Value) -> Value:
    """Concatenate vectors."""
    inputs: list[tuple[Value, Pullback]] = []
    start = 0
    for part in parts:
        stop = start + len(plain(part))
        inputs.append((part, _piece(slice(start, stop))))
        start = stop
    return record(np.concatenate([plain(part) for part in parts]), *inputs)


def _piece(rows: slice) -> Pullback:
    return lambda d: d[rows]


def gradient(output: Var, *sources: Var) -> list[Array]:
    """Differentiate a number with respect to each source vector."""
    pending: dict[_Step, Any] = {output.step: 1.0}
    latest_first = [(-output.step.time, output.step)]
    while latest_first:
        _, step = heapq.heappop(latest_first)
        if not step.inputs:
            continue
        derivative = pending.pop(step)
        for earlier, back in step.inputs:
            part = np.sum(back(derivative)) if earlier.scalar else back(derivative)
            if earlier in pending:
                pending[earlier] = pending[earlier] + part
            else:
                pending[earlier] = part
                heapq.heappush(latest_first, (-earlier.time, earlier))
    return [pending[x.step] if x.step in pending else np.zeros(len(x.value)) for x in sources]
