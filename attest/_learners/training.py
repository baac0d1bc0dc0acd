"""Train one learner on one fold. It is judged by what it can do, and not by its label."""

from __future__ import annotations

import copy
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from attest._learners.routing import fit_with, parts
from attest._solve.tape import Array
from attest.exceptions import DataError

Predict = Callable[[pd.DataFrame], Array]

#: What LightGBM and XGBoost refuse in a column's name, or change in it.
_UNSAFE = re.compile(r"""[\[\]<>{}":,\s]""")


@dataclass(frozen=True)
class Fold:
    """The rows to train on."""

    x: pd.DataFrame
    y: Array
    weights: Array | None
    clusters: Array | None

    @property
    def w(self) -> Array:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def take(self, rows: Array) -> Fold:
        weights, clusters = (x if x is None else x[rows] for x in (self.weights, self.clusters))
        return Fold(self.x.iloc[rows], self.y[rows], weights, clusters)


def train(learner: Any, name: str, fold: Fold, seed: int) -> Predict:
    """Fit a fresh copy of the learner, and return a function that predicts the mean.

    A learner may pick columns by the formula's names, or may refuse the signs in them. So if it
    fails with one spelling, it gets the other.
    """

    def with_names(names: list[str]) -> Predict:
        predict = _train(learner, name, replace(fold, x=fold.x.set_axis(names, axis=1)), seed)
        return lambda rows: predict(rows.set_axis(names, axis=1))

    first, second = list(fold.x.columns), _safe_names(list(fold.x.columns))
    if first == second:
        return _train(learner, name, fold, seed)
    if any(type(x).__module__.startswith(("lightgbm", "xgboost")) for x in parts(learner)):
        first, second = second, first
    try:
        return with_names(first)
    except (DataError, MemoryError):
        raise
    except Exception:
        with suppress(Exception):
            return with_names(second)
        raise


def _safe_names(names: list[str]) -> list[str]:
    """Respell the names that some learners refuse, as race_T_b for race[T.b]."""
    taken, safe = set(names), []
    for name in names:
        if _UNSAFE.search(name):
            name = re.sub(r"\W+", "_", name).strip("_")
            while name in taken:
                name += "_"
            taken.add(name)
        safe.append(name)
    return safe


def _train(learner: Any, name: str, fold: Fold, seed: int) -> Predict:
    from sklearn.base import clone

    learner, y = copy.deepcopy(clone(learner)), fold.y
    if classifies := _classifies(learner):
        if not np.isin(y, (0, 1)).all():
            raise DataError(f"{name} is a classifier, but the outcome is not 0/1. Use a regressor.")
        if y.min() == y.max():
            return lambda rows: np.full(len(rows), y[0])
        y = y.astype(int)
    for part in parts(learner):
        if getattr(part, "random_state", seed) is None:
            part.random_state = seed
    with warnings.catch_warnings():
        # Some wrappers warn and carry on without the weights. We may not.
        warnings.filterwarnings("error", message=".*sample_weight.*")
        fit_with(learner, name, fold.x, y, fold.weights, fold.clusters)
    if not (classifies or hasattr(learner, "classes_")):
        return lambda rows: np.ravel(learner.predict(rows))
    if not hasattr(learner, "predict_proba"):  # some have it only once they are fitted
        raise DataError(f"{name} is a classifier without predict_proba, so it gives no means.")
    return lambda rows: _probability(learner, rows)


def _classifies(learner: Any) -> bool:
    from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier, is_regressor

    with suppress(AttributeError):  # it has no tags
        if is_classifier(learner) or is_regressor(learner):
            return bool(is_classifier(learner))
    if isinstance(learner, RegressorMixin):
        return False
    return isinstance(learner, ClassifierMixin) or hasattr(learner, "predict_proba")


def _probability(learner: Any, rows: pd.DataFrame) -> Array:
    table = np.asarray(learner.predict_proba(rows)).reshape(len(rows), -1)
    classes = list(getattr(learner, "classes_", [0, 1]))
    return table[:, classes.index(1) if table.shape[1] > 1 else 0]
