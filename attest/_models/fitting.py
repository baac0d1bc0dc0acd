"""Fit methods to a design: the estimate, its covariance, and what to tell the user."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from attest._design.design import Design
from attest._design.overlap import obviously_separated
from attest._diagnostics.cautions import no_error
from attest._diagnostics.explanations import explain
from attest._estimators.effect import ByProducts, Effect, FixedSpan
from attest._estimators.methods import Method
from attest._estimators.nuisances import Nuisance
from attest._inference.evaluation import Linearised, attempt, linearise
from attest._inference.splits import combine, mean
from attest._inference.variance import CovarianceFactor, Variance
from attest._learners.splits import effects
from attest._limits import enough_memory
from attest._models.base import Model
from attest._models.caveats import caveats
from attest._models.methods import refusal
from attest._models.projecting import project
from attest._models.sensitivity import analyse
from attest._models.trimming import without_incomparable
from attest._results.effect import RESULTS, EffectResults
from attest._results.findings import Caveats, Context, Findings
from attest._solve.failures import Separated
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array
from attest._storage import manifest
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
    findings, errors : dict
        By the method's name. Each method is in one of the two.
    roots : dict
        For each method with findings, its root in every split.
    shares : array
        Each row's shares of its arm's weight, under the last method.
    starts : dict
        The first stages' coefficients. If they are set beforehand, the fit starts from them.
    """

    def __init__(self, model: Model, variance: Variance, use_t: bool) -> None:
        self.model, self.variance, self._use_t = model, variance, use_t
        self.findings: dict[str, Findings] = {}
        self.errors: dict[str, AttestError] = {}
        self.roots: dict[str, list[CovarianceFactor]] = {}
        self.starts: dict[Nuisance, Array] = {}
        self.dropped: list[str] = []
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
        for method, outcome in zip(allowed, outcomes, strict=True):
            if isinstance(outcome, AttestError):
                self.errors[method.name] = explain(outcome, design, design.regressors_used(method))
            else:
                self._conclude(method, outcome)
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
        """Differentiate the statistics of one cell, and keep its first stages."""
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
        self.model, self.dropped, self.starts = smaller, [part.row_notes[-1]], {}
        return True

    def _conclude(self, method: Method, splits: Sequence[_Split]) -> None:
        statistics = [x.statistic.starting_from(self.starts) for x in splits]
        combined = combine(statistics, [x.estimate for x in splits], self.variance)
        middle = [splits[number].by_products for number in combined.middle]
        weights, root = self._weights(middle), combined.root
        found = Findings(
            method=method,
            variance=self.variance,
            use_t=self._use_t,
            estimate=combined.estimate,
            root=root,
            weights=weights,
            exact_weights=middle[0].exact_weights,
            caveats=Caveats(),
            no_error=no_error(self.model._design, self.variance, root.arms[0]),
        )
        said = caveats(self.model._first_stages, found, middle[0])
        self.findings[method.name] = replace(found, caveats=replace(said, dropped=self.dropped))
        self.roots[method.name] = combined.roots
        self.shares = splits[0].estimate.shares

    def _weights(self, splits: Sequence[ByProducts]) -> Array | None:
        """Return the method's weights on the user's scale, or else the propensity weights."""
        own = [split.weights for split in splits if split.weights is not None]
        weights = mean(own) if own else self.model._first_stages.propensity_weights()
        given = self.model._design.weights
        return weights if weights is None or given is None else weights * given.mean()

    def found(self, name: str) -> Findings:
        """Return one method's findings, or raise the reason why it has none."""
        if name in self.errors:
            raise self.errors[name]
        return self.findings[name]

    def result(self, name: str) -> EffectResults:
        return result(self.model, self.found(name), self.starts)


def _first_error_or_all(splits: Sequence[_Split | AttestError]) -> _Outcome:
    errors = [x for x in splits if isinstance(x, AttestError)]
    return errors[0] if errors else [x for x in splits if isinstance(x, _Split)]


def _refit(model: Model, method: Method, variance: Variance) -> Findings:
    return Analysis(model, variance, variance.use_t).fit([method]).found(method.name)


def result(model: Model, findings: Findings, starts: Mapping[Nuisance, Array]) -> EffectResults:
    return RESULTS[model._design.estimand](findings, context(model, [findings.method], starts))


def context(
    model: Model,
    methods: Sequence[Method],
    starts: Mapping[Nuisance, Array],
    labels: Iterable[str] | None = None,
) -> Context:
    """Bundle what a result with these methods and these rows may need later."""
    return Context(
        model=model._labelled(labels or model._design.estimand.names),
        design=model._design,
        first_stages=model._first_stages,
        statistics=partial(effects, model._design, methods, starts),
        refit=partial(_refit, model),
        project=partial(project, model, starts),
        sensitivity=partial(analyse, model._design, starts),
        write=manifest.write,
    )
