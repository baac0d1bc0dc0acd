"""A category of many levels, held as codes, and the basis of any regressors that include it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from attest._solve.basis import RANK_TOLERANCE, SIZE_TOLERANCE, Basis, qr_factor
from attest._solve.curvature import LevelRows
from attest._solve.tape import Array, Rows, Value, plain, record


@dataclass(frozen=True)
class LevelBlock:
    """The constant and a dummy for each level but the first, all times `scale` (None is 1)."""

    codes: Array
    width: int
    #: Its name. Blocks of one category, on the same rows, have the same codes.
    category: str
    scale: Value | None = None

    def at_scale(self, scale: Value | None) -> LevelBlock:
        return LevelBlock(self.codes, self.width, self.category, scale)

    def take(self, rows: Rows) -> LevelBlock:
        scale = None if self.scale is None else self.scale[rows]
        return LevelBlock(self.codes[rows], self.width, self.category, scale)

    def _effects(self, coef: Array) -> Array:
        return np.append(coef[0], coef[1:] + coef[0]).take(self.codes)

    def _sums(self, values: Array) -> Array:
        sums = np.bincount(self.codes, values, self.width)
        sums[0] = sums.sum()
        return sums

    def times(self, coef: Value) -> Value:
        index = record(self._effects(plain(coef)), (coef, self._sums))
        return index if self.scale is None else index * self.scale

    def total(self, weight: Value) -> Value:
        values = weight if self.scale is None else weight * self.scale
        return record(self._sums(plain(values)), (values, self._effects))

    def scales(self, rows: slice = slice(None)) -> Array:
        return np.ones(len(self.codes[rows])) if self.scale is None else plain(self.scale)[rows]

    def sparse(self, rows: slice = slice(None)) -> Any:
        from scipy.sparse import csc_array

        codes = self.codes[rows]
        parts = self.scales(rows), codes, np.arange(len(codes) + 1)
        return _to_effects(self.width).T @ csc_array(parts, shape=(self.width, len(codes)))

    def values(self, rows: slice) -> Array:
        return np.asarray(self.sparse(rows).toarray())


def _to_effects(size: int) -> Any:
    """The matrix that takes a block's coefficients to each level's own effect."""
    others = np.arange(1, size)
    return _sparse(1.0, np.r_[0, others, others], np.r_[0, others, 0 * others], size)


def _from_effects(present: Array) -> Any:
    """The inverse of `_to_effects`, if all levels are present.

    An absent level has no dummy, and so shares the effect of the base: the first level, or if that
    is absent the last. Those are the columns that a dense basis drops, going from left to right.
    """
    others = np.flatnonzero(present[1:]) + 1
    base = _base(present)
    values = np.r_[1.0, np.ones(len(others)), -np.ones(len(others))]
    return _sparse(
        values, np.r_[0, others, others], np.r_[base, others, 0 * others + base], len(present)
    )


def _base(present: Array) -> int:
    return 0 if present[0] or not present.any() else int(np.flatnonzero(present)[-1])


def _sparse(values: Any, rows: Array, columns: Array, size: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.broadcast_to(values, len(rows)), (rows, columns)), shape=(size, size))


def _diagonal(blocks: Array) -> Any:
    """Lay out a small square matrix for each level, with each level's rows and columns together."""
    level, row, column = np.indices(blocks.shape).reshape(3, -1)
    n_levels, width = blocks.shape[:2]
    return _sparse(blocks.ravel(), level * width + row, level * width + column, n_levels * width)


