"""The clean data of a difference in differences, and the design of each of its cells."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from attest._analyses.did.averages import PeriodShares, ReducedCohort, Shares
from attest._analyses.did.changing_mix import CHANGING_MIX_METHODS
from attest._analyses.did.cross_sections import CROSS_SECTION_METHODS
from attest._analyses.did.data.periods import Calendar
from attest._design.cross_fit import CrossFit
from attest._design.design import Design
from attest._design.spec import Spec
from attest._estimators.estimands import ATT
from attest._estimators.methods import METHODS, PANEL_METHODS, Method
from attest._estimators.nuisances import Nuisance
from attest._formula.matrix import Matrix
from attest._inference.clusters import Clusters
from attest._inference.variance import SurveyVariance
from attest._messages import count, listing
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError

Structure: TypeAlias = Literal["panel", "unbalanced", "cross_sections"]


@dataclass(frozen=True)
class Plan:
    """The arguments of `attest.DiD` that say which comparisons are made."""

    time: str
    unit: str | None
    control: str
    base: str
    #: The anticipation, as a distance between places.
    lead: float
    #: Whether the mix of the rows may change from period to period, as it cannot in a panel.
    changing_mix: bool = False

    def base_of(self, cohort: float, periods: Array) -> float:
        """Return the last period in which a cohort is neither treated nor anticipating it."""
        return float(periods[periods < cohort - self.lead][-1])

    def cells(self, cohort: float, periods: Array) -> Iterator[Cell]:
        for j, time in enumerate(periods.tolist()):
            base = self.base_of(cohort, periods)
            if self.base == "varying" and time < cohort:
                base = float(periods[max(j - 1, 0)])
            if time != base:
                yield Cell(cohort, time, base)


class Cell(NamedTuple):
    """A cell: the places of its cohort, of its period, and of the period that is subtracted."""

    cohort: float
    time: float
    base: float


@dataclass(frozen=True, eq=False)
class Study:
    """Long data, sorted by period and then by unit.

    The row weights, of which everything is a statistic, belong to its *members*. Those are the
    units of a balanced panel, and otherwise the rows.
    """

    spec: Spec
    plan: Plan
    calendar: Calendar
    structure: Structure
    #: For each row: its period's place, its unit, its outcome and its sampling weight.
    places: Array
    units: Array
    y: Array
    weights: Array | None
    #: For each unit: its label, the place of its first treated period, and its cluster or PSU.
    labels: pd.Index
    first: Array
    groups: Clusters | None
    #: The members' regressors. A balanced panel has a set for each period but the last.
    matrices: list[dict[Nuisance, Matrix]]
    outcome_name: str
    treatment_name: str
    #: How the treatment was read.
    reading: str
    n_dropped: int
    notes: tuple[Note, ...]
    #: A survey's design, over the members.
    survey: SurveyVariance | None = None
    #: Learners that are not trained, and each unit's fold, which all the cells share.
    cross_fit: CrossFit | None = None
    folds: Array | None = None

    def within(self, units: Array) -> Study:
        """Keep the units in a mask. The others remain members, but belong to no cohort."""
        return replace(self, first=np.where(units, self.first, np.nan))

    @property
    def inside(self) -> Array:
        """Mark the units that count, which are all but those outside a subgroup."""
        return np.asarray(~np.isnan(self.first))

    @cached_property
    def periods(self) -> Array:
        return self.places[np.append(True, self.places[1:] != self.places[:-1])]

    @cached_property
    def cohorts(self) -> Array:
        return np.unique(self.first[np.isfinite(self.first)])

    @property
    def noun(self) -> str:
        """What an independent observation is called."""
        return "row" if self.structure == "cross_sections" else "unit"

    @property
    def methods(self) -> dict[str, Method]:
        if self.structure != "panel":
            return CHANGING_MIX_METHODS if self.plan.changing_mix else CROSS_SECTION_METHODS
        return METHODS[ATT] if self.spec.pooled else PANEL_METHODS

    @property
    def members(self) -> Array:
        """The unit of each member."""
        return self.units[: len(self.first)] if self.structure == "panel" else self.units

    def clusters(self, grouped: bool) -> Clusters | None:
        """Return the members that move together: those of a group, or else those of a unit."""
        if grouped and self.groups:
            return Clusters(self.groups.codes[self.members], self.groups.name)
        return Clusters(self.units, str(self.plan.unit)) if self.structure == "unbalanced" else None

    def settings(self) -> dict[str, str]:
        """Describe all that was asked for, and the kind of data."""
        plan = self.plan
        kind = (
            f"{self.structure.replace('_', '-')} by {listing(filter(None, [plan.unit, plan.time]))}"
        )
        return {
            "kind of data": kind,
            "composition": "varying" * plan.changing_mix,
            "learners": "learners" * (self.cross_fit is not None),
            **self.spec.settings(),
        }

    def follows(self, clusters: Clusters | None) -> bool:
        """Say whether the independent units, given these clusters, are seen in several periods."""
        return self.structure == "panel" or clusters is not None

    def shares(self, losses: Mapping[Cell, Array]) -> Shares | PeriodShares:
        """A unit counts by its weight in the first period, or if unbalanced by its mean weight.

        `losses` has the treated members that some cells left out.
        """
        if self.plan.changing_mix:
            return self._period_shares(losses)
        members, reduced = self.members, []
        weights = np.ones(len(members)) if self.weights is None else self.weights[: len(members)]
        weights = weights / weights.mean() / np.bincount(members)[members]
        for cell, lost in losses.items():
            cohort, (_, had) = int(self.cohorts.searchsorted(cell.cohort)), self.arms(cell)
            reduced.append(ReducedCohort(cohort, had, np.setdiff1d(had, lost)))
        cohorts = [np.flatnonzero(self.first[members] == g) for g in self.cohorts]
        return Shares(weights, cohorts, reduced)

    def _period_shares(self, losses: Mapping[Cell, Array]) -> PeriodShares:
        weights = (
            np.ones(len(self.y)) if self.weights is None else self.weights / self.weights.mean()
        )
        periods, treated = [self._rows(cell.time) for cell in self.cells], []
        for cell, rows in zip(self.cells, periods, strict=True):
            own = rows.start + np.flatnonzero(self.first[self.units[rows]] == cell.cohort)
            treated.append(np.setdiff1d(own, losses[cell]) if cell in losses else own)
        return PeriodShares(weights * self.inside[self.units], treated, periods)

    def base_of(self, cohort: float) -> float:
        return self.plan.base_of(cohort, self.periods)

    @cached_property
    def cells(self) -> list[Cell]:
        return [
            x for cohort in self.cohorts.tolist() for x in self.plan.cells(cohort, self.periods)
        ]

    def arms(self, cell: Cell) -> tuple[Array, Array]:
        """Return the members that are a cell's controls, and those that are its treated."""
        rows, first = None, self.first
        if self.structure != "panel":
            rows = np.r_[tuple(self._rows(x) for x in sorted([cell.time, cell.base]))]
            first = self.first[self.units[rows]]
        treated, controls = first == cell.cohort, np.isinf(first)
        if self.plan.control == "not_yet":
            controls = ~treated & (first > max(cell.time, cell.base) + self.plan.lead)
        if rows is None:
            return np.flatnonzero(controls), np.flatnonzero(treated)
        return rows[controls], rows[treated]

    def independent(self, cells: Iterable[Cell], grouped: bool) -> tuple[int, int]:
        """Count the units, or else the clusters, among some cells' controls and their treated."""
        owners = self.groups.codes[self.members] if grouped and self.groups else self.members
        seen = np.zeros((2, len(self.first)), dtype=bool)
        for cell in cells:
            for arm, members in enumerate(self.arms(cell)):
                seen[arm, owners[members]] = True
        n_controls, n_treated = seen.sum(axis=1).tolist()
        return n_controls, n_treated

    def _rows(self, period: float) -> slice:
        return slice(self.places.searchsorted(period), self.places.searchsorted(period, "right"))

    def _matrices(self, cell: Cell) -> dict[Nuisance, Matrix]:
        earlier = int(self.periods.searchsorted(min(cell.time, cell.base)))
        return self.matrices[earlier if self.structure == "panel" else 0]

    def values(self, cell: Cell, members: Array) -> tuple[Array, Array | None]:
        """Return the outcomes and weights of a cell. In a panel, the outcome is the change."""
        if self.structure != "panel":
            return self.y[members], None if self.weights is None else self.weights[members]
        change = self.y[self._rows(cell.time)] - self.y[self._rows(cell.base)]
        earlier = self._rows(min(cell.time, cell.base))
        return change[members], None if self.weights is None else self.weights[earlier][members]

    @cached_property
    def events(self) -> dict[Cell, Array]:
        """For an outcome with two values, count the controls and the treated that vary in a cell.

        Those are the members that lack their arm's usual change, or in a period its usual value.
        """
        if not ((self.y == self.y.min()) | (self.y == self.y.max())).all():
            return {}

        def unusual(cell: Cell, members: Array) -> int:
            y, later = self.values(cell, members)[0], self.places[members] == cell.time
            parts = [y] if self.structure == "panel" else [y[later], y[~later]]
            return min(len(x) - np.unique(x, return_counts=True)[1].max(initial=0) for x in parts)

        return {x: np.array([unusual(x, arm) for arm in self.arms(x)]) for x in self.cells}

    def alike(self, cell: Cell, other: Cell) -> bool:
        """Say whether two cells differ only in their `values`."""
        if self.structure != "panel" or self._matrices(cell) is not self._matrices(other):
            return False
        if self.plan.control == "never":
            return cell.cohort == other.cohort
        return all(map(np.array_equal, self.arms(cell), self.arms(other)))

    def design(self, cell: Cell) -> Design:
        """Return a cell as an ordinary design. Its `rows` are the positions of its members."""
        controls, treated = self.arms(cell)
        self._check_sizes(cell, controls, treated)
        members, matrices = np.concatenate([controls, treated]), self._matrices(cell)
        y, weights = self.values(cell, members)
        used = np.zeros(len(self.members), dtype=bool)
        used[members] = True
        taken = {matrix: matrix.take(members) for matrix in set(matrices.values())}
        order, cross_fit, clusters = np.cumsum(used)[members] - 1, None, None
        if self.cross_fit and self.folds is not None:
            cross_fit = replace(self.cross_fit.untrained(), assigned=self.folds[self.members[used]])
            whole = self.clusters(grouped=True)
            clusters = whole and whole.take(members, order)[0]
        return Design(
            spec=self.spec,
            frame=pd.DataFrame(index=self.labels[self.members[used]]),
            rows=np.flatnonzero(used),
            n_given=len(used),
            order=order,
            n_control=len(controls),
            y=y,
            weights=weights,
            clusters=clusters,
            supplied={},
            cross_fit=cross_fit,
            matrices={nuisance: taken[matrix] for nuisance, matrix in matrices.items()},
            outcome_name=self.outcome_name,
            treatment_name=self.treatment_name,
            treated_level=self.calendar.spell(cell.cohort),
            n_dropped=0,
            notes=(),
            current=None if self.structure == "panel" else self.places[members] == cell.time,
        )

    def _check_sizes(self, cell: Cell, controls: Array, treated: Array) -> None:
        for period in (cell.base, cell.time):
            n0, n1 = len(controls), len(treated)
            if self.structure != "panel":
                n0, n1 = (int(np.sum(self.places[arm] == period)) for arm in (controls, treated))
            if n0 < 2 or n1 < 1:
                raise DataError(
                    f"The period {self.calendar.spell(period)} has {count(n1, self.noun)} of the "
                    f"cohort {self.calendar.spell(cell.cohort)} and {count(n0, 'control')}. A cell "
                    "needs at least 1 and 2."
                )


def members_of(design: Design) -> Array:
    """Return the study's member that each row of a cell's design is."""
    return design.rows[design.order]
