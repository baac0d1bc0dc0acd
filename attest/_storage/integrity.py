"""Check that the parts of a saved file agree. Each failure is a ValueError that says which."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from attest._data.values import level_key
from attest._design.design import Design
from attest._design.spec import MODELS, WITH_REGRESSORS, Spec
from attest._estimators.nuisances import Nuisance
from attest._formula.matrix import Matrix
from attest._inference.clusters import Clusters
from attest._inference.variance import Sandwich
from attest._results.findings import Findings
from attest._solve.links import LINKS
from attest._solve.tape import Array


def checksum(manifest: Mapping[str, Any], members: Mapping[str, int]) -> str:
    """Digest the manifest and the checksums of the arrays.

    How pandas spells a type or a period's frequency depends on its version, so is left out.
    """

    def essence(part: Any) -> Any:
        if isinstance(part, dict):
            return {
                k: essence(x) for k, x in part.items() if k not in ("dtype", "period", "checksum")
            }
        return [essence(x) for x in part] if isinstance(part, list | tuple) else part

    text = json.dumps([essence(manifest), members], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} does not agree with the rest")


def check_numbers(values: Array | None, shape: tuple[int, ...], what: str) -> None:
    if values is not None:
        require(values.shape == shape and values.dtype.kind == "f", what)
        require(np.isfinite(values).all(), what)


def check_texts(what: str, *values: Any) -> None:
    require(all(isinstance(x, str) for x in values), what)


def check_codes(codes: Array, n_rows: int, size: int, what: str) -> None:
    require(codes.shape == (n_rows,) and codes.dtype.kind == "i", what)
    require(bool(((codes >= 0) & (codes < size)).all()), what)


def check_clusters(clusters: Clusters | None, n_rows: int) -> None:
    if clusters is not None:
        check_codes(clusters.codes, n_rows, n_rows, "the clusters")
        require(np.bincount(clusters.codes).all(), "the clusters")
        check_texts("the clusters' name", clusters.name)


def check_design(design: Design, complete: bool = True) -> None:
    """Unless it is `complete`, some outcomes may be missing."""
    n = len(design.frame)
    check_numbers(design.y if complete else np.nan_to_num(design.y), (n,), "the outcome")
    if observed := design.observed:
        check_design(whole := observed.whole, complete=False)
        check_numbers(
            observed.matrix.values, (len(observed.matrix.names), whole.nobs), "a design matrix"
        )
        require(np.array_equal(whole.y[whole.places(design)], design.y), "the outcome")
    require(design.nobs == n == len(design.rows), "the rows used")
    check_codes(design.order, n, n, "the order of the rows")
    require(np.bincount(design.order).max() == 1, "the order of the rows")
    _check_arms(design)
    check_numbers(design.weights, (n,), "the weights")
    require(design.w.min() > 0, "the weights")
    check_clusters(design.clusters, n)
    require(type(design.n_dropped) is int and design.n_dropped >= 0, "the number dropped")
    check_texts("a name", design.outcome_name, design.treatment_name, design.treated_level)
    check_texts("a note", *design.row_notes, *design.notes, *design.warnings)
    given = {
        "weights": design.population.weights,
        "groups": None if design.survey else design.clusters,
    }
    check_spec(design.spec, given | design.supplied)
    check_matrices(design.matrices, n)
    for values in design.supplied.values():
        check_numbers(values, (n,), "a supplied value")
    if cross_fit := design.cross_fit:
        sizes = cross_fit.folds, cross_fit.repeats, cross_fit.seed
        require(all(type(x) is int for x in sizes) and cross_fit.repeats > 0, "the folds")
        check_texts("a learner", *cross_fit.descriptions.values())
        require(set(cross_fit.fitted) <= set(cross_fit.descriptions), "a learner")
        for values in cross_fit.fitted.values():
            check_numbers(values, (cross_fit.repeats, n), "a learned value")


def _check_arms(design: Design) -> None:
    """Each arm is in the frame's order, and has one level of the treatment."""
    n0, what = design.n_control, "the number of controls"
    require(type(n0) is int and 2 <= n0 <= design.nobs - 2, what)
    arms = design.order[:n0], design.order[n0:]
    require(all((np.diff(arm) > 0).all() for arm in arms), what)
    if list(design.frame.columns).count(design.treatment_name) == 1:
        column = design.frame[design.treatment_name]
        levels = [{level_key(x) for x in column.iloc[arm].unique()} for arm in arms]
        require(not levels[0] & levels[1], what)


def check_spec(spec: Spec, vectors: Mapping[Any, Any]) -> None:
    require(set(MODELS) <= set(spec.formulas), "the formulas")
    check_texts("a formula", *spec.formulas.values(), *spec.labels.values())
    spec.parsed()
    require(spec.ps_link in LINKS, "the link")
    check_texts("the family", spec.family.name, spec.family.link)
    require(
        all(type(x) is bool for x in (spec.pooled, spec.has_index, spec.from_arrays)), "an option"
    )
    given = {key for key, value in vectors.items() if value is not None}
    require(given == set(spec.labels), "the list of weights, clusters and supplied values")


def check_matrices(matrices: Mapping[Nuisance, Matrix], n_rows: int) -> None:
    require(list(matrices) == list(WITH_REGRESSORS), "the list of regressors")
    for matrix in set(matrices.values()):
        check_numbers(matrix.values, (len(matrix.names), n_rows), "a design matrix")
        require(len(matrix.kinds) == len(matrix.names), "a design matrix")
        require((matrix.values[0] == 1).all(), "a design matrix")
        check_texts("a regressor's name", *matrix.names, *matrix.kinds)
        for values in matrix.variables.values():
            check_numbers(values, (n_rows,), "a variable")
        if dummies := matrix.dummies:
            check_codes(dummies.codes, n_rows, len(dummies.names) + 1, "a category")
            require(0 < dummies.position <= len(matrix.names), "a category")
        for codes, levels in matrix.categories.values():
            check_codes(codes, n_rows, len(levels), "a category")


def check_findings(findings: Findings, design: Design) -> None:
    n, clusters, root = design.population.nobs, findings.variance.clusters, findings.root
    values, influence = findings.estimate.values, findings.estimate.influence
    check_clusters(clusters, n)
    check_numbers(values, (3,), "the estimate")
    require(abs(values @ [1, -1, 1]) <= 1e-9 * np.abs(values).max(), "the estimate")
    check_numbers(influence, (n, 3), "the influence")
    check_numbers(root.d, (findings.variance.n_units(n), 3), "the covariance")
    check_numbers(root.spread, (1, 3), "the covariance")
    check_numbers(findings.weights, (design.nobs,), "the method's weights")
    require(type(root.n_refits) is int and type(findings.use_t) is bool, "the covariance")
    if isinstance(findings.variance, Sandwich) and not design.cross_fit:
        d = findings.variance.deviations(influence)
        require(np.allclose(d, root.d, atol=1e-9 * np.abs(influence).max()), "the covariance")
    caveats = findings.caveats
    check_texts("a note", *(caveats.notes + caveats.warnings + caveats.overlap_warnings))
