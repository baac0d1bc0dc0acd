"""The one place where long data become a study.

In order: read the periods and units, read who is treated when, drop incomplete rows, choose the
units and periods that can be compared, and only then build the matrices.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.data.cohorts import Units
from attest._analyses.did.data.designs import folds_of, survey_of
from attest._analyses.did.data.selection import Selection, exempt_rows
from attest._analyses.did.data.study import Plan, Structure, Study
from attest._analyses.did.data.terms import by_period, of_all_rows, outcome_of
from attest._analyses.did.data.timeline import Timeline, is_dated, read_timeline
from attest._data import values as read
from attest._data.frames import vector
from attest._design import missing_values
from attest._design.arguments import read_cross_fit, read_rows, sampling_weights
from attest._design.build import Formulas, read_formulas
from attest._design.design import cluster_codes
from attest._design.options import Options
from attest._design.rows import CommonSample, RowArguments, common_sample
from attest._design.spec import Spec
from attest._formula.scanning import quoted
from attest._inference.clusters import Clusters
from attest._messages import choose
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Layout:
    """The arguments of `attest.DiD` that other models lack, unchecked."""

    time: Any
    unit: Any
    control: Any
    base: Any
    anticipation: Any
    unbalanced: Any
    composition: Any


def build_study(
    spec: Spec, frame: pd.DataFrame, options: Options, layout: Layout
) -> tuple[Study, Array]:
    """Also return the position in the frame of each of the study's rows."""
    cross_fit = read_cross_fit(options)
    arguments = read_rows(
        spec, frame, replace(options, survey=None, weights=sampling_weights(options))
    )
    study, rows = _study(spec, frame, arguments, layout)
    if options.survey:
        units = None if layout.unit is None else vector(layout.unit, frame, "unit", spec.has_index)
        survey, psus = survey_of(options.survey, study, frame, rows, units)
        study = replace(study, survey=survey, groups=psus)
    if cross_fit:
        if study.structure != "panel" and not study.plan.changing_mix:
            raise DataError("Learners cannot be used with composition='fixed'. Leave that out.")
        study = replace(
            study, cross_fit=cross_fit, folds=folds_of(study, cross_fit.folds, cross_fit.seed)
        )
    return study, rows


def _study(
    spec: Spec, frame: pd.DataFrame, arguments: RowArguments, layout: Layout
) -> tuple[Study, Array]:
    control = choose("value of control", layout.control, ["never", "not_yet"], "did")
    base = choose("value of base", layout.base, ["varying", "universal"], "did")
    keep = choose("value of unbalanced", layout.unbalanced, ["drop", "keep"]) == "keep"
    varying = choose("value of composition", layout.composition, ["varying", "fixed"]) == "varying"
    formulas, notes = read_formulas(spec, frame), spec.scope.notes()
    keys = _keys(spec, frame, layout, formulas)
    treatment = formulas.treatment
    dated = is_dated(frame, treatment, arguments.subset, spec)
    terms = [x for x in formulas.expressions.values() if not (dated and x is treatment)]
    sample = common_sample(frame, terms, spec, arguments._replace(missing="drop"), keys=keys)
    line = read_timeline(
        frame, keys, treatment, dated, arguments.subset, spec, layout.anticipation, notes
    )
    units, calendar = line.units, line.periods.calendar
    plan = Plan(line.periods.name, units.name, control, base, line.lead)

    exempt, with_regressors = np.zeros(len(frame), dtype=bool), sample.used
    if units.name and (arguments.subset & ~sample.used).any():
        # A row may be usable without its regressors or its weight, if no cell reads them.
        sides = [x for x in terms if x not in formulas.regressors.values()]
        unweighted = arguments._replace(given=dict(arguments.given), missing="drop")
        unweighted.given.pop("weights", None)
        usable = common_sample(frame, sides, spec, unweighted, keys=keys).used
        if "weights" in arguments.given:
            with_regressors = common_sample(frame, terms, spec, unweighted, keys=keys).used
        exempt = exempt_rows(line, usable, usable & ~sample.used, plan, keep)
    if exempt.any() or (arguments.missing == "raise" and sample.dropped.any()):
        sample = common_sample(frame, terms, spec, arguments, keys=keys, exempt=exempt)
    with sample.explaining(f"{line.adoption.reading}."):
        chosen = Selection(line, sample.used, keep)

    present, rows = chosen.rows_per_unit > 0, chosen.rows
    rows = rows if len(line.rows) == len(frame) else line.rows[rows]
    structure = _structure(chosen, line, spec)
    plan = replace(plan, changing_mix=varying and structure != "panel")
    if plan.changing_mix and spec.ps_link != "logit":
        raise DataError(
            "Where the mix may change, the score is a multinomial logit. Leave out ps_link=, or "
            "give composition='fixed'."
        )
    row_notes = _counted_by_arm(sample, line) if sample.dropped.any() else sample.notes
    row_notes = [replace(note, topic=Topic.REMARK) for note in row_notes]
    kept = replace(units, codes=units.codes[chosen.rows])
    if not present.all():
        kept = Units((np.cumsum(present) - 1)[kept.codes], units.labels[present], units.name)
    given = {key: x.iloc[rows] for key, x in arguments.given.items()}
    outcome, weights = formulas.outcome, None
    y = outcome_of(frame, outcome, rows, notes)
    if "weights" in given:
        weights, own = np.ones(len(rows)), ~exempt[rows]
        weights[own] = read.as_weights(given["weights"][own], spec.labels["weights"], notes)
    n_read = chosen.periods.searchsorted(chosen.last_read(plan).max(), "right")
    if spec.fill_gaps:
        in_use = rows[: n_read * int(present.sum())] if structure == "panel" else rows
        spec = missing_values.with_indicators(spec, frame.iloc[in_use], formulas.expressions, notes)
        formulas = read_formulas(spec, frame)
    if structure == "panel":
        periods = np.split(rows, len(chosen.periods))[:n_read]
        matrices = by_period(frame, formulas, periods, with_regressors, keys, notes)
        matrices += matrices[-1:] * (len(chosen.periods) - 1 - len(matrices))
    else:
        matrices = [of_all_rows(frame, formulas, rows, notes)]
    groups = _groups(given["groups"], spec, kept, notes) if "groups" in given else None
    notes = row_notes + line.periods.notes + line.adoption.notes + chosen.notes + notes
    study = Study(
        spec=replace(spec, in_cells=True),
        plan=plan,
        calendar=calendar,
        structure=structure,
        places=np.repeat(chosen.periods, chosen.rows_per_period),
        units=kept.codes,
        y=y,
        weights=weights,
        labels=kept.labels,
        first=chosen.first[present],
        groups=groups,
        matrices=matrices,
        outcome_name=outcome.name,
        treatment_name=treatment.name,
        reading=line.adoption.reading,
        n_dropped=int(sample.dropped.sum()),
        notes=tuple(dict.fromkeys(notes)),
    )
    return study, rows


