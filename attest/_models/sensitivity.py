"""Compute a sensitivity analysis: the scale of the bias, its benchmarks, and bounds on the odds."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.sensitivity.confounding import Adjustment, BiasScale, OddsBounds, least_weight
from attest._design.design import Design, models_used
from attest._design.restriction import without_columns
from attest._design.spec import MODELS
from attest._diagnostics.explanations import explained
from attest._estimators.effect import Effect
from attest._estimators.estimands import ATE, ATT, ATU
from attest._estimators.methods import METHODS, RAW, Method, Trait
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._inference.variance import Sandwich
from attest._inference.workers import progress
from attest._learners.splits import domains
from attest._messages import choose, fraction
from attest._models.caveats import variance_notes
from attest._models.deriving import derive
from attest._results.findings import Findings
from attest._results.sensitivity import Question, Sensitivity, Strength
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError

_ARMS = {"controls": (0,), "treated": (1,), "pooled": (0, 1)}
_USUAL = {ATT: "controls", ATU: "treated", ATE: "pooled"}

Starts = Mapping[Nuisance, Array]


def analyse(design: Design, starts: Starts, findings: Findings, asked: Question) -> Sensitivity:
    if findings.method == RAW:
        raise DataError("The raw difference adjusts for nothing. Use a method such as 'lik'.")
    if not isinstance(asked.value, numbers.Real) or not np.isfinite(float(asked.value)):
        raise DataError(f"value must be a number, not {asked.value!r}.")
    if not isinstance(asked.times, numbers.Real) or not 0 < float(asked.times) < np.inf:
        raise DataError(f"benchmark_times must be a positive number, not {asked.times!r}.")
    if asked.times != 1 and asked.benchmark is None:
        raise DataError("benchmark_times multiplies a benchmark's strengths, so give benchmark=.")
    residuals = _residuals(design, asked.residuals)
    asked = replace(asked, alpha=fraction("alpha", asked.alpha), residuals=residuals)
    arms, benchmarks = _ARMS[residuals], _benchmarks(asked.benchmark)
    with explained(design, MODELS):
        splits = _effects(design, findings.method, starts, arms)
        found = derive(findings, splits, lambda effect, _: BiasScale(effect, arms))
        whole = _adjustments(splits, arms) if benchmarks else []
    strengths = {}
    with progress(len(benchmarks), "benchmarks") as bar:
        for columns in benchmarks:
            shorter = _without(design, columns, findings.method, arms)
            strengths[", ".join(map(str, columns))] = _strength(whole, shorter)
            bar.update()
    odds = partial(_odds_bounds, design, starts, findings)
    return Sensitivity(found, strengths, odds, asked, design, variance_notes(found))


def _residuals(design: Design, residuals: Any) -> str:
    estimand = design.estimand
    name = _USUAL[estimand] if residuals is None else choose("residuals", residuals, _ARMS)
    if not set(estimand.reweighted) <= set(_ARMS[name]):
        raise DataError(
            f"residuals={name!r} leaves out an arm whose outcomes can bias the {estimand.name}. "
            f"Use {' or '.join(map(repr, dict.fromkeys([_USUAL[estimand], 'pooled'])))}."
        )
    return name


def _benchmarks(benchmark: Any) -> list[tuple[Hashable, ...]]:
    if benchmark is None:
        return []
    several = pd.api.types.is_list_like(benchmark) and not isinstance(benchmark, tuple)
    listed = benchmark if several else [benchmark]
    return [tuple(x) if isinstance(x, tuple | list) else (x,) for x in listed]


def _effects(design: Design, method: Method, starts: Starts, arms: Sequence[int]) -> list[Effect]:
    """Return the effect in each split, with any learned predictions that the residuals need."""
    needed = dict.fromkeys([*models_used(method), *(OUTCOMES[arm] for arm in arms)])
    return [Effect(cell, method) for cell in domains(design, list(needed), starts)]


def _without(
    design: Design, columns: Sequence[Hashable], method: Method, arms: tuple[int, ...]
) -> list[Adjustment]:
    """Fit each split again, when some columns leave both models."""
    if design.supplied:
        raise DataError(
            "A benchmark refits both models, so it cannot be used with supplied values. "
            "Use bounds(cy, cd) with strengths of your own."
        )
    shorter = without_columns(design, columns)
    try:
        with explained(shorter, MODELS):
            return _adjustments(_effects(shorter, method, {}, arms), arms)
    except AttestError as error:
        raise DataError(f"Without {', '.join(map(str, columns))}: {error}") from None


def _adjustments(splits: Sequence[Effect], arms: Sequence[int]) -> list[Adjustment]:
    found = []
    for effect in splits:
        with RowWeights(np.ones(effect.domain.n_rows)) as w:
            found.append(Adjustment.of(effect, arms, w))
    return found


def _strength(whole: Sequence[Adjustment], shorter: Sequence[Adjustment]) -> Strength:
    """Set each split against the same split without the benchmark, and take medians."""
    cy, cd, most = np.median([x.gains(y) for x, y in zip(whole, shorter, strict=True)], axis=0)
    change = np.median([x.effect for x in shorter]) - np.median([x.effect for x in whole])
    return Strength(cy, cd, change / most if min(cy, cd) > 1e-12 else np.nan, float(change))


def _odds_bounds(
    design: Design, starts: Starts, findings: Findings, lambdas: Sequence[float], with_errors: bool
) -> Findings:
    if not with_errors:  # then nothing need be refitted
        findings = replace(findings, variance=Sandwich())

    def make(effect: Effect, w: RowWeights) -> OddsBounds:
        if effect.method.has(Trait.IMPLIED) or least_weight(effect, w) < -1e-12:
            raise DataError(_not_served(design, effect.method))
        return OddsBounds.of(effect, w, lambdas)

    return derive(findings, _effects(design, findings.method, starts, ()), make)


def _not_served(design: Design, method: Method) -> str:
    if design.estimand == ATE:
        need, names = "weights of at least 1", ["ipw_ratio", "ast"]
    else:
        need, names = "positive weights", ["lik", "lik2", "hir", "ipw_ratio"]
    if design.cross_fit:
        names = [name for name in names if METHODS[design.estimand][name].has(Trait.LEARNERS)]
    way = (
        f"Use {' or '.join(map(repr, names))}." if names else "Fit 'ipw_ratio' to supplied scores."
    )
    return (
        f"Bounds on the odds need a weighted difference with {need}, which {method.name!r} is "
        f"not here. {way}"
    )
