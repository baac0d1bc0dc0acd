"""Fit methods to a design: the estimate, its covariance, and what to tell the user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from attest._analyses.fitting import caveats
from attest._analyses.fitting.fit import Fit, Stages
from attest._analyses.fitting.methods import refusal
from attest._analyses.fitting.model import Model
from attest._analyses.fitting.trimming import without_incomparable
from attest._design.design import Design, models_used
from attest._design.overlap import obviously_separated
from attest._diagnostics.cautions import no_error
from attest._diagnostics.explanations import explain
from attest._estimators.effect import ByProducts, Effect, FixedSpan
from attest._estimators.methods import Method
from attest._estimators.nuisances import Nuisance
from attest._inference.evaluation import Linearised, attempt, linearise
from attest._inference.splits import combine, mean, median_factor
from attest._inference.variance import Variance
from attest._learners.splits import effects
from attest._limits import enough_memory
from attest._notes import Note
from attest._solve.failures import Separated
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array
from attest.exceptions import AttestError


@dataclass(frozen=True)
class _Split:
    """One method on one split of the data."""

    statistic: Effect
    estimate: Linearised
    by_products: ByProducts


#: A method's splits, or the reason why it has none, by row position.
_Outcome = list[_Split] | AttestError


class Analysis:
    """Methods fitted to one model, sharing their stages.

    Attributes
    ----------
    model, variance
        As given, less any rows that overlap="drop" has left out. `dropped` says so.
    fits, errors : dict
        By the method's name. Each method is in one of the two.
    shares : array
        Each row's shares of its arm's weight, under the last method.
    starts : dict
        The first stages' coefficients. If they are set beforehand, the fit starts from them.
    """

    def __init__(self, model: Model, variance: Variance, use_t: bool) -> None:
        self.model, self.variance, self._use_t = model, variance, use_t
        self.fits: dict[str, Fit] = {}
        self.errors: dict[str, AttestError] = {}
        self.starts: dict[Nuisance, Array] = {}
        self.dropped: list[Note] = []
        self.shares = np.zeros((0, 2))

    @enough_memory()
    def fit(self, methods: Sequence[Method]) -> Analysis:
        whole = self.model._design
        self.errors |= {x.name: reason for x in methods if (reason := refusal(whole, x))}
        allowed = [method for method in methods if method.name not in self.errors]
        outcomes = self._attempt(allowed)
        while whole.spec.drop_incomparable and self._drop(outcomes, whole):
            outcomes = self._attempt(allowed)
        design = self.model._design
        solved = [x for x, own in zip(allowed, outcomes, strict=True) if isinstance(own, list)]
        stages = Stages(self.model, models_used(*solved), self.starts)
        for method, outcome in zip(allowed, outcomes, strict=True):
            if isinstance(outcome, AttestError):
                self.errors[method.name] = explain(outcome, design, design.regressors_used(method))
            else:
                self.fits[method.name] = self._conclude(stages, method, outcome)
        return self

    def _attempt(self, methods: Sequence[Method]) -> list[_Outcome]:
        design = self.model._design
        obvious = [obviously_separated(design, design.regressors_used(x)) for x in methods]
        hopeful = [method for method, error in zip(methods, obvious, strict=True) if not error]
        outcomes = iter(self._solve(hopeful) if hopeful else [])
        return [error or next(outcomes) for error in obvious]

    def _solve(self, methods: Sequence[Method]) -> list[_Outcome]:
        try:
            splits = effects(self.model._design, methods, self.starts)
        except Separated as error:  # learners would hide it, so no method is tried
            return [error.with_traceback(None)] * len(methods)
        by_split = [self._linearise(statistics) for statistics in splits]
        return [_first_error_or_all(outcomes) for outcomes in zip(*by_split, strict=True)]

    def _linearise(self, statistics: Sequence[Effect]) -> list[_Split | AttestError]:
        """Differentiate the statistics of one domain, and keep its first stages."""
        with RowWeights.tracked(statistics[0].domain.n_rows) as w:
            outcomes = [attempt(partial(self._split, statistic, w)) for statistic in statistics]
            fit = statistics[0].domain.fit(w)
            self.model._first_stages.solved |= fit.solved
            self.starts = fit.starts()
        return outcomes

    def _split(self, statistic: Effect, w: RowWeights) -> _Split:
        estimate, by_products = linearise(statistic, w), statistic.by_products(w)
        statistic.forget(w)
        if estimate.span_is_fixed and self.variance.uses_influence:
            statistic = FixedSpan(statistic.domain, statistic.method).held_at(w)
        return _Split(statistic, estimate, by_products)

    def _drop(self, outcomes: Sequence[_Outcome], whole: Design) -> bool:
        """Leave out the rows that stopped any method. Say whether there were any."""
        errors = [x for x in outcomes if isinstance(x, AttestError)]
        smaller = without_incomparable(self.model, errors, whole)
        if smaller is None:
            return False
        part = smaller._design
        self.variance, _ = self.model._design.narrow(self.variance, part)
        self.model, self.dropped, self.starts = smaller, [part.notes[-1]], {}
        return True

    def _conclude(self, stages: Stages, method: Method, splits: Sequence[_Split]) -> Fit:
        statistics = [x.statistic.starting_from(self.starts) for x in splits]
        combined = combine(statistics, [x.estimate for x in splits], self.variance)
        middle = [splits[number].by_products for number in combined.middle]
        weights, self.shares = self._weights(middle), splits[0].estimate.shares
        notes = caveats.on_stages(self.model._first_stages, method, middle[0], weights)
        lone = no_error(self.model._design, self.variance, median_factor(combined.factors).arms[0])
        return Fit(
            stages=stages,
            method=method,
            variance=self.variance,
            use_t=self._use_t,
            values=combined.estimate.values,
            influence=combined.estimate.influence,
            factors=combined.factors,
            weights=weights,
            exact_weights=middle[0].exact_weights,
            notes=(*self.dropped, *notes, *(lone or caveats.on_variance(combined, self.variance))),
        )

    def _weights(self, splits: Sequence[ByProducts]) -> Array | None:
        """Return the method's weights on the user's scale, or else the propensity weights."""
        own = [split.weights for split in splits if split.weights is not None]
        weights = mean(own) if own else self.model._first_stages.propensity_weights()
        given = self.model._design.weights
        return weights if weights is None or given is None else weights * given.mean()

    def outcome(self, name: str) -> Fit | AttestError:
        """Return one method's fit, or the reason why it has none."""
        return self.fits.get(name) or self.errors[name]

    def found(self, name: str) -> Fit:
        """Return one method's fit, or raise the reason why it has none."""
        if name in self.errors:
            raise self.errors[name]
        return self.fits[name]


def fit_method(model: Model, method: Method, variance: Variance, use_t: bool) -> Fit:
    return Analysis(model, variance, use_t).fit([method]).found(method.name)


def _first_error_or_all(splits: Sequence[_Split | AttestError]) -> _Outcome:
    errors = [x for x in splits if isinstance(x, AttestError)]
    return errors[0] if errors else [x for x in splits if isinstance(x, _Split)]
