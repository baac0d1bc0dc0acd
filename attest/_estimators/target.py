"""The population that an arm's mean is carried to: some rows, or just their known means."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from attest._messages import listing
from attest._solve.columns import Columns
from attest._solve.tape import Array, Value, dot, total
from attest.exceptions import DataError, OverlapError


@dataclass(frozen=True, eq=False)
class TargetRows:
    """Some of a sample's rows. Their sampling is part of any standard error."""

    rows: slice
    #: The weights of all the sample's rows.
    all_weights: Value

    @property
    def w(self) -> Value:
        return self.all_weights[self.rows]

    @cached_property
    def size(self) -> Value:
        return total(self.w)

    def regressors(self, z: Columns) -> Columns:
        return z.take(self.rows)

    def mean(self, x: Value) -> Value:
        """Average a vector that has a value for each of the sample's rows."""
        return dot(self.w, x[self.rows]) / self.size


@dataclass(frozen=True, eq=False)
class KnownMeans:
    """Means that are taken as fixed. To whatever is linear in them, they are one row."""

    #: The means of each set of regressors, by its columns' names and in their own units.
    means: Mapping[tuple[str, ...], Array]
    w, size = np.ones(1), 1.0

    @classmethod
    def of(
        cls, means: Mapping[str, float], x: Mapping[str, Array], regressors: Iterable[Columns]
    ) -> KnownMeans:
        """Take the means of variables whose values on the sample's rows are x.

        Regressors are held shifted and rescaled. Any row weights that reproduce the means of x
        also give those of every linear function of x, and least squares finds such weights.
        """
        centred = np.array([np.asarray(x[name]) - mean for name, mean in means.items()])
        known = Columns.constant(centred.shape[1]) + Columns.of(centred, list(means))
        basis = known.basis
        shares = known.times(basis.transform @ basis.transform[0]) / known.n_rows
        if (missed := np.abs(centred @ shares) > 1e-6 * np.abs(centred).max(axis=1)).any():
            names = listing(name for name, off in zip(means, missed, strict=True) if off)
            raise OverlapError(f"No weights on these rows give the target's means of {names}.")
        spanned = (z for z in regressors if (known + z).basis.rank == basis.rank)
        return cls({z.names: z.total(shares) for z in spanned})

    def regressors(self, z: Columns) -> Columns:
        if z.names not in self.means:
            raise DataError(f"The target needs a mean for each of {listing(z.names[1:])}.")
        return Columns.of(self.means[z.names][:, None], z.names)


Target: TypeAlias = TargetRows | KnownMeans
