"""A mean in the target; or an effect there, which is the difference of two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from attest._analyses.fitting.fit import Fit
from attest._design.design import Design
from attest._inference.estimate import Estimate
from attest._inference.stacked import Stacked
from attest._inference.transformed import Linear, Transformed
from attest._inference.variance import Variance
from attest._notes import Note, Topic, on
from attest._storage.codec import saved

#: Takes (EY1, EY0) to (their difference, EY1, EY0).
_EFFECT = Linear(np.array([[1.0, -1], [1, 0], [0, 1]]))


@saved("carried")
@dataclass(frozen=True, eq=False)
class Carried:
    """One method's fit for the whole source, or for its treated and then for its controls."""

    #: Of all the source's rows and the target's.
    design: Design
    variance: Variance
    fits: Sequence[Fit]

    @property
    def names(self) -> list[str]:
        return ["mean"] if len(self.fits) == 1 else ["ATE", "EY1", "EY0"]

    @property
    def notes(self) -> list[Note]:
        own = (note for fit in self.fits for note in fit.notes)
        return list(dict.fromkeys([*on(self.design.notes, Topic.POPULATION), *own]))

    @cached_property
    def estimate(self) -> Estimate:
        means = [fit.estimate for fit in self.fits]
        return means[0] if len(means) == 1 else Transformed.of(self.stacked(means), _EFFECT)

    def stacked(self, parts: Sequence[Estimate]) -> Stacked:
        """Join an estimate from each fit. They share the target's rows."""
        design, variance = self.design, self.variance
        units = [design.narrow(variance, fit.design)[1] for fit in self.fits]
        return Stacked.of(
            parts, variance=variance, n_units=variance.n_units(design.nobs), units=units
        )
