"""The rows of a table of effects: the cells themselves, or the means that aggregate them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.averages import Mean
from attest._analyses.did.cells import StudyFit
from attest._analyses.did.data.periods import spell
from attest._analyses.did.data.study import Cell, Study
from attest._messages import choose, listing
from attest._storage.codec import saved
from attest.exceptions import DataError


@dataclass(frozen=True)
class Entries:
    #: "cell", or what the cells are aggregated by.
    by: str
    index: pd.Index
    #: What a hypothesis calls each.
    names: list[str]
    means: list[Mean]
    overall: Mean | None = None
    #: The event times that only serve as a universal base.
    references: list[float] = field(default_factory=list)
    #: In words, any limits on the cells that were averaged.
    limits: str = ""


def cell_name(study: Study, cell: Cell) -> str:
    return f"ATT({study.calendar.spell(cell.cohort)},{study.calendar.spell(cell.time)})"


def cell_index(study: Study, cells: Sequence[Cell]) -> pd.MultiIndex:
    labels = [(study.calendar.label(x.cohort), study.calendar.label(x.time)) for x in cells]
    return pd.MultiIndex.from_tuples(labels, names=["cohort", "time"])


def event_of(study: Study, cell: Cell) -> float:
    return study.calendar.length(cell.time - cell.cohort)


def place_of(study: Study, label: Any, what: str) -> float:
    """Find a cohort or a period by its label, or by the way in which it is printed."""
    calendar, places = study.calendar, study.cohorts if what == "cohort" else study.periods
    for place in places.tolist():
        if spell(label) == calendar.spell(place) or label == calendar.label(place):
            return float(place)
    raise DataError(
        f"There is no {what} {label!r}, only {listing(map(calendar.spell, places), 20)}."
    )


def of_cells(study: Study, fit: StudyFit) -> Entries:
    cells = list(fit.cells)
    names = [cell_name(study, cell) for cell in cells]
    return Entries("cell", cell_index(study, cells), names, [Mean((j,)) for j in range(len(cells))])


def is_alone(mean: Mean, fit: StudyFit) -> bool:
    """Say whether an arm behind a mean is a single unit, or lies in one cluster."""
    fitted = list(fit.cells.items())
    own = [fitted[j] for j in mean.cells]
    if len({cell.cohort for cell, _ in own}) == 1 and all(x.alone for _, x in own):
        return True
    holders = [{x.sole[arm] for _, x in own} for arm in (0, 1)]
    return any(len(units) == 1 and min(units) >= 0 for units in holders)


@saved("aggregation")
@dataclass(frozen=True)
class Aggregation:
    """The arguments of `DiDResults.aggregate`."""

    by: Any
    min_event: Any = None
    max_event: Any = None
    balance: Any = None

    def __post_init__(self) -> None:
        choose("aggregate", self.by, ["event", "cohort", "time", "overall"], "did")
        allowed = {"min_event": ["event"], "balance": ["event"]}
        allowed["max_event"] = ["event", "cohort", "overall"]
        for name, kinds in allowed.items():
            if (value := getattr(self, name)) is None:
                continue
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
                raise DataError(f"{name} must be an event time, which is a number, not {value!r}.")
            if self.by not in kinds:
                raise DataError(f"{name} applies only with by={' or '.join(map(repr, kinds))}.")
        if self.balance is not None and self.balance < 0:
            raise DataError(f"balance is a time since treatment began, not {self.balance!r}.")

    def keeps(self, study: Study, cell: Cell) -> bool:
        low, high, event = -np.inf, np.inf, event_of(study, cell)
        if self.balance is not None:
            first, last = study.periods[[0, -1]]
            if study.calendar.length(last - cell.cohort) < self.balance:
                return False
            low, high = self.balance - study.calendar.length(last - first), self.balance
        low = low if self.min_event is None else max(low, self.min_event)
        high = high if self.max_event is None else min(high, self.max_event)
        return low <= event <= high and (self.by == "event" or event >= 0)

    @property
    def limits(self) -> str:
        given = {name: x for name, x in vars(self).items() if name != "by" and x is not None}
        return ", ".join(f"{name}={x}" for name, x in given.items())


def aggregated(study: Study, fit: StudyFit, asked: Aggregation) -> Entries:
    cells = [cell for cell in study.cells if asked.keeps(study, cell)]
    _require(cells, study, fit, asked)
    numbers = {cell: j for j, cell in enumerate(fit.cells)}
    share = _share_numbers(study, fit)

    def by_shares(own: Sequence[Cell]) -> Mean:
        return Mean(tuple(numbers[x] for x in own), tuple((share[x],) for x in own))

    overall: Mean | None
    if asked.by == "overall":
        overall = by_shares(cells)
        keys, labels, means = [0.0], ["ATT"], [overall]
    elif asked.by == "event":
        keys, groups = _grouped(cells, lambda cell: event_of(study, cell))
        labels, means = list[Any](keys), list(map(by_shares, groups))
        after = tuple(mean for event, mean in zip(keys, means, strict=True) if event >= 0)
        overall = _plain_mean(after, fit) if after else None
    elif asked.by == "cohort":
        keys, groups = _grouped(cells, lambda cell: cell.cohort)
        labels = list(map(study.calendar.label, keys))
        means = [Mean(tuple(numbers[x] for x in own)) for own in groups]
        overall = Mean(tuple(means), tuple(tuple(share[x] for x in own) for own in groups))
    else:
        keys, groups = _grouped(cells, lambda cell: cell.time)
        labels, means = list(map(study.calendar.label, keys)), list(map(by_shares, groups))
        overall = _plain_mean(means, fit)
    names = labels if asked.by == "overall" else [f"{asked.by}[{spell(x)}]" for x in labels]
    references = sorted(_references(study, asked) - set(keys)) if asked.by == "event" else []
    limits = asked.limits and f"The cells are limited by {asked.limits}."
    if asked.limits and len(kept := dict.fromkeys(x.cohort for x in cells)) < len(study.cohorts):
        limits += f" That keeps only the cohorts of {listing(map(study.calendar.spell, kept))}."
    index = pd.Index(labels, name=asked.by, tupleize_cols=False)
    return Entries(asked.by, index, names, means, overall, references, limits)


def _plain_mean(rows: Sequence[Mean], fit: StudyFit) -> Mean:
    """Give each row the weight 1. A row that rests on one unit comes and goes with that unit.

    Its error is then seen, in its gap from the other rows. The sandwich, as in R, misses it.
    """
    if not fit.has_arms:
        return Mean(tuple(rows))
    sizes = [sum(row.sizes or (), ()) if is_alone(row, fit) else () for row in rows]
    scales = [float(fit.shares.values[list(own)].mean()) if own else 1.0 for own in sizes]
    return Mean(tuple(rows), tuple(sizes), tuple(scales))


def _share_numbers(study: Study, fit: StudyFit) -> dict[Cell, int]:
    """Find each cell among the `Shares`: it has its cohort's, unless it left some treated out."""
    if study.plan.changing_mix:
        return {cell: j for j, cell in enumerate(study.cells)}
    cohorts = study.cohorts.tolist()
    reduced = {cell: j for j, cell in enumerate(fit.shares.losses, len(cohorts))}
    return {cell: reduced.get(cell, cohorts.index(cell.cohort)) for cell in fit.cells}


