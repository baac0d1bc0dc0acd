"""Weighted cross-products of regressors, and their factors, with a category eliminated.

Dense regressors are an array with one to a row. Beside a category of many levels they are
`LevelRows`. No row is in two levels, so the levels' block of any cross-product is diagonal: an
`Arrowhead`. Solving with it needs only the small Schur complement of that block.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from attest._solve.tape import Array


@dataclass(frozen=True)
class LevelRows:
    """Regressors for some rows: a few for each level, which are 0 outside it, and then dense ones.

    It multiplies vectors as the full array would. Coefficients are by level, and then the dense.
    """

    codes: Array
    n_levels: int
    #: For each row, the values of its own level's regressors, and of the dense ones.
    local: Array
    dense: Array
    __array_ufunc__ = None  # makes `array @ rows` defer to __rmatmul__

    def __rmatmul__(self, coef: Array) -> Array:
        size = self.n_levels * len(self.local)
        index, effects = coef[size:] @ self.dense, coef[:size].reshape(self.n_levels, -1)
        for values, effect in zip(self.local, effects.T, strict=True):
            index += values * effect.take(self.codes)
        return np.asarray(index)

    def __matmul__(self, weight: Array) -> Array:
        sums = np.column_stack([self.by_level(values * weight) for values in self.local])
        return np.concatenate([sums.ravel(), self.dense @ weight])

    def by_level(self, values: Array) -> Array:
        return np.bincount(self.codes, values, self.n_levels)

    def with_dense(self, weight: Array) -> Array:
        """Return the weighted sums of the dense regressors, by level and its regressor."""
        return np.stack([self._spread(x * weight) @ self.dense.T for x in self.local], axis=1)

    def _spread(self, values: Array, slot: int = 0, per_level: int = 1) -> Any:
        from scipy.sparse import csc_array

        parts = values, self.codes * per_level + slot, np.arange(len(values) + 1)
        return csc_array(parts, shape=(self.n_levels * per_level, len(values)))

    def sparse(self) -> Any:
        from scipy.sparse import csc_array, vstack

        local: Any = sum(self._spread(x, j, len(self.local)) for j, x in enumerate(self.local))
        return csc_array(vstack([local, csc_array(self.dense)]))


@dataclass(frozen=True)
class ScaledRows:
    """Orthonormal regressors that are never written out: blocks, their row scales, and a transform.

    It multiplies vectors as the full array would. Its cross-products square the columns' rounding
    error, so it serves only columns that are clearly independent.
    """

    matrices: list[Array]
    scales: list[Array | None]
    transform: Array

    __array_ufunc__ = None

    def __rmatmul__(self, b: Array) -> Array:
        coef, index = self.transform @ b, 0
        for matrix, scale in zip(self.matrices, self.scales, strict=True):
            own, coef = coef[: len(matrix)], coef[len(matrix) :]
            part = own * matrix[0] if len(matrix) == 1 else own @ matrix
            index = index + (part if scale is None else part * scale)
        return np.asarray(index)

    def __matmul__(self, weight: Array) -> Array:
        pairs = zip(self.matrices, self.scales, strict=True)
        sums = [matrix @ (weight if scale is None else weight * scale) for matrix, scale in pairs]
        return np.asarray(np.concatenate(sums) @ self.transform)

    def __getitem__(self, rows: Any) -> Array:
        pairs = zip(self.matrices, self.scales, strict=True)
        own = [matrix[rows] if x is None else matrix[rows] * x[rows] for matrix, x in pairs]
        return np.asarray(self.transform.T @ np.concatenate(own))

    def cross_products(self, weight: Array) -> Array:
        blocks: list[list[Any]] = [[None] * len(self.matrices) for _ in self.matrices]
        for i, j in combinations_with_replacement(range(len(blocks)), 2):
            own = reduce(
                np.multiply, [x for x in (self.scales[i], self.scales[j]) if x is not None], weight
            )
            blocks[i][j] = self.matrices[i] @ (self.matrices[j] * own).T
            blocks[j][i] = blocks[i][j].T
        return np.asarray(self.transform.T @ np.block(blocks) @ self.transform)


@dataclass(frozen=True)
class Arrowhead:
    """A symmetric matrix: a small block for each level, its border, and the dense corner."""

    blocks: Array
    border: Array
    corner: Array
    __array_ufunc__ = None

    def __add__(self, other: Arrowhead) -> Arrowhead:
        return Arrowhead(
            self.blocks + other.blocks, self.border + other.border, self.corner + other.corner
        )

    def __rmatmul__(self, v: Array) -> Array:
        local, dense = _split(v, self.blocks)
        top = np.einsum("lij,lj->li", self.blocks, local) + self.border @ dense
        return np.concatenate([top.ravel(), np.tensordot(local, self.border) + self.corner @ dense])

    def trace(self) -> float:
        return float(np.einsum("lii", self.blocks).sum() + self.corner.trace())


Regressors: TypeAlias = Array | LevelRows
Curvature: TypeAlias = Array | Arrowhead


def _split(v: Array, blocks: Array) -> tuple[Array, Array]:
    size = blocks.shape[0] * blocks.shape[1]
    return v[:size].reshape(blocks.shape[:2]), v[size:]


def cross_products(z: Regressors | ScaledRows, weight: Array) -> Curvature:
    if isinstance(z, ScaledRows):
        return z.cross_products(weight)
    if isinstance(z, np.ndarray):
        return (z * weight) @ z.T
    blocks = np.array([[z.by_level(weight * a * b) for a in z.local] for b in z.local]).T
    return Arrowhead(blocks, z.with_dense(weight), (z.dense * weight) @ z.dense.T)


def squared_lengths(z: Regressors) -> Array:
    """Return each row's sum of squares."""
    parts = [z] if isinstance(z, np.ndarray) else [z.local, z.dense]
    return np.sum([np.einsum("ij,ij->j", part, part) for part in parts], axis=0)


