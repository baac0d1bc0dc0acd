"""How few units each arm of a comparison rests on.

h is a unit's share of the absolute weight of an arm, and q the sum of h^2 over the arm. With n
equal weights both are 1 / n. Unlike the residuals, they show how few the units are in every sample.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from attest._solve.tape import Array

#: A share this close to 0 or to 1 differs from it only by rounding.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Arms:
    """Pairs are (controls, treated)."""

    q: tuple[float, float]
    #: The units that have any weight.
    sizes: tuple[int, int]

    @classmethod
    def of(cls, shares: Array) -> Arms:
        """Summarise the shares h, which have a row for each unit and a column for each arm.

        A target that is known by its means has no shares. It adds no error, and sets no limit.
        """
        if not shares[:, 1].any():
            alone = cls.of(shares[:, [0, 0]])
            return cls((alone.q[0], 0.0), alone.sizes)
        q0, q1 = (float(h @ h / h.sum() ** 2) for h in shares.T)
        n0, n1 = (int(np.count_nonzero(h > ROUNDING)) for h in shares.T)
        return cls((q0, q1), (n0, n1))

    @classmethod
    def behind(cls, shares: Array, n_values: int) -> tuple[Arms, ...]:
        """Return each value's arms. With three or more arms, the values are their means."""
        if shares.shape[1] == 2:
            return (cls.of(shares),) * n_values
        return tuple(cls.of(np.column_stack([h, 0 * h])) for h in shares.T)

    @classmethod
    def joined(cls, parts: Sequence[Arms]) -> Arms:
        """Describe arms that are made of all the units of several others."""
        each = zip(*(x.q for x in parts), strict=True)
        q0, q1 = (1 / sum(1 / q for q in own) if all(own) else 0.0 for own in each)
        n0, n1 = (sum(x.sizes[arm] for x in parts) for arm in (0, 1))
        return cls((q0, q1), (n0, n1))

    @property
    def lone(self) -> list[int]:
        """The arms that are a single unit, whose variance nothing can show."""
        return [arm for arm in (1, 0) if self.sizes[arm] < 2]

    def df(self, slopes: Array | tuple[float, float] = (1, 1)) -> float:
        """Return Welch's degrees of freedom, were all units equally variable.

        They are for a combination of the two arms' means with these slopes.
        """
        q = np.array(self.q)
        variances = np.square(slopes) * q
        if q.max() > 1 - ROUNDING or not variances.any():
            return 1.0
        return max(1.0, float(variances.sum() ** 2 / np.sum(variances**2 * q / (1 - q))))


def of_units(totals: Callable[[Array], Array], shares: Array) -> Array:
    """Sum the rows' shares within units. Of several periods, keep each unit's largest."""
    if shares.ndim == 2:
        return totals(shares)
    return np.asarray(np.max([totals(period) for period in shares.transpose(1, 0, 2)], axis=0))
