"""Set one level beside the population, as a design of two arms, to give it their diagnostics."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from attest._design.design import Design
from attest._diagnostics.explanations import explain
from attest._estimators.level_fits import one_level
from attest._estimators.nuisances import Nuisance
from attest._messages import count
from attest._solve.failures import CertainTreatment, OfALevel, Separated
from attest._solve.tape import Array
from attest.exceptions import AttestError, OverlapError


@dataclass(frozen=True, eq=False)
class Beside:
    """The level's rows are arm 0. They are in arm 1 again if they belong to the population."""

    whole: Design
    label: str
    #: The rows' weights in the population, if those are not just the sampling weights.
    population: Array | None = None

    @classmethod
    def each(cls, design: Design, population: Array | None = None) -> list[Beside]:
        assert design.levels is not None
        return [cls(design, label, population) for label in design.levels.labels]

    @cached_property
    def own(self) -> Array:
        assert self.whole.levels is not None
        return np.arange(self.whole.nobs)[self.whole.levels.rows[self.label]]

    @cached_property
    def rows(self) -> Array:
        """The position in the whole design of each of these rows."""
        return np.append(self.own, np.arange(self.whole.nobs)[self.whole.target])

    def weights(self, own: Array) -> Array:
        """Join the level's part of some weights to the population's, in units of a mean row."""
        whole = self.whole
        population = whole.w if self.population is None else self.population
        return np.append(own[self.own], population[whole.target]) / whole.w.mean()

    @cached_property
    def design(self) -> Design:
        whole, levels, rows = self.whole, self.whole.levels, self.rows
        assert levels is not None
        estimand = one_level(whole.estimand, self.label, levels.labels[levels.reference])
        taken = {matrix: matrix.take(rows) for matrix in dict.fromkeys(whole.matrices.values())}
        return replace(
            whole,
            spec=replace(whole.spec, estimand=estimand),
            order=whole.order[rows],
            n_control=len(self.own),
            y=whole.y[rows],
            weights=self.weights(whole.w),
            clusters=None,
            matrices={nuisance: taken[matrix] for nuisance, matrix in whole.matrices.items()},
            levels=None,
        )


def explain_level(error: AttestError, design: Design, nuisances: list[Nuisance]) -> AttestError:
    """Rewrite a failure at one level with labels and figures."""
    if not isinstance(error, OfALevel) or error.level is None:
        return error
    beside = Beside.each(design)[error.level]
    if isinstance(error, CertainTreatment):
        return OverlapError(
            f"The learned score of {beside.label!r} is exactly 0 in "
            f"{count(len(error.positions), 'row')}, which need a chance of that level. Use a "
            "smoother learner, such as a forest with a larger min_samples_leaf.",
            design.labels(error.positions),
        )
    if isinstance(error, Separated):
        positions = len(beside.own) + error.positions - design.target.start
        return explain(Separated(error.model, positions, error.columns), beside.design, nuisances)
    error.arm = 0
    return explain(error, beside.design, nuisances)
