"""Fit a difference in differences. Each cell is an ordinary analysis of an ATT."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from attest._analyses.did.data.study import Cell, Study, members_of
from attest._design.design import Design
from attest._diagnostics import balance
from attest._estimators.domain import Domain
from attest._estimators.effect import Effect
from attest._estimators.estimands import GROUP
from attest._estimators.methods import Method
from attest._inference.arms import ROUNDING
from attest._inference.evaluation import differentiate
from attest._inference.jackknife import Jackknife
from attest._inference.variance import CovarianceFactor, Sandwich, Variance
from attest._inference.workers import progress
from attest._models.base import Labelled, Model
from attest._models.caveats import variance_notes
from attest._models.fitting import Analysis, result
from attest._results.did.cells import DiDResults
from attest._results.did.findings import CellFindings, StudyContext, StudyFindings, losses
from attest._results.effect import EffectResults
from attest._results.findings import Caveats, Findings
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array
from attest._storage import studies
from attest.exceptions import AttestError


def fit_study(
    study: Study, method: Method, variance: Variance, cov_type: str, use_t: bool
) -> StudyFindings:
    cells, errors = {}, {}
    before: tuple[Cell, Analysis] | None = None
    with progress(len(study.cells), "cells") as bar:
        for cell in study.cells:
            twin = before[1] if before and study.alike(before[0], cell) else None
            try:
                analysis = _analyse(study, cell, method, variance, twin)
                cells[cell] = _findings(study, cell, analysis, method, variance)
                before = None if analysis.dropped else (cell, analysis)
            except AttestError as error:
                errors[cell] = error.with_traceback(None)
            bar.update()
    if not cells:
        raise next(iter(errors.values()))
    shares = study.shares(losses(cells))
    with RowWeights.tracked(len(study.members)) as w:
        at = differentiate(shares, w)
    d = variance.deviations(at.influence)
    followed = study.follows(variance.clusters)
    return StudyFindings(method, variance, cov_type, use_t, cells, errors, at.values, d, followed)


def _analyse(
    study: Study, cell: Cell, method: Method, variance: Variance, twin: Analysis | None = None
) -> Analysis:
    """Fit a cell. A `twin` with the same rows and regressors has done part of the work."""
    if twin is None:
        design = study.design(cell)
        own, _ = variance.take(members_of(design), design.order)
        return Analysis(Model(design), own, variance.use_t).fit([method])
    design = twin.model._design
    design = design.with_outcome(*study.values(cell, members_of(design)))
    analysis = Analysis(Model(design), twin.variance, variance.use_t)
    analysis.starts = twin.starts
    return analysis.fit([method])


def _lost(study: Study, cell: Cell, analysis: Analysis) -> Array:
    if not analysis.dropped:
        return np.zeros(0, dtype=int)
    return np.setdiff1d(study.arms(cell)[1], members_of(analysis.model._design))


def _findings(
    study: Study, cell: Cell, analysis: Analysis, method: Method, variance: Variance
) -> CellFindings:
    found, design = analysis.found(method.name), analysis.model._design
    root, weights, alone = found.root.first(), found.weights, _is_alone(design)
    effective, imbalance = (np.nan, np.nan), None
    if weights is not None:
        controls, treated = (balance.effective_size(weights[arm]) for arm in design.arms)
        effective, imbalance = (controls, treated), balance.worst_imbalance(design, weights)
    units = variance.take(members_of(design), design.order)[1]
    shares = found.variance.shares(analysis.shares) if variance.corrected else None
    sole = _sole_clusters(study) if shares is None else _sole_units(shares, units)
    return CellFindings(
        estimate=float(found.estimate.values[0]),
        root=CovarianceFactor(
            root.d.copy(), root.spread, root.n_refits, arms=root.arms * variance.corrected
        ),
        units=units,
        sizes=design.sizes,
        lost=_lost(study, cell, analysis),
        effective_sizes=effective,
        imbalance=imbalance.size if imbalance and imbalance.where else np.nan,
        alone=alone,
        sole=sole,
        shares=shares,
        caveats=_caveats(found, withheld=alone or max(sole) >= 0),
    )


def _sole_units(shares: Array, units: Array) -> tuple[int, int]:
    controls, treated = (int(units[h.argmax()]) if h.max() > 1 - ROUNDING else -1 for h in shares.T)
    return controls, treated


def _sole_clusters(study: Study) -> tuple[int, int]:
    """The sandwich gives R's numbers, unless one cluster holds a whole arm of the study."""
    if not study.groups:
        return -1, -1
    never, codes = np.isinf(study.first), study.groups.codes
    arms = codes[never] if study.plan.control == "never" else codes, codes[~never]
    controls, treated = (int(arm[0]) if np.ptp(arm) == 0 else -1 for arm in arms)
    return controls, treated


def _caveats(found: Findings, withheld: bool) -> Caveats:
    """The study says once which cells have no standard error, and needs no caution for those."""
    moot = [found.no_error, *variance_notes(found) * withheld]
    notes, warnings = (
        [x for x in said if x not in moot] for said in (found.caveats.notes, found.caveats.warnings)
    )
    if found.no_error and not withheld:
        warnings.append(
            f"All the {GROUP[found.root.arms[0].lone[0]]} are in one cluster. The standard error "
            "cannot see how that cluster varies, and is too small."
        )
    return replace(found.caveats, notes=notes, warnings=warnings)


def _is_alone(design: Design) -> bool:
    """Say whether the treated are one unit, in either period."""
    if design.current is None:
        return design.n_treated == 1
    return bool(np.bincount(design.current[design.target]).min() == 1)


def _cell_result(study: Study, method: Method, cell: Cell) -> EffectResults:
    analysis = _analyse(study, cell, method, Sandwich())
    found, design, spell = analysis.found(method.name), analysis.model._design, study.calendar.spell
    note = (
        f"This is the cohort {spell(cell.cohort)} and its controls, in {spell(cell.time)} against "
        f"{spell(cell.base)}."
    )
    if design.current is not None:
        note += " The rows of both periods are pooled."
        found = replace(found, exact_weights=False)
    noted = replace(design, row_notes=(note, *design.row_notes))
    return result(Model(noted), found, analysis.starts)


def _cell_statistic(study: Study, method: Method, cell: Cell) -> Effect:
    analysis = _analyse(study, cell, method, Sandwich())
    design = analysis.model._design
    return Effect(Domain(design.sample, members_of(design), analysis.starts), method)


def study_result(model: Labelled, findings: StudyFindings) -> DiDResults:
    study, method = model._design, findings.method
    unrefined = Jackknife(study.clusters(grouped=True), refits=0)
    return DiDResults(
        StudyContext(
            model=model._labelled,
            study=study,
            findings=findings,
            result=partial(_cell_result, study, method),
            statistic=partial(_cell_statistic, study, method),
            linearised=partial(fit_study, study, method, unrefined, "jackknife", True),
            write=studies.write,
        )
    )
