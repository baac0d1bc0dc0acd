"""Read a study's kind of covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from attest._analyses.did.data.study import Study
from attest._analyses.fitting.variances import (
    choose_variance,
    read_keywords,
    read_use_t,
    under_design,
)
from attest._inference.placebo import Placebo
from attest._inference.variance import Sandwich, Variance
from attest.exceptions import DataError


def read_inference(
    study: Study, cov_type: Any, cov_kwds: Any, use_t: Any
) -> tuple[Variance, str, bool]:
    """Return the variance over the study's members, its name for the user, and `use_t`."""
    keywords = read_keywords(cov_kwds)
    if isinstance(cov_type, str) and cov_type == "placebo":
        variance = asked = _placebo(study, keywords)
    elif study.survey:
        variance = asked = under_design(study.survey, cov_type, keywords)
    else:
        variance, asked = _of_units(study, cov_type, keywords)
    return variance, asked.cov_type, read_use_t(variance, use_t)


def _of_units(study: Study, cov_type: Any, keywords: dict[str, Any]) -> tuple[Variance, Variance]:
    if keywords.get("groups") is not None or (cov_type == "cluster" and not study.groups):
        raise DataError("Give the clusters to attest.did, as groups=.")
    asked = choose_variance(study.groups, cov_type, keywords)
    variance = replace(asked, clusters=study.clusters(grouped=asked.clusters is not None))
    if isinstance(variance, Sandwich):  # every cell takes the factor of the whole study
        size = asked.clusters and asked.clusters.size
        variance = replace(variance, correction=size / (size - 1) if size else 1.0)
    return variance, asked


def _placebo(study: Study, keywords: dict[str, Any]) -> Variance:
    if (size := int(np.isfinite(study.first).sum())) != 1 or study.structure != "panel":
        raise DataError(
            f"cov_type='placebo' is for a balanced panel with one treated unit, and here {size:,} "
            f"{study.noun}s are treated. For one treated cluster, take each cluster's means first."
        )
    if keywords or study.groups or study.survey:
        raise DataError(
            "cov_type='placebo' would ignore groups=, survey= and cov_kwds. Leave them out."
        )
    return Placebo()
