"""The bootstrap: draw a multiplier for each row's weight, and refit every stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from attest._inference.arms import in_largest_period
from attest._inference.evaluation import Linearised, attempt, differentiate, refit
from attest._inference.workers import generator, run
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
    def of(cls, name: str, seed: int, units: Array, unit: str, treated: Array | None) -> Scheme:
        n_units = int(units.max()) + 1
        if name != "stratified":
            return cls(name, seed, units, n_units, unit=unit)
        if treated is None:
            raise DataError("The bootstrap cannot be stratified, because the fits' arms differ.")
        strata = np.unique(units[~treated]), np.unique(units[treated])
        if both := sum(map(len, strata)) - n_units:
            raise DataError(
                f"The bootstrap cannot be stratified by arm, because {both:,} of the {n_units:,} "
                "clusters span both arms. Use scheme='pairs' or scheme='bayesian'."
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
        return in_largest_period(Scheme.by_unit(self, of_rows))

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
        wide = np.zeros((n_rows, values.shape[1]))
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
        values, causes = zip(*run(self._values, self.reps, self.n_jobs, "bootstrap"), strict=True)
        return [np.array(own) for own in zip(*values, strict=True)], np.array(causes)

    def covariances(self) -> Array:
        """Return the sandwich covariance of all the tasks' values, within each replicate."""
        return np.array(run(self._covariance, self.reps, self.n_jobs, "bootstrap"))

    def _values(self, replicate: int) -> tuple[list[Array], list[str]]:
        found = self._each(refit, replicate, self.scheme.draw(replicate))
        values = [
            np.full(task.width, np.nan) if isinstance(x, AttestError) else x[task.columns]
            for task, x in zip(self.tasks, found, strict=True)
        ]
        return values, [cause(x) if isinstance(x, AttestError) else "" for x in found]

    def _covariance(self, replicate: int) -> Array:
        times = self.scheme.draw(replicate)
        influence = [
            np.full((len(times), task.width), np.nan)
            if isinstance(x, AttestError)
            else task.placed(x.influence[:, task.columns], len(times))
            for task, x in zip(self.tasks, self._each(_derive, replicate, times), strict=True)
        ]
        return self.scheme.covariance(np.hstack(influence), times)

    def _each(self, compute: Callable[..., list[Any]], replicate: int, times: Array) -> list[Any]:
        """Compute every task. Neighbours on the same rows go together, and share their stages."""
        found: list[Any] = []
        for _, group in groupby(self.tasks, lambda task: id(task.rows)):
            tasks = list(group)
            own = times if tasks[0].rows is None else times[tasks[0].rows]
            statistics = [x.splits[replicate % len(x.splits)] for x in tasks]
            found += compute(statistics, own) if own.any() else [_NO_ROWS] * len(tasks)
        return found


def _derive(statistics: Sequence[Statistic], times: Array) -> list[Linearised | AttestError]:
    with RowWeights(Var(times)) as w:
        return [attempt(partial(differentiate, x, w)) for x in statistics]
