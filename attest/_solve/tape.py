"""Reverse-mode differentiation, for the few operations that the estimators use.

An estimator is ordinary arithmetic on the row weights. Given plain arrays, it
returns a number. Given a `Var`, it also records how each step depends on the one
before, and `gradients` walks that record backwards to get the derivative in every
weight at once. The record keeps only the arrays that the backward pass needs.
"""

from __future__ import annotations

import heapq
import itertools
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array
#: An array or a number, or a `Var` that holds one.
Value: TypeAlias = Any
Pullback: TypeAlias = Callable[[Any], Any]
#: A function, and then its arguments.
Again: TypeAlias = tuple[Any, ...]

_clock = itertools.count()


class _Node:
    """One recorded operation: its inputs, and how a derivative passes to each."""

    __slots__ = ("holdable", "inputs", "scalar", "sources", "time")

    def __init__(self, scalar: bool, inputs: Sequence[tuple[_Node, Pullback]]) -> None:
        self.scalar, self.inputs, self.time = scalar, inputs, next(_clock)
        self.holdable = False
        #: The times of the original inputs that it depends on.
        self.sources: set[int] = set() if inputs else {self.time}
        for earlier, _ in inputs:
            self.sources |= earlier.sources


class _Sparse(NamedTuple):
    """A vector that is zero outside some rows."""

    values: Array
    rows: Rows
    size: int


class _Adjoint:
    """The derivative in one node, summed over its uses: in place, once it has its own array."""

    def __init__(self) -> None:
        self.value: Any = None
        self._own = False

    def add(self, term: Any) -> None:
        if isinstance(term, _Sparse):
            if not self._own:
                self.value = np.zeros(term.size) if self.value is None else np.array(self.value)
            self.value[term.rows] += term.values
            self._own = True
        elif self._own:
            self.value += term
        elif self.value is None:
            self.value = term
        else:
            self.value, self._own = self.value + term, True


