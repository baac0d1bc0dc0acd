"""A source's mean, carried to a target that is known only by its fixed means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from attest._analyses.combination.data.means import known_means, means_and_values, unused_by
from attest._analyses.fitting import caveats
from attest._analyses.fitting.fit import Fit, Stages, saved_as_a_fit
from attest._analyses.fitting.model import Model
from attest._design.design import Design
from attest._diagnostics import balance, cautions
from attest._diagnostics.balance_table import Balance
from attest._diagnostics.balance_to_target import BalanceToMeans, beside_means
from attest._diagnostics.characteristics import describe
from attest._estimators.classical import balanced_mean, predicted_mean
from attest._estimators.domain import Domain
from attest._estimators.means import weighted_mean
from attest._estimators.methods import RAW, Method
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._estimators.target import KnownMeans
from attest._estimators.weighting import tilt
from attest._inference.evaluation import attempt, linearise
from attest._inference.splits import combine
from attest._inference.variance import Variance
from attest._messages import listing
from attest._notes import Note, on_rows
from attest._report.facts import method_fact
from attest._solve.failures import Unbalanceable
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Value, gradients, plain
from attest.exceptions import AttestError, DataError, OverlapError

#: The methods that need no more of a target than its means, with the regressors of each.
OF_MEANS = {"hir": Nuisance.PROPENSITY, "or": OUTCOMES[0]}


@dataclass(frozen=True)
class AtKnownMeans(Statistic):
    """The mean under entropy weights that reach the target's means, or a linear model's there."""

    domain: Domain
    method: str
    target: KnownMeans
    names = ("mean",)

    def __call__(self, w: RowWeights) -> list[Value]:
        fit = self.domain.fit(w)
        if fit.sample.sizes[0] < 2:
            raise DataError("The source needs at least 2 rows.")
        if self.method == RAW.name:
            return [weighted_mean(fit.w, fit.y)[0]]
        return [(balanced_mean if self.method == "hir" else predicted_mean)(fit, 0, self.target)]

    @property
    def magnitude(self) -> float:
        return float(np.abs(self.domain.sample.y).max())

    def weights(self, w: RowWeights) -> Array:
        """The mean is linear in the outcomes, and its slopes are the weights. They sum to 1."""
        return np.asarray(gradients(self(w), self.domain.fit(w).y)[0])

    def arm_shares(self, w: RowWeights) -> Array:
        sizes = np.abs(self.weights(w))
        return np.column_stack([sizes / sizes.sum(), np.zeros(len(sizes))])

    def leverages(self, weights: Array) -> list[Array]:
        sample = self.domain.sample
        return [
            (sample.g[0] if self.method == "or" else sample.f).scaled(np.sqrt(weights)).leverage()
        ]


def _statistic(stages: Stages, method: Method) -> AtKnownMeans:
    design, name = stages.model._design, method.name
    target = known_means(design, OF_MEANS[name]) if name in OF_MEANS else KnownMeans({})
    return AtKnownMeans(stages.domains[0], name, target)


class KnownFit(Fit):
    """Its design has no target rows."""

    def statistics(self) -> list[Any]:
        return [_statistic(self.stages, self.method)]

    @property
    def effective_sizes(self) -> tuple[float, float]:
        return balance.effective_size(self.balance_weights), np.nan

    @property
    def imbalance(self) -> None:  # type: ignore[override]
        """Both methods reach exactly the means that they use."""
        return None

    def balance_in(
        self, design: Design, weights: Array, extra: Any, caller: Mapping[str, Any], *notes: Note
    ) -> Balance:
        if extra is not None:
            raise DataError("The target is known only by its means, so balance has no extra terms.")
        table = balance.against_means(*means_and_values(design), design, weights)
        arms = balance.arm_table(design, weights)
        described = beside_means(describe(design, weights), table)
        said = [*notes, *on_rows(design.notes)]
        return BalanceToMeans(
            table, arms, method_fact(self.method), said, design.estimand, described
        )


saved_as_a_fit("fit to means", KnownFit)


def refusal(design: Design, method: Method) -> DataError | None:
    if method.name not in (*OF_MEANS, RAW.name):
        return DataError(
            f"The method {method.name!r} needs the target's rows, and you gave its means. Use "
            "'hir', or 'or' with a linear outcome model."
        )
    if method.name == "or" and not design.sample.family.equation.linear:
        return DataError(
            f"The target's means say too little for a {design.spec.family.name} outcome model, "
            "which is not linear. Use 'hir', or family='gaussian'."
        )
    return None


def fit_to_means(
    model: Model, methods: Sequence[Method], variance: Variance, use_t: bool
) -> list[Fit | AttestError]:
    stages = Stages(model, [])
    return [
        refusal(model._design, x) or attempt(partial(_fit, stages, x, variance, use_t))
        for x in methods
    ]


def _fit(stages: Stages, method: Method, variance: Variance, use_t: bool) -> KnownFit:
    design, statistic = stages.model._design, _statistic(stages, method)
    try:
        with RowWeights.tracked(design.nobs) as w:
            if method.name == "or":  # a line reaches any means, even ones that no rows could have
                fit = statistic.domain.fit(w)
                tilt(fit, fit.sample.g[0], 0, statistic.target)
            at, weights = linearise(statistic, w), statistic.weights(w) * design.nobs
    except Unbalanceable as error:
        raise OverlapError(
            f"No positive weights on the {design.words.rows[0]} give the target's means of "
            f"{listing(error.columns) or 'the regressors'} all at once. Check the means, or "
            "balance fewer."
        ) from None
    found = combine([statistic], [at], variance)
    used = design.regressors_used(method)
    notes = [x for own in used for x in design.remarks(own) + unused_by(design, own)]
    notes += cautions.poor_overlap(design, weights)
    notes += cautions.no_error(design, variance, found.factors[0].arms[0])
    notes += caveats.on_variance(found, variance)
    return KnownFit(
        stages=stages,
        method=method,
        variance=variance,
        use_t=use_t,
        values=plain(at.values),
        influence=at.influence,
        factors=found.factors,
        weights=weights,
        exact_weights=True,
        notes=tuple(notes),
    )
