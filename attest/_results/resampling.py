"""Run the bootstrap that a user asks for, and account for the replicates that fail."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from attest._diagnostics.cautions import one_unit
from attest._inference.bootstrap import SCHEMES, Bootstrap, Scheme
from attest._inference.clusters import Clusters
from attest._inference.strata import Linearisation, Rescaled
from attest._inference.variance import SurveyVariance
from attest._inference.workers import entropy
from attest._messages import choose, count, warn, whole_number
from attest._results.bootstrap import BootstrapResults
from attest._results.findings import Context, Findings
from attest._results.resampled import Replicates
from attest._solve.tape import Array
from attest.exceptions import DataError

_REMEDY = "scheme='bayesian' keeps every row, so it fails less often."


@dataclass(frozen=True)
class Request:
    """The arguments of `ATTResults.bootstrap`, unchecked."""

    reps: int
    seed: Any
    scheme: str
    groups: Any
    n_jobs: int | None


def bootstrap(
    context: Context, findings: Sequence[Findings], request: Request, side_by_side: bool
) -> BootstrapResults:
    """Resample all the values of one method, or `side_by_side` the first of each."""
    design, reps = context.design.population, whole_number("reps", request.reps, 2)
    seed, clusters = entropy(request.seed), findings[0].variance.clusters or design.clusters
    if design.survey:
        scheme = _under_design(design.survey, request, seed)
    else:
        clusters = clusters if request.groups is None else design.read_clusters(request.groups)
        units = design.order if clusters is None else clusters.codes
        scheme = Scheme.of(choose("scheme", request.scheme, SCHEMES), seed, units, design.treated)
    job = Bootstrap(context.statistics(), scheme, reps, request.n_jobs)
    arms = job.arms()
    if lone := next((x.lone for x in arms if x.lone), None):
        raise DataError(
            one_unit(lone[0], "PSU" if design.survey else "cluster" if clusters else "row")
        )
    values, causes = job.values()

    methods = [x.method.name for x in findings]
    if side_by_side:
        draws = pd.DataFrame(np.column_stack([x[:, 0] for x in values]), columns=methods)
    else:
        draws = pd.DataFrame(values[0], columns=list(design.estimand.names))
    replicates = replace(finished(job, clusters, draws, causes, methods), values=values)
    return BootstrapResults(replicates, findings, arms, context, side_by_side)


def _under_design(survey: SurveyVariance, request: Request, seed: int) -> Scheme:
    if not isinstance(survey, Linearisation):
        raise DataError(
            "Replicate weights do not say which rows were drawn together, so there is nothing to "
            "resample. The fit's standard errors already come from refitting every model."
        )
    if request.groups is not None or request.scheme != "pairs":
        raise DataError(
            "Under a survey's design the bootstrap draws PSUs within strata. Leave out scheme= "
            "and groups=."
        )
    return Rescaled.under(survey, seed)


def finished(
    job: Bootstrap,
    clusters: Clusters | None,
    draws: pd.DataFrame,
    causes: Array,
    names: Sequence[object],
    quiet: bool = False,
) -> Replicates:
    """Account for the failures. `causes` has a column for each of the names."""
    draws = draws.dropna(how="all").rename_axis("replicate")
    n_failed, failures = int((causes != "").any(axis=1).sum()), count_failures(causes, names)
    remedy = "Merge rare levels." if isinstance(job.scheme, Rescaled) else _REMEDY
    if draws.count().max() < 2:
        raise DataError(
            f"{n_failed} of {job.reps} replicates failed ({failures.index[0]}), so "
            f"there is no interval. {remedy}"
        )
    notes = [] if quiet else failure_note(causes, failures, remedy)
    return Replicates(job, clusters, draws, n_failed, failures, notes)


def count_failures(causes: Array, names: Sequence[object]) -> pd.Series:
    """Count failed replicates by cause. With several methods, the cause names the method."""
    labels = [
        cause if len(names) == 1 else f"{name}: {cause}"
        for name, column in zip(names, causes.T, strict=True)
        for cause in column[column != ""]
    ]
    return pd.Series(labels, dtype=object).astype(str).value_counts().rename("failures")


def failure_note(causes: Array, failures: pd.Series, remedy: str = "") -> list[str]:
    """Describe the failed replicates, and warn if they are above 1%."""
    n_failed = int((causes != "").any(axis=1).sum())
    if not n_failed:
        return []
    reasons = "; ".join(f"{cause} ({number})" for cause, number in failures.items())
    note = (
        f"{n_failed} of {count(len(causes), 'replicate')} ({n_failed / len(causes):.1%}) failed "
        f"and are left out: {reasons}. The rest may understate the uncertainty."
    )
    if n_failed > len(causes) / 100:
        warn(f"{note} {remedy}".strip())
    return [note]
