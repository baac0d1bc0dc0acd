"""Read formats 1 to 3, which held one effect or one study, into today's records."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from attest._design.design import models_used
from attest._design.spec import MODELS, WITH_REGRESSORS
from attest._estimators.estimands import ESTIMANDS
from attest._estimators.methods import WITH_RAW
from attest._inference.arms import Arms
from attest._inference.clusters import Clusters
from attest._inference.replicates import ReplicateWeights
from attest._inference.variance import CovarianceFactor
from attest._notes import Note, Topic
from attest._storage import unsealed
from attest._storage.archive import decode
from attest._storage.codec import Decoder

Stored = dict[str, Any]

#: The files' names for the sets of regressors, the vectors beside them, and the learners.
_REGRESSORS = dict(zip(WITH_REGRESSORS, ("f", "g0", "g1", "c0", "c1"), strict=True))
_VECTORS: dict[Any, str] = {"weights": "weights", "groups": "groups"}
_VECTORS |= dict(zip(MODELS, ("propensity", "m0", "m1"), strict=True))
_LEARNERS = dict(zip(MODELS, ("ps_learner", "outcome_learner", "outcome_learner"), strict=True))
#: They have the columns of EY1 and EY0. This gives those of the effect, EY1 and EY0.
_EXPAND = np.array([[1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]])
#: Their notes are bare sentences, in a list for each topic.
_TOPICS = {
    "row_notes": Topic.ROWS,
    "dropped": Topic.POPULATION,
    "warnings": Topic.WARNING,
    "overlap_warnings": Topic.OVERLAP,
    "notes": Topic.REMARK,
}


def read(file: Decoder, manifest: Stored) -> None:
    """Before format 3 there are no arms, so nothing lowers the degrees of freedom."""
    (_study_results if manifest.get("kind") == "did" else _effect_results)(file, manifest)


def _keyed(stored: Stored, names: Mapping[Any, str], read: Callable = lambda x: x) -> dict:
    return {key: read(stored[name]) for key, name in names.items() if name in stored}


def _picked(stored: Stored, keys: str) -> Stored:
    return {key: stored[key] for key in keys.split()}


def _notes(stored: Stored) -> tuple[Note, ...]:
    def note(text: str, topic: Topic) -> Note:
        kind = "trimmed" if text.startswith("Trimmed at a score of") else "saved"
        kind = "one_unit" if text == stored.get("no_error") else kind
        changed = "The target population has changed" in text
        return Note(kind, text, Topic.POPULATION if changed else topic)

    return tuple(note(x, topic) for key, topic in _TOPICS.items() for x in stored.get(key, ()))


def _spec(file: Decoder, stored: Stored, n_rows: int, in_cells: bool = False) -> Any:
    return file.build(
        "spec",
        **_picked(stored, "ps_link pooled has_index from_arrays"),
        estimand=ESTIMANDS[stored.get("estimand", "ATT")],
        formulas=_keyed(stored["formulas"], _REGRESSORS),
        labels=_keyed(stored["sources"], _VECTORS),
        drop_incomparable=stored.get("overlap") == "drop",
        in_cells=in_cells,
        fill_gaps=stored.get("fill_gaps", False),
        observed=stored.get("observed"),
        dotted=decode(stored.get("dotted", ())),
        named=decode(stored.get("named", ())),
        choices=stored.get("choices", {}),
        treated=decode(stored["treated"]),
        family=file.build("family", **stored["family"]),
        scope=file.build("scope", names=stored["names"], n_rows=n_rows),
    )


def _matrix(file: Decoder, stored: Stored) -> Any:
    array, dummies = file.reader.array, stored.get("dummies")
    return file.build(
        "matrix",
        **_picked(stored, "names kinds intercept"),
        values=array(stored["values"]),
        categories={k: (array(codes), x) for k, (codes, x) in stored["categories"].items()},
        variables={name: array(x) for name, x in stored.get("variables", {}).items()},
        dummies=dummies and file.build("dummies", **dummies | {"codes": array(dummies["codes"])}),
    )


def _regressors(file: Decoder, matrices: list[Stored], roles: Stored) -> dict:
    return _keyed(roles, _REGRESSORS, [_matrix(file, x) for x in matrices].__getitem__)


def _clusters(codes: Any, name: Any) -> Any:
    return None if codes is None else Clusters(codes, str(name))


def _survey(file: Decoder, stored: Stored, clusters: Any) -> Any:
    array = file.reader.array
    if "replicates" in stored:
        arrays = {key: array(stored[key]) for key in ("factors", "scales")}
        options = _picked(stored, "mse kind")
        return file.build("replicate weights", names=stored["replicates"], **arrays, **options)
    strata = file.build(
        "strata",
        codes=array(stored["strata"]),
        labels=stored["labels"],
        fractions=array(stored["fractions"]),
        rule=stored["lonely"],
        names=tuple(stored["columns"]),
    )
    return file.build("linearisation", clusters=clusters, strata=strata, psus=array(stored["psus"]))


def _cross_fit(file: Decoder, stored: Stored) -> Any:
    return file.build(
        "cross-fit",
        **_picked(stored, "folds repeats seed"),
        **{
            x: _keyed(stored.get(x, {}), _VECTORS, file.reader.array)
            for x in ("fitted", "mixtures")
        },
        descriptions=_keyed(stored["descriptions"], _LEARNERS),
    )


def _design(file: Decoder, rows: Stored, stored_spec: Stored, observed: Any = None) -> Any:
    stored, array, survey = rows["design"], file.reader.array, rows.get("survey")
    used, vectors = array(stored["used"]), _keyed(stored["vectors"], _VECTORS, array)
    spec = _spec(file, stored_spec, len(used))
    name = survey["columns"][1] if survey and "columns" in survey else spec.labels.get("groups")
    weights = vectors.pop("weights", None)
    clusters = _clusters(vectors.pop("groups", None), name)
    return file.build(
        "design",
        **_picked(stored, "n_control outcome_name treatment_name treated_level n_dropped"),
        spec=spec,
        frame=file.frame(rows["frame"]),
        notes=_notes(stored),
        rows=np.flatnonzero(used),
        n_given=len(used),
        order=array(stored["order"]),
        y=array(stored["y"]),
        weights=weights,
        clusters=clusters,
        survey=survey and _survey(file, survey, clusters),
        supplied=vectors,
        cross_fit=rows["cross_fit"] and _cross_fit(file, rows["cross_fit"]),
        matrices=_regressors(file, rows["matrices"], stored["roles"]),
        observed=observed,
    )


def _variance(file: Decoder, stored: Stored, clusters: Any, survey: Any = None) -> Any:
    if isinstance(survey, ReplicateWeights):
        return replace(survey, small_samples=stored.get("corrected", False))
    if stored["cov_type"] != "jackknife":
        return survey or file.build("sandwich", clusters=clusters, correction=stored.get("factor"))
    refits = stored["refits"] or "all"
    if survey:
        return survey.jackknife(refits)
    return file.build("jackknife", clusters=clusters, refits=refits)


def _effect_results(file: Decoder, manifest: Stored) -> None:
    array, stored, options = file.reader.array, manifest["fit"], manifest["options"]
    if observed := manifest.get("all_rows"):
        whole, matrix = _design(file, observed, manifest["spec"]), observed["observed"]
        observed = file.build("observed", whole=whole, matrix=_matrix(file, matrix))
    design = _design(file, manifest, manifest["spec"], observed)
    needed = models_used(WITH_RAW[design.estimand][stored["method"]])
    clusters = _clusters(array(options["groups"]), options["groups_name"])
    influence, d, spread = (array(stored[x]) @ _EXPAND for x in ("influence", "d", "spread"))
    arms = tuple(Arms(tuple(x["q"]), tuple(x["sizes"])) for x in stored.get("arms", ()))
    fit = file.build(
        "fit",
        **_picked(stored, "method exact_weights"),
        stages=file.build("stages", model=file.build("model", design=design), needed=needed),
        variance=_variance(file, options, clusters, design.population.survey),
        use_t=options["use_t"],
        values=array(stored["params"]),
        influence=influence,
        factors=[CovarianceFactor(d, spread, stored["n_refits"], arms=arms * 3)],
        weights=array(stored["weights"]),
        notes=_notes(stored),
    )
    if manifest["version"] == 1:
        unsealed.check(fit, options["cov_type"])
    file.build("effect", fit=fit)


def _study(file: Decoder, manifest: Stored) -> Any:
    stored, reader = manifest["study"], file.reader
    arrays = {x: reader.array(stored[x]) for x in ("y", "places", "units", "weights", "first")}
    spec, calendar = _spec(file, manifest["spec"], len(arrays["y"]), True), stored["calendar"]
    distinct = [_regressors(file, x["matrices"], x["roles"]) for x in stored["regressors"]]
    plan = _picked(stored, "time unit control base")
    return file.build(
        "study",
        **arrays,
        **_picked(stored, "structure outcome_name treatment_name reading n_dropped"),
        spec=spec,
        plan=file.build("study plan", **plan, lead=stored["anticipation"]),
        calendar=file.build(
            "calendar",
            **_picked(calendar, "counted origin step"),
            labels=reader.index(calendar["labels"]),
            places=reader.array(calendar["places"]),
            skipped=decode(calendar.get("skipped")) or {},
        ),
        labels=reader.index(stored["labels"]),
        groups=_clusters(reader.array(stored["groups"]), spec.labels.get("groups")),
        matrices=[distinct[j] for j in stored["regressors_by_period"]],
        notes=_notes(stored),
    )


def _cell(file: Decoder, stored: Stored) -> Any:
    cohort, time, base = stored["places"]
    return file.build("cell", cohort=cohort, time=time, base=base)


def _cell_fit(file: Decoder, stored: Stored, study: Any, method: str) -> Any:
    array = file.reader.array
    shares = array(stored.get("shares"))
    arms = () if shares is None else (Arms.of(shares),)
    return file.build(
        "cell fit",
        **_picked(stored, "estimate alone"),
        study=study,
        method=method,
        cell=_cell(file, stored),
        factor=replace(CovarianceFactor.of(array(stored["d"])), arms=arms),
        units=array(stored["units"]),
        sizes=tuple(stored["sizes"]),
        lost=array(stored["lost"]) if stored.get("lost") else np.zeros(0, dtype=int),
        effective_sizes=tuple(map(decode, stored["effective_sizes"])),
        imbalance=decode(stored["imbalance"]),
        sole=tuple(stored.get("sole", (-1, -1))),
        shares=shares,
        notes=_notes(stored),
    )


def _study_results(file: Decoder, manifest: Stored) -> None:
    study, stored, array = _study(file, manifest), manifest["fit"], file.reader.array
    cells = [_cell_fit(file, x, study, stored["method"]) for x in stored["cells"]]
    errors = {
        _cell(file, x): file.build("error", name=x["error"], message=x["reason"], rows=None)
        for x in stored["failed"]
    }
    losses = {x.cell: x.lost for x in cells if len(x.lost)}
    values, d = array(stored["shares"]), array(stored["share_d"])
    fit = file.build(
        "study fit",
        **_picked(stored, "cov_type use_t"),
        variance=_variance(file, stored, study.clusters(grouped=stored["cov_type"] != "HC0")),
        cells={x.cell: x for x in cells},
        errors=errors,
        shares=file.build("cohort shares", study=study, losses=losses, values=values, d=d),
    )
    file.build("study results", model=file.build("study model", design=study), fit=fit)
