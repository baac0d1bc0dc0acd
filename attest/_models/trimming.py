"""Leave out the rows whose score is too high, or that have no comparable rows at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from attest._design.design import Design, Source
from attest._design.learners import out_of_fold
from attest._design.one_sided import hidden_by_learners, outside_span
from attest._design.restriction import check_unchanged, restrict
from attest._design.spec import MODELS
from attest._diagnostics.first_stages import FirstStages
from attest._diagnostics.overlap import incomparable
from attest._estimators.nuisances import Nuisance
from attest._limits import enough_memory
from attest._messages import count
from attest._models.base import Model
from attest._models.methods import read_method
from attest._solve.failures import CertainTreatment, Separated
from attest._solve.tape import Array
from attest.exceptions import AttestError, OverlapError


@enough_memory()
def trim(first_stages: FirstStages, limit: float) -> Design:
    check_unchanged(first_stages.design)
    design, above = first_stages.design, _scores(first_stages) > limit
    treated, controls = int(above[design.treated].sum()), int(above[~design.treated].sum())
    if design.n_treated - treated < 2:
        raise OverlapError(
            f"{treated:,} of the {design.n_treated:,} treated rows have a score above "
            f"{limit:g}, so trimming leaves too few.",
            design.labels(above),
        )
    note = (
        f"Trimmed at a score of {limit:g}: {treated:,} of {design.n_treated:,} treated rows "
        f"and {count(controls, 'control')} were left out."
    )
    if treated:
        note += " The target population has changed: it is now the treated who remain."
    # Learned scores are kept: learning them again would only give new ones of 1.
    return restrict(design, design.in_frame_order(~above), note, retrain=False)


def _scores(first_stages: FirstStages) -> Array:
    """Return scores that are also 1 wherever else a fit would find no overlap."""
    design, scores = first_stages.design, first_stages.scores().copy()
    learned = [x for x in MODELS if design.source(x) is Source.LEARNED]
    for error in hidden_by_learners(design, learned):
        scores[error.positions] = 1
    if Nuisance.PROPENSITY in learned:
        scores[(out_of_fold(design, Nuisance.PROPENSITY) == 1).any(axis=0)] = 1
    if design.source(Nuisance.CONTROL_OUTCOME) is Source.MODEL:
        scores[outside_span(design, Nuisance.CONTROL_OUTCOME)[0]] = 1
    if Nuisance.CONTROL_CALIBRATION in design.spec.formulas:
        scores[outside_span(design, Nuisance.CONTROL_CALIBRATION)[0]] = 1
    if not learned and scores.max() < 1:
        try:
            with first_stages.fitted() as fit:
                read_method(design, None).function(fit)
        except Separated as error:  # by the augmented score
            scores[error.positions] = 1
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
    n_treated, n_control = (int((~lost & arm).sum()) for arm in (design.treated, ~design.treated))
    if not lost.any() or min(n_treated, n_control) < 2:
        return None
    if (key := np.packbits(lost).tobytes()) not in model._parts:
        check_unchanged(design)
        controls = whole.n_control - n_control
        note = (
            f"overlap='drop' left out {whole.n_treated - n_treated:,} of the {whole.n_treated:,} "
            "treated rows, which have no comparable controls"
            + (f", and {count(controls, 'control')} with a score of 1" if controls else "")
            + ". The target population has changed: it is now the treated who remain."
        )
        # Learning the scores again would only give new ones of 1.
        relearn = bool(design.cross_fit and design.cross_fit.learners) and not any(
            isinstance(error, CertainTreatment) for error in errors
        )
        part = restrict(design, design.in_frame_order(~lost), note, relearn)
        model._parts[key] = model._of(replace(part, row_notes=(*whole.row_notes, note)))
    return model._parts[key]
