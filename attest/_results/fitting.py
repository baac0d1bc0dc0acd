"""Fit methods to a problem: the estimate, its covariance, and what to tell the user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from attest._core.covariance import sandwich
from attest._core.estimate import Estimate, estimates
from attest._core.jackknife import jackknife
from attest._core.registry import METHODS, RAW, Method
from attest._core.sample import Sample
from attest._core.tape import Array
from attest._design.overlap import explain
from attest._design.problem import Problem
from attest._messages import count, warn
from attest._results import diagnostics
from attest._results.options import Options
from attest.exceptions import AttestError, OverlapWarning


@dataclass(frozen=True)
class Fit:
    """One method's results, as arrays in the design's row order."""

    method: Method
    options: Options
    #: ATT, EY1 and EY0.
    params: Array
    #: Each row's influence on (EY1, EY0), over n.
    influence: Array
    #: The covariance of (EY1, EY0) is d'd + spread'spread.
    d: Array
    spread: Array
    #: Weights for balance and plots, and whether they also give the ATT.
    weights: Array | None
    exact_weights: bool
    n_refits: int
    notes: list[str]
    warnings: list[str]
    overlap_warnings: list[str]
    starts: dict[str, Array] = field(default_factory=dict)

    def announce(self) -> None:
        for message in self.warnings:
            warn(message)
        for message in self.overlap_warnings:
            warn(message, OverlapWarning)


def fit_methods(
    problem: Problem, methods: Sequence[Method], options: Options
) -> dict[str, Fit | AttestError]:
    """Fit each method, sharing the stages. A method that fails gives its reason."""
    refused = {x.name: reason for x in methods if (reason := problem.refusal(x))}
    allowed = [method for method in methods if method.name not in refused]
    samples = problem.samples(allowed)
    by_split = [estimates(sample, allowed) for sample in samples]
    results: dict[str, Fit | AttestError] = dict(refused)
    for method, splits in zip(allowed, zip(*by_split, strict=True), strict=True):
        fitted = [x for x in splits if isinstance(x, Estimate)]
        errors = [x for x in splits if isinstance(x, AttestError)]
        results[method.name] = (
            explain(errors[0], problem.design, problem.roles(method))
            if errors
            else _assemble(problem, method, options, samples, fitted)
        )
    return {method.name: results[method.name] for method in methods}


def fit_one(problem: Problem, method: Method, options: Options) -> Fit:
    fit = fit_methods(problem, [method], options)[method.name]
    if isinstance(fit, AttestError):
        raise fit
    return fit


def _assemble(
    problem: Problem,
    method: Method,
    options: Options,
    samples: list[Sample],
    splits: list[Estimate],
) -> Fit:
    """Take the median split, and a covariance that includes the spread between splits."""
    ranked = sorted(splits, key=lambda split: split.params[0])
    middle = ranked[(len(ranked) - 1) // 2 : len(ranked) // 2 + 1]
    params, first = _mean([split.params for split in middle]), middle[0]

    candidates = [
        (*_deviations(sample, method, split, options), (split.params - params)[None, 1:])
        for sample, split in zip(samples, splits, strict=True)
    ]
    if len(candidates) > 1:
        candidates.sort(key=lambda x: np.square(np.vstack([x[0], x[3]]) @ [1, -1]).sum())
    d, n_refits, n_failed, spread = candidates[len(candidates) // 2]

    notes, warnings = list(first.notes), list(first.warnings)
    for role in problem.roles(method):
        role_notes, role_warnings = problem.design.remarks(role)
        notes, warnings = role_notes + notes, role_warnings + warnings
    if n_failed:
        notes.append(
            f"{n_failed} of the jackknife's {count(n_refits, 'refit')} failed, and kept the "
            "influence value instead, so the standard error may be too small."
        )
    weights = _weights(problem, middle)
    warnings += diagnostics.thin_clusters(problem.design, options.groups)
    overlap = diagnostics.extrapolation(problem, method)
    if weights is not None and method is not RAW:
        overlap += diagnostics.poor_overlap(problem.design, weights)
    return Fit(
        method=method,
        options=options,
        params=params,
        influence=_mean([split.influence for split in middle]),
        d=d,
        spread=spread,
        weights=weights,
        exact_weights=first.exact_weights,
        n_refits=n_refits,
        notes=list(dict.fromkeys(notes)),
        warnings=list(dict.fromkeys(warnings)),
        overlap_warnings=overlap,
        starts=first.starts,
    )


def _mean(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.mean(arrays, axis=0)


def _deviations(
    sample: Sample, method: Method, estimate: Estimate, options: Options
) -> tuple[Array, int, int]:
    """Return d, the number of refits, and the number of those that failed."""
    if options.cov_type != "jackknife":
        return sandwich(estimate.influence, options.groups), 0, 0
    result = jackknife(sample, method, estimate, options.groups, options.refits)
    return result.d, result.n_refits, result.n_failed


def _weights(problem: Problem, splits: list[Estimate]) -> Array | None:
    """Return the method's weights on the user's scale, or else the propensity weights."""
    weights = [split.weights for split in splits if split.weights is not None]
    if not weights:
        (ipw,) = estimates(problem.design.sample, [METHODS["ipw"]])
        if isinstance(ipw, AttestError) or ipw.weights is None:
            return None
        weights = [ipw.weights]
    return _mean(weights) * problem.design.w.mean()
