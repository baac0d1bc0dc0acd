"""Read the arguments of `fit` that concern inference."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from attest._design.design import Design
from attest._inference.clusters import Clusters
from attest._inference.jackknife import Jackknife, Refits
from attest._inference.replicates import ReplicateWeights
from attest._inference.strata import Linearisation
from attest._inference.variance import Sandwich, SurveyVariance, Variance
from attest._messages import choose, whole_number
from attest.exceptions import DataError

#: The arguments of every `fit` that this module reads.
INFERENCE = ["cov_type", "cov_kwds", "use_t"]


def read_variance(design: Design, cov_type: Any, cov_kwds: Any) -> Variance:
    keywords, clusters = read_keywords(cov_kwds), design.clusters
    if design.survey:
        return under_design(design.survey, cov_type, keywords)
    if (groups := keywords.get("groups")) is not None:
        if design.cross_fit:
            raise DataError("With learners, pass groups= to the model: the folds need them too.")
        clusters = design.read_clusters(groups)
    return choose_variance(clusters, cov_type, keywords)


def read_keywords(cov_kwds: Any) -> dict[str, Any]:
    if not isinstance(cov_kwds, Mapping | None):
        raise DataError("cov_kwds must be a dict, such as {'groups': 'school'}.")
    return {
        choose("key of cov_kwds", k, ["groups", "refits"], "argument"): v
        for k, v in (cov_kwds or {}).items()
    }


def choose_variance(
    clusters: Clusters | None, cov_type: Any, keywords: Mapping[str, Any]
) -> Variance:
    cov_type = "jackknife" if cov_type is None else cov_type
    if _read_type(cov_type, keywords) == "survey":
        raise DataError(
            "cov_type='survey' needs a design: give the model survey=attest.Survey(...)."
        )
    if cov_type == "jackknife":
        return Jackknife(clusters, _read_refits(keywords))
    if cov_type == "cluster" and clusters is None:
        raise DataError(
            "cov_type='cluster' needs clusters: pass groups= to the model, or "
            "cov_kwds={'groups': ...} to fit."
        )
    if cov_type == "HC0" and keywords.get("groups") is not None:
        raise DataError("cov_type='HC0' would ignore the groups. Use 'cluster' or 'jackknife'.")
    return Sandwich(clusters if cov_type == "cluster" else None)


def under_design(survey: SurveyVariance, cov_type: Any, keywords: Mapping[str, Any]) -> Variance:
    if keywords.get("groups") is not None:
        raise DataError("Under a survey's design, the clusters are its psu=.")
    if cov_type is None and isinstance(survey, ReplicateWeights):
        _read_type("survey", keywords)
        return replace(survey, small_samples=True)
    cov_type = _read_type("jackknife" if cov_type is None else cov_type, keywords)
    if cov_type == "survey":
        return survey
    if cov_type != "jackknife":
        raise DataError(f"cov_type={cov_type!r} would ignore the survey's design. Leave it out.")
    if not isinstance(survey, Linearisation):
        raise DataError("The replicate weights already refit the model. Leave out cov_type.")
    return survey.jackknife(_read_refits(keywords))


def _read_type(cov_type: Any, keywords: Mapping[str, Any]) -> str:
    choose("cov_type", cov_type, ["HC0", "cluster", "survey", "jackknife"], "cov_type")
    if cov_type != "jackknife" and "refits" in keywords:
        raise DataError("cov_kwds={'refits': ...} applies only to cov_type='jackknife'.")
    return str(cov_type)


def _read_refits(keywords: Mapping[str, Any]) -> Refits:
    refits = keywords.get("refits", "auto")
    if isinstance(refits, str) and refits in ("auto", "all"):
        return "auto" if refits == "auto" else "all"
    return whole_number("refits, unless 'auto' or 'all',", refits, 1)


def read_use_t(variance: Variance, use_t: Any) -> bool:
    if not isinstance(use_t, bool | np.bool_ | None):
        raise DataError(f"use_t must be True, False or None, not {use_t!r}.")
    return variance.use_t if use_t is None else bool(use_t)
