"""The bootstrap: draw a multiplier for each row's weight, and refit every stage."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from attest._inference.arms import of_units
from attest._inference.evaluation import Linearised, attempt, differentiate
from attest._inference.refits import Refitter, batches
from attest._inference.workers import generator, run, run_batches
from attest._solve.failures import cause
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Var
from attest.exceptions import AttestError, DataError

SCHEMES = ("pairs", "stratified", "bayesian")


_NO_ROWS = DataError("None of its rows was drawn.")


@dataclass(frozen=True)
class Scheme:
    """A way to resample units, which are rows or clusters."""

    name: str
    seed: int
    #: The unit that each row belongs to.
    units: Array
    n_units: int
    #: The units of each arm, if they are drawn separately.
    strata: tuple[Array, ...] = ()
    #: What a unit is called.
    unit: str = "row"

    @classmethod
    def of(cls, name: str, seed: int, units: Array, unit: str, arms: Array | None) -> Scheme:
        n_units = int(units.max()) + 1
        if name != "stratified":
            return cls(name, seed, units, n_units, unit=unit)
        if arms is None:
            raise DataError("The bootstrap cannot be stratified, because the fits' arms differ.")
        strata = tuple(np.unique(units[arms == arm]) for arm in np.unique(arms))
        if both := int((np.bincount(np.concatenate(strata)) > 1).sum()):
            raise DataError(
                f"The bootstrap cannot be stratified by arm, because {both:,} of the {n_units:,} "
                "clusters span the arms. Use scheme='pairs' or scheme='bayesian'."
            )
        return cls(name, seed, units, n_units, strata, unit)

    def draw(self, replicate: int) -> Array:
        """Return how many times each row counts in a replicate."""
        rng = generator(self.seed, replicate)
        if self.name == "bayesian":
            return rng.standard_exponential(self.n_units)[self.units]
        if self.strata:
            drawn = np.concatenate([rng.choice(units, len(units)) for units in self.strata])
        else:
            drawn = rng.integers(self.n_units, size=self.n_units)
        return np.bincount(drawn, minlength=self.n_units)[self.units]

    def by_unit(self, values: Array) -> Array:
        return np.column_stack([np.bincount(self.units, column) for column in values.T])

    def shares(self, of_rows: Array) -> Array:
        """Return each unit's share of each arm, given those of the rows."""
        return of_units(partial(Scheme.by_unit, self), of_rows)

    def covariance(self, influence: Array, times: Array) -> Array:
        """Return a replicate's sandwich. A unit drawn m times is m, each with 1 / m of its part."""
        d = self.by_unit(influence / np.sqrt(np.where(times > 0, times, 1))[:, None])
        return d.T @ d


@dataclass(frozen=True, eq=False)
class Task:
    """A statistic to refit. With learners it has a form for each split, and they take turns."""

    splits: Sequence[Statistic]
    #: The places of its rows among those that are resampled, or None if they are the same.
    rows: Array | None = None
    #: Which of its values are wanted.
    columns: slice = field(default_factory=lambda: slice(None))

    @property
    def width(self) -> int:
        return len(self.splits[0].names[self.columns])

    def placed(self, values: Array, n_rows: int) -> Array:
        """Put values for its rows among all those that are resampled, with zeros."""
        if self.rows is None:
            return values
        wide = np.zeros((n_rows, *values.shape[1:]))
        wide[self.rows] = values
        return wide


@dataclass(frozen=True)
class Bootstrap:
    """Statistics to refit on the same resamples."""

    tasks: Sequence[Task]
    scheme: Scheme
    reps: int
    n_jobs: int | None

    def values(self) -> tuple[list[Array], Array]:
        """Return each task's values by replicate, with NaN for a failure.

        Also return the causes, by replicate and task, with "" for a success.
        """
        numbers = batches(self.reps, len(self.scheme.units))
        found = run_batches(self._values, numbers, self.n_jobs, "bootstrap")
        values, causes = zip(*found, strict=True)
        return [np.array(own) for own in zip(*values, strict=True)], np.array(causes)

    def covariances(self) -> Array:
        """Return the sandwich covariance of all the tasks' values, within each replicate."""
        return np.array(run(self._covariance, self.reps, self.n_jobs, "bootstrap"))

    @cached_property
    def _groups(self) -> list[_Group]:
        """Neighbours on the same rows go together, and share their stages."""
        groups = groupby(self.tasks, lambda task: id(task.rows))
        return [_Group(list(tasks), self.reps) for _, tasks in groups]

    def _values(self, batch: range) -> list[tuple[list[Array], list[str]]]:
        times = {replicate: self.scheme.draw(replicate) for replicate in batch}
        each = [group.refit(times) for group in self._groups]
        return [self._sorted([x for own in each for x in own[replicate]]) for replicate in batch]

    def _sorted(self, found: Sequence[Array | AttestError]) -> tuple[list[Array], list[str]]:
        """Divide one replicate's outcomes into values and causes."""
        values = [
            np.full(task.width, np.nan) if isinstance(x, AttestError) else x[task.columns]
            for task, x in zip(self.tasks, found, strict=True)
        ]
        return values, [cause(x) if isinstance(x, AttestError) else "" for x in found]

    def _covariance(self, replicate: int) -> Array:
        times = self.scheme.draw(replicate)
        found = [x for group in self._groups for x in group.differentiate(replicate, times)]
        influence = [
            np.full((len(times), task.width), np.nan)
            if isinstance(x, AttestError)
            else task.placed(x.influence[:, task.columns], len(times))
            for task, x in zip(self.tasks, found, strict=True)
        ]
        return self.scheme.covariance(np.hstack(influence), times)


class _Group:
    """Tasks on the same rows."""

    def __init__(self, tasks: Sequence[Task], reps: int) -> None:
        self._tasks, self._rows = tasks, slice(None) if tasks[0].rows is None else tasks[0].rows
        self._n_splits = math.lcm(*(len(task.splits) for task in tasks))
        self._reps, self._refitters = reps // self._n_splits, dict[int, Refitter]()

    def _statistics(self, replicate: int) -> list[Statistic]:
        return [task.splits[replicate % len(task.splits)] for task in self._tasks]

    def refit(self, times: Mapping[int, Array]) -> dict[int, Sequence[Array | AttestError]]:
        """Return the tasks' values in each replicate, given all the rows' weights there."""
        own = {replicate: x[self._rows] for replicate, x in times.items()}
        found: dict[int, Any] = {replicate: [_NO_ROWS] * len(self._tasks) for replicate in own}
        for split in range(self._n_splits):
            if drawn := {j: x for j, x in own.items() if j % self._n_splits == split and x.any()}:
                if split not in self._refitters:
                    n_rows = len(next(iter(drawn.values())))
                    self._refitters[split] = Refitter(self._statistics(split), n_rows, self._reps)
                found.update(zip(drawn, self._refitters[split](list(drawn.values())), strict=True))
        return found

    def differentiate(self, replicate: int, times: Array) -> Sequence[Linearised | AttestError]:
        if not times[self._rows].any():
            return [_NO_ROWS] * len(self._tasks)
        with RowWeights(Var(times[self._rows])) as w:
            return [attempt(partial(differentiate, x, w)) for x in self._statistics(replicate)]

    def __getstate__(self) -> dict[str, Any]:
        """Each worker makes its own refitters."""
        return {**vars(self), "_refitters": {}}
