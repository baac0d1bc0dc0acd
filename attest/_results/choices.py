"""The choices behind a result, so that a table can show those that tell its columns apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from attest._design.spec import LISTED_ROWS, MODELS
from attest._estimators.nuisances import OUTCOMES, Nuisance

#: In the order of a table's rows. A result lacks those that do not apply to its kind.
CHOICES = [
    *("Estimand", "Treatment", "Instrument", "Control level", "Control group", "Base period"),
    *("Anticipation", "Composition", "Limits", "Weights", "Survey", "Subset", "Subgroup"),
    *("Trimming", "Rows without overlap", "Missing outcomes", "Target means", "Family"),
    *("Outcome model", "Score link", "Score", "Predictions", "Calibrated on", "Matches"),
    *("Regressors", "Bootstrap"),
]


def choices_of(models: Sequence[Any]) -> dict[str, str]:
    """Describe what was asked of a result's models."""
    each = [_choices(model._design) for model in models]
    return {name: "; ".join(dict.fromkeys(x[name] for x in each)) for name in each[0]}


def _choices(design: Any) -> dict[str, str]:
    spec, cross_fit = design.spec, design.cross_fit
    subset = spec.choices.get("subset", "all")
    learned = cross_fit.descriptions if cross_fit else {}
    sources: Mapping[Any, str] = {**spec.labels, **learned}
    return {
        "Control level": spec.choices.get("control", "" if spec.treated is None else "all others"),
        "Weights": _weights(design),
        "Survey": spec.choices.get("survey", "none"),
        "Subset": f"{len(design.y):,} chosen rows" if subset == LISTED_ROWS else subset,
        "Subgroup": spec.choices.get("subgroup", "all"),
        "Trimming": spec.choices.get("trimming", "none"),
        "Rows without overlap": "left out" if spec.drop_incomparable else "not allowed",
        "Missing outcomes": f"weighted, by {spec.observed}" if spec.observed else "left out",
        "Target means": ", ".join(f"{k} {x:g}" for k, x in (spec.target_means or {}).items()),
        "Family": f"{spec.family.name}, {spec.family.link}",
        "Outcome model": _outcome_model(design),
        "Score link": spec.ps_link,
        "Score": sources.get(Nuisance.PROPENSITY, "formula"),
        "Predictions": sources.get(OUTCOMES[0], "formula"),
        "Calibrated on": spec.formulas.get(Nuisance.CONTROL_CALIBRATION, "the regressors"),
    }


def _weights(design: Any) -> str:
    """Weights that came as values have no name, so their range tells them apart."""
    label = design.spec.labels.get("weights", "none")
    if label != "weights" or label in design.spec.named or design.weights is None:
        return str(label)
    return f"from {design.weights.min():.3g} to {design.weights.max():.3g}"


def _outcome_model(design: Any) -> str:
    _, controls, treated = _terms(design)
    if set(controls) == set(treated):
        return "pooled" if design.spec.pooled else "in each arm"
    return f"{' + '.join(controls) or 1} for controls, {' + '.join(treated) or 1} for the treated"


def regressors_of(models: Sequence[Any]) -> dict[str, str]:
    """Say of each term which formulas have it."""
    of_score: dict[str, None] = {}
    of_outcome: dict[str, None] = {}
    for score, controls, treated in (_terms(model._design) for model in models):
        of_score |= dict.fromkeys(score)
        of_outcome |= dict.fromkeys(controls + treated)
    roles = {(True, True): "Yes", (True, False): "Outcome only", (False, True): "Score only"}
    return {x: roles[x in of_outcome, x in of_score] for x in of_outcome | of_score}


def _terms(design: Any) -> list[list[str]]:
    """List the terms of the score's formula, and of each arm's outcome."""
    if design.spec.from_arrays:
        return [list(design.matrices[nuisance].names[1:]) for nuisance in MODELS]
    formulas = design.spec.parsed()
    return [formulas[nuisance].term_names for nuisance in MODELS]