class Recorded(ABC):
    """A number or vector whose history is recorded."""

    __slots__ = ("value",)
    __array_ufunc__ = None  # makes `array * var` defer to __rmul__
    value: Any

    @abstractmethod
    def followed_by(
        self, value: Any, inputs: Sequence[tuple[Value, Pullback]], again: Again | None
    ) -> Value:
        """Record an operation that has this among its inputs; see `record`."""

    def __add__(self, other: Value) -> Value:
        value, again = self.value + plain(other), (np.add, self, other)
        return record(value, (self, _identity), (other, _identity), again=again)

    def __sub__(self, other: Value) -> Value:
        value, again = self.value - plain(other), (np.subtract, self, other)
        return record(value, (self, _identity), (other, np.negative), again=again)

    def __rsub__(self, other: Value) -> Value:
        return record(other - self.value, (self, np.negative), again=(np.subtract, other, self))

    def __neg__(self) -> Value:
        return record(-self.value, (self, np.negative), again=(np.negative, self))

    def __mul__(self, other: Value) -> Value:
        x, y, again = self.value, plain(other), (np.multiply, self, other)
        return record(x * y, (self, lambda d: d * y), (other, lambda d: d * x), again=again)

    def __truediv__(self, other: Value) -> Value:
        return _divide(self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return _divide(other, self)

    def __getitem__(self, rows: Rows) -> Value:
        size, again = len(self.value), (_taken, self, rows)
        return record(self.value[rows], (self, lambda d: _Sparse(d, rows, size)), again=again)

    __radd__ = __add__
    __rmul__ = __mul__


class Var(Recorded):
    """A value that can be differentiated."""

    __slots__ = ("step",)

    def __init__(self, value: Any, inputs: Sequence[tuple[_Node, Pullback]] = ()) -> None:
        self.value = value
        self.step = _Node(np.ndim(value) == 0, inputs)

    def followed_by(
        self, value: Any, inputs: Sequence[tuple[Value, Pullback]], again: Again | None
    ) -> Var:
        return Var(value, [(x.step, back) for x, back in inputs if isinstance(x, Var)])


def _taken(x: Array, rows: Rows) -> Array:
    return x[:, rows] if isinstance(rows, slice) or rows.dtype == bool else x.take(rows, axis=1)


def _identity(derivative: Any) -> Any:
    return derivative


def _divide(top: Value, bottom: Value) -> Value:
    y = plain(bottom)
    ratio = plain(top) / y
    return record(
        ratio,
        (top, lambda d: d / y),
        (bottom, lambda d: -d * ratio / y),
        again=(np.divide, top, bottom),
    )


def plain(x: Value) -> Any:
    """Return the value without its history."""
    return x.value if isinstance(x, Recorded) else x


def record(value: Any, *inputs: tuple[Value, Pullback], again: Again | None = None) -> Value:
    """Attach to `value` its inputs, each with the chain rule that leads back to it.

    `again` is a function with its arguments, which gives the value for a batch of refits.
    """
    for x, _ in inputs:
        if isinstance(x, Recorded):
            return x.followed_by(value, inputs, again)
    return value


def holdable(x: Value) -> Value:
    """Return x, marked as a value that `gradients` can be asked to hold constant."""
    if not isinstance(x, Var):
        return x
    marked = record(x.value, (x, _identity))
    marked.step.holdable = True
    return marked


def apply(x: Value, function: Callable[[Any], Array], slope: Callable[[Any], Array]) -> Value:
    """Apply a row-by-row function, given its derivative too."""
    at = plain(x)
    return record(function(at), (x, lambda d: d * slope(at)), again=(function, x))


def exp(x: Value) -> Value:
    value = np.exp(plain(x))
    return record(value, (x, lambda d: d * value), again=(np.exp, x))


def dot(x: Value, y: Value) -> Value:
    a, b = plain(x), plain(y)
    return record(a @ b, (x, lambda d: d * b), (y, lambda d: d * a), again=(row_dots, x, y))


def row_dots(a: Array, b: Array) -> Array:
    """Return a column of inner products. Either side may be one vector for all the rows."""
    return np.asarray((a[..., None, :] @ b[..., :, None])[..., 0])


def total(x: Value) -> Value:
    size, again = len(plain(x)), (partial(np.sum, axis=1, keepdims=True), x)
    return record(plain(x).sum(), (x, lambda d: np.broadcast_to(d, size)), again=again)


def scatter(x: Value, rows: Rows, size: int) -> Value:
    """Place x at the given rows of a vector of zeros."""
    value = _scattered(plain(x), rows, size)
    return record(value, (x, lambda d: d[rows]), again=(_scattered, x, rows, size))


def _scattered(x: Array, rows: Rows, size: int) -> Array:
    value = np.zeros((*np.shape(x)[:-1], size))
    value[..., rows] = x
    return value


def join(*parts: Value) -> Value:
    """Concatenate vectors."""
    inputs: list[tuple[Value, Pullback]] = []
    start = 0
    for part in parts:
        stop = start + len(plain(part))
        inputs.append((part, _piece(slice(start, stop))))
        start = stop
    value = np.concatenate([plain(part) for part in parts])
    return record(value, *inputs, again=(_joined, *parts))


def _joined(*parts: Array) -> Array:
    size = max(len(x) for x in parts if x.ndim == 2)
    return np.concatenate([np.broadcast_to(x, (size, x.shape[-1])) for x in parts], axis=1)


def _piece(rows: slice) -> Pullback:
    return lambda d: d[rows]


def gradients(outputs: Sequence[Value], source: Var, hold: bool = False) -> Array:
    """Differentiate numbers with respect to a vector. The result has a row for each number.

    One that is computed from the others, as a difference is, takes no walk of its own.
    With `hold`, the values that are marked `holdable` count as constants.
    """
    known: dict[_Node, Any] = {}
    recorded = [x.step for x in outputs if isinstance(x, Var)]
    for step in sorted(recorded, key=lambda step: step.time):
        known[step] = _backpropagate(step, source.step, known, hold)
    result = np.zeros((len(outputs), len(source.value)))
    for row, x in zip(result, outputs, strict=True):
        if isinstance(x, Var) and known[x.step] is not None:
            row[:] = known[x.step]
    return result


def _backpropagate(
    output: _Node, source: _Node, known: Mapping[_Node, Any], hold: bool
) -> Array | None:
    """Apply the chain rule, from the latest step to the earliest. None stands for zero."""
    pending: defaultdict[_Node, _Adjoint] = defaultdict(_Adjoint)
    pending[output].add(1.0)
    latest_first = [(-output.time, output)] if source.time in output.sources else []
    while latest_first:
        _, step = heapq.heappop(latest_first)
        if step is source:
            continue
        derivative = pending.pop(step).value
        if step in known and known[step] is not None:
            pending[source].add(derivative * known[step])
            continue
        for earlier, back in step.inputs:
            if source.time in earlier.sources and not (hold and earlier.holdable):
                if earlier not in pending:
                    heapq.heappush(latest_first, (-earlier.time, earlier))
                part = back(derivative)
                pending[earlier].add(np.sum(part) if earlier.scalar else part)
    return pending[source].value
