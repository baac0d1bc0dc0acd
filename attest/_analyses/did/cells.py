"""Fit each cell of a study. A cell is an ordinary analysis of an ATT."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from attest._analyses.did.data.periods import Calendar
from attest._analyses.did.data.study import Cell, Plan, Study, members_of
from attest._analyses.fitting.analysis import Analysis
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.model import Model
from attest._design.design import Design
from attest._estimators.effect import Effect
from attest._estimators.methods import Method
from attest._inference.arms import ROUNDING
from attest._inference.evaluation import differentiate
from attest._inference.placebo import Placebo
from attest._inference.replicates import ReplicateWeights
from attest._inference.variance import CovarianceFactor, Sandwich, Variance
from attest._inference.workers import progress
from attest._notes import Note, Topic
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError

saved("calendar")(Calendar)
saved("cell")(Cell)
saved("study")(Study)
saved("study plan")(Plan)


@saved("cell fit")
@dataclass(frozen=True, eq=False)
class CellFit:
    """The little that is kept of each cell, as there may be many. Pairs are (controls, treated)."""

    study: Study
    method: str
    cell: Cell
    estimate: float
    #: The deviations of the units or clusters that it rests on, and their places among all.
    factor: CovarianceFactor
    units: Array
    sizes: tuple[int, int]
    #: The members among its treated that overlap="drop" left out.
    lost: Array
    effective_sizes: tuple[float, float]
    #: The largest standardised difference after weighting, or NaN.
    imbalance: float
    #: Whether its treated are a single unit.
    alone: bool
    #: For each arm, the one cluster or unit that holds all its weight, or -1.
    sole: tuple[int, int]
    #: For the jackknife, each of those units' shares of the two arms.
    shares: Array | None
    notes: tuple[Note, ...]

    columns: ClassVar[slice] = slice(1)

    @cached_property
    def in_full(self) -> Fit:
        """The cell fitted again, for its balance and for the bootstrap."""
        method = self.study.methods[self.method]
        return _analyse(self.study, self.cell, method, Sandwich()).found(self.method)

    @property
    def ids(self) -> Array:
        return self.in_full.ids

    @property
    def influence(self) -> Array:
        return self.in_full.influence[:, self.columns]

    def statistics(self) -> Sequence[Effect]:
        return self.in_full.statistics()


@saved("cohort shares")
@dataclass(frozen=True, eq=False)
class CohortShares:
    study: Study
    #: The treated members that some cells left out.
    losses: dict[Cell, Array]
    #: The `Shares`, and their deviations with a row for each unit or cluster.
    values: Array
    d: Array

    columns: ClassVar[slice] = slice(None)
    influence: ClassVar[None] = None

    @cached_property
    def ids(self) -> Array:
        return np.arange(len(self.study.members))

    def statistics(self) -> Sequence[Statistic]:
        return [self.study.shares(self.losses)]


@saved("study fit")
@dataclass(frozen=True, eq=False)
class StudyFit:
    variance: Variance
    #: Its name for the user, to whom the rows of a unit are no cluster.
    cov_type: str
    use_t: bool
    #: Each cell is in one of the two. A `Mean` numbers those that were fitted.
    cells: dict[Cell, CellFit]
    errors: dict[Cell, AttestError]
    shares: CohortShares

    @property
    def study(self) -> Study:
        return self.shares.study

    @property
    def method(self) -> Method:
        return self.study.methods[next(iter(self.cells.values())).method]

    @cached_property
    def has_arms(self) -> bool:
        """Whether the cells know their units' shares. A sandwich's do not, nor an older file's."""
        return all(cell.shares is not None for cell in self.cells.values())