def _keys(
    spec: Spec, frame: pd.DataFrame, layout: Layout, formulas: Formulas
) -> dict[str, pd.Series]:
    """Return the periods, and then the units if there are any, by name."""
    keys = {}
    for what, value in (("time", layout.time), ("unit", layout.unit)):
        if value is None and what == "unit":
            break
        name = value if isinstance(value, str) else what
        if name in keys:
            raise DataError(f"time and unit are both {name}.")
        own = [x for x in formulas.regressors.values() if x.columns == [name]]
        if any(what == "time" or x.bare or x.name == f"C({quoted(name)})" for x in own):
            raise DataError(
                f"{name} is among the regressors. Leave it out: taking differences already removes "
                "the effects of units and of periods."
            )
        keys[name] = vector(value, frame, what, spec.has_index)
    return keys


def _counted_by_arm(sample: CommonSample, line: Timeline) -> list[Note]:
    arms = np.full(len(sample.used), -1)
    arms[line.rows] = np.isfinite(line.adoption.first)[line.units.codes]
    nouns = "never-treated row", "ever-treated row"
    return missing_values.counted_by_arm(
        sample, arms, nouns, "use missing='indicator' for regressors, or impute and attest.pool"
    )


def _structure(chosen: Selection, line: Timeline, spec: Spec) -> Structure:
    sizes = chosen.rows_per_unit
    if len(uncertain := line.adoption.uncertain[sizes[line.adoption.uncertain] > 0]):
        raise DataError(
            f"The start of treatment is unknown for {line.units.listing(uncertain)}: each lacks "
            "the period before its first treated row. Give the first treated period instead, or "
            "leave those units out."
        )
    if chosen.is_balanced:
        return "panel"
    if spec.pooled or len(spec.formulas) > 3:
        option = "pooled=True" if spec.pooled else "calibrate="
        raise DataError(f"{option} applies only to balanced panels.")
    return "unbalanced" if line.units.name else "cross_sections"


def _groups(values: pd.Series, spec: Spec, units: Units, notes: list[Note]) -> Clusters:
    name, advice = spec.labels["groups"], "Each unit must lie within one cluster."
    codes = cluster_codes(values, name, notes, "give each PSU an id of its own")
    return Clusters(units.constant(codes, name, advice), name)
