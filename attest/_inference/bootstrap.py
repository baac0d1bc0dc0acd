"""The bootstrap: draw a multiplier for each row's weight, and refit every stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from attest._inference.arms import Arms
from attest._inference.evaluation import attempt, differentiate, refit
from attest._inference.workers import generator, run
from attest._solve.failures import cause
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Var
from attest.exceptions import AttestError, DataError

SCHEMES = ("pairs", "stratified", "bayesian")


#: The statistics of each split of a cross-fit. Without learners there is one split.
Splits: TypeAlias = Sequence[Sequence[Statistic]]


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

    @classmethod
    def of(cls, name: str, seed: int, units: Array, treated: Array) -> Scheme:
        n_units = int(units.max()) + 1
        if name != "stratified":
            return cls(name, seed, units, n_units)
        strata = np.unique(units[~treated]), np.unique(units[treated])
        if both := sum(map(len, strata)) - n_units:
            raise DataError(
                f"The bootstrap cannot be stratified by arm, because {both:,} of the {n_units:,} "
                "clusters span both arms. Use scheme='pairs' or scheme='bayesian'."
            )
        return cls(name, seed, units, n_units, strata)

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

    def arms(self, shares: Array) -> Arms:
        """Say how few of these units each arm rests on, given the rows' shares of its weight."""
        return Arms.of(Scheme.by_unit(self, shares))

    def covariance(self, influence: Array, times: Array) -> Array:
        """Return a replicate's sandwich. A unit drawn m times is m, each with 1 / m of its pull."""
        d = self.by_unit(influence / np.sqrt(np.where(times > 0, times, 1))[:, None])
        return d.T @ d


@dataclass(frozen=True)
class Bootstrap:
    """Statistics to refit on the same resamples. The splits take turns."""

    splits: Splits
    scheme: Scheme
    reps: int
    n_jobs: int | None

    def values(self) -> tuple[list[Array], Array]:
        """Return each statistic's values by replicate, with NaN for a failure.

        Also return the causes, by replicate and statistic, with "" for a success.
        """
        return self._run(self._values, n_axes=1)

    def covariances(self) -> list[Array]:
        """Return each statistic's sandwich covariance within each replicate."""
        return self._run(self._covariances, n_axes=2)[0]

    def arms(self) -> list[Arms]:
        """Describe the arms of each statistic, in the sample."""
        with RowWeights.tracked(len(self.scheme.units)) as w:
            return [self.scheme.arms(statistic.arm_shares(w)) for statistic in self.splits[0]]

    def _values(self, replicate: int) -> list[Array | str]:
        results = refit(self._statistics(replicate), self.scheme.draw(replicate))
        return [cause(x) if isinstance(x, AttestError) else x for x in results]

    def _covariances(self, replicate: int) -> list[Array | str]:
        times = self.scheme.draw(replicate)
        with RowWeights(Var(times)) as w:
            results = [attempt(partial(differentiate, x, w)) for x in self._statistics(replicate)]
        return [
            cause(x) if isinstance(x, AttestError) else self.scheme.covariance(x.influence, times)
            for x in results
        ]

    def _statistics(self, replicate: int) -> Sequence[Statistic]:
        return self.splits[replicate % len(self.splits)]

    def _run(
        self, task: Callable[[int], list[Array | str]], n_axes: int
    ) -> tuple[list[Array], Array]:
        rows = run(task, self.reps, self.n_jobs, "bootstrap")
        stacks = []
        for statistic, results in zip(self.splits[0], zip(*rows, strict=True), strict=True):
            failed = np.full([len(statistic.names)] * n_axes, np.nan)
            stacks.append(np.array([failed if isinstance(x, str) else x for x in results]))
        return stacks, np.array([[x if isinstance(x, str) else "" for x in row] for row in rows])
