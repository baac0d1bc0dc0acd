"""Solve a stage for a batch of refits at once, from the solution of one that is near them all.

The coefficients are changed to those in which that solution's curvature is the identity. That is
then a good guess at every refit's curvature, which BFGS updates improve. Only a refit whose weights
are far from it, or whose columns may have lost rank, has its own curvature computed.

Every array has a row for each refit, unless it is the same for all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np

from attest._solve.newton import SMALL_MOVE, Equation
from attest._solve.tape import Array, row_dots

#: A refit that needs more steps may have no solution, and is left to Newton's method alone.
MOST_STEPS = 30
#: BFGS steps stop once no row's index would move by more.
TINY_MOVE = 1e-8
#: A refit is left alone too if some direction keeps less than this share of its curvature.
LEAST_CURVATURE = 1e-4
#: The products of two sets of columns are written out if they are at most so many numbers.
MOST_PRODUCTS = 2**20


@dataclass(frozen=True)
class _Part:
    """Some columns: a matrix, or else a single column of ones, times a scale."""

    matrix: Array | None
    columns: slice
    #: The scale with the stage's own, and with its weight. None stands for 1.
    in_index: Array | None
    in_sum: Array


@dataclass(frozen=True)
class _Systems:
    """The equations of the refits that are still being solved."""

    equation: Equation
    parts: Sequence[_Part]
    y: Array | None
    offset: Array | None
    target: Array
    #: Marks the rows without weight, whose index may leave the equation's domain.
    absent: Array | None
    #: Takes the coefficients that are solved for to those of the columns.
    transform: Array
    products: dict[tuple[int, int], Array] = field(default_factory=dict)

    def take(self, refits: Array) -> _Systems:
        def own(x: Array | None) -> Array:
            return x if x is None or x.ndim < 2 else x[refits]  # type: ignore[return-value]

        parts = [_Part(x.matrix, x.columns, own(x.in_index), own(x.in_sum)) for x in self.parts]
        offset, target, absent = map(own, (self.offset, self.target, self.absent))
        return replace(self, parts=parts, offset=offset, target=target, absent=absent)

    def change(self, b: Array) -> Array:
        """Return scale * z'b."""
        coef, terms = b @ self.transform.T, []
        for x in self.parts:
            own = coef[:, x.columns] if x.matrix is None else coef[:, x.columns] @ x.matrix
            terms.append(own if x.in_index is None else own * x.in_index)
        for term in terms[1:]:
            terms[0] += term
        return np.asarray(terms[0])

    def index(self, b: Array) -> Array:
        v = self.change(b)
        if self.offset is not None:
            v += self.offset
        if self.absent is not None:
            np.putmask(v, self.absent, 1)
        return v

    def at(self, b: Array) -> tuple[Array, Array, Array]:
        """Return the gradients, which are NaN outside the domain; the index; and -dh/dv."""
        v, outside = self.index(b), np.zeros(len(b), dtype=bool)
        if self.equation.relative:
            outside = ~(v.min(axis=1) > 0)
            v[outside] = 1
        h, information = self.equation.terms(v, self.y)
        sums = [
            row_dots(h, x.in_sum) if x.matrix is None else (h * x.in_sum) @ x.matrix.T
            for x in self.parts
        ]
        gradient = (np.concatenate(sums, axis=1) - self.target) @ self.transform
        gradient[outside] = np.nan
        return gradient, v, information

    def curvature(self, information: Array) -> Array:
        sums = [information * x.in_sum for x in self.parts]
        raw = np.empty((len(sums[0]), *[len(self.transform)] * 2))
        for i, j in combinations_with_replacement(range(len(sums)), 2):
            one, two = self.parts[i], self.parts[j]
            block = self._cross_products(
                i, j, sums[i] if two.in_index is None else sums[i] * two.in_index
            )
            raw[:, one.columns, two.columns] = block
            raw[:, two.columns, one.columns] = block.transpose(0, 2, 1)
        return np.asarray(self.transform.T @ raw @ self.transform)

    def _cross_products(self, i: int, j: int, weight: Array) -> Array:
        one, two = self.parts[i].matrix, self.parts[j].matrix
        if one is None:
            return (weight.sum(axis=1, keepdims=True) if two is None else weight @ two.T)[:, None]
        if two is None:
            return (weight @ one.T)[:, :, None]
        if i != j or one.size * len(one) > 2 * MOST_PRODUCTS:
            return np.array([(one * own) @ two.T for own in weight])
        upper = np.triu_indices(len(one))
        if (i, j) not in self.products:
            self.products[i, j] = np.concatenate([one[k] * one[k:] for k in range(len(one))])
        block = np.empty((len(weight), len(one), len(one)))
        block[:, upper[0], upper[1]] = block[:, upper[1], upper[0]] = weight @ self.products[i, j].T
        return block


