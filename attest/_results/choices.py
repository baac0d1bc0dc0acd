"""The choices behind a result, so that a table can show those that tell its columns apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from attest._design.spec import Spec
from attest._estimators.nuisances import OUTCOMES, Nuisance

#: In the order of a table's rows. A result lacks those that do not apply to its kind.
CHOICES = [
    *("Estimand", "Treatment", "Instrument", "Control level", "Control group", "Base period"),
    *("Anticipation", "Composition", "Limits", "Weights", "Survey", "Subset", "Subgroup"),
    *("Trimming", "Overlap", "Missing outcomes", "Family", "Outcome model", "Score link"),
    *("Score", "Predictions", "Calibrated on", "Matches", "Regressors"),
]


def choices_of(models: Sequence[Any]) -> dict[str, str]:
    """Describe what was asked of a result's models."""
    each = [_choices(model._design.spec, model._design.cross_fit) for model in models]
    return {name: "; ".join(dict.fromkeys(x[name] for x in each)) for name in each[0]}


def _choices(spec: Spec, cross_fit: Any) -> dict[str, str]:
    learned = cross_fit.descriptions if cross_fit else {}
    sources: Mapping[Any, str] = {**spec.labels, **learned}
    return {
        "Control level": spec.choices.get("control", "all others"),
        "Weights": spec.labels.get("weights", "none"),
        "Survey": spec.choices.get("survey", "none"),
        "Subset": spec.choices.get("subset", "all"),
        "Subgroup": spec.choices.get("subgroup", "all"),
        "Trimming": spec.choices.get("trimming", "none"),
        "Overlap": "drop" if spec.drop_incomparable else "raise",
        "Missing outcomes": f"weighted, by {spec.observed}" if spec.observed else "left out",
        "Family": f"{spec.family.name}, {spec.family.link}",
        "Outcome model": "pooled" if spec.pooled else "in each arm",
        "Score link": spec.ps_link,
        "Score": sources.get(Nuisance.PROPENSITY, "formula"),
        "Predictions": sources.get(OUTCOMES[0], "formula"),
        "Calibrated on": spec.formulas.get(Nuisance.CONTROL_CALIBRATION, "the regressors"),
    }


def regressors_of(models: Sequence[Any]) -> dict[str, str]:
    """Say of each term which formulas have it."""

    def terms(*nuisances: Nuisance) -> dict[str, None]:
        return dict.fromkeys(x for y in models for k in nuisances for x in _terms(y._design, k))

    of_score, of_outcome = terms(Nuisance.PROPENSITY), terms(*OUTCOMES)
    roles = {(True, True): "Yes", (True, False): "Outcome only", (False, True): "Score only"}
    return {x: roles[x in of_outcome, x in of_score] for x in of_outcome | of_score}


def _terms(design: Any, nuisance: Nuisance) -> list[str]:
    if design.spec.from_arrays:
        return list(design.matrices[nuisance].names[1:])
    return [":".join(sorted(term)) for term in design.spec.parsed()[nuisance].terms if term]
