"""The lines above and below a summary's table: what was fitted, and to what."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from attest._design.design import Design, Source, models_used
from attest._diagnostics.balance import Imbalance
from attest._estimators.estimands import ATE, ROWS
from attest._estimators.methods import Method
from attest._estimators.nuisances import CALIBRATIONS, OUTCOMES, Nuisance
from attest._formula.formulas import parse
from attest._formula.scanning import right_side
from attest._inference.jackknife import Jackknife
from attest._inference.replicates import ReplicateWeights
from attest._inference.strata import Linearisation
from attest._inference.variance import SurveyVariance, Variance
from attest._messages import NEW_POPULATION, count, listing
from attest._report.numbers import shared_spec, show
from attest._results.estimates import About
from attest._solve.tape import Array
from attest.exceptions import DataError

Facts = list[tuple[str, str]]

LARGE_IMBALANCE = 0.25
#: A formula of more characters would take over two lines of a summary.
LONG_FORMULA = 110

ASSUMPTION = (
    "The estimate is causal only if the regressors include every confounder, which the data "
    "cannot show."
)


def method_fact(method: Method) -> Facts:
    return [("Method", f"{method.title} ({method.name})")]


def model_facts(design: Design, methods: Sequence[Method]) -> Facts:
    """Describe the models that these methods use, and no others."""
    used, score = models_used(*methods), Nuisance.PROPENSITY
    facts = _outcome_facts(design, [x for x in OUTCOMES if x in used])
    modelled = score in used and score not in design.supplied
    if modelled:
        facts += _formulas(design, "Propensity model", [score])
        facts.append(("", _learner_or(design, score, f"{design.spec.ps_link} link")))
    elif score in used:
        facts.append(("Propensity score", f"supplied: {design.spec.labels[score]}"))
    if not modelled and any(method.uses(Nuisance.ENTROPY_WEIGHTS) for method in methods):
        facts += _formulas(design, "Balancing model", [score])
    if any(method.uses(CALIBRATIONS[0]) for method in methods):
        facts += _formulas(design, "Calibrated on", CALIBRATIONS)
    if cross_fit := design.cross_fit:
        splits = f"median of {cross_fit.repeats} splits, " if cross_fit.repeats > 1 else ""
        facts.append(("Cross-fitting", f"{cross_fit.folds} folds, {splits}seed {cross_fit.seed}"))
    return facts


def _outcome_facts(design: Design, used: Sequence[Nuisance]) -> Facts:
    spec = design.spec
    if not used:
        return [("Outcome", design.outcome_name)]
    if used[0] in design.supplied:
        names = ", ".join(spec.labels[x] for x in OUTCOMES)
        return [("Outcome", design.outcome_name), ("Predictions", f"supplied: {names}")]
    rows = "fitted in each arm" if len(used) == 2 else f"fitted to {ROWS[OUTCOMES.index(used[0])]}"
    how = _learner_or(design, used[0], f"{spec.family.name} family, {spec.family.link} link")
    fitted = f"{how}, {'pooled' if spec.pooled else rows}"
    return [*_formulas(design, "Outcome model", used), ("", fitted)]


def _formulas(design: Design, label: str, nuisances: Sequence[Nuisance]) -> Facts:
    texts = [shortened(design.formula(nuisance)) for nuisance in nuisances]
    if len(set(texts)) == 1:
        return [(label, texts[0])]
    return [(label, f"controls: {texts[0]}"), ("", f"treated: {texts[1]}")]


def shortened(formula: str) -> str:
    """Cut a long formula after some of its terms, and count them all."""
    if len(formula) <= LONG_FORMULA:
        return formula
    right, start = right_side(formula) or formula, formula[: LONG_FORMULA - 35]
    try:
        n_terms = len(parse(right, "", False).terms)
    except DataError:  # it only lists the names of an array's columns
        n_terms = right.count(" + ") + 1
    return f"{start.rsplit(' + ', 1)[0]} + ... ({count(n_terms, 'term')})"


def _learner_or(design: Design, nuisance: Nuisance, model: str) -> str:
    return design.cross_fit.descriptions.get(nuisance, model) if design.cross_fit else model


def sample_facts(design: Design, parts: Sequence[Design] = ()) -> Facts:
    """With `parts`, which were each fitted alone, count just their rows."""
    whole, parts = design.population, parts or [design]
    facts = [("No. observations", _in_words([x.counts for x in parts]))]
    if any(x.observed for x in parts):
        facts += [
            ("Outcomes used", _in_words([x.sizes for x in parts])),
            ("Observed model", f"logit on {shortened(str(design.spec.observed))}"),
        ]
    if whole.weights is not None:
        facts.append(("Sampling weights", design.spec.labels["weights"]))
    if whole.survey:
        facts.append(("Survey design", _survey(whole.survey)))
    return facts


def _summed(sizes: Sequence[tuple[int, int]]) -> tuple[int, int]:
    return sum(x[0] for x in sizes), sum(x[1] for x in sizes)


def _in_words(sizes: Sequence[tuple[int, int]]) -> str:
    controls, treated = _summed(sizes)
    return f"{controls + treated:,} ({treated:,} treated, {count(controls, 'control')})"


def _survey(survey: SurveyVariance) -> str:
    freedom = f"{count(survey.design_df, 'degree')} of freedom"
    if isinstance(survey, ReplicateWeights):
        first, *_, last = survey.names
        return f"{len(survey.names):,} {survey.kind} replicates, {first} to {last}; {freedom}"
    assert isinstance(survey, Linearisation)
    design, (strata, psu, fpc) = survey.strata, survey.strata.names
    parts = [f"{count(len(design.codes), 'PSU')} " + (f"by {psu}" if psu else "of one row each")]
    if strata:
        parts[0] += f", in {len(design.sizes):,} strata by {strata}"
    if psu and survey.present.sum() < len(design.codes):
        parts.append(f"{survey.present.sum():,} of the PSUs have rows here")
    if lonely := int(design.lonely[survey.present > 0].sum()):
        parts.append(f"{lonely:,} with one PSU, by lonely={design.rule!r}")
    return "; ".join([*parts, *([f"finite population of {fpc}"] if fpc else []), freedom])


def imbalance_fact(worst: Imbalance | None) -> Facts:
    if worst is None:
        return []
    where = f"in {worst.where}" if worst.size >= 0.0005 else "in all regressors"
    text = f"{worst.size:.3f} standard deviations, {where}"
    if worst.undefined:
        gaps = (f"{name} (means {t:.3g} and {c:.3g})" for name, (t, c) in worst.undefined.items())
        text = f"undefined in {listing(gaps, 3)}"
        text += f"; elsewhere {worst.size:.3f} standard deviations" if worst.where else ""
    return [("Worst imbalance", text)]


def imbalance_notes(worst: Imbalance | None) -> list[str]:
    notes = []
    if worst and worst.size > LARGE_IMBALANCE:
        notes.append(
            f"After weighting, the arms still differ by {worst.size:.2f} standard deviations in "
            f"{worst.where}. An imbalance above {LARGE_IMBALANCE} is large: look at balance(), "
            "and try more terms in the propensity model, or 'hir'."
        )
    if worst and worst.undefined:
        notes.append(
            f"After weighting, the arms differ in {listing(worst.undefined, 3)}. That imbalance "
            "has no size in standard deviations, because the target rows do not vary in it. The "
            "propensity model can balance it."
        )
    return notes


def meaning(design: Design, method: Method, values: Array, errors: Array) -> str:
    """Say what the three estimates are."""
    estimand = design.estimand
    if estimand == ATE:
        whom = "the whole population" if design.whom == estimand.population else design.whom
        return (
            f"EY1 is the mean outcome that {whom} would have with treatment, and "
            "EY0 without it; ATE = EY1 - EY0."
        )
    (arm,) = estimand.targets
    plain = np.average(design.y[design.target], weights=design.w[design.target])
    first = f"EY{arm} is the mean outcome of {design.whom}"
    rounding = 1e-7 * np.ptp(design.y) + 1e-13 * abs(plain)
    if method.variant or abs(values[2 - arm] - plain) > rounding:
        shown = show(plain, shared_spec([errors[2 - arm]], [plain]))
        first += f", adjusted by the models (their plain mean is {shown})"
    return (
        f"{first}; EY{1 - arm} is the mean they would have had {('with', 'without')[arm]} "
        f"treatment; {estimand.name} = EY1 - EY0."
    )


def covariance_fact(variance: Variance, n_refits: int | None = None) -> Facts:
    text, clusters = variance.cov_type, variance.clusters
    if isinstance(variance, SurveyVariance) and not isinstance(variance, Jackknife):
        how = "linearised through" if variance.uses_influence else "each replicate refits"
        return [("Covariance type", f"survey ({how} all fitted stages)")]
    if clusters and not isinstance(variance, SurveyVariance):
        text += f", {count(clusters.size, 'cluster')} by {clusters.name}"
    if isinstance(variance, Jackknife):
        text += " (corrected" + (
            f"; {count(n_refits, variance.unit)} refitted)" if n_refits else ")"
        )
    elif not clusters:
        text += " (sandwich, through all fitted stages)"
    return [("Covariance type", text)]


def model_notes(design: Design, methods: Sequence[Method], variance: Variance | None) -> list[str]:
    """List what was dropped or recoded, and what the standard errors take as given."""
    notes = [*design.warnings, *design.row_notes, *design.notes]
    sources = {design.source(nuisance) for nuisance in models_used(*methods)}
    if Source.SUPPLIED in sources:
        notes.append(
            "Supplied scores and predictions are held fixed: the standard error treats them "
            "as known."
        )
    if Source.LEARNED in sources:
        notes.append(
            "The learners' out-of-fold values are held fixed. Standard errors allow for every "
            "later stage, but not the learners, which is valid when both models are close to "
            "the truth."
        )
        if isinstance(design.survey, ReplicateWeights):
            notes.append("Replicate weights do not name the PSUs, so the folds may split them.")
    if variance and design.clusters and not variance.clusters:
        notes.append("As asked, cov_type='HC0' does not use the model's clusters.")
    return notes


def reading(design: Design, meaning: str = "") -> str:
    """Return the last note of a summary, which says how to read it."""
    treated = f"The treated are the rows where {design.treatment_name} is {design.treated_level}."
    return " ".join(filter(None, [treated, meaning, ASSUMPTION]))


def about(
    design: Design,
    methods: Sequence[Method],
    variance: Variance | None,
    parts: Sequence[Design] = (),
) -> About:
    controls, treated = _summed([x.counts for x in parts or [design]])
    sizes = {"Observations": controls + treated, "Treated": treated, "Controls": controls}
    if variance and variance.clusters:
        sizes["Clusters"] = variance.clusters.size
    level = {"True": "1", "False": "0"}.get(design.treated_level, design.treated_level)
    return About(
        estimand=design.estimand.name,
        outcome=design.outcome_name,
        treatment=f"{design.treatment_name} = {level}",
        method=", ".join(dict.fromkeys(method.name for method in methods)),
        sizes=dict(sizes),
        left_out=[note for note in design.row_notes if NEW_POPULATION in note],
    )
