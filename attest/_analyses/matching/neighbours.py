"""Find each row's nearest rows, with all that tie.

Rows at the same point share their neighbours, so the search is among the distinct points. Its time
and memory then do not grow with the size of a tie.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._solve.statistic import Memo
from attest._solve.tape import Array
from attest._storage.codec import saved


@saved("neighbours")
@dataclass(frozen=True, eq=False)
class Neighbours:
    """For each of some rows, a set of *others*. They may be the same rows."""

    #: The point at which each row lies, and each of the others.
    own: Array
    others: Array
    #: For each pair of points that are neighbours: the two points, and their distance.
    first: Array
    second: Array
    distances: Array

    def total(self, x: Array) -> Array:
        """Sum a value of the others over each row's neighbours."""
        by_pair = np.bincount(self.others, x)[self.second]
        return np.asarray(np.bincount(self.first, by_pair, self.own.max() + 1)[self.own])

    def received(self, x: Array) -> Array:
        """For each of the others, sum a value of the rows whose neighbour it is."""
        by_pair = np.bincount(self.own, x)[self.first]
        return np.asarray(np.bincount(self.second, by_pair, self.others.max() + 1)[self.others])

    @cached_property
    def sizes(self) -> Array:
        return self.total(np.ones(len(self.others)))

    @property
    def furthest(self) -> Array:
        """Each row's distance from the last of its neighbours."""
        by_point = np.zeros(self.own.max() + 1)
        np.maximum.at(by_point, self.first, self.distances)
        return np.asarray(by_point[self.own])

    def mean(self, x: Array) -> Array:
        return np.asarray(self.total(x) / self.sizes)

    def variance(self, x: Array) -> Array:
        """Return the sample variance among each row's neighbours."""
        at_point = np.bincount(self.others, x) / np.bincount(self.others)
        means = np.empty(self.own.max() + 1)
        means[self.own] = self.mean(x)
        between = (
            np.bincount(self.others)[self.second] * (at_point[self.second] - means[self.first]) ** 2
        )
        squares = (
            self.total((x - at_point[self.others]) ** 2)
            + np.bincount(self.first, between)[self.own]
        )
        return np.asarray(squares / (self.sizes - 1))

    def pairs(self) -> pd.DataFrame:
        """List each row with each of its neighbours, by their positions."""
        points = pd.DataFrame({"own": self.first, "other": self.second, "distance": self.distances})
        rows = pd.DataFrame(
            {"row": np.arange(len(self.own)), "own": self.own, "share": 1 / self.sizes}
        )
        others = pd.DataFrame({"match": np.arange(len(self.others)), "other": self.others})
        return rows.merge(points).merge(others)[["row", "match", "share", "distance"]]


class _Points:
    """The distinct points of one arm, in an order that keeps near ones together."""

    def __init__(self, coordinates: Array) -> None:
        from scipy.spatial import KDTree

        codes = _distinct(coordinates)
        one_of_each = np.empty(codes.max() + 1, dtype=int)
        one_of_each[codes] = np.arange(len(codes))
        order = KDTree(coordinates[one_of_each], balanced_tree=False).indices
        self.rows, self.codes = one_of_each[order], np.argsort(order)[codes]
        self.sizes = np.bincount(self.codes)
        self.tree = KDTree(coordinates[self.rows], leafsize=32, balanced_tree=False)


def _distinct(coordinates: Array) -> Array:
    """Number the rows, so that equal ones have the same number."""
    codes = np.zeros(len(coordinates), dtype=int)
    for column in coordinates.T:
        own, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + own)[0]
        if codes.max() + 1 == len(codes):
            break
    return codes


class Space(Memo):
    """The rows as points, with the controls first. Distance is Euclid's, within each stratum.

    Two distances tie if they differ by less than the row's `rounding`.
    """

    def __init__(
        self, coordinates: Array, rounding: Array, strata: Array | None, n_control: int
    ) -> None:
        super().__init__()
        self.coordinates, self.rounding, self.strata = coordinates, rounding, strata
        self.arms = slice(0, n_control), slice(n_control, len(coordinates))
        #: No two rows of a stratum are as far apart as this. The strata are set further apart.
        self._reach = 2.0 ** np.ceil(np.log2(2 + np.linalg.norm(np.ptp(coordinates, axis=0))))

    def take(self, rows: Array) -> Space:
        strata = None if self.strata is None else self.strata[rows]
        n_control = int(np.searchsorted(rows, self.arms[1].start))
        return Space(self.coordinates[rows], self.rounding[rows], strata, n_control)

    def _points(self, arm: int) -> _Points:
        def find() -> _Points:
            own = self.coordinates[self.arms[arm]]
            if self.strata is not None:
                own = np.column_stack([2 * self._reach * self.strata[self.arms[arm]], own])
            return _Points(own)

        return self.once(arm, find)

    def matches(self, of: int, among: int, k: int, caliper: float | None = None) -> Neighbours:
        """Give the rows of one arm their k nearest of an arm, or none if their stratum lacks k."""
        own, others = self._points(of), self._points(among)
        rounding = self.rounding[self.arms[of]][own.rows]
        first, second, distances = _nearest(
            own.tree.data, rounding, others.tree, others.sizes, k, self._reach
        )
        near = distances <= (np.inf if caliper is None else caliper) + rounding[first]
        return Neighbours(own.codes, others.codes, first[near], second[near], distances[near])

    def neighbours(self, of: int, among: int, k: int) -> Neighbours:
        """As `matches`, for a variance. A row whose stratum has too few looks in all strata."""
        return self.once((of, among, k), lambda: self._neighbours(of, among, k))

    def _neighbours(self, of: int, among: int, k: int) -> Neighbours:
        from scipy.spatial import KDTree

        own, others = self._points(of), self._points(among)
        found = self.matches(of, among, k := min(k, len(others.codes)))
        if not len(lacking := np.unique(own.codes[found.sizes == 0])):
            return found
        queries, rounding = (
            own.tree.data[lacking, 1:],
            self.rounding[self.arms[of]][own.rows[lacking]],
        )
        tree = KDTree(others.tree.data[:, 1:])
        first, *more = _nearest(queries, rounding, tree, others.sizes, k, np.inf)
        pairs = zip(
            (found.first, found.second, found.distances), (lacking[first], *more), strict=True
        )
        return Neighbours(own.codes, others.codes, *map(np.concatenate, pairs))


def _nearest(
    queries: Array, rounding: Array, tree: Any, sizes: Array, k: int, reach: float
) -> tuple[Array, Array, Array]:
    """Pair each query with the points that hold its k nearest rows, and with those that tie.

    Ask for one point more than could be needed. Where even that one ties, ask for twice as many.
    """
    pending, n_asked, found = np.arange(len(queries)), k + 1, []
    while len(pending):
        distances, points = tree.query(queries[pending], n_asked, distance_upper_bound=reach)
        enough = np.append(sizes, 0)[points].cumsum(axis=1) >= k
        last = np.where(enough, distances, np.inf).min(axis=1)
        near = distances <= np.where(enough[:, -1], last + rounding[pending], -1)[:, None]
        rows, columns = np.nonzero(near & ~near[:, -1:])
        found.append((pending[rows], points[rows, columns], distances[rows, columns]))
        pending, n_asked = pending[near[:, -1]], 2 * n_asked
    first, second, distances = map(np.concatenate, zip(*found, strict=True))
    return first, second, distances