@dataclass(frozen=True)
class BatchStage:
    """What one solution of a stage tells of its refits."""

    equation: Equation
    #: The matrix of each block of columns, or None for a single column.
    matrices: Sequence[Array | None]
    y: Array | None
    #: The solution, in the coefficients in which its curvature is the identity.
    start: Array
    transform: Array
    #: Each row's weight there, and its share of the curvature.
    weight: Array
    leverage: Array
    #: What the change in a linear equation's index is measured against.
    unit: float
    #: Whether one exact step solves it.
    one_step: bool
    #: The decrement of a step that moves every row's index by that much, or by its own size.
    total_curvature: float

    def __call__(
        self,
        weight: Array,
        offset: Array | None,
        scale: Array | None,
        target: Array,
        *scales: Array,
    ) -> Array:
        """Return each refit's coefficients, or NaN."""
        parts, start = [], 0
        for matrix, own in zip(self.matrices, scales, strict=True):
            columns = slice(start, start := start + (1 if matrix is None else len(matrix)))
            parts.append(_Part(matrix, columns, _product(own, scale), _product(own, weight)))
        absent = weight == 0
        masked = absent if self.equation.relative and absent.any() else None
        systems = _Systems(self.equation, parts, self.y, offset, target, masked, self.transform)
        # Rows whose leverages sum to less than 1 cannot hold the whole of any direction.
        doubtful = absent @ self.leverage > 0.9
        distances = np.abs(weight / self.weight - 1) @ self.leverage
        far = np.nansum(distances) > 0.2 * len(self.start) * np.isfinite(distances).sum()
        narrow = self.leverage.size * len(self.transform) ** 2 <= 2 * MOST_PRODUCTS
        solution = _Search(self, systems, len(weight)).run(doubtful | far, bool(far and narrow))
        return np.asarray(solution @ self.transform.T)


def _product(one: Array | None, two: Array | None) -> Array:
    return two if one is None else one if two is None else one * two  # type: ignore[return-value]


