"""A fold's rows as the members of "auto" take them: standard columns, and a link."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from attest._learners.ridge import Link, Ridge
from attest._learners.task import Task
from attest._learners.training import Fold, Predict
from attest._solve.tape import Array

#: A member is trained on a random part of the rows, if its columns have more numbers than this.
MOST_NUMBERS = 10_000_000
#: Its shape is sought in at most so many, and it is trained on at least so many.
SEARCH_ROWS = 20_000

#: Turns standard columns into those that a ridge leaves free, and those that it shrinks.
Expansion = Callable[[Array], tuple[Array, Array]]


class Standard:
    """Centres and scales the columns that vary in a fold."""

    def __init__(self, fold: Fold) -> None:
        x = fold.x.to_numpy()
        self._varies = np.ptp(x, axis=0) > 0
        self._mean, self._scale = x.mean(axis=0)[self._varies], x.std(axis=0)[self._varies]
        self.names = list(fold.x.columns[self._varies])

    def __call__(self, rows: pd.DataFrame) -> Array:
        return np.asarray((rows.to_numpy()[:, self._varies] - self._mean) / self._scale)


class Prepared:
    """`z`, `y` and `w` are the rows in which to seek a shape. Columns that mark arms come last."""

    def __init__(self, task: Task, fold: Fold) -> None:
        self._fold, self._is_share = fold, task.design.spec.family.name == "binomial"
        self._order = np.random.default_rng(task.seed).permutation(len(fold.y))
        self._seen = fold.take(self._order[:SEARCH_ROWS])
        self._standard = Standard(self._seen)
        self.names, self.link = self._standard.names, _link(task)
        self.z, self.y, self.w = self._arrays(self._seen)
        self.n_arms = sum(name in task.arm_columns for name in self.names)

    def _arrays(self, fold: Fold) -> tuple[Array, Array, Array]:
        return self._standard(fold.x), fold.y.astype(float), fold.w / fold.w.mean()

    def linear(self, z: Array) -> tuple[Array, Array]:
        """The arms' columns are never shrunk, or the effect would be."""
        first = z.shape[1] - self.n_arms
        return z[:, first:], z[:, :first]

    def strongest(self) -> Array:
        """Order the regressors by how closely y follows them, or their size, within the arms."""
        arms, z = self.linear(self.z)
        y = self.y - self.y.mean()
        y, size = y - arms @ np.linalg.lstsq(arms, y, rcond=None)[0], np.abs(z)
        bend = np.abs(y @ size) / np.maximum(size.std(axis=0), 1e-6)
        bend[[len(np.unique(column[:1000])) <= 2 for column in z.T]] = 0
        return np.argsort(-np.hypot(y @ z, bend), kind="stable")

    def chosen(self, most: int) -> Array:
        """Return the places of the strongest regressors, and of the arms."""
        width = self.z.shape[1]
        return np.r_[np.sort(self.strongest()[:most]), width - self.n_arms : width]

    def train(self, expand: Expansion) -> Predict:
        width = max(np.hstack(expand(self.z[:1])).shape[1], 1)
        rows = self._order[: max(MOST_NUMBERS // width, SEARCH_ROWS)]
        z, y, w = self._arrays(self._fold.take(rows))
        model = Ridge.fit(*expand(z), y, w, self.link)

        def predict(rows: pd.DataFrame) -> Array:
            mean = self.link.mean(model.index(*expand(self._standard(rows))))
            return np.clip(mean, 0, 1) if self._is_share else mean

        return predict


def _link(task: Task) -> Link:
    """A share that is not 0 or 1 is fitted by least squares."""
    if np.isin(task.data.y, (0, 1)).all():
        return Link.LOGIT
    is_log = task.design.spec.family.link == "log" and task.data.y.min() >= 0
    return Link.LOG if is_log else Link.IDENTITY
