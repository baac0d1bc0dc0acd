"""Leave out the rows whose score is too extreme, or that have no comparable rows at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from attest._analyses.fitting.methods import read_method
from attest._analyses.fitting.model import Model
from attest._design.design import Design, Source
from attest._design.overlap import hidden_by_learners, outside_span
from attest._design.restriction import check_unchanged, restrict
from attest._design.spec import MODELS
from attest._diagnostics.explanations import incomparable
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.nuisances import CALIBRATIONS, OUTCOMES, Nuisance
from attest._learners.learners import out_of_fold
from attest._limits import enough_memory
from attest._messages import choose, count, fraction
from attest._notes import Note, Topic
from attest._solve.failures import CertainTreatment, Separated
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError, OverlapError


@enough_memory()
def trim(first_stages: FirstStages, max_score: Any, min_score: Any, refit: bool) -> Design:
    design, by_rule = first_stages.design, isinstance(max_score, str) and min_score is None
    if by_rule:
        choose("rule for trimming", max_score, ["crump"])
    else:
        low, high = _read_limits(max_score, min_score)
    check_unchanged(design)
    scores = _scores(first_stages)
    if by_rule:
        low, high = crump_limits(design, scores)
    outside = (scores < (low or 0)) | (scores > (high or 1))
    lost = [int(outside[arm].sum()) for arm in design.arms]
    limits = {"below": low, "above": high}
    where = " or ".join(f"{side} {limit:g}" for side, limit in limits.items() if limit)
    for arm in (1, 0):
        if design.sizes[arm] - lost[arm] < 2:
            raise OverlapError(
                f"{lost[arm]:,} of the {design.sizes[arm]:,} {design.words.rows[arm]} have a "
                f"score {where}, so trimming leaves too few.",
                design.labels(outside),
            )
    at = " and ".join(f"{limit:g}" for limit in limits.values() if limit)
    sizes = [
        f"{lost[arm]:,} of {design.sizes[arm]:,} {design.words.rows[arm]}"
        if arm in design.estimand.targets
        else count(lost[arm], design.words.row[arm])
        for arm in (1, 0)
    ]
    rule = ", by Crump and others' rule" * by_rule
    text = f"Trimmed at a score of {at}{rule}: {sizes[0]} and {sizes[1]} were left out."
    note = Note("trimmed", text, Topic.ROWS)
    if outside[design.target].any():
        note = Note(note.kind, f"{note} {_changed(design)}", Topic.POPULATION)
    design = replace(design, spec=design.spec.choosing("trimming", "crump" if by_rule else at))
    if not refit and design.source(Nuisance.PROPENSITY) is Source.MODEL:
        spec = replace(
            design.spec, labels={**design.spec.labels, Nuisance.PROPENSITY: "those before trimming"}
        )
        design = replace(
            design, spec=spec, supplied={**design.supplied, Nuisance.PROPENSITY: scores}
        )
    # Learned scores are kept: learning them again would only give new ones of 0 and 1.
    return restrict(design, design.in_frame_order(~outside), note, retrain=False)


def _read_limits(max_score: Any, min_score: Any) -> tuple[float | None, float | None]:
    high = None if max_score is None else fraction("max_score", max_score)
    low = None if min_score is None else fraction("min_score", min_score)
    if not (high or low) or (low or 0) >= (high or 1):
        raise DataError("trim needs a max_score, a min_score below it, or both; or 'crump'.")
    return low, high


def crump_limits(design: Design, p: Array) -> tuple[float | None, float | None]:
    """Choose the rows whose effect can be estimated best, if outcomes vary alike everywhere.

    A target row costs g = 1 / {p (1 - p)} for the ATE, and 1 / (1 - p) for the ATT. The variance is
    in proportion to the mean of g over the share that is kept. It is least where the limit on g is
    twice the mean of those below it.
    """
    targets, own = design.estimand.targets, p[design.target]
    with np.errstate(divide="ignore"):
        g = sum(1 / (1 - own if arm else own) for arm in targets)
    order = np.argsort(g)
    g, w = np.asarray(g)[order], design.w[design.target][order]
    totals, sizes = np.cumsum(w * g), np.cumsum(w)
    best = np.argmin(totals / sizes**2)
    limit = 2 * totals[best] / sizes[best]
    if np.isinf(limit):
        raise OverlapError("No target row has comparable rows, so there is nothing to keep.")
    edge = 0.5 - np.sqrt(0.25 - 1 / limit) if design.estimand.everyone else 1 / limit
    return edge if 0 in targets else None, 1 - edge if 1 in targets else None


def _changed(design: Design) -> str:
    who = "the rows that" if design.estimand.everyone else f"{design.estimand.population} who"
    note = f"The target population has changed: it is now {who} remain."
    if design.observed:
        note += " These counts are of rows with an outcome."
    return note


def _scores(first_stages: FirstStages) -> Array:
    """Return scores that are also 1, or 0, wherever else a fit would find no overlap."""
    design, scores = first_stages.design, first_stages.scores().copy()
    learned = [x for x in MODELS if design.source(x) is Source.LEARNED]
    for error in hidden_by_learners(design, learned):
        scores[error.positions] = design.treated[error.positions]
    for arm in design.estimand.targets:
        if Nuisance.PROPENSITY in learned:
            scores[(out_of_fold(design, Nuisance.PROPENSITY) == arm).any(axis=0)] = arm
        if design.source(OUTCOMES[1 - arm]) is Source.MODEL:
            scores[outside_span(design, OUTCOMES[1 - arm], arm)[0]] = arm
        if CALIBRATIONS[1 - arm] in design.spec.formulas:
            scores[outside_span(design, CALIBRATIONS[1 - arm], arm)[0]] = arm
    if not (learned or design.estimand.everyone or np.isin(scores, design.estimand.targets).any()):
        try:
            with first_stages.fitted() as fit:
                read_method(design, None).function(fit)
        except Separated as error:  # by the augmented score
            scores[error.positions] = design.treated[error.positions]
        except AttestError:
            pass  # not a matter of overlap; `fit` will report it
    return scores


def without_incomparable(
    model: Model, errors: Sequence[AttestError], whole: Design
) -> Model | None:
    """Return the model less the rows that caused these errors, if any did and enough remain.

    Its last note counts all that has been left out of `whole`, in this round or earlier.
    """
    design = model._design
    lost = incomparable(errors, design)
    left = [int((~lost[arm]).sum()) for arm in design.arms]
    if not lost.any() or min(left) < 2:
        return None
    if (key := np.packbits(lost).tobytes()) not in model._parts:
        check_unchanged(design)
        note = dropping_note(whole, left)
        # Learning the scores again would only give new ones of 0 and 1.
        relearn = bool(design.cross_fit and design.cross_fit.can_retrain) and not any(
            isinstance(error, CertainTreatment) for error in errors
        )
        part = restrict(design, design.in_frame_order(~lost), note, relearn)
        notes = (x for x in part.notes if x.kind != note.kind)
        model._parts[key] = model._of(replace(part, notes=(*notes, note)))
    return model._parts[key]


def dropping_note(whole: Design, left: Sequence[int]) -> Note:
    parts, rows = [], whole.words.rows
    for arm in (arm for arm in (1, 0) if left[arm] < whole.sizes[arm]):
        part = f"{whole.sizes[arm] - left[arm]:,} of the {whole.sizes[arm]:,} {rows[arm]}"
        if arm in whole.estimand.targets:
            parts.append(f"{part}, which have no comparable {rows[1 - arm]}")
        else:
            parts.append(f"{part}, whose score is {1 - arm}")
    text = f"overlap='drop' left out {', and '.join(parts)}. {_changed(whole)}"
    return Note("incomparable_dropped", text, Topic.POPULATION)
