"""What a bootstrap drew, and the covariance and intervals that follow from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from attest._inference.arms import Arms
from attest._inference.bootstrap import Bootstrap, Scheme, Task
from attest._inference.covariance import Covariance, hotelling, used
from attest._inference.evaluation import differentiate
from attest._inference.jackknife import Jackknife, shrinkage
from attest._inference.variance import CovarianceFactor
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array


class Source(Protocol):
    """Something that was fitted, and that the bootstrap can fit again."""

    @property
    def ids(self) -> Array:
        """The number, in the user's data, of the row that each of its row weights belongs to."""

    @property
    def columns(self) -> slice:
        """Which of its statistic's values are its estimates."""

    @property
    def influence(self) -> Array | None:
        """The rows' influence on those estimates, if it has kept that."""

    def statistics(self) -> Sequence[Statistic]:
        """Return its statistic in each split."""


@dataclass(frozen=True, eq=False)
class Refitted:
    """One source in every replicate."""

    #: The places of its rows among those that were resampled, or None if they are the same.
    rows: Array | None
    #: By replicate: its values or NaN, and why it failed or "".
    values: Array
    causes: Array
    #: By unit, in the sample itself: the influence on each value, and the share of each arm.
    d: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class Replicates:
    """A finished bootstrap of some sources. Any estimate that is made of them follows from it."""

    scheme: Scheme
    reps: int
    n_jobs: int | None
    refitted: dict[Source, Refitted]
    #: The values and causes of the user's own functions, which a saved file cannot run again.
    transformed: dict[Any, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def draw(
        cls, rows: dict[Source, Array | None], scheme: Scheme, reps: int, n_jobs: int | None
    ) -> Replicates:
        """Refit some sources, given the places of their rows."""
        tasks = [Task(x.statistics(), own, x.columns) for x, own in rows.items()]
        in_sample = [_by_unit(x, task, scheme) for x, task in zip(rows, tasks, strict=True)]
        values, causes = Bootstrap(tasks, scheme, reps, n_jobs).values()
        refitted = {
            source: Refitted(own, values[j], causes[:, j], *in_sample[j])
            for j, (source, own) in enumerate(rows.items())
        }
        return cls(scheme, reps, n_jobs, refitted)

    @cached_property
    def covariances(self) -> Array:
        """Each replicate's own covariance of all the sources. This runs them all again."""
        tasks = [Task(x.statistics(), own.rows, x.columns) for x, own in self.refitted.items()]
        return Bootstrap(tasks, self.scheme, self.reps, self.n_jobs).covariances()

    def slopes(self, source: Source) -> Array:
        """Return the matrix that picks one source's values out of those of all."""
        owners = np.array([x is source for x, own in self.refitted.items() for _ in own.d.T])
        return np.asarray(np.flatnonzero(owners)[:, None] == np.arange(len(owners)), dtype=float)


def _by_unit(source: Source, task: Task, scheme: Scheme) -> tuple[Array, Array]:
    statistic, influence, n_rows = task.splits[0], source.influence, len(scheme.units)
    with RowWeights.tracked(len(source.ids)) as w:
        if influence is None:
            influence = differentiate(statistic, w).influence[:, source.columns]
        shares = task.placed(statistic.arm_shares(w), n_rows)
    return scheme.by_unit(task.placed(influence, n_rows)), scheme.shares(shares)


@dataclass(frozen=True, eq=False)
class Draws:
    """Some estimates in every replicate."""

    replicates: Replicates
    #: With a row for each replicate: the values or NaN, and why each is missing or "".
    values: Array
    causes: Array
    #: Each unit's influence on each estimate, and the arms behind it.
    factor: CovarianceFactor
    #: What multiplies each standard deviation in tests and intervals.
    widening: Array

    @classmethod
    def of(
        cls, replicates: Replicates, values: Array, causes: Array, d: Array, arms: Sequence[Arms]
    ) -> Draws:
        """Resampling n units gives a variance too small by 1 - 1 / n, or in general by 1 - q."""
        widening = 1 / shrinkage(np.array([max(x.q) for x in arms]))
        factor = replace(CovarianceFactor.of(d), arms=tuple(arms))
        return cls(replicates, values, causes, factor, widening)

    @classmethod
    def joined(cls, parts: Sequence[Draws]) -> Draws:
        return cls(
            parts[0].replicates,
            np.hstack([x.values for x in parts]),
            np.hstack([x.causes for x in parts]),
            CovarianceFactor.joined([x.factor for x in parts]),
            np.concatenate([x.widening for x in parts]),
        )


def first_cause(causes: Array) -> Array:
    """Return the first cause in each row that is not "", if it has one."""
    return np.asarray(causes[np.arange(len(causes)), (causes != "").argmax(axis=1)])


class OfDraws(Covariance):
    """The covariance of the draws, over the replicates that have every estimate which any has."""

    def __init__(self, draws: Draws, values: Array) -> None:
        """`values` are those of the draws, less any that are withheld."""
        missing = np.isnan(values)
        complete = np.nan_to_num(values[~missing[:, ~missing.all(axis=0)].any(axis=1)])
        undefined = np.full((values.shape[1],) * 2, np.nan)
        super().__init__(np.atleast_2d(np.cov(complete.T)) if len(complete) > 1 else undefined)
        self._widening, self._factor = draws.widening, draws.factor
        self.widened = self.matrix * np.outer(draws.widening, draws.widening)
        self.most_df = draws.replicates.scheme.n_units - 1.0

    @property
    def widening(self) -> Array:
        return self._widening

    def df(self, contrast: Array) -> float:
        own = self._factor.combination(contrast)
        return min(self.most_df, Jackknife().df(own.d[:, 0], own.arms))

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        most = min(self.most_df, *(self._factor.arms[j].df() for j in used(contrasts)))
        return hotelling(self._factor.d @ contrasts.T, most)

    def smaller_arm(self, contrasts: Array) -> float:
        return max(min(self._factor.arms[j].sizes) for j in used(contrasts))