class LevelBasis:
    """An orthonormal basis that keeps a category's sparsity. It has the attributes of `Basis`.

    First the blocks' scales are made orthonormal within each level. Then the dense columns are
    taken net of them, as in the within transformation, and given an ordinary basis. Its matrices
    are sparse. A level's redundant regressor keeps its place, as a basis vector of zeros.

    Parameters
    ----------
    blocks : sequence of LevelBlock
        They have the same codes.
    dense : callable
        Gives the other columns on a slice of the rows.
    positions : ndarray
        The place among all the columns of each block's, and then of the dense ones.
    pieces : list of slice
    """

    def __init__(
        self,
        blocks: Sequence[LevelBlock],
        dense: Callable[[slice], Array],
        positions: Array,
        pieces: list[slice],
    ) -> None:
        self._n_levels, self._n_rows = blocks[0].width, max(len(blocks[0].codes), 1)
        self._positions, self._n_local = positions, len(blocks) * self._n_levels
        self._orthonormalise(blocks[0].codes, [block.scales() for block in blocks])
        width = len(positions) - self._n_local
        #: The dense columns' coordinates on each level's vectors.
        self._shares = np.zeros((self._n_levels, len(blocks), width))
        squares, first = np.zeros(width), np.zeros(width)
        for rows in pieces:
            z = LevelRows(
                blocks[0].codes[rows], self._n_levels, self._local(blocks, rows), dense(rows)
            )
            self._shares += z.with_dense(np.full(len(z.codes), 1 / self._n_rows))
            squares += np.einsum("ij,ij->i", z.dense, z.dense) / self._n_rows
            first += z.dense @ blocks[0].scales(rows) / self._n_rows
        self._spread = np.sqrt(
            np.abs(squares - first**2 / (np.square(self._sizes[:, 0]).sum() or 1))
        )
        self._limit = np.maximum(RANK_TOLERANCE * self._spread, SIZE_TOLERANCE * np.sqrt(squares))
        factor = qr_factor(
            lambda: (self._net(blocks, dense(rows), rows)[1] for rows in pieces), width
        )
        self._inner = Basis(factor / np.sqrt(self._n_rows), self._limit)
        self.rank = int((~self.unused).sum()) + self._inner.rank

    @property
    def independence(self) -> float:
        return self._inner.independence

    def _orthonormalise(self, codes: Array, scales: list[Array]) -> None:
        """Gram and Schmidt's method, within every level at once."""

        def mean(values: Array) -> Array:
            return np.bincount(codes, values, self._n_levels) / self._n_rows

        self._sizes = np.sqrt(np.column_stack([mean(s * s) for s in scales]))
        #: For each level: each scale less the earlier ones, as coefficients; and its coordinates.
        self._residuals = np.tile(np.eye(len(scales)), (self._n_levels, 1, 1))
        self._coordinates, self._inverses = 0 * self._residuals, 0 * self._sizes
        vectors: list[Array] = []
        for j, left in enumerate(scales):
            for i, vector in enumerate(vectors):
                share = self._coordinates[:, i, j] = mean(vector * left)
                left = left - vector * share[codes]
                self._residuals[:, :, j] -= (
                    self._residuals[:, :, i] * (share * self._inverses[:, i])[:, None]
                )
            length = np.sqrt(mean(left * left)) if j else self._sizes[:, 0]
            kept = length > RANK_TOLERANCE * self._sizes[:, j]
            self._coordinates[kept, j, j], self._inverses[kept, j] = length[kept], 1 / length[kept]
            vectors.append(left * self._inverses[codes, j])
        self.unused = self._inverses == 0
        self._vectors = self._residuals * self._inverses[:, None, :]

    def _local(self, blocks: Sequence[LevelBlock], rows: slice) -> Array:
        codes, scales = blocks[0].codes[rows], [block.scales(rows) for block in blocks]
        parts = range(len(blocks))
        return np.array(
            [
                sum(self._vectors[:, i, j].take(codes) * scales[i] for i in parts[: j + 1])
                for j in parts
            ]
        )

    def _net(self, blocks: Sequence[LevelBlock], dense: Array, rows: slice) -> tuple[Array, Array]:
        """Return the levels' vectors on some rows, and the dense columns net of them."""
        local, net = self._local(blocks, rows), dense.T
        for j, vector in enumerate(local):
            part = self._shares[:, j].take(blocks[0].codes[rows], axis=0)
            part *= vector[:, None]
            net = np.subtract(net, part, out=part)
        return local, net.T

    def on(self, blocks: Sequence[LevelBlock], dense: Array, rows: slice) -> LevelRows:
        """Evaluate the basis on some rows of these columns, or of the same ones on other rows."""
        local, net = self._net(blocks, dense, rows)
        return LevelRows(
            blocks[0].codes[rows], self._n_levels, local, (net.T @ self._inner.transform).T
        )

    def _by_block(self, convert: list[Any]) -> Any:
        """Join each block's conversion into one, between the columns and the effects by level."""
        from scipy.sparse import block_diag, csr_array, identity

        n_dense, size = len(self._positions) - self._n_local, len(self._positions)
        joined = csr_array(block_diag([*convert, *([identity(n_dense)] if n_dense else [])]))
        by_level = np.arange(self._n_local).reshape(len(convert), -1).T.ravel()
        return joined[np.argsort(self._positions)][:, np.r_[by_level, self._n_local : size]]

    def _with_dense(self, local: Any, dense: Array) -> Any:
        """Set beside some levels' combinations those of the dense columns, net of the levels."""
        from scipy.sparse import csc_array, hstack

        effects = -(self._vectors @ self._shares).reshape(self._n_local, len(dense)) @ dense
        local = csc_array(local)
        local.resize((len(self._positions), local.shape[1]))
        return csc_array(hstack([local, csc_array(np.vstack([effects, dense]))]))

    @cached_property
    def _to_columns(self) -> Any:
        return self._by_block([_from_effects(sizes > 0) for sizes in self._sizes.T])

    @cached_property
    def transform(self) -> Any:
        return self._to_columns @ self._with_dense(_diagonal(self._vectors), self._inner.transform)

    @cached_property
    def coordinates(self) -> Any:
        from scipy.sparse import bmat, csr_array

        inner, shares = self._inner.coordinates, self._shares.reshape(self._n_local, -1)
        parts = [[_diagonal(self._coordinates), csr_array(shares)], [None, csr_array(inner)]]
        to_effects = self._by_block([_to_effects(self._n_levels).T] * self._sizes.shape[1]).T
        return csr_array(bmat(parts)) @ to_effects

    @cached_property
    def dropped(self) -> Array:
        local = [
            j * self._n_levels + np.where(levels == 0, _base(~unused), levels)
            for j, unused in enumerate(self.unused.T)
            for levels in [np.flatnonzero(unused)]
        ]
        return np.sort(
            self._positions[np.concatenate([*local, self._n_local + self._inner.dropped])]
        )

    @cached_property
    def null(self) -> Any:
        """Combinations that vanish on these rows: the levels' own, and then the dense columns'."""
        from scipy.sparse import csc_array, hstack

        local = csc_array(_diagonal(self._residuals))[:, np.flatnonzero(self.unused)]
        both, size = self._with_dense(local, self._inner.null), local.shape[1]
        exactly = self._by_block(
            [_from_effects(np.ones(self._n_levels, bool))] * self._sizes.shape[1]
        )
        return csc_array(hstack([exactly @ both[:, :size], self._to_columns @ both[:, size:]]))

    @property
    def rounding(self) -> Array:
        return np.concatenate(
            [30 * RANK_TOLERANCE * self._sizes[self.unused], self._inner.rounding]
        )

    @cached_property
    def spread(self) -> Array:
        squares, spread = np.square(self._sizes), np.empty(len(self._positions))
        local = np.sqrt(squares * np.abs(1 - squares / np.maximum(squares.sum(axis=0), 1e-300)))
        local[0] = 0
        spread[self._positions] = np.concatenate([local.T.ravel(), self._spread])
        return spread
