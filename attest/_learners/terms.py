"""Steps, hinges and lines in one column, and the terms that are their products."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple, TypeAlias

import numpy as np

from attest._solve.tape import Array


class Shape(Enum):
    LINE = "x"
    ABOVE = "x > knot"
    BELOW = "x <= knot"
    RISE = "max(x - knot, 0)"
    FALL = "max(knot - x, 0)"


_MIRRORS = {
    Shape.LINE: Shape.LINE,
    Shape.ABOVE: Shape.BELOW,
    Shape.BELOW: Shape.ABOVE,
    Shape.RISE: Shape.FALL,
    Shape.FALL: Shape.RISE,
}


class Factor(NamedTuple):
    column: int
    shape: Shape
    knot: float = 0.0

    def values(self, z: Array) -> Array:
        past = z[:, self.column] - self.knot
        match self.shape:
            case Shape.ABOVE:
                return past > 0
            case Shape.BELOW:
                return past <= 0
            case Shape.RISE:
                return np.maximum(past, 0)
            case Shape.FALL:
                return np.maximum(-past, 0)
        return past

    def mirrored(self) -> Factor:
        """Return the same shape on the other side of the knot."""
        return self._replace(shape=_MIRRORS[self.shape])


Term: TypeAlias = tuple[Factor, ...]


def values(term: Term, z: Array) -> Array:
    product = np.ones(len(z))
    for factor in term:
        product *= factor.values(z)
    return product


def columns(terms: list[Term], z: Array) -> Array:
    return np.reshape([values(term, z) for term in terms], (len(terms), len(z))).T


def knots(x: Array, bins: int) -> Array:
    """Return points between the values of x, which cut it into at most so many equal bins."""
    distinct = np.unique(x)
    below = np.arange(len(distinct))
    if len(distinct) > bins:
        quantiles = np.quantile(x, np.arange(1, bins) / bins, method="lower")
        below = np.unique(np.searchsorted(distinct, quantiles))
    below = below[below < len(distinct) - 1]
    return np.asarray((distinct[below] + distinct[below + 1]) / 2)
