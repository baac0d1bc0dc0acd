"""Save a difference in differences, and read it back. docs/saving.md describes the format."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from attest import exceptions
from attest._analyses.did.data.periods import Calendar
from attest._analyses.did.data.study import Cell, Plan, Study
from attest._estimators.nuisances import Nuisance
from attest._formula.matrix import Matrix
from attest._inference.arms import Arms
from attest._inference.clusters import Clusters
from attest._inference.jackknife import Jackknife
from attest._inference.variance import CovarianceFactor, Sandwich, Variance
from attest._results.did.findings import CellFindings, StudyFindings, losses
from attest._results.findings import Caveats
from attest._storage import integrity
from attest._storage.archive import Reader, Writer, decode, encode, writing
from attest._storage.integrity import check_codes, check_numbers, require
from attest._storage.manifest import (
    FORMAT,
    REGRESSORS,
    VERSION,
    Stored,
    read_matrix,
    read_spec,
    write_matrix,
    write_spec,
)

KIND = "did"
_ERRORS = {
    x.__name__: x
    for x in (exceptions.OverlapError, exceptions.DataError, exceptions.ConvergenceError)
}


def write(path: str | os.PathLike[str], study: Study, findings: StudyFindings) -> None:
    with writing(path) as out:
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "kind": KIND,
            "spec": write_spec(study.spec),
            "study": _write_study(out, study),
            "fit": _write_findings(out, findings),
        }
        out.manifest(manifest)


def read(reader: Reader, manifest: Stored) -> tuple[Study, StudyFindings]:
    study = _read_study(reader, manifest)
    _check_study(study)
    findings = _read_findings(reader, manifest["fit"], study)
    _check_findings(findings, study)
    return study, findings


def _write_study(out: Writer, study: Study) -> Stored:
    plan, calendar = study.plan, study.calendar
    distinct = [x for j, x in enumerate(study.matrices) if x not in study.matrices[:j]]
    return {
        "time": plan.time,
        "unit": plan.unit,
        "control": plan.control,
        "base": plan.base,
        "anticipation": plan.lead,
        "structure": study.structure,
        "calendar": {
            "labels": out.index(calendar.labels),
            "places": out.array(calendar.places),
            "counted": calendar.counted,
            "origin": float(calendar.origin),
            "step": float(calendar.step),
            "skipped": encode(calendar.skipped),
        },
        "places": out.array(study.places),
        "units": out.array(study.units),
        "y": out.array(study.y),
        "weights": out.array(study.weights),
        "labels": out.index(study.labels),
        "first": out.array(study.first),
        "groups": out.array(None if study.groups is None else study.groups.codes),
        "regressors": [_write_regressors(out, matrices) for matrices in distinct],
        "regressors_by_period": [distinct.index(matrices) for matrices in study.matrices],
        "outcome_name": study.outcome_name,
        "treatment_name": study.treatment_name,
        "reading": study.reading,
        "n_dropped": study.n_dropped,
        "notes": study.notes,
        "warnings": study.warnings,
    }


def _read_study(reader: Reader, manifest: Stored) -> Study:
    stored = manifest["study"]
    y = reader.array(stored["y"])
    groups = reader.array(stored["groups"])
    calendar = stored["calendar"]
    spec = read_spec(manifest["spec"], len(y), in_cells=True)
    distinct = [_read_regressors(reader, block) for block in stored["regressors"]]
    return Study(
        spec=spec,
        plan=Plan(*(stored[key] for key in ("time", "unit", "control", "base", "anticipation"))),
        calendar=Calendar(
            reader.index(calendar["labels"]),
            reader.array(calendar["places"]),
            **{key: calendar[key] for key in ("counted", "origin", "step")},
            skipped=decode(calendar.get("skipped")) or {},
        ),
        structure=stored["structure"],
        places=reader.array(stored["places"]),
        units=reader.array(stored["units"]),
        y=y,
        weights=reader.array(stored["weights"]),
        labels=reader.index(stored["labels"]),
        first=reader.array(stored["first"]),
        groups=None if groups is None else Clusters(groups, spec.labels["groups"]),
        matrices=[distinct[j] for j in stored["regressors_by_period"]],
        outcome_name=stored["outcome_name"],
        treatment_name=stored["treatment_name"],
        reading=stored["reading"],
        n_dropped=stored["n_dropped"],
        notes=tuple(stored["notes"]),
        warnings=tuple(stored["warnings"]),
    )


def _write_regressors(out: Writer, matrices: dict[Nuisance, Matrix]) -> Stored:
    distinct = list(dict.fromkeys(matrices.values()))
    return {
        "matrices": [write_matrix(out, matrix) for matrix in distinct],
        "roles": {REGRESSORS[nuisance]: distinct.index(x) for nuisance, x in matrices.items()},
    }


def _read_regressors(reader: Reader, stored: Stored) -> dict[Nuisance, Matrix]:
    distinct = [read_matrix(reader, matrix) for matrix in stored["matrices"]]
    return {nuisance: distinct[stored["roles"][name]] for nuisance, name in REGRESSORS.items()}


def _write_findings(out: Writer, findings: StudyFindings) -> Stored:
    variance = findings.variance
    return {
        "method": findings.method.name,
        "cov_type": findings.cov_type,
        "use_t": findings.use_t,
        "refits": variance.refits if isinstance(variance, Jackknife) else None,
        "factor": variance.correction if isinstance(variance, Sandwich) else None,
        "shares": out.array(findings.shares),
        "share_d": out.array(findings.share_deviations),
        "cells": [{"places": cell, **_write_cell(out, x)} for cell, x in findings.cells.items()],
        "failed": [
            {
                "places": cell,
                "error": next(name for name, kind in _ERRORS.items() if isinstance(x, kind)),
                "reason": str(x),
            }
            for cell, x in findings.errors.items()
        ],
    }


def _read_findings(reader: Reader, stored: Stored, study: Study) -> StudyFindings:
    clusters = study.clusters(grouped=stored["cov_type"] != "HC0")
    sandwich = Sandwich(clusters, stored["factor"])
    variances: dict[str, Variance] = {"HC0": sandwich, "cluster": sandwich}
    variances["jackknife"] = Jackknife(clusters, stored["refits"])
    return StudyFindings(
        method=study.methods[stored["method"]],
        variance=variances[stored["cov_type"]],
        cov_type=stored["cov_type"],
        use_t=stored["use_t"],
        cells={Cell(*x["places"]): _read_cell(reader, x) for x in stored["cells"]},
        errors={Cell(*x["places"]): _ERRORS[x["error"]](x["reason"]) for x in stored["failed"]},
        shares=reader.array(stored["shares"]),
        share_deviations=reader.array(stored["share_d"]),
        followed=study.follows(clusters),
    )


def _write_cell(out: Writer, cell: CellFindings) -> Stored:
    return {
        "estimate": cell.estimate,
        "d": out.array(cell.root.d),
        "units": out.array(cell.units),
        "sizes": cell.sizes,
        "lost": out.array(cell.lost if len(cell.lost) else None),
        "effective_sizes": [encode(x) for x in cell.effective_sizes],
        "imbalance": encode(cell.imbalance),
        "alone": cell.alone,
        "sole": cell.sole,
        "shares": out.array(cell.shares),
        "notes": cell.caveats.notes,
        "warnings": cell.caveats.warnings,
        "overlap_warnings": cell.caveats.overlap_warnings,
        "dropped": cell.caveats.dropped,
    }


def _read_cell(reader: Reader, stored: Stored) -> CellFindings:
    lost, shares = reader.array(stored.get("lost")), reader.array(stored["shares"])
    arms = () if shares is None else (Arms.of(shares),)
    return CellFindings(
        estimate=stored["estimate"],
        root=replace(CovarianceFactor.of(reader.array(stored["d"])), arms=arms),
        units=reader.array(stored["units"]),
        sizes=tuple(stored["sizes"]),
        lost=np.zeros(0, dtype=int) if lost is None else lost,
        effective_sizes=tuple(map(decode, stored["effective_sizes"])),
        imbalance=decode(stored["imbalance"]),
        alone=stored["alone"],
        sole=tuple(stored["sole"]),
        shares=shares,
        caveats=Caveats(*(stored[x] for x in ("notes", "warnings", "overlap_warnings", "dropped"))),
    )


def _check_study(study: Study) -> None:
    n_rows, n_units = len(study.y), len(study.labels)
    for what, values in {
        "outcome": study.y,
        "weights": study.weights,
        "periods": study.places,
    }.items():
        check_numbers(values, (n_rows,), f"the {what}")
    check_codes(study.units, n_rows, n_units, "the units")
    require(study.first.shape == (n_units,) and (np.diff(study.places) >= 0).all(), "the cohorts")
    integrity.check_clusters(study.groups, n_units)
    integrity.check_spec(study.spec, {"weights": study.weights, "groups": study.groups})
    n_sets = len(study.periods) - 1 if study.structure == "panel" else 1
    require(len(study.matrices) == n_sets, "the list of regressors")
    for matrices in study.matrices:
        integrity.check_matrices(matrices, len(study.members))


def _check_findings(findings: StudyFindings, study: Study) -> None:
    require(sorted([*findings.cells, *findings.errors]) == study.cells, "the list of cells")
    clusters = findings.variance.clusters
    n_shares = len(study.cohorts) + len(losses(findings.cells))
    n_units = clusters.size if clusters else len(study.members)
    check_numbers(findings.shares, (n_shares,), "the shares")
    check_numbers(findings.share_deviations, (n_units, n_shares), "the shares")
    for cell in findings.cells.values():
        check_codes(cell.units, len(cell.units), n_units, "a cell")
        check_codes(cell.lost, len(cell.lost), len(study.members), "a cell")
        check_numbers(cell.root.d, (len(cell.units), 1), "a cell")
