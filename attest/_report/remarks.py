"""The notes beneath a summary's table that come from the model, whatever was found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from attest._design.design import Design, Source, models_used
from attest._estimators.methods import Method
from attest._inference.replicates import ReplicateWeights
from attest._inference.variance import Variance
from attest._notes import Note, Topic, on, on_rows
from attest._report.numbers import shared_spec, show
from attest._solve.tape import Array

_ASSUMPTION = (
    "The estimate is causal only if the regressors include every confounder, which the data "
    "cannot show."
)
_OVERLAP = (
    "The overlap population counts each row by how likely it was to get any of the treatments. The "
    "score defines it, so the propensity model must be right."
)
_SUPPLIED = Note(
    "supplied_values",
    "Supplied scores and predictions are held fixed: the standard error treats them as known.",
)
LEARNED = Note(
    "learned_values",
    "The standard error treats the learners' predictions as known. That is valid only if both "
    "models are close to the truth.",
)
_SPLIT_PSUS = Note(
    "split_psus", "Replicate weights do not name the PSUs, so the folds may split them."
)
UNUSED_CLUSTERS = Note(
    "unused_clusters", "As asked, cov_type='HC0' does not use the model's clusters.", Topic.VARIANCE
)


def model_notes(design: Design, methods: Sequence[Method], variance: Variance) -> list[Note]:
    """List what was dropped or recoded, and what the standard errors take as given."""
    said = design.notes
    notes = on(said, Topic.WARNING) + on_rows(said) + on(said, Topic.REMARK)
    sources = {design.source(nuisance) for nuisance in models_used(*methods)}
    if Source.SUPPLIED in sources:
        notes.append(_SUPPLIED)
    if Source.LEARNED in sources:
        notes.append(LEARNED)
        if isinstance(design.survey, ReplicateWeights):
            notes.append(_SPLIT_PSUS)
    if design.clusters and not variance.clusters:
        notes.append(UNUSED_CLUSTERS)
    return notes


def reading(design: Design, meaning: str = "") -> Note:
    """Return the last note of a summary, which says how to read it."""
    treated = f"The treated are the rows where {design.treatment_name} is {design.treated_level}."
    said = [treated * (not design.levels), meaning, _OVERLAP * design.estimand.tilted, _ASSUMPTION]
    return Note("reading", " ".join(filter(None, said)))


def meaning(design: Design, method: Method, values: Array, errors: Array, modelled: bool) -> str:
    """Say what the three estimates are. The target's own mean may have been `modelled`."""
    estimand, what = design.estimand, "risk" if design.is_binary else "mean outcome"
    effect = f"{estimand.name} = EY1 - EY0{' is the risk difference' * design.is_binary}."
    if estimand.everyone:
        whom = "the whole population" if design.whom == "all rows" else design.whom
        return (
            f"EY1 is the {what} that {whom} would have with treatment, and EY0 without it; {effect}"
        )
    (arm,) = estimand.targets
    plain = np.average(design.y[design.target], weights=design.w[design.target])
    first = f"EY{arm} is the {what} of {design.whom}"
    rounding = 1e-7 * np.ptp(design.y) + 1e-13 * abs(plain)
    if modelled and (method.variant or abs(values[2 - arm] - plain) > rounding):
        shown = show(plain, shared_spec([errors[2 - arm]], [plain]))
        first += f", adjusted by the models (unadjusted, {shown})"
    return (
        f"{first}; EY{1 - arm} is the {what.split()[0]} they would have had "
        f"{('with', 'without')[arm]} treatment; {effect}"
    )
