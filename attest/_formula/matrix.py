"""A formula's regressors, as the user wrote them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from attest._limits import check_design
from attest._solve.tape import Array


@dataclass(frozen=True, eq=False)
class Dummies:
    """A category's dummies, held as its codes. The first level has none."""

    category: str
    codes: Array
    names: list[str]
    #: How many of the matrix's other regressors come before them.
    position: int


@dataclass(frozen=True, eq=False)
class Matrix:
    """Regressors, one to a row of `values`. The first is always the constant."""

    values: Array
    names: list[str]
    #: For each regressor: "stored" as it stands in the data, the "level" of a
    #: category, or "computed" by the formula.
    kinds: list[str]
    #: Whether the formula has the constant itself, rather than just spanning it.
    intercept: bool
    #: The codes and the level names of every category in the formula.
    categories: dict[str, tuple[Array, list[str]]]
    #: The dummies of the largest category, if it has many levels. They are not among the others.
    dummies: Dummies | None = None
    #: The data's own numeric columns that enter only within terms, as x does in a spline.
    variables: dict[str, Array] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return len(self.names) + (len(self.dummies.names) if self.dummies else 0)

    def divisions(self) -> Iterator[tuple[str, Array]]:
        """Yield the codes of each category, and of each other column that has just two values."""
        yield from ((name, codes) for name, (codes, _) in self.categories.items())
        for name, x, kind in zip(self.names, self.values, self.kinds, strict=True):
            low, high = x == x.min(), x == x.max()
            if kind != "level" and (low != high).all():
                yield name, high.astype(np.int8)

    def same_as(self, other: Matrix) -> bool:
        """Say whether the two have the same values, but for rounding."""
        one, two = self, other
        if not (one.dummies and two.dummies):  # older files have every category written out
            one, two = one.dense(), two.dense()
        elif not np.array_equal(one.dummies.codes, two.dummies.codes):
            return False
        allowed = 1e-9 * np.abs(two.values).max(axis=1, keepdims=True)
        shaped = one.values.shape == two.values.shape
        return bool(shaped and (np.abs(one.values - two.values) <= allowed).all())

    def interactions(self) -> Iterator[tuple[str, str, Array]]:
        """Yield each pair of categories that are interacted, with the codes of their cells."""
        for (a, (first, _)), (b, (second, levels)) in combinations(self.categories.items(), 2):
            if any(f"{a}[" in name and f"{b}[" in name for name in self.names):
                yield a, b, first.astype(int) * len(levels) + second

    def level_counts(self) -> dict[str, int]:
        """Count the levels of each category, and the cells of each of their `interactions`."""
        counts = {name: len(levels) for name, (_, levels) in self.categories.items()}
        return counts | {f"{a}:{b}": len(np.unique(x)) for a, b, x in self.interactions()}

    def dense(self) -> Matrix:
        """Write the dummies out among the other regressors."""
        if not (dummies := self.dummies):
            return self
        at, size, n_rows = dummies.position, len(dummies.names), len(dummies.codes)
        check_design({dummies.category: size, "the others": len(self.names) - 1}, n_rows)
        values, rows = np.zeros((self.width, n_rows)), np.flatnonzero(dummies.codes)
        values[:at], values[at + size :] = self.values[:at], self.values[at:]
        values[at - 1 + dummies.codes[rows], rows] = 1
        names = [*self.names[:at], *dummies.names, *self.names[at:]]
        kinds = [*self.kinds[:at], *["level"] * size, *self.kinds[at:]]
        return Matrix(values, names, kinds, self.intercept, self.categories, None, self.variables)

    def take(self, rows: Array) -> Matrix:
        """Keep some rows, with the same coding."""
        categories = {}
        for name, (codes, levels) in self.categories.items():
            present, renumbered = np.unique(codes[rows], return_inverse=True)
            categories[name] = renumbered, [levels[j] for j in present]
        dummies = self.dummies and replace(self.dummies, codes=self.dummies.codes[rows])
        values = self.values.take(rows, axis=1)
        variables = {name: x[rows] for name, x in self.variables.items()}
        return replace(
            self, values=values, categories=categories, dummies=dummies, variables=variables
        )
