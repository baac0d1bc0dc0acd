"""A smooth surface that learns in which directions it bends.

It is a sum of bumps, centred on some of the rows. After each fit, distances are stretched along
the directions in which its slope changes, as in Radhakrishnan and others' (2024) recursive feature
machines. So a curve in a sum of several columns becomes a curve in one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from attest._solve.tape import Array

CENTRES, ROUNDS = 100, 3


@dataclass(frozen=True)
class Bumps:
    stretch: Array
    centres: Array
    #: Recasts the bumps so that a ridge on them is the kernel's own penalty.
    recast: Array

    @classmethod
    def around(cls, z: Array, centres: Array, stretch: Array) -> Bumps:
        stretch = stretch / np.sqrt(np.var(z @ stretch, axis=0).sum())
        centres = centres @ stretch
        sizes, axes = np.linalg.eigh(_matern(cdist(centres, centres)))
        kept = sizes > 1e-9 * sizes.max()
        return cls(stretch, centres, axes[:, kept] / np.sqrt(sizes[kept]))

    def columns(self, z: Array) -> Array:
        return np.asarray(_matern(cdist(z @ self.stretch, self.centres)) @ self.recast)

    def bends(self, z: Array, coef: Array) -> Array:
        """Return a root of the covariance of the surface's slopes, over the rows."""
        u = z @ self.stretch
        pulls = np.exp(-cdist(u, self.centres)) * (self.recast @ coef)
        slopes = (pulls @ self.centres - pulls.sum(axis=1)[:, None] * u) @ self.stretch.T
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(slopes.T)))
        return np.asarray(axes * np.sqrt(np.maximum(sizes, 0)))


def _matern(distances: Array) -> Array:
    return np.asarray((1 + distances) * np.exp(-distances))
