"""The lines above a summary's table: what was fitted, and to what."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from attest._design.design import Design, models_used
from attest._estimators.methods import Method
from attest._estimators.nuisances import CALIBRATIONS, OUTCOMES, Nuisance
from attest._formula.formulas import parse
from attest._formula.scanning import right_side
from attest._inference.jackknife import Jackknife
from attest._inference.replicates import ReplicateWeights
from attest._inference.strata import Linearisation
from attest._inference.variance import SurveyVariance, Variance
from attest._messages import count
from attest.exceptions import DataError

Facts = list[tuple[str, str]]

#: A formula of more characters would take over two lines of a summary.
LONG_FORMULA = 110


def method_fact(method: Method) -> Facts:
    return [("Method", f"{method.title} ({method.name})")]


def model_facts(design: Design, methods: Sequence[Method]) -> Facts:
    """Describe the models that these methods use, and no others."""
    return outcome_facts(design, methods) + weighting_facts(design, methods)


def weighting_facts(design: Design, methods: Sequence[Method], label: str = "Propensity") -> Facts:
    facts, used, score = Facts(), models_used(*methods), Nuisance.PROPENSITY
    modelled = score in used and score not in design.supplied
    if modelled:
        facts += _formulas(design, f"{label} model", [score])
        link = "multinomial logit" if design.levels else f"{design.spec.ps_link} link"
        facts.append(("", _learner_or(design, score, link)))
    elif score in used:
        facts.append((f"{label} score", f"supplied: {design.spec.labels[score]}"))
    if not modelled and any(method.uses(Nuisance.ENTROPY_WEIGHTS) for method in methods):
        facts += _formulas(design, "Balancing model", [score])
    if any(method.uses(Nuisance.DISTANCE) for method in methods):
        facts.append(("Distance in", shortened(str(right_side(design.formula(score))))))
    if any(method.uses(CALIBRATIONS[0]) for method in methods):
        facts += _formulas(design, "Calibrated on", CALIBRATIONS)
    if cross_fit := design.cross_fit:
        splits = f"median of {cross_fit.repeats} splits, " if cross_fit.repeats > 1 else ""
        facts.append(("Cross-fitting", f"{cross_fit.folds} folds, {splits}seed {cross_fit.seed}"))
    return facts


def outcome_facts(
    design: Design,
    methods: Sequence[Method],
    label: str = "Outcome",
    where: Sequence[str] = ("to controls", "to treated rows", "in each arm"),
) -> Facts:
    spec, used = design.spec, [x for x in OUTCOMES if x in models_used(*methods)]
    if not used:
        return [(label, design.outcome_name)]
    if used[0] in design.supplied:
        names = ", ".join(spec.labels[x] for x in OUTCOMES)
        return [("Outcome", design.outcome_name), ("Predictions", f"supplied: {names}")]
    rows = f"fitted {where[2 if len(used) == 2 else OUTCOMES.index(used[0])]}"
    rows = "fitted at each level" if design.levels else rows
    how = _learner_or(design, used[0], f"{spec.family.name} family, {spec.family.link} link")
    fitted = f"{how}, {'pooled' if spec.pooled else rows}"
    return [*_formulas(design, f"{label} model", used), ("", fitted)]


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


def sample_facts(
    design: Design, parts: Sequence[Design] = (), counts: Sequence[tuple[int, int]] = ()
) -> Facts:
    """With `parts`, which were each fitted alone, count just their rows, or take their `counts`."""
    whole, parts = design.population, parts or [design]
    facts = [("No. observations", _in_words(counts or [x.counts for x in parts]))]
    if design.levels:
        sizes = pd.DataFrame([x.levels.sizes for x in parts if x.levels]).sum()
        each = "; ".join(f"{label}: {size:,}" for label, size in sizes.items())
        facts = [("No. observations", f"{sizes.sum():,} ({each})")]
    if any(x.observed for x in parts):
        facts += [
            ("Outcomes used", _in_words([x.sizes for x in parts])),
            ("Observed model", f"logit on {shortened(str(design.spec.observed))}"),
        ]
    if whole.weights is not None:
        facts.append(("Sampling weights", design.spec.labels["weights"]))
    if whole.survey:
        facts += survey_fact(whole.survey)
    return facts


def summed_sizes(sizes: Sequence[tuple[int, int]]) -> tuple[int, int]:
    return sum(x[0] for x in sizes), sum(x[1] for x in sizes)


def _in_words(sizes: Sequence[tuple[int, int]]) -> str:
    controls, treated = summed_sizes(sizes)
    return f"{controls + treated:,} ({treated:,} treated, {count(controls, 'control')})"


def survey_fact(survey: SurveyVariance) -> Facts:
    return [("Survey design", _survey(survey))]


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
    elif not clusters and variance.uses_influence:
        text += " (sandwich, through all fitted stages)"
    return [("Covariance type", text)]