def fit_study(
    study: Study, method: Method, variance: Variance, cov_type: str, use_t: bool
) -> StudyFit:
    if not study.cells:
        raise DataError("No unit is ever treated.")
    cells, errors = {}, {}
    before: tuple[Cell, Analysis] | None = None
    with progress(len(study.cells), "cells") as bar:
        for cell in study.cells:
            twin = before[1] if before and study.alike(before[0], cell) else None
            try:
                analysis = _analyse(study, cell, method, variance, twin)
                cells[cell] = _kept(study, cell, analysis, analysis.found(method.name), variance)
                before = None if analysis.dropped else (cell, analysis)
            except AttestError as error:
                errors[cell] = error.with_traceback(None)
            bar.update()
    if not cells:
        raise next(iter(errors.values()))
    losses = {cell: x.lost for cell, x in cells.items() if len(x.lost)}
    with RowWeights.tracked(len(study.members)) as w:
        at = differentiate(study.shares(losses), w)
    shares = CohortShares(study, losses, at.values, variance.deviations(at.influence))
    return StudyFit(variance, cov_type, use_t, cells, errors, shares)


def _analyse(
    study: Study, cell: Cell, method: Method, variance: Variance, twin: Analysis | None = None
) -> Analysis:
    """Fit a cell. A `twin` with the same rows and regressors has done part of the work."""
    if twin is None:
        design = study.design(cell)
        own, _ = variance.take(members_of(design), design.order)
        return Analysis(Model._of(design), own, variance.use_t).fit([method])
    design = twin.model._design
    design = design.with_outcome(*study.values(cell, members_of(design)))
    if design.cross_fit:
        design = replace(design, cross_fit=design.cross_fit.for_another_outcome())
    analysis = Analysis(Model._of(design), twin.variance, variance.use_t)
    analysis.starts = twin.starts
    return analysis.fit([method])


def _kept(study: Study, cell: Cell, analysis: Analysis, fit: Fit, variance: Variance) -> CellFit:
    design, own, borrows = fit.design, fit.factor.first(), isinstance(variance, Placebo)
    alone = _is_alone(design) and not borrows
    members = members_of(design)
    units = variance.take(members, design.order)[1]
    by_unit = variance.corrected and not isinstance(variance, ReplicateWeights)
    shares = fit.variance.shares(analysis.shares) if by_unit else None
    sole = _sole_clusters(study) if shares is None else _sole_units(shares, units)
    return CellFit(
        study=study,
        method=fit.method.name,
        cell=cell,
        estimate=float(fit.values[0]),
        factor=replace(own, d=own.d.copy(), arms=own.arms * by_unit),
        units=units,
        sizes=design.sizes,
        lost=np.setdiff1d(study.arms(cell)[1], members) if analysis.dropped else np.zeros(0, int),
        effective_sizes=fit.effective_sizes,
        imbalance=fit.imbalance.size if fit.imbalance and fit.imbalance.where else np.nan,
        alone=alone,
        sole=sole,
        shares=shares,
        notes=_notes(fit, withheld=borrows or alone or max(sole) >= 0),
    )


def _sole_units(shares: Array, units: Array) -> tuple[int, int]:
    controls, treated = (int(units[h.argmax()]) if h.max() > 1 - ROUNDING else -1 for h in shares.T)
    return controls, treated


def _sole_clusters(study: Study) -> tuple[int, int]:
    """The sandwich gives R's numbers, unless one cluster holds a whole arm of the study."""
    if not study.groups:
        return -1, -1
    never, codes = np.isinf(study.first), study.groups.codes
    arms = codes[never] if study.plan.control == "never" else codes, codes[np.isfinite(study.first)]
    controls, treated = (int(arm[0]) if np.ptp(arm) == 0 else -1 for arm in arms)
    return controls, treated


def _notes(fit: Fit, withheld: bool) -> tuple[Note, ...]:
    """The study says once which cells have no standard error, and needs no caution for those."""
    notes = [x for x in fit.notes if x.kind != "one_unit"]
    if withheld:
        return tuple(x for x in notes if x.topic is not Topic.VARIANCE)
    if fit.no_error:
        text = (
            f"All the {fit.design.words.group[fit.factor.arms[0].lone[0]]} are in one cluster. "
            "The standard error cannot see how that cluster varies, and is too small."
        )
        notes.append(Note("one_cluster", text, Topic.WARNING))
    return tuple(notes)


def _is_alone(design: Design) -> bool:
    """Say whether the treated are one unit, in either period."""
    if design.current is None:
        return design.n_treated == 1
    return bool(np.bincount(design.current[design.target]).min() == 1)
