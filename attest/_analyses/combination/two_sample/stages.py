"""Fit both stages, given the auxiliary sample's fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from attest._analyses.combination.two_sample.estimate import Coefficients
from attest._analyses.combination.two_sample.statistic import TwoSampleRegression
from attest._analyses.fitting.caveats import on_variance
from attest._analyses.fitting.deriving import derive
from attest._analyses.fitting.fit import Fit
from attest._design.design import Design
from attest._diagnostics.explanations import explained
from attest._estimators.nuisances import OUTCOMES
from attest._formula.matrix import Matrix
from attest._inference.estimate import Fitted, rounding_of
from attest._inference.splits import median_factor
from attest._inference.variance import CovarianceFactor
from attest._messages import listing
from attest._notes import Note, Topic
from attest._solve.columns import Columns, dense_basis
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError


@saved("two samples")
@dataclass(frozen=True, eq=False)
class TwoSamples:
    """One method's values of `TwoSampleRegression`."""

    fit: Fit
    #: The columns of U, with the other regressors first, and how many of them those are.
    u: Array
    names: list[str]
    n_others: int
    #: The place of x among the coefficients.
    place: int
    values: Array
    factor: CovarianceFactor
    influence: Array
    notes: list[Note]

    columns: ClassVar[slice] = slice(None)

    @property
    def design(self) -> Design:
        return self.fit.design

    @property
    def ids(self) -> Array:
        return self.fit.ids

    def statistics(self) -> list[TwoSampleRegression]:
        z, others = _columns(self.u, self.names, self.n_others)
        return [TwoSampleRegression(effect, z, others) for effect in self.fit.statistics()]

    @cached_property
    def estimate(self) -> Coefficients:
        fit, size = self.fit, max(1, np.abs(self.u).max(), np.abs(self.design.y).max())
        base = Fitted(
            values=self.values,
            use_t=fit.use_t,
            negligible=rounding_of(fit.design.y[fit.design.target], len(self.values)) / size,
            source=self,
            factor=self.factor,
            variance=fit.variance,
            no_error=bool(fit.no_error),
        )
        return Coefficients.of_statistic(base, self.n_others, self.place)


def _columns(u: Array, names: list[str], n_others: int) -> tuple[Columns, Columns]:
    return Columns.of(u, names), Columns.of(u[:n_others], names[:n_others])


def both_stages(fit: Fit, others: Matrix, place: int) -> TwoSamples:
    """`others` has the outcome formula's columns but for x, which follows `place` of them."""
    design, first = fit.design, fit.design.matrices[OUTCOMES[0]].dense()
    u, names = np.vstack([others.values, first.values]), [*others.names, *first.names]
    kept = dense_basis(u[:, design.target]).kept.tolist()
    n_others, notes = sum(j < len(others.names) for j in kept), []
    if len(kept) == n_others:
        raise DataError(
            "In the primary sample the instruments do not vary, or only with the other regressors."
        )
    if redundant := [x for x in dict.fromkeys(names) if x not in (names[j] for j in kept)]:
        text = f"Left out as constant or redundant in the primary sample: {listing(redundant)}."
        notes.append(Note("redundant_in_arm", text))
    u, names = u[kept], [names[j] for j in kept]
    z, exogenous = _columns(u, names, n_others)
    with explained(design, design.regressors_used(fit.method)):
        found = derive(
            fit.statistics(), lambda x, _: TwoSampleRegression(x, z, exogenous), fit.variance
        )
    notes += _far_from_zero(fit)
    notes += [x for x in fit.notes if x.topic is not Topic.VARIANCE]
    return TwoSamples(
        fit=fit,
        u=u,
        names=names,
        n_others=n_others,
        place=sum(j < place for j in kept),
        values=found.estimate.values,
        factor=median_factor(found.factors),
        influence=found.estimate.influence,
        notes=notes + ([] if fit.no_error else on_variance(found, fit.variance)),
    )


def _far_from_zero(fit: Fit) -> list[Note]:
    """Without a prediction, any imbalance in U is multiplied by the mean of x."""
    design, x = fit.design, fit.design.y[fit.design.arms[0]]
    if fit.method.name not in ("raw", "ipw", "ipw_ratio") or abs(x.mean()) <= 2 * x.std():
        return []
    text = (
        f"The mean of {design.outcome_name} is far from 0, which makes this method's first stage "
        f"very noisy. Subtract {x.mean():.3g} from it, or use 'lik'."
    )
    return [Note("uncentred_regressor", text, Topic.WARNING)]
