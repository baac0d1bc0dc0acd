"""Rank decisions: which columns count, and an orthonormal basis of their span."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, qr_delete

from attest._solve.tape import Array

#: A column is redundant when the columns before it explain all but this share of
#: its standard deviation. A tighter limit would keep float32 rounding as a regressor.
RANK_TOLERANCE = 1e-6
#: ... or all but this share of its size, which catches a constant plus rounding.
SIZE_TOLERANCE = 1e-10


def qr_factor(pieces: Callable[[], Iterable[Array]], width: int) -> Array:
    """Return the R of a QR decomposition, from pieces of the rows.

    Cross-products give it much faster, but square the rounding error. So they
    serve only where every column is clearly independent of those before it.
    """
    if not width:
        return np.zeros((0, 0))
    products = sum((piece @ piece.T for piece in pieces()), np.zeros((width, width)))
    factor, failed = lapack.dpotrf(products)
    if not failed and (factor.diagonal() ** 2 > 1e-4 * products.diagonal()).all():
        return factor
    factors = [_householder(piece.T) for piece in pieces()]
    if len(factors) == 1 and len(factors[0]) == width:
        return factors[0]
    return _householder(np.concatenate([*factors, np.zeros((width, width))]))


def _householder(matrix: Array) -> Array:
    width = matrix.shape[1]
    return np.triu(lapack.dgeqrf(matrix, lwork=64 * width)[0][:width])


class Basis:
    """The independent columns of a matrix, taken from left to right.

    Parameters
    ----------
    factor : ndarray
        A triangular R such that R'R holds the mean cross-products of the columns.
        The first column is the constant, or the row scale that multiplies it.
    limit : ndarray, optional
        For each column, the residual at or below which it is redundant.
    """

    #: Only a `LevelBasis` has vectors that are not in use.
    unused = None

    def __init__(self, factor: Array, limit: Array | None = None) -> None:
        self.factor = factor
        self.spread = np.hypot.reduce(factor[1:], axis=0, initial=0.0)
        self.size = np.hypot.reduce(factor, axis=0, initial=0.0)
        if limit is None:
            limit = np.maximum(RANK_TOLERANCE * self.spread, SIZE_TOLERANCE * self.size)
        self._limit = limit

        kept, r = np.arange(len(factor)), factor
        q: Array = np.eye(len(factor))
        while (redundant := np.abs(r.diagonal()) <= limit[kept]).any():
            first = int(redundant.argmax())
            kept = np.delete(kept, first)
            q, r = qr_delete(q, r, first, which="col", check_finite=False)
        self.kept, self.rank = kept, len(kept)
        #: The root mean square of each kept column, net of those before it.
        self.residual = np.abs(r.diagonal())
        #: Each column's coordinates in the basis.
        self.coordinates = q[:, : self.rank].T @ factor
        #: Each basis vector's coefficients on the columns.
        self.transform = np.zeros((len(factor), self.rank))
        if self.rank:
            self.transform[kept] = lapack.dtrtri(r[: self.rank])[0]

    @property
    def independence(self) -> float:
        """The least share of its spread that a kept column has beyond the columns before it."""
        return float(np.min(RANK_TOLERANCE * self.residual / self._limit[self.kept], initial=1))

    @property
    def rank_is_clear(self) -> bool:
        """Whether no column is near the limit, so that like columns would have the same rank."""
        left = np.linalg.norm(self.factor @ self.null, axis=0)
        return (
            self.independence > 30 * RANK_TOLERANCE
            and (left <= 1e-11 * self.size[self.dropped]).all()
        )

    @cached_property
    def dropped(self) -> Array:
        return np.delete(np.arange(len(self.factor)), self.kept)

    @cached_property
    def null(self) -> Array:
        """For each dropped column, the combination that vanishes on these rows."""
        null = -self.transform @ self.coordinates[:, self.dropped]
        null[self.dropped, np.arange(len(self.dropped))] = 1
        return null

    @property
    def rounding(self) -> Array:
        """How far from zero each such combination may be on a single row."""
        return 30 * self._limit[self.dropped]
