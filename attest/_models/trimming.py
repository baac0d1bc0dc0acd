"""Leave out the rows whose propensity score is too high."""

from __future__ import annotations

from attest._design.design import Design, Source
from attest._design.learners import out_of_fold
from attest._design.one_sided import outside_span
from attest._design.restriction import restrict
from attest._design.samples import hidden_by_learners
from attest._design.spec import MODELS
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.nuisances import Nuisance
from attest._messages import count
from attest._models.methods import read_method
from attest._solve.failures import Separated
from attest._solve.tape import Array
from attest.exceptions import AttestError, OverlapError


def trim(first_stages: FirstStages, limit: float) -> Design:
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
    scores[hidden_by_learners(design, learned)] = 1
    if Nuisance.PROPENSITY in learned:
        scores[(out_of_fold(design, Nuisance.PROPENSITY) == 1).any(axis=0)] = 1
    if design.source(Nuisance.CONTROL_OUTCOME) is Source.MODEL:
        scores[outside_span(design, Nuisance.CONTROL_OUTCOME)] = 1
    if Nuisance.CONTROL_CALIBRATION in design.spec.formulas:
        scores[outside_span(design, Nuisance.CONTROL_CALIBRATION)] = 1
    if not learned and scores.max() < 1:
        try:
            with first_stages.fitted() as fit:
                read_method(design, None).function(fit)
        except Separated as error:  # by the augmented score
            scores[error.positions] = 1
        except AttestError:
            pass  # not a matter of overlap; `fit` will report it
    return scores
