"""Save a result to a file, and read it back. docs/saving.md describes the format.

Files outlive releases, so every key is spelt out here, whatever the code calls it.
To change what is written, raise `VERSION`, migrate older manifests in `opening`, and
keep their files in the tests.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._data.frames import FROM_FILE, no_such_column
from attest._design.cross_fit import AUTO, LEARNER_KEYWORDS, CrossFit
from attest._design.design import Design, Observed
from attest._design.spec import MODELS, WITH_REGRESSORS, Given, Spec
from attest._estimators.estimands import ESTIMANDS
from attest._estimators.methods import WITH_RAW
from attest._formula.matrix import Dummies, Matrix
from attest._inference.arms import Arms
from attest._inference.clusters import Clusters
from attest._inference.evaluation import Linearised
from attest._inference.jackknife import Jackknife
from attest._inference.replicates import ReplicateWeights
from attest._inference.strata import Linearisation
from attest._inference.variance import CovarianceFactor, Sandwich, SurveyVariance, Variance
from attest._results.findings import Caveats, Findings
from attest._solve.tape import Array
from attest._storage import integrity
from attest._storage.archive import Reader, Writer, decode, encode, writing
from attest._storage.surveys import read_survey, write_survey
from attest._storage.user_objects import read_family, read_scope, write_family, write_scope

FORMAT, VERSION = "attest-result", 3

Stored = dict[str, Any]

#: The file's names for the sets of regressors, and for the vectors beside them.
REGRESSORS = dict(zip(WITH_REGRESSORS, ("f", "g0", "g1", "c0", "c1"), strict=True))
_VECTORS: dict[Given, str] = {"weights": "weights", "groups": "groups"}
_VECTORS.update(zip(MODELS, ("propensity", "m0", "m1"), strict=True))
#: A file has the columns of EY1 and EY0. This gives those of the effect, EY1 and EY0.
_EXPAND = np.array([[1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]])


def _same(value: Any) -> Any:
    return value


def _named(values: Mapping[Any, Any], names: Mapping[Any, str], write: Callable = _same) -> Stored:
    return {names[key]: write(value) for key, value in values.items() if value is not None}


def _keyed(stored: Stored, names: Mapping[Any, str], read: Callable = _same) -> dict[Any, Any]:
    return {key: read(stored[name]) for key, name in names.items() if name in stored}


def write(path: str | os.PathLike[str], design: Design, findings: Findings, more: Any) -> None:
    """`more` has the columns to keep besides those that the analysis uses."""
    columns = _columns(design, findings, more)
    with writing(path) as out:
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "spec": write_spec(design.spec),
            **_write_rows(out, design, columns),
            "options": _write_variance(out, design, findings),
            "fit": _write_findings(out, findings),
        }
        if observed := design.observed:
            matrix = write_matrix(out, observed.matrix)
            manifest["all_rows"] = {**_write_rows(out, observed.whole, columns), "observed": matrix}
        out.manifest(manifest)


def _columns(design: Design, findings: Findings, more: Any) -> Array:
    """Mark the columns of the frame that go into the file."""
    frame, spec, clusters = design.frame, design.spec, findings.variance.clusters
    if isinstance(more, str) and more == "all":
        return np.ones(frame.shape[1], dtype=bool)
    asked = [] if more is None else list(more) if pd.api.types.is_list_like(more) else [more]
    if unknown := [name for name in asked if name not in frame.columns]:
        raise no_such_column(unknown[0], frame)
    formulas = filter(None, [*spec.parsed().values(), spec.missingness_formula()])
    codes = [code for x in formulas for code in [x.response, *x.factors] if code]
    used = {*design.columns_of(codes), *spec.named, *asked, *([clusters.name] if clusters else [])}
    return np.array([name in used for name in frame.columns])


def _write_rows(out: Writer, design: Design, columns: Array) -> Stored:
    matrices = list(dict.fromkeys(design.matrices.values()))
    return {
        "frame": out.frame(design.frame.loc[:, columns]),
        "design": _write_design(out, design, matrices),
        "matrices": [write_matrix(out, matrix) for matrix in matrices],
        "cross_fit": design.cross_fit and _write_cross_fit(out, design.cross_fit),
        "survey": design.survey and write_survey(out, design.survey),
    }


def read(reader: Reader, manifest: Stored) -> tuple[Design, Findings]:
    design = _read_design(reader, manifest, manifest["spec"])
    if stored := manifest.get("all_rows"):
        whole, matrix = _read_design(reader, stored, manifest["spec"]), stored["observed"]
        design = replace(design, observed=Observed(whole, read_matrix(reader, matrix)))
    findings = _read_findings(reader, manifest, design.population.survey)
    integrity.check_design(design)
    integrity.check_findings(findings, design)
    return design, findings


def write_spec(spec: Spec) -> Stored:
    return {
        "estimand": spec.estimand.name,
        "formulas": _named(spec.formulas, REGRESSORS),
        "ps_link": spec.ps_link,
        "pooled": spec.pooled,
        "sources": _named(spec.labels, _VECTORS),
        "has_index": spec.has_index,
        "from_arrays": spec.from_arrays,
        "overlap": "drop" if spec.drop_incomparable else "raise",
        "fill_gaps": spec.fill_gaps,
        "observed": spec.observed,
        "dotted": encode(spec.dotted),
        "named": encode(spec.named),
        "choices": spec.choices,
        "treated": encode(spec.treated),
        "family": write_family(spec.family),
        "names": write_scope(spec.scope),
    }


def read_spec(stored: Stored, n_rows: int, in_cells: bool = False) -> Spec:
    return Spec(
        estimand=ESTIMANDS[stored["estimand"]],
        formulas=_keyed(stored["formulas"], REGRESSORS),
        ps_link=stored["ps_link"],
        pooled=stored["pooled"],
        labels=_keyed(stored["sources"], _VECTORS),
        has_index=stored["has_index"],
        from_arrays=stored["from_arrays"],
        drop_incomparable=stored["overlap"] == "drop",
        in_cells=in_cells,
        fill_gaps=stored.get("fill_gaps", False),
        observed=stored.get("observed"),
        dotted=decode(stored.get("dotted", ())),
        named=decode(stored.get("named", ())),
        choices=stored.get("choices", {}),
        treated=decode(stored["treated"]),
        family=read_family(stored["family"]),
        scope=read_scope(stored["names"], n_rows),
    )


def _write_design(out: Writer, design: Design, matrices: list[Matrix]) -> Stored:
    groups = design.clusters and design.clusters.codes
    vectors = {"weights": design.weights, "groups": groups} | design.supplied
    return {
        "n_control": design.n_control,
        "outcome_name": design.outcome_name,
        "treatment_name": design.treatment_name,
        "treated_level": design.treated_level,
        "n_dropped": design.n_dropped,
        "row_notes": design.row_notes,
        "notes": design.notes,
        "warnings": design.warnings,
        "used": out.array(design.used),
        "order": out.array(design.order),
        "y": out.array(design.y),
        "vectors": _named(vectors, _VECTORS, out.array),
        "roles": _named(design.matrices, REGRESSORS, matrices.index),
    }


def _read_design(reader: Reader, manifest: Stored, stored_spec: Stored) -> Design:
    stored, used = manifest["design"], reader.array(manifest["design"]["used"])
    integrity.require(used.dtype == bool and used.ndim == 1, "the rows used")
    spec = read_spec(stored_spec, len(used))
    matrices = [read_matrix(reader, matrix) for matrix in manifest["matrices"]]
    vectors = _keyed(stored["vectors"], _VECTORS, reader.array)
    weights, groups = vectors.pop("weights", None), vectors.pop("groups", None)
    survey = manifest.get("survey")
    name = survey["columns"][1] if survey and groups is not None else spec.labels.get("groups")
    clusters = None if groups is None else Clusters(groups, str(name))
    frame = reader.frame(manifest["frame"])
    frame.attrs[FROM_FILE] = True
    return Design(
        spec=spec,
        frame=frame,
        n_control=stored["n_control"],
        outcome_name=stored["outcome_name"],
        treatment_name=stored["treatment_name"],
        treated_level=stored["treated_level"],
        n_dropped=stored["n_dropped"],
        row_notes=tuple(stored["row_notes"]),
        notes=tuple(stored["notes"]),
        warnings=tuple(stored["warnings"]),
        rows=np.flatnonzero(used),
        n_given=len(used),
        order=reader.array(stored["order"]),
        y=reader.array(stored["y"]),
        weights=weights,
        clusters=clusters,
        survey=survey and read_survey(reader, survey, clusters, int(used.sum())),
        supplied=vectors,
        cross_fit=manifest["cross_fit"] and _read_cross_fit(reader, manifest["cross_fit"]),
        matrices=_keyed(stored["roles"], REGRESSORS, matrices.__getitem__),
    )


def write_matrix(out: Writer, matrix: Matrix) -> Stored:
    return {
        "names": matrix.names,
        "kinds": matrix.kinds,
        "intercept": matrix.intercept,
        "values": out.array(matrix.values),
        "categories": {k: [out.array(codes), x] for k, (codes, x) in matrix.categories.items()},
        "variables": {name: out.array(x) for name, x in matrix.variables.items()},
        "dummies": matrix.dummies and _write_dummies(out, matrix.dummies),
    }


def _write_dummies(out: Writer, dummies: Dummies) -> Stored:
    return {
        "category": dummies.category,
        "codes": out.array(dummies.codes),
        "names": dummies.names,
        "position": dummies.position,
    }


def _read_dummies(reader: Reader, stored: Stored) -> Dummies:
    return Dummies(
        stored["category"], reader.array(stored["codes"]), stored["names"], stored["position"]
    )


def read_matrix(reader: Reader, stored: Stored) -> Matrix:
    return Matrix(
        names=stored["names"],
        kinds=stored["kinds"],
        intercept=stored["intercept"],
        values=reader.array(stored["values"]),
        categories={k: (reader.array(codes), x) for k, (codes, x) in stored["categories"].items()},
        variables={name: reader.array(x) for name, x in stored.get("variables", {}).items()},
        dummies=_read_dummies(reader, stored["dummies"]) if stored.get("dummies") else None,
    )


def _write_cross_fit(out: Writer, cross_fit: CrossFit) -> Stored:
    return {
        "descriptions": _named(cross_fit.descriptions, LEARNER_KEYWORDS),
        "folds": cross_fit.folds,
        "repeats": cross_fit.repeats,
        "seed": cross_fit.seed,
        "fitted": _named(cross_fit.fitted, _VECTORS, out.array),
        "mixtures": _named(cross_fit.mixtures, _VECTORS, out.array),
    }


def _read_cross_fit(reader: Reader, stored: Stored) -> CrossFit:
    descriptions = _keyed(stored["descriptions"], LEARNER_KEYWORDS)
    return CrossFit(
        learners={nuisance: AUTO for nuisance, text in descriptions.items() if text == AUTO},
        descriptions=descriptions,
        mixtures=_keyed(stored.get("mixtures", {}), _VECTORS, reader.array),
        folds=stored["folds"],
        repeats=stored["repeats"],
        seed=stored["seed"],
        fitted=_keyed(stored["fitted"], _VECTORS, reader.array),
    )


def _write_variance(out: Writer, design: Design, findings: Findings) -> Stored:
    variance = findings.variance
    named = variance.clusters or design.clusters
    return {
        "cov_type": variance.cov_type,
        "use_t": findings.use_t,
        "groups_name": named.name if named else "",
        "refits": variance.refits if isinstance(variance, Jackknife) else None,
        "corrected": variance.corrected,
        "groups": out.array(None if variance.clusters is None else variance.clusters.codes),
    }


def _read_variance(reader: Reader, stored: Stored, survey: SurveyVariance | None) -> Variance:
    if isinstance(survey, Linearisation) and stored["cov_type"] == "jackknife":
        return survey.jackknife(stored["refits"])
    if isinstance(survey, ReplicateWeights):
        return replace(survey, small_samples=stored["corrected"])
    if survey:
        return survey
    groups = reader.array(stored["groups"])
    clusters = None if groups is None else Clusters(groups, stored["groups_name"])
    variances = Sandwich(clusters), Jackknife(clusters, stored["refits"])
    return {variance.cov_type: variance for variance in variances}[stored["cov_type"]]


def _write_findings(out: Writer, findings: Findings) -> Stored:
    return {
        "method": findings.method.name,
        "exact_weights": findings.exact_weights,
        "n_refits": findings.root.n_refits,
        "arms": [{"q": x.q, "sizes": x.sizes} for x in findings.root.arms[:1]],
        "no_error": findings.no_error,
        "notes": findings.caveats.notes,
        "warnings": findings.caveats.warnings,
        "overlap_warnings": findings.caveats.overlap_warnings,
        "params": out.array(findings.estimate.values),
        "influence": out.array(findings.estimate.influence[:, 1:]),
        "d": out.array(findings.root.d[:, 1:]),
        "spread": out.array(findings.root.spread[:, 1:]),
        "weights": out.array(findings.weights),
    }


def _read_findings(reader: Reader, manifest: Stored, survey: SurveyVariance | None) -> Findings:
    stored = manifest["fit"]
    influence, d, spread = (reader.array(stored[x]) @ _EXPAND for x in ("influence", "d", "spread"))
    arms = tuple(Arms(tuple(x["q"]), tuple(x["sizes"])) for x in stored["arms"])
    return Findings(
        method=WITH_RAW[ESTIMANDS[manifest["spec"]["estimand"]]][stored["method"]],
        variance=_read_variance(reader, manifest["options"], survey),
        use_t=manifest["options"]["use_t"],
        estimate=Linearised(reader.array(stored["params"]), influence),
        root=CovarianceFactor(d, spread, stored["n_refits"], arms=arms * 3),
        weights=reader.array(stored["weights"]),
        exact_weights=stored["exact_weights"],
        caveats=Caveats(stored["notes"], stored["warnings"], stored["overlap_warnings"]),
        no_error=stored["no_error"],
    )
