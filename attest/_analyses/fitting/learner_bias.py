"""What a summary says of learners: how well they predict, and whether to trust the interval."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

from attest._analyses.fitting.analysis import fit_method
from attest._analyses.fitting.fit import Fit
from attest._design.design import Design, Source, models_used
from attest._diagnostics.balance import effective_size
from attest._diagnostics.learner_scores import learner_scores
from attest._estimators.methods import METHODS, Method
from attest._inference.variance import Sandwich
from attest._messages import listing
from attest._notes import Note, Topic
from attest._report.facts import Facts
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError

#: A learner is worse than a rival if its loss is so many times as large.
WORSE = 1.01
#: Overlap is poor for learners if weighting leaves an arm worth less than this share of the
#: smaller arm. docs/validation.md has how often this and the test of lik2 against aipw warn.
THIN, CHANCE = 0.5, 1.96

_RIVALS = {"glm": "the formula's GLM", "constant": "a constant"}


def uses_learners(design: Design, method: Method) -> bool:
    return any(design.source(x) is Source.LEARNED for x in models_used(method))


def score_facts(design: Design, methods: Sequence[Method]) -> Facts:
    """Return a line on each learner."""
    try:
        table = learner_scores(design, models_used(*methods))
    except (DataError, ImportError) as error:  # too few rows for the folds, or no scikit-learn
        return [("Out-of-fold fit", f"not available. {error}")]
    facts: Facts = []
    for name, row in table.iterrows():
        glm = "failed" if math.isnan(row["glm"]) else f"{row['glm']:.4g}"
        text = f"{name}: {row['metric']} {row['learner']:.4g}, GLM {glm}"
        text += f", constant {row['constant']:.4g}"
        facts.append(("" if facts else "Out-of-fold fit", text))
    return facts


def beaten(design: Design, methods: Sequence[Method]) -> list[Note]:
    """Return a note on each learner that a simpler model beats."""
    if not any(uses_learners(design, method) for method in methods):
        return []
    try:
        table = learner_scores(design, models_used(*methods))
    except (DataError, ImportError):  # `score_facts` says why
        return []
    notes = []
    for name, row in table.iterrows():
        if better := [words for x, words in _RIVALS.items() if row["learner"] > WORSE * row[x]]:
            auto = not math.isnan(row.get("weight_glm", math.nan))
            way = "In these rows it finds no more than that" if auto else "Tune it, or use 'auto'"
            text = f"The {name} learner predicts worse than {' and than '.join(better)}. {way}."
            notes.append(Note("beaten_learner", text, Topic.LEARNERS))
    return notes


def notes(fit: Fit) -> list[Note]:
    """Return the reasons to doubt a fit's learners."""
    said = [_coverage_note(fit.design, " and ".join(found))] if (found := doubts(fit)) else []
    return said + beaten(fit.design, [fit.method])


def doubts(fit: Fit) -> list[str]:
    """Return the signs that the learners' bias may not be small beside the standard error."""
    if not uses_learners(fit.design, fit.method):
        return []
    return fit.memo.once("doubts", lambda: _doubts(fit))


def _doubts(fit: Fit) -> list[str]:
    design = fit.design
    if design.estimand.tilted:  # its weights are bounded, and it has no second method
        return []
    if design.levels:
        return _thin_levels(design, design.levels.rows, fit.balance_weights)
    variance, fits = design.population.survey or Sandwich(fit.variance.clusters), {}
    for name in ("lik2", "aipw"):
        with suppress(AttestError):  # the other method may have no solution, or need a lost learner
            fits[name] = fit_method(fit.model, METHODS[design.estimand][name], variance, False)
    found = _thin_arms(design, fits.get("aipw", fit).weights)
    if len(fits) == 2 and abs(z := _disagreement(*fits.values())) > CHANCE:
        found.append(f"lik2 and aipw disagree beyond chance (z = {z:.1f})")
    return found


def _thin_arms(design: Design, weights: Array | None) -> list[str]:
    if weights is None:
        return []
    smaller = min(effective_size(design.w[arm]) for arm in design.arms)
    sizes = {arm: effective_size(weights[design.arms[arm]]) for arm in design.estimand.reweighted}
    return [
        f"overlap is poor for the {design.words.rows[arm]}"
        for arm, size in sizes.items()
        if size < THIN * smaller
    ]


def _thin_levels(design: Design, rows: dict[str, slice], weights: Array) -> list[str]:
    smallest = min(effective_size(design.w[own]) for own in rows.values())
    thin = [name for name, own in rows.items() if effective_size(weights[own]) < THIN * smallest]
    return [f"overlap is poor at {listing(thin)}"] if thin else []


def _disagreement(one: Fit, two: Fit) -> float:
    d = one.factor.d[:, 0] - two.factor.d[:, 0]
    spread = math.hypot(one.factor.spread[0, 0], two.factor.spread[0, 0], math.sqrt(d @ d))
    gap = float(one.values[0] - two.values[0])
    return gap / spread if spread > 1e-6 * math.sqrt(one.factor.covariance()[0, 0]) else 0.0


def _coverage_note(design: Design, reasons: str) -> Note:
    auto = design.cross_fit and all(map(design.cross_fit.is_auto, design.cross_fit.descriptions))
    use = "" if auto else "Use 'auto' as the learners. "
    text = (
        f"The interval may not cover, because it does not allow for the learners' bias, and "
        f"{reasons}. {use}Report both lik2 and aipw, and see whether trimming moves the estimate."
    )
    return Note("learner_bias", text, Topic.LEARNERS)
