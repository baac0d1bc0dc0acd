"""Sandwich covariances. Each is a sum of squares d'd, over rows or clusters."""

from __future__ import annotations

import numpy as np

from attest._core.tape import Array


def by_unit(values: Array, groups: Array | None) -> Array:
    """Sum each column within clusters. Without clusters, each row is its own unit."""
    if groups is None:
        return values
    return np.column_stack([np.bincount(groups, column) for column in values.T])


def sandwich(influence: Array, groups: Array | None) -> Array:
    """Return the d of HC0, or of the clustered covariance with its factor G / (G - 1)."""
    d = by_unit(influence, groups)
    return d if groups is None else d * np.sqrt(len(d) / (len(d) - 1))


def degrees_of_freedom(d: Array) -> Array:
    """Return 3 (sum d^2)^2 / sum d^4 for each column: about n if d is normal, and at least 3."""
    largest = np.abs(d).max(axis=0)
    squares = np.square(np.divide(d, largest, out=np.ones_like(d), where=largest > 0))
    return 3 * squares.sum(axis=0) ** 2 / np.square(squares).sum(axis=0)


def effective_size(weights: Array) -> float:
    """Return Kish's (sum w)^2 / sum w^2."""
    shares = weights / np.abs(weights).max()
    return float(shares.sum() ** 2 / (shares @ shares))