class Cholesky(NamedTuple):
    upper: Array

    def solve(self, v: Array) -> Array:
        return np.asarray(lapack.dpotrs(self.upper, v)[0])

    def inverse_root(self) -> Array:
        return np.asarray(lapack.dtrtri(self.upper)[0])

    @property
    def pivots(self) -> Array:
        return self.upper.diagonal()


class Eliminated(NamedTuple):
    """The Cholesky factor of an `Arrowhead`, with its two triangular parts held as inverses."""

    blocks: Array
    border: Array
    corner: Array
    pivots: Array

    def solve(self, v: Array) -> Array:
        local, dense = _split(v, self.blocks)
        local = np.einsum("lij,lj->li", self.blocks, local)
        dense = (self.corner @ (dense - np.tensordot(local, self.border))) @ self.corner
        local = np.einsum("lji,lj->li", self.blocks, local - self.border @ dense)
        return np.concatenate([local.ravel(), dense])


Factor: TypeAlias = Cholesky | Eliminated


def factorise(curvature: Curvature, unused: Array | None = None) -> Factor | None:
    """Return the factor, or None unless it is positive definite.

    `unused` marks the levels' regressors that are 0 throughout, whose coefficients stay 0.
    """
    if isinstance(curvature, np.ndarray):
        upper, failed = lapack.dpotrf(curvature)
        return None if failed else Cholesky(upper)
    assert unused is not None
    try:
        blocks = np.linalg.cholesky(curvature.blocks + unused[:, :, None] * np.eye(unused.shape[1]))
        inverse = np.linalg.inv(blocks)
        border = inverse @ curvature.border
        corner = np.linalg.cholesky(
            curvature.corner - np.tensordot(border, border, ([0, 1], [0, 1]))
        )
        pivots = np.concatenate([np.einsum("lii->li", blocks)[~unused], corner.diagonal()])
        return Eliminated(inverse, border, np.linalg.inv(corner), pivots)
    except np.linalg.LinAlgError:
        return None
