"""Sets of regressors, held as shared matrices times row scales.

The paper's k is (1 - a) f beside a few other columns. Holding it as the scale
1 - a and the matrix f saves a copy, and lets derivatives flow through a.
Matrices are stored with one regressor to a row of the array. A category of many
levels is held as its codes, and nothing of the size of rows times levels is made.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from attest._solve.basis import Basis, qr_factor
from attest._solve.curvature import Regressors, ScaledRows, squared_lengths
from attest._solve.levels import LevelBasis, LevelBlock
from attest._solve.tape import Array, Recorded, Rows, Value, holdable, join, plain, record, row_dots


@dataclass(frozen=True)
class _Block:
    """The columns `matrix` times `scale`. Either may be None, which stands for 1."""

    matrix: Array | None
    scale: Value | None

    @property
    def width(self) -> int:
        return 1 if self.matrix is None else len(self.matrix)

    def at_scale(self, scale: Value | None) -> _Block:
        return _Block(self.matrix, scale)

    def take(self, rows: Rows) -> _Block:
        matrix = self.matrix
        if matrix is not None:
            matrix = matrix[:, rows] if isinstance(rows, slice) else matrix.take(rows, axis=1)
        return _Block(matrix, None if self.scale is None else self.scale[rows])

    def values(self, rows: slice) -> Array:
        if self.matrix is None:
            return plain(self.scale)[None, rows]
        if self.scale is None:
            return self.matrix[:, rows]
        return self.matrix[:, rows] * plain(self.scale)[rows]

    def times(self, coef: Value) -> Value:
        matrix, scale, b = self.matrix, plain(self.scale), plain(coef)
        again = _times, coef, matrix, self.scale
        if matrix is None:
            inputs = (coef, lambda d: (d @ scale)[None]), (self.scale, lambda d: d * b)
            return record(b * scale, *inputs, again=again)
        if scale is None:
            return record(b @ matrix, (coef, lambda d: matrix @ d), again=again)
        inputs = (coef, lambda d: matrix @ (d * scale)), (self.scale, lambda d: d * (b @ matrix))
        return record((b @ matrix) * scale, *inputs, again=again)

    def total(self, weight: Value) -> Value:
        w, fixed = plain(weight), _Block(self.matrix, plain(self.scale))
        matrix = fixed.matrix
        return record(
            _total(w, matrix, fixed.scale),
            (weight, fixed.times),
            (self.scale, lambda d: (d if matrix is None else d @ matrix) * w),
            again=(_total, weight, matrix, self.scale),
        )


def _times(b: Array, matrix: Array | None, scale: Any) -> Array:
    index = b if matrix is None else b @ matrix
    return np.asarray(index if scale is None else index * scale)


def _total(w: Array, matrix: Array | None, scale: Any) -> Array:
    if matrix is None:
        return row_dots(w, scale)
    return np.asarray((w if scale is None else w * scale) @ matrix.T)


class Columns:
    """Named regressors z, of which only the span matters."""

    def __init__(
        self, blocks: Sequence[_Block | LevelBlock], names: Sequence[str], n_rows: int
    ) -> None:
        self._blocks, self.names, self.n_rows = tuple(blocks), tuple(names), n_rows
        #: Whether `basis` was found on a larger set of rows, and may not hold on these.
        self.borrowed = False
        #: Whether a category is held as codes. The matrices that describe these are then sparse.
        self.coded = LevelBlock in map(type, self._blocks)

    @classmethod
    def of(cls, matrix: Array, names: Sequence[str]) -> Columns:
        """Wrap fixed regressors."""
        return cls([_Block(matrix, None)], names, matrix.shape[1])

    @classmethod
    def of_levels(cls, codes: Array, names: Sequence[str], category: str) -> Columns:
        """Hold the constant and a category's dummies, which have these names, as its codes."""
        return cls([LevelBlock(codes, len(names), category)], names, len(codes))

    @classmethod
    def single(cls, column: Value, name: str) -> Columns:
        """Wrap one column, which may depend on earlier stages."""
        return cls([_Block(None, column)], [name], len(plain(column)))

    @classmethod
    def constant(cls, n_rows: int) -> Columns:
        return cls.single(np.ones(n_rows), "Intercept")

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: Columns) -> Columns:
        if other is self:
            return self
        return Columns(self._blocks + other._blocks, self.names + other.names, self.n_rows)

    def scaled(self, scale: Value) -> Columns:
        """Multiply every column, row by row."""
        blocks = [
            block.at_scale(scale if block.scale is None else block.scale * scale)
            for block in self._blocks
        ]
        return Columns(blocks, self.names, self.n_rows)

    def named(self, names: Sequence[str]) -> Columns:
        return Columns(self._blocks, names, self.n_rows)

    def take(self, rows: Rows | None, borrow: bool = False) -> Columns:
        """Keep some rows, given as a slice or as positions. None keeps all.

        With `borrow`, assume that the columns stay independent, and keep their basis.
        """
        if rows is None:
            return self
        size = len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows)
        taken = Columns([block.take(rows) for block in self._blocks], self.names, size)
        if borrow or self.borrowed:
            taken.basis, taken.borrowed = self.basis, True
        return taken

    def values(self, rows: slice = slice(None)) -> Array:
        """Write the columns out, without their history."""
        parts = [block.values(rows) for block in self._blocks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def column(self, number: int) -> Array:
        return np.asarray(self.fixed().times(np.eye(1, len(self), number)[0]))

    def placed(self, rows: Array | None, n_rows: int) -> Columns:
        """Put these columns, without their history, at some of `n_rows` rows. The rest are 0."""
        if rows is None:
            return self.fixed()
        source, inside = np.zeros(n_rows, dtype=int), np.zeros(n_rows)
        source[rows], inside[rows] = np.arange(len(rows)), 1
        return self.fixed().take(source).scaled(inside)

    def times(self, coef: Value) -> Value:
        """Return the index z'b of every row."""
        if len(self._blocks) == 1:
            return self._blocks[0].times(coef)
        index, start = None, 0
        for block in self._blocks:
            part = block.times(coef[start : start + block.width])
            index, start = part if index is None else index + part, start + block.width
        return index

    def total(self, weight: Value) -> Value:
        """Return the weighted sum of each column."""
        if len(self._blocks) == 1:
            return self._blocks[0].total(weight)
        return join(*(block.total(weight) for block in self._blocks))

    @property
    def varies(self) -> bool:
        """Whether some column depends on the row weights."""
        return any(isinstance(block.scale, Recorded) for block in self._blocks)

    def by_block(self) -> list[tuple[Array | None, Value]]:
        """Return each dense block's matrix and scale. Neighbours that are fixed become one."""
        found: list[tuple[Array | None, Value]] = []
        for varies, blocks in groupby(self._blocks, lambda x: isinstance(x.scale, Recorded)):
            if varies:
                found += [(x.matrix, x.scale) for x in blocks if isinstance(x, _Block)]
            else:
                parts = [x.values(slice(None)) for x in blocks]
                found.append((parts[0] if len(parts) == 1 else np.concatenate(parts), None))
        return found

    def fixed(self) -> Columns:
        """Return the same columns without their history."""
        return self._with_scales(plain)

    def holdable(self) -> Columns:
        """Return the same columns, marked as `tape.holdable` marks a value."""
        return self._with_scales(holdable)

    def _with_scales(self, change: Callable[[Value], Value]) -> Columns:
        blocks = [block.at_scale(change(block.scale)) for block in self._blocks]
        return Columns(blocks, self.names, self.n_rows)

    @cached_property
    def _eliminated(self) -> list[bool]:
        """Mark the blocks of the largest category. Any other category is written out."""
        largest = max(self._blocks, key=lambda x: x.width if isinstance(x, LevelBlock) else 0)
        return [
            isinstance(x, LevelBlock)
            and isinstance(largest, LevelBlock)
            and (x.category, x.width) == (largest.category, largest.width)
            for x in self._blocks
        ]

    def _parts(self) -> tuple[list[Any], list[Any]]:
        pairs = list(zip(self._blocks, self._eliminated, strict=True))
        return [x for x, coded in pairs if coded], [x for x, coded in pairs if not coded]

    def _dense(self, rows: slice) -> Array:
        parts = [block.values(rows) for block in self._parts()[1]]
        empty = np.zeros((0, len(range(self.n_rows)[rows])))
        return parts[0] if len(parts) == 1 else np.concatenate([empty, *parts])

    def chunks(self) -> list[slice]:
        """Split the rows into pieces that stay in the processor's cache."""
        size = (
            max(16384, 4 * len(self))
            if self.coded
            else max(4096, 8 * len(self), 2**17 // (len(self) + 1))
        )
        return [slice(start, start + size) for start in range(0, self.n_rows, size)]

    @cached_property
    def basis(self) -> Basis | LevelBasis:
        """An orthonormal basis of the span, on these rows."""
        with np.errstate(all="ignore"):
            if self.coded:
                dense = ~np.repeat(self._eliminated, [block.width for block in self._blocks])
                positions = np.argsort(dense, kind="stable")
                return LevelBasis(self._parts()[0], self._dense, positions, self.chunks())
            factor = qr_factor(lambda: map(self.values, self.chunks()), len(self))
        return Basis(factor / max(self.n_rows, 1) ** 0.5)

    def orthonormal(self, rows: slice = slice(None)) -> Regressors:
        """Evaluate the basis on some of the rows."""
        if isinstance(basis := self.basis, LevelBasis):
            return basis.on(self._parts()[0], self._dense(rows), rows)
        return basis.transform.T @ self.values(rows)

    def unwritten(self, rows: slice) -> ScaledRows:
        """Stand for the basis on some of the rows, without a copy of the columns."""
        matrices, scales = [], []
        for block in (x for x in self._blocks if isinstance(x, _Block)):
            scale = None if block.scale is None else plain(block.scale)[rows]
            matrices.append(block.values(rows) if block.matrix is None else block.matrix[:, rows])
            scales.append(None if block.matrix is None else scale)
        return ScaledRows(matrices, scales, self.basis.transform)

    def leverage(self) -> Array:
        """Return the hat values of a regression on these columns."""
        return (
            np.concatenate([squared_lengths(self.orthonormal(x)) for x in self.chunks()])
            / self.n_rows
        )

    def combinations(self, coef: Any) -> Any:
        """Evaluate each column of `coef`. The result has a row for each, and is sparse if coded."""
        if not self.coded:
            return coef.T @ self.values()
        from scipy.sparse import csr_array

        result, start, coef = csr_array((coef.shape[1], self.n_rows)), 0, csr_array(coef)
        for block in self._blocks:
            own, start = coef[start : start + block.width].T, start + block.width
            if own.nnz:
                result += own @ (
                    block.sparse()
                    if isinstance(block, LevelBlock)
                    else csr_array(block.values(slice(None)))
                )
        return csr_array(result)

    def departures(self, basis: Basis | LevelBasis) -> Any:
        """Evaluate here each combination that vanishes on the rows `basis` came from.

        The result has a row for each column that `basis` dropped. Values within
        that column's rounding are set to zero.
        """
        values = self.combinations(basis.null)
        if self.coded:
            values.data[np.abs(values.data) <= basis.rounding.repeat(np.diff(values.indptr))] = 0
            values.eliminate_zeros()
        else:
            values[np.abs(values) <= basis.rounding[:, None]] = 0
        return values


def dense_basis(matrix: Array) -> Basis:
    """Return the basis of plain columns, one to a row of the matrix."""
    basis = Columns.of(matrix, [""] * len(matrix)).basis
    assert isinstance(basis, Basis)
    return basis
