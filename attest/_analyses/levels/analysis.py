"""Fit methods to a treatment of several levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from attest._analyses.fitting import caveats
from attest._analyses.fitting.fit import Stages
from attest._analyses.fitting.methods import refusal
from attest._analyses.fitting.model import Model
from attest._analyses.levels.beside import Beside, explain_level
from attest._analyses.levels.fit import LevelFit, propensity_weights, samples
from attest._analyses.levels.pairs import require_pairs
from attest._design.design import Design, models_used
from attest._design.restriction import check_unchanged, restrict
from attest._diagnostics import cautions
from attest._diagnostics.explanations import out_of_reach
from attest._estimators.levels import LevelMeans
from attest._estimators.methods import RAW, Method
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._estimators.weighting import outside_the_overlap
from attest._inference.evaluation import Linearised, attempt, linearise
from attest._inference.splits import combine, mean, median_factor
from attest._inference.variance import Variance
from attest._limits import enough_memory
from attest._messages import count
from attest._notes import Note, Topic
from attest._solve.failures import CertainTreatment, Separated
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array, plain
from attest.exceptions import AttestError

#: One method in one split: its statistic, its estimate, its weights and its notes.
_Split = tuple[LevelMeans, Linearised, Array | None, list[Note]]


@enough_memory()
def fit_levels(
    model: Model, methods: Sequence[Method], variance: Variance, use_t: bool
) -> list[LevelFit | AttestError]:
    whole = model._design
    outcomes = _attempt(model, methods)
    while whole.spec.drop_incomparable and (part := _without_incomparable(model, outcomes, whole)):
        variance, model = model._design.narrow(variance, part)[0], model._of(part)
        outcomes = _attempt(model, methods)
    design, stages = model._design, Stages(model, models_used(*methods))
    return [
        explain_level(own, design, design.regressors_used(method))
        if isinstance(own, AttestError)
        else _conclude(stages, own, variance, use_t)
        for method, own in zip(methods, outcomes, strict=True)
    ]


def _attempt(model: Model, methods: Sequence[Method]) -> list[list[_Split] | AttestError]:
    refused = [refusal(model._design, method) for method in methods]
    allowed = [method for method, reason in zip(methods, refused, strict=True) if not reason]
    try:
        splits = samples(model, models_used(*allowed))
    except Separated as error:  # learners would hide it, so no method is tried
        return [error.with_traceback(None)] * len(methods)
    found: dict[Method, list] = {method: [] for method in allowed}
    for sample in splits:
        with RowWeights.tracked(model._design.nobs) as w:
            for method in allowed:
                found[method].append(attempt(partial(_split, LevelMeans(sample, method), w)))
    by_score = [x for x in allowed if x.uses(Nuisance.PROPENSITY) and splits[0].scores is None]
    if by_score and isinstance(apart := attempt(partial(require_pairs, splits[0])), AttestError):
        found |= {method: [*found[method], apart] for method in by_score}
    return [
        reason or next((x for x in found[method] if isinstance(x, AttestError)), found[method])
        for method, reason in zip(methods, refused, strict=True)
    ]


def _split(statistic: LevelMeans, w: RowWeights) -> _Split:
    estimate, fits, method = linearise(statistic, w), statistic.fits(w), statistic.method
    levels = map(fits.level, range(len(statistic.names))) if method.predicts(0) else ()
    notes = [note for level in levels for note in level.notes]
    if method.uses(Nuisance.PROPENSITY) and (size := int((plain(fits.h) == 0).sum())):
        notes.append(outside_the_overlap(size))
    return statistic, estimate, statistic.weights(w), notes


def _without_incomparable(model: Model, outcomes: Sequence[object], whole: Design) -> Design | None:
    """Return the design less the rows that stopped any method, if each level can spare them."""
    design, lost = model._design, np.zeros(model._design.nobs, dtype=bool)
    assert design.levels is not None
    for error in (x for x in outcomes if isinstance(x, Separated)):
        lost[error.positions] = not isinstance(error, CertainTreatment)
    if not lost.any() or min((~lost[rows]).sum() for rows in design.levels.rows.values()) < 2:
        return None
    check_unchanged(design)
    text = (
        f"overlap='drop' left out {count(whole.nobs - int((~lost).sum()), 'row')} (of "
        f"{whole.nobs:,}) that some level has no rows like. The target population has changed: it "
        "is now those who remain."
    )
    earlier = tuple(x for x in design.notes if x.kind != "incomparable_dropped")
    note = Note("incomparable_dropped", text, Topic.POPULATION)
    return restrict(replace(design, notes=earlier), design.in_frame_order(~lost), note, True)


def _conclude(stages: Stages, splits: list[_Split], variance: Variance, use_t: bool) -> LevelFit:
    design, (statistics, estimates, by_split, said) = (
        stages.model._design,
        zip(*splits, strict=True),
    )
    combined, method = combine(statistics, estimates, variance), statistics[0].method
    own = [by_split[j] for j in combined.middle]
    weights = propensity_weights(stages.model) if own[0] is None else mean(own)
    if weights is not None and design.weights is not None:
        weights = weights * design.weights.mean()
    notes = [x for x in design.notes if x.kind == "incomparable_dropped"]
    notes += [x for used in design.regressors_used(method) for x in design.remarks(used)]
    notes += said[combined.middle[0]] + _on_overlap(design, method, weights)
    lone = _no_error(design, variance, [bool(x.lone) for x in median_factor(combined.factors).arms])
    return LevelFit(
        stages=stages,
        method=method,
        variance=variance,
        use_t=use_t,
        values=combined.estimate.values,
        influence=combined.estimate.influence,
        factors=combined.factors,
        weights=weights,
        exact_weights=statistics[0].exact_weights,
        notes=tuple(dict.fromkeys(notes + (lone or caveats.on_variance(combined, variance)))),
    )


def _on_overlap(design: Design, method: Method, weights: Array | None) -> list[Note]:
    assert design.levels is not None
    notes: list[Note] = []
    if weights is not None and method != RAW:
        arms = {f"rows at {label!r}": rows for label, rows in design.levels.rows.items()}
        advice = "Look at plot_overlap(), and consider merging levels"
        advice += cautions.OR_THE_ATO * (not design.estimand.tilted)
        notes += cautions.concentrated(design.w, weights, arms, list(arms), f"{advice}.")
    for beside in Beside.each(design) if method.nuisances == OUTCOMES[0] else ():
        if reason := next(
            out_of_reach(beside.design, [beside.design.matrices[OUTCOMES[0]]], 0), ""
        ):
            text = f"The outcome model extrapolates beyond the rows at {beside.label!r}: {reason}."
            notes.append(Note("extrapolation", text, Topic.OVERLAP))
    return notes


def _no_error(design: Design, variance: Variance, lone: list[bool]) -> list[Note]:
    assert design.levels is not None
    unit, clusters = "PSU" if design.survey else "cluster", design.clusters
    for (label, rows), alone in zip(design.levels.rows.items(), lone, strict=True):
        if alone or (clusters and np.ptp(clusters.codes[rows]) == 0):
            unit = unit if clusters or variance.clusters else variance.unit
            return [cautions.one_unit(f"rows at {label!r}", unit)]
    return []