def _require(cells: Sequence[Cell], study: Study, fit: StudyFit, asked: Aggregation) -> None:
    if not cells:
        events = sorted({event_of(study, cell) for cell in study.cells})
        raise DataError(
            f"No cell is left to aggregate by {asked.by}{asked.limits and ' with '}{asked.limits}. "
            f"The event times run from {events[0]} to {events[-1]}."
        )
    require_fitted(cells, study, fit)


def require_fitted(cells: Sequence[Cell], study: Study, fit: StudyFit) -> None:
    if failed := [cell for cell in cells if cell in fit.errors]:
        error = fit.errors[failed[0]]
        raise type(error)(
            f"This needs {listing(cell_name(study, x) for x in failed)}, which could not be "
            f"fitted. {cell_name(study, failed[0])}: {error}"
        )


def _grouped(
    cells: Sequence[Cell], key: Callable[[Cell], float]
) -> tuple[list[float], list[list[Cell]]]:
    groups: dict[float, list[Cell]] = {}
    for cell in sorted(cells, key=key):
        groups.setdefault(key(cell), []).append(cell)
    return list(groups), list(groups.values())


def base_cells(study: Study) -> list[Cell]:
    """Return the cells that a universal base makes 0, and which are therefore no parameters."""
    cohorts = study.cohorts.tolist() if study.plan.base == "universal" else []
    return [Cell(x, study.base_of(x), study.base_of(x)) for x in cohorts]


def _references(study: Study, asked: Aggregation) -> set[float]:
    return {event_of(study, cell) for cell in base_cells(study) if asked.keeps(study, cell)}
