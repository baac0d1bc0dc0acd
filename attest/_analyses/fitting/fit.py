"""One method's finished fit to two arms."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from attest._analyses.fitting.model import Model
from attest._design.design import Design
from attest._design.terms import Terms
from attest._diagnostics import balance
from attest._diagnostics.balance_table import Balance
from attest._diagnostics.cautions import one_unit
from attest._diagnostics.characteristics import describe
from attest._diagnostics.first_stages import FirstStages
from attest._diagnostics.imbalance import Imbalance, worst_imbalance
from attest._estimators.domain import Domain
from attest._estimators.effect import Effect
from attest._estimators.methods import WITH_RAW, Method
from attest._estimators.nuisances import Nuisance
from attest._formula.matrix import Matrix
from attest._inference.estimate import Fitted, rounding_of
from attest._inference.splits import median_factor
from attest._inference.two_means import OfMeans, TwoMeans
from attest._inference.variance import CovarianceFactor, Variance
from attest._learners.splits import domains
from attest._notes import Note, Topic, on_rows
from attest._report import plots
from attest._report.facts import Facts, method_fact
from attest._solve.statistic import Memo
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError, OverlapError

RARE = Note(
    "rare_events",
    "An arm has few events or few non-events. So intervals and p-values come from Wilson's limits "
    "for each risk, and are not the estimate plus or minus a multiple of its standard error.",
    Topic.INTERVALS,
)


class _NoMatches(DataError, AttributeError):
    """So that hasattr, and whatever lists a result's attributes, pass over it."""


@saved("stages", omit=["starts"])
@dataclass(frozen=True, eq=False)
class Stages:
    """What methods that were fitted together share, so that their refits do too."""

    model: Model
    #: Which of the score and the predictions they use, and the coefficients to start from.
    needed: list[Nuisance]
    starts: Mapping[Nuisance, Array] = field(default_factory=dict)

    @cached_property
    def ids(self) -> Array:
        whole = self.model._design.population
        return np.asarray(whole.rows[whole.order])

    @cached_property
    def domains(self) -> list[Domain]:
        """One for each split. A loaded model may be unable to give them."""
        return domains(self.model._design, self.needed, self.starts)


