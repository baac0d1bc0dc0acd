"""What to tell the user about one method's fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from attest._diagnostics import cautions
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.effect import ByProducts
from attest._estimators.methods import RAW, Method
from attest._inference.splits import Combined, median_factor
from attest._inference.variance import Variance
from attest._messages import count
from attest._notes import Note, Topic, announce, by_row, on
from attest._solve.tape import Array

_FIXED_SPAN = Note(
    "fixed_span",
    "This method's usual standard error is unstable here, which happens when overlap is poor or a "
    "model predicts almost nothing. So a steadier one is shown, which agrees with it in large "
    "samples. See what 'aipw' gives too.",
    Topic.VARIANCE,
)


def on_stages(
    stages: FirstStages, method: Method, said: ByProducts, weights: Array | None
) -> list[Note]:
    """Gather what was noticed in the regressors, the stages and the weights."""
    design, notes = stages.design, list(said.notes)
    for nuisance in design.regressors_used(method):
        notes = design.remarks(nuisance) + notes
    if said.without_step_one is not None:
        notes.append(cautions.without_step_one(design, method, said.without_step_one))
    notes += cautions.extrapolation(stages, method)
    if weights is not None and method != RAW:
        notes += cautions.poor_overlap(design, weights)
    return list(dict.fromkeys(notes))


def on_variance(combined: Combined, variance: Variance) -> list[Note]:
    notes, factor = [], median_factor(combined.factors)
    if combined.estimate.span_is_fixed and variance.uses_influence:
        notes.append(_FIXED_SPAN)
    if factor.n_failed:
        text = (
            f"{factor.n_failed} of the jackknife's {count(factor.n_refits, 'refit')} failed, and "
            "kept their first-order value, so the standard error may be too small."
        )
        notes.append(Note("failed_refits", text, Topic.VARIANCE))
    return notes


def warnings_of(notes: Iterable[Note]) -> list[Note]:
    """Keep the warnings, but for that of no standard error, which is said with the intervals."""
    return [note for note in on(notes, Topic.WARNING) if note.kind != "one_unit"]


def remarks_of(notes: Iterable[Note]) -> list[Note]:
    return on(notes, Topic.REMARK, Topic.VARIANCE)


def announce_rows(rows: Mapping[Any, Iterable[Note]]) -> None:
    """Give each warning of a table's rows once."""
    announce(by_row(rows))
