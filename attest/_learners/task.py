"""One model to learn: its rows, its folds, and predictions of each fold from the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from attest._design.cross_fit import CrossFit
from attest._design.design import Design
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._learners.folds import assign_folds, split_seed
from attest._learners.training import Fold, Predict
from attest._messages import count
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True)
class Task:
    """Everything here is in the frame's order."""

    design: Design
    nuisance: Nuisance
    #: The regressors and the response of all rows, and a mask of those to learn from.
    data: Fold
    eligible: Array
    #: The regressors at which to predict. A pooled outcome model gives both predictions.
    at: dict[Any, pd.DataFrame]
    seed: int
    folds: list[tuple[Array, Array]]
    #: Where it learns from several arms, the last columns, which mark them.
    arm_columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, nuisance: Nuisance, split: int) -> Task:
        assert design.cross_fit is not None
        seed = split_seed(design.cross_fit.seed, split)
        t = design.in_frame_order(design.codes)
        w = None if design.weights is None else design.in_frame_order(design.w / design.w.mean())
        x, dummy = _features(design, nuisance), design.treatment_name
        y = design.in_frame_order(design.y) if nuisance in OUTCOMES else t
        eligible, at = np.ones(len(t), dtype=bool), {nuisance: x}
        marks: tuple[str, ...] = ()
        if nuisance in OUTCOMES and design.spec.pooled:
            at = {OUTCOMES[arm]: x.assign(**{dummy: float(arm)}) for arm in (0, 1)}
            x, marks = x.assign(**{dummy: t.astype(float)}), (dummy,)
        elif nuisance in OUTCOMES:
            eligible = t == OUTCOMES.index(nuisance)
        groups = None if design.clusters is None else design.in_frame_order(design.clusters.codes)
        folds = _folds(design, t, groups, design.cross_fit, split)
        return cls(design, nuisance, Fold(x, y, w, groups), eligible, at, seed, folds, marks)

    @classmethod
    def each(cls, design: Design, nuisance: Nuisance, split: int) -> list[Task]:
        """Return the task; or one for each of several levels, which is set against the rest."""
        task = cls.of(design, nuisance, split)
        if (codes := design.in_frame_order(design.codes)).max() == 1:
            return [task]
        marks = [codes == k for k in range(codes.max() + 1)]
        if nuisance in OUTCOMES:
            return [replace(task, eligible=own) for own in marks]
        return [replace(task, data=replace(task.data, y=1 * own)) for own in marks]

    @property
    def arm(self) -> int | None:
        """The one arm or level that it learns from, if others have outcomes too."""
        if self.eligible.all() or self.design.estimand.carries:
            return None
        return int(self.design.in_frame_order(self.design.codes)[self.eligible.argmax()])

    def across_arms(self) -> Task:
        """Return the task of learning from every row, and predicting at each arm's number."""
        codes = self.design.in_frame_order(self.design.codes)
        arms = range(codes.max() + 1)
        marked = {f"<arm {k}>": k for k in (arms if len(arms) > 2 else [1])}

        def table(arm: Array | int) -> pd.DataFrame:
            return self.data.x.assign(**{name: 1.0 * (arm == k) for name, k in marked.items()})

        return replace(
            self,
            data=replace(self.data, x=table(codes)),
            eligible=np.ones_like(self.eligible),
            at={k: table(k) for k in arms},
            arm_columns=tuple(marked),
        )

    def cross_predict(
        self, train: Callable[[Fold], Predict], done: Callable[[], object]
    ) -> dict[Any, Array]:
        """Predict each fold from the others, and call `done` after each training."""
        results = {key: np.empty(len(self.eligible)) for key in self.at}
        for others, test in self.folds:
            predict = train(self.data.take(others[self.eligible[others]]))
            done()
            for key, table in self.at.items():
                results[key][test] = predict(table.iloc[test])
        return results

    def own(self, predictions: dict[Nuisance, Array]) -> Array:
        """Return the predictions that can be set against a response: those of a row's own arm."""
        if len(self.at) == 1:
            return predictions[self.nuisance][self.eligible]
        treated = self.design.in_frame_order(self.design.treated)
        return np.where(treated, predictions[OUTCOMES[1]], predictions[OUTCOMES[0]])

    @property
    def truth(self) -> tuple[Array, Array]:
        """The responses that `own` predicts, and their weights, which sum to 1."""
        y, w = self.data.y[self.eligible], self.data.w[self.eligible]
        return y, w / w.sum()


def _features(design: Design, nuisance: Nuisance) -> pd.DataFrame:
    matrix = design.matrices[nuisance].dense()
    first = 1 if len(matrix.names) > 1 else 0  # the constant goes in only if it is all there is
    return pd.DataFrame(design.in_frame_order(matrix.values[first:].T), None, matrix.names[first:])


def _folds(
    design: Design, t: Array, groups: Array | None, cross_fit: CrossFit, split: int
) -> list[tuple[Array, Array]]:
    smallest, folds = int(np.bincount(t).min()), cross_fit.folds
    side, least = ("level", "smallest") if design.levels else (design.words.side, "smaller")
    if smallest < folds or (groups is not None and groups.max() + 1 < folds):
        limit = count(smallest, "row") + f" in the {least} {side}"
        if groups is not None and groups.max() + 1 < smallest:
            limit = count(int(groups.max()) + 1, "cluster")
        raise DataError(f"{folds} folds are too many for {limit}. Lower folds=.")
    own = cross_fit.assigned
    if own is None:
        own = assign_folds(t, groups, folds, cross_fit.seed, split)
    pairs = [(np.flatnonzero(own != j), np.flatnonzero(own == j)) for j in np.unique(own)]
    if any(len(np.unique(t[rest])) <= t.max() for rest, _ in pairs):
        raise DataError(f"One fold holds a whole {side}, which has too few clusters to cross-fit.")
    return pairs