@dataclass(frozen=True, eq=False)
class Fit:
    """The effect, EY1 and EY0; or a carried mean. Its arrays are in the design's row order."""

    stages: Stages
    method: Method
    variance: Variance
    use_t: bool
    values: Array
    influence: Array
    #: The covariance in each split.
    factors: list[CovarianceFactor]
    #: Weights for balance and plots, and whether they also give the effect.
    weights: Array | None
    exact_weights: bool
    notes: tuple[Note, ...]
    memo: Memo = field(default_factory=Memo)

    columns: ClassVar[slice] = slice(None)
    #: Whether it is a smooth function of the row weights, as matching is not.
    smooth: ClassVar[bool] = True

    def require_smooth(self, what: str) -> None:
        """Refuse something that only a smooth fit has."""

    def matches(self) -> pd.DataFrame:
        raise _NoMatches(
            f"{self.method.name!r} weights the rows, so it has no matches. Use 'psmatch'."
        )

    @property
    def facts(self) -> Facts:
        """What a summary says of the method's own choices."""
        return []

    @property
    def choices(self) -> dict[str, str]:
        """The same, for a table."""
        return {label: text for label, text in self.facts if label}

    @property
    def counts(self) -> tuple[int, int]:
        """The controls and the treated that it rests on."""
        return self.design.counts

    @property
    def model(self) -> Model:
        return self.stages.model

    @property
    def design(self) -> Design:
        return self.model._design

    @property
    def first_stages(self) -> FirstStages:
        return self.model._first_stages

    @property
    def ids(self) -> Array:
        return self.stages.ids

    def statistics(self) -> list[Effect]:
        return [Effect(domain, self.method) for domain in self.stages.domains]

    @cached_property
    def factor(self) -> CovarianceFactor:
        return median_factor(self.factors)

    @property
    def no_error(self) -> list[Note]:
        """Why there is no standard error, if there is none."""
        return [replace(x, topic=Topic.INTERVALS) for x in self.notes if x.kind == "one_unit"]

    @property
    def estimate(self) -> OfMeans:
        if self.design.estimand.carries:
            return self._of_arms(OfMeans, self.design.arms[:1])
        return self._of_arms(TwoMeans, self.design.arms)

    def _of_arms(self, kind: type[OfMeans], arms: Collection[slice]) -> OfMeans:
        design = self.design
        weights = design.w if self.weights is None else self.weights
        return kind(
            values=self.values,
            use_t=self.use_t,
            negligible=rounding_of(design.y, len(self.values)),
            source=self,
            factor=self.factor,
            variance=self.variance,
            no_error=bool(self.no_error),
            outcomes=tuple(design.y[arm] for arm in arms),
            weights=tuple(weights[arm] for arm in arms),
        )

    def why_no_error(self, estimate: Fitted) -> list[Note]:
        """Explain an estimate of this fit that has no standard error, or none by the bootstrap."""
        if not (estimate.draws and estimate.no_error):
            return self.no_error if estimate.no_error else []
        arm, unit = estimate.draws.factor.arms[0].lone[0], estimate.draws.replicates.scheme.unit
        return [replace(one_unit(self.design.words.group[arm], unit), topic=Topic.INTERVALS)]

    def on_intervals(self, estimate: OfMeans) -> list[Note]:
        return [RARE] if estimate.events else self.why_no_error(estimate)

    @property
    def columns_named(self) -> list[Hashable]:
        """The columns that it uses besides those of its model."""
        return [self.variance.clusters.name] if self.variance.clusters else []

    @property
    def effective_sizes(self) -> tuple[float, float]:
        """Those of the controls and of the treated, or NaN."""
        if self.weights is None:
            return np.nan, np.nan
        controls, treated = (balance.effective_size(self.weights[arm]) for arm in self.design.arms)
        return controls, treated

    @property
    def arms(self) -> dict[str, slice]:
        """Each arm's rows, by its name."""
        return {self.design.words.arms[t]: self.design.arms[t] for t in (1, 0)}

    @property
    def propensity(self) -> Any:
        return self.design.series(self.first_stages.scores(), "propensity")

    @property
    def population(self) -> Array | None:
        """For the ATO, weights that give its population: both arms' propensity weights do."""
        if not self.design.estimand.tilted:
            return None
        p = self.first_stages.scores()
        return np.asarray(self.design.w * np.where(self.design.treated, 1 - p, p))

    @cached_property
    def imbalance(self) -> Imbalance | None:
        return None if self.weights is None else worst_imbalance(self.design, self.weights)

    @property
    def balance_weights(self) -> Array:
        if self.weights is None:
            raise OverlapError(
                f"This fit has no weights of its own, and the {self.design.words.score} model "
                "gives none: model.fit('ipw') says why."
            )
        return self.weights

    @property
    def on_weights(self) -> list[Note]:
        if self.exact_weights or self.weights is None:
            return []
        kind = (
            "balancing" if self.method.uses(Nuisance.ENTROPY_WEIGHTS) else self.design.words.score
        )
        text = (
            "This estimate is not a weighted difference, so the effective sizes and the balance "
            f"are those of the {kind} weights."
        )
        return [Note("stand_in_weights", text)]

    def balance(self, extra: Any, caller: Mapping[str, Any], *notes: Note) -> Balance:
        return self.balance_in(self.design, self.balance_weights, extra, caller, *notes)

    def balance_in(
        self, design: Design, weights: Array, extra: Any, caller: Mapping[str, Any], *notes: Note
    ) -> Balance:
        """Measure this fit's weights on a design that may have further rows."""
        return self._measured(design, weights, extra_terms(design, extra, caller), *notes)

    def _measured(
        self, design: Design, weights: Array, matrices: list[Matrix], *notes: Note
    ) -> Balance:
        return Balance(
            balance.covariate_table(design, weights, matrices),
            balance.arm_table(design, weights),
            method_fact(self.method),
            [*self.on_weights, *notes, *on_rows(design.notes)],
            design.estimand,
            describe(design, weights, matrices),
        )

    def plot_overlap(self, ax: Any, arms: Sequence[str] = ()) -> Any:
        design, scores = self.design, self.first_stages.scores()
        names = arms or [x.removesuffix(" rows").capitalize() for x in design.words.group]
        labels = f"{design.words.score.title()} score", f"Share of {design.words.side}"
        targets = design.estimand.targets
        return plots.overlap(
            scores, design.treated, design.w, self.weights, targets, names, labels, ax
        )


def extra_terms(design: Design, extra: Any, caller: Mapping[str, Any]) -> list[Matrix]:
    """Evaluate the further terms that a balance is asked for."""
    if extra is None:
        return []
    if not isinstance(extra, str | list | tuple | pd.Index):
        raise DataError("extra must be terms, such as 'I(age**2)', or a list of them.")
    listed = [extra] if isinstance(extra, str) else extra
    terms = (f"Q({x!r})" if x in design.frame.columns else str(x) for x in listed)
    return [Terms.of(design, " + ".join(["1", *terms]), "balance", caller).coded]


def saved_as_a_fit(name: str, kind: type[Fit]) -> None:
    """A fit's method is kept by its name."""

    def read(stages: Stages, method: str, **fields: Any) -> Fit:
        return kind(stages, WITH_RAW[stages.model._design.estimand][method], **fields)

    saved(name, read, omit=["memo"], method=lambda fit: fit.method.name)(kind)


saved_as_a_fit("fit", Fit)
