"""Fit methods to a design: the estimate, its covariance, and what to tell the user."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from attest._design.design import models_used
from attest._design.samples import effects
from attest._diagnostics import cautions
from attest._diagnostics.overlap import explain, explained
from attest._estimators.effect import NAMES, ByProducts, Effect
from attest._estimators.methods import RAW, Method
from attest._estimators.nuisances import Nuisance
from attest._inference.evaluation import Estimate, attempt, linearise
from attest._inference.splits import combine, mean
from attest._inference.variance import Root, Variance
from attest._messages import count
from attest._models.base import Model
from attest._models.methods import refusal
from attest._results.effect import ATTResults
from attest._results.findings import Caveats, Context, Findings
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array
from attest._storage import manifest
from attest.exceptions import AttestError


@dataclass(frozen=True)
class _Split:
    """One method on one split of the data."""

    statistic: Effect
    estimate: Estimate
    by_products: ByProducts


class Analysis:
    """Methods fitted to one design, sharing their stages.

    Attributes
    ----------
    findings, errors : dict
        By the method's name. Each method is in one of the two.
    roots : dict
        For each method with findings, its root in every split.
    """

    def __init__(self, model: Model, variance: Variance, use_t: bool) -> None:
        self._model, self._first_stages, self._design = model, model._first_stages, model._design
        self._variance, self._use_t = variance, use_t
        self.findings: dict[str, Findings] = {}
        self.errors: dict[str, AttestError] = {}
        self.roots: dict[str, list[Root]] = {}
        self.starts: dict[Nuisance, Array] = {}

    def fit(self, methods: Sequence[Method]) -> Analysis:
        design = self._design
        self.errors |= {x.name: reason for x in methods if (reason := refusal(design, x))}
        allowed = [method for method in methods if method.name not in self.errors]
        with explained(design, models_used(*allowed)):
            splits = effects(design, allowed, {})
        by_split = [self._linearise(statistics) for statistics in splits if statistics]
        for method, outcomes in zip(allowed, zip(*by_split, strict=True), strict=True):
            if errors := [x for x in outcomes if isinstance(x, AttestError)]:
                nuisances = design.regressors_used(method)
                self.errors[method.name] = explain(errors[0], design, nuisances)
            else:
                self._conclude(method, [x for x in outcomes if isinstance(x, _Split)])
        return self

    def _linearise(self, statistics: Sequence[Effect]) -> list[_Split | AttestError]:
        """Differentiate the statistics of one cell, and keep its first stages."""

        def one(statistic: Effect) -> _Split:
            split = _Split(statistic, linearise(statistic, w), statistic.by_products(w))
            statistic.forget(w)
            return split

        with RowWeights.tracked(self._design.nobs) as w:
            outcomes = [attempt(partial(one, statistic)) for statistic in statistics]
            fit = statistics[0].cell.fit(w)
            self._first_stages.solved |= fit.solved
            self.starts = fit.starts()
        return outcomes

    def _conclude(self, method: Method, splits: Sequence[_Split]) -> None:
        statistics = [x.statistic.starting_from(self.starts) for x in splits]
        combined = combine(statistics, [x.estimate for x in splits], self._variance)
        middle = [splits[number].by_products for number in combined.middle]
        weights, root = self._weights(middle), combined.root
        self.roots[method.name] = combined.roots
        self.findings[method.name] = Findings(
            method=method,
            variance=self._variance,
            use_t=self._use_t,
            estimate=combined.estimate,
            root=root,
            weights=weights,
            exact_weights=middle[0].exact_weights,
            caveats=self._caveats(method, middle[0], root, weights),
        )

    def _weights(self, splits: Sequence[ByProducts]) -> Array | None:
        """Return the method's weights on the user's scale, or else the propensity weights."""
        own = [split.weights for split in splits if split.weights is not None]
        weights = mean(own) if own else self._first_stages.propensity_weights()
        if weights is None or self._design.weights is None:
            return weights
        return weights * self._design.weights.mean()

    def _caveats(
        self, method: Method, said: ByProducts, root: Root, weights: Array | None
    ) -> Caveats:
        design, notes, warnings = self._design, said.notes, said.warnings
        for nuisance in design.regressors_used(method):
            remarks = design.remarks(nuisance)
            notes, warnings = remarks.notes + notes, remarks.warnings + warnings
        if root.n_failed:
            notes = [
                *notes,
                f"{root.n_failed} of the jackknife's {count(root.n_refits, 'refit')} failed, and "
                "kept the influence value instead, so the standard error may be too small.",
            ]
        warnings = warnings + cautions.thin_clusters(design, self._variance.clusters)
        overlap = cautions.extrapolation(self._first_stages, method)
        if weights is not None and method != RAW:
            overlap += cautions.poor_overlap(design, weights)
        return Caveats(list(dict.fromkeys(notes)), list(dict.fromkeys(warnings)), overlap)

    def result(self, name: str) -> ATTResults:
        """Hand one method's findings to a result, or raise the reason why it has none."""
        if name in self.errors:
            raise self.errors[name]
        findings = self.findings[name]
        return ATTResults(findings, context(self._model, [findings.method], self.starts))


def context(
    model: Model,
    methods: Sequence[Method],
    starts: Mapping[Nuisance, Array],
    labels: Iterable[str] = NAMES,
) -> Context:
    """Bundle what a result with these methods and these rows may need later."""
    statistics = partial(effects, model._design, methods, starts)
    labelled = model._labelled(labels)
    return Context(labelled, model._design, model._first_stages, statistics, manifest.write)