class _Search:
    """Damped steps for all the refits. Each leaves the batch when it is solved, or given up."""

    def __init__(self, stage: BatchStage, systems: _Systems, size: int) -> None:
        self._stage, self._systems, width = stage, systems, len(stage.start)
        self._solutions, self._refits = np.full((size, width), np.nan), np.arange(size)
        self._b = np.tile(stage.start, (size, 1))
        self._inverse = np.tile(np.eye(width), (size, 1, 1))
        self._open: Array = np.ones(size, dtype=bool)

    def run(self, own_at_first: Array, own_always: bool) -> Array:
        """Return the solutions. The arguments say who gets a curvature of their own, and when."""
        gradient, v, information = self._enter_domain()
        self._invert(own_at_first & self._open, information)
        length, exact = np.ones(len(self._b)), own_at_first
        for _ in range(MOST_STEPS):
            step = np.einsum("bij,bj->bi", self._inverse, gradient)
            self._finish(step, np.sum(step * gradient, axis=1), v, exact & (length == 1))
            if not self._open.any():
                break
            if self._open.mean() <= 0.7:
                gradient, step, length = (x[self._open] for x in (gradient, step, length))
                self._drop_closed()
            step *= length[:, None]
            there, v, information = self._systems.at(self._b + step)
            # As in `newton`, a step may end short of the maximum along its line, or just beyond it.
            taken = np.sum(step * there, axis=1) >= -np.sum(step * gradient, axis=1) / 2
            if own_always:
                self._invert(taken & self._open, information)
            else:
                self._update(taken, step, gradient - there)
            self._b[taken] += step[taken]
            gradient[taken], length = there[taken], np.where(taken, 1, length / 2)
            exact = np.full(len(step), own_always)
        return self._solutions

    def _enter_domain(self) -> tuple[Array, Array, Array]:
        """Draw each start towards 0, where the index is the offset, until it is in the domain."""
        for shrinkage in (0.7, 0.5, 0, None):
            gradient, v, information = self._systems.at(self._b)
            self._open = np.isfinite(gradient.sum(axis=1))
            if self._open.all() or shrinkage is None or not self._systems.equation.relative:
                break
            self._b[~self._open] *= shrinkage
        return gradient, v, information

    def _invert(self, refits: Array, information: Array) -> None:
        """Give the refits in a mask the inverse of their own curvature, unless it is too flat."""
        if not refits.any():
            return
        systems = self._systems
        if refits.mean() < 0.5:
            systems = systems.take(refits)
            curvature = systems.curvature(
                information[refits] if np.ndim(information) else information
            )
        else:
            curvature = systems.curvature(information)[refits]
        # A singular matrix would stop the whole batch. This makes it just one that is too flat.
        size = np.abs(curvature).max(axis=(1, 2))
        curvature[~(size < 1e8)] = 0
        ridge = 1e-14 * np.where(size < 1e8, size + 1, 1)[:, None, None]
        inverse = np.linalg.inv(curvature + ridge * np.eye(curvature.shape[1]))
        diagonal = np.einsum("bii->bi", inverse)
        self._inverse[refits] = inverse
        self._open[refits] &= ((diagonal > 0) & (diagonal < 1 / LEAST_CURVATURE)).all(axis=1)

    def _update(self, taken: Array, step: Array, fall: Array) -> None:
        """Apply the BFGS update, given how much each gradient fell over its step."""
        along = np.sum(step * fall, axis=1)
        usable = taken & (along > 0)
        s, fall = step[usable] / along[usable, None], fall[usable]
        guess = np.einsum("bij,bj->bi", self._inverse[usable], fall)
        u = s * (along[usable] + np.sum(fall * guess, axis=1))[:, None] / 2 - guess
        half = s[:, :, None] * u[:, None, :]
        self._inverse[usable] += half + half.transpose(0, 2, 1)
        self._open &= np.einsum("bii->bi", self._inverse).max(axis=1) < LEAST_CURVATURE**-0.5

    def _finish(self, step: Array, decrement: Array, v: Array, exact: Array) -> None:
        """Take the last step wherever it is small enough. An exact one squares the error."""
        systems, limit = self._systems, np.where(exact, SMALL_MOVE, TINY_MOVE)
        self._open &= decrement >= 0
        if self._stage.one_step and exact.any():
            diagonal = np.einsum("bii->bi", self._inverse)
            sound = ((diagonal > 0.01) & (diagonal < 100)).all(axis=1)
            limit = np.where(exact & sound, np.inf, limit)
        typical = np.sqrt(decrement / self._stage.total_curvature)  # at most the largest move
        near = self._open & (typical <= limit)
        if near.any():
            moves = systems.change(step)
            moves = moves / v if systems.equation.relative else moves
            near &= np.maximum(moves.max(axis=1), -moves.min(axis=1)) <= limit * self._stage.unit
            self._solutions[self._refits[near]] = (self._b + step)[near]
            self._open &= ~near

    def _drop_closed(self) -> None:
        kept, self._systems = self._open, self._systems.take(self._open)
        self._refits, self._b, self._inverse = (
            self._refits[kept],
            self._b[kept],
            self._inverse[kept],
        )
        self._open = kept[kept]
