"""The members of the mixture behind "auto". Each is trained on a fold, and predicts a mean.

Trees are flat where an arm's rows are scarce, which is just where the ATT needs predictions. So
three of the four are smooth. None needs tuning: the penalties are chosen by leaving one row out.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from attest._estimators.nuisances import Nuisance
from attest._learners.task import Task
from attest._learners.training import Fold, Predict
from attest._solve.columns import Columns
from attest._solve.families import binomial
from attest._solve.glm import fit_glm
from attest._solve.links import LINKS
from attest._solve.stage import Stage
from attest._solve.tape import Array

#: So many columns get squares and products, and so many get splines: those most related to y.
MOST_PRODUCTS, MOST_SPLINES = 15, 25
KNOTS = 8
#: A penalised member is trained on a random part of the rows, if they have more numbers than this.
MOST_NUMBERS = 20_000_000
PENALTIES = np.logspace(-2, 5, 22)

Expansion: TypeAlias = Callable[[Array], Array]


def constant(task: Task, fold: Fold) -> Predict:
    return lambda rows: np.full(len(rows), np.average(fold.y, weights=fold.w))


def glm(task: Task, fold: Fold) -> Predict:
    """The formula's own model. Where it is separated, it predicts its limit."""
    spec, x = task.design.spec, _Standard(fold)
    family = (
        binomial(LINKS[spec.ps_link])
        if task.nuisance is Nuisance.PROPENSITY
        else spec.family.core()
    )

    def columns(rows: pd.DataFrame) -> Columns:
        return Columns.of(np.vstack([np.ones(len(rows)), x(rows).T]), ["Intercept", *x.names])

    y, z = fold.y.astype(float), columns(fold.x)
    response = {"offset": -y} if family.equation.linear else {"y": y}
    with np.errstate(all="ignore"):
        fitted = fit_glm(Stage("formula's GLM", family.equation, z, fold.w, **response), family)  # type: ignore[arg-type]

    @np.errstate(all="ignore")
    def predict(rows: pd.DataFrame) -> Array:
        z = columns(rows)
        mean = family.mean(z.times(fitted.coef))
        if fitted.limit is None:
            return mean
        along = z.times(fitted.limit.direction)
        edge = np.where(along > 0, family.edges[1], family.edges[0])
        return np.where(np.abs(along) <= fitted.limit.rounding, mean, edge)

    return predict


def quadratic(task: Task, fold: Fold) -> Predict:
    """A penalised model with the squares and products of the columns."""
    x = _Standard(fold)
    z = x(fold.x)
    strong = _strongest(z, fold.y)[:MOST_PRODUCTS]
    low = z[:, strong].min(axis=0)
    high = z[:, strong].max(axis=0)
    i, j = np.triu_indices(len(strong))

    def expand(z: Array) -> Array:
        inside = np.clip(z[:, strong], low, high)  # beyond the data, only the straight part goes on
        return np.hstack([z, inside[:, i] * inside[:, j] / 2])

    return _penalised(task, fold, x, expand)


def splines(task: Task, fold: Fold) -> Predict:
    """An additive model, whose curves are penalised towards straight lines."""
    x = _Standard(fold)
    z = x(fold.x)
    knots = {
        j: np.unique(np.quantile(z[:, j], np.linspace(0, 1, KNOTS))) for j in _strongest(z, fold.y)
    }
    curves = {
        j: _curve(at)
        for j, at in [pair for pair in knots.items() if len(pair[1]) > 3][:MOST_SPLINES]
    }
    return _penalised(
        task, fold, x, lambda z: np.hstack([z, *(f(z[:, [j]]) for j, f in curves.items())])
    )


def boosting(task: Task, fold: Fold) -> Predict:
    """Boosted trees, which stop when a held-out tenth of the rows no longer improves."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    kind, y = _kind(task), fold.y
    informative = min(np.sum(y != y.min()), np.sum(y != y.max()))
    enough = len(y) >= 200 and informative >= 20
    settings = {"max_leaf_nodes": 16, "max_iter": 500 if enough else 30, "early_stopping": enough}
    settings |= {"learning_rate": 0.15, "l2_regularization": 1, "random_state": task.seed}  # type: ignore[dict-item]
    if kind == "binary":
        trees = HistGradientBoostingClassifier(**settings)
    else:
        trees = HistGradientBoostingRegressor(
            loss="poisson" if kind == "count" else "squared_error", **settings
        )
    trees.fit(fold.x.to_numpy(), y, sample_weight=fold.weights)
    return lambda rows: _mean(task, trees, rows.to_numpy())


class _Standard:
    """Centres and scales the columns that vary in a fold."""

    def __init__(self, fold: Fold) -> None:
        x = fold.x.to_numpy()
        self._varies = np.ptp(x, axis=0) > 0
        self._mean, self._scale = x.mean(axis=0)[self._varies], x.std(axis=0)[self._varies]
        self.names = list(fold.x.columns[self._varies])

    def __call__(self, rows: pd.DataFrame) -> Array:
        return (rows.to_numpy()[:, self._varies] - self._mean) / self._scale


def _strongest(z: Array, y: Array) -> Array:
    """Order the columns by how closely y follows them, or their size."""
    y, size = y - y.mean(), np.abs(z)
    bend = np.abs(y @ size) / np.maximum(size.std(axis=0), 1e-6)
    bend[[len(np.unique(column[:1000])) <= 2 for column in z.T]] = 0
    return np.argsort(-np.hypot(y @ z, bend), kind="stable")


def _curve(knots: Array) -> Expansion:
    """Return cubic splines, recast so that a ridge penalises their second differences."""
    from sklearn.preprocessing import SplineTransformer

    basis = SplineTransformer(knots=knots[:, None]).fit(knots[:, None])
    differences = np.diff(np.eye(len(knots) + 2), 2, axis=0)
    recast = np.linalg.solve(differences @ differences.T, differences).T
    return lambda column: basis.transform(column) @ recast


def _kind(task: Task) -> str:
    if np.isin(task.data.y, (0, 1)).all():
        return "binary"
    return "count" if task.design.spec.family.link == "log" and task.data.y.min() >= 0 else "linear"


def _penalised(task: Task, fold: Fold, x: _Standard, expand: Expansion) -> Predict:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression, PoissonRegressor, RidgeCV

    if (most := max(MOST_NUMBERS // max(expand(x(fold.x[:1])).shape[1], 1), 20_000)) < len(fold.y):
        fold = fold.take(np.random.default_rng(task.seed).permutation(len(fold.y))[:most])
    if not x.names or np.ptp(fold.y) == 0:
        return constant(task, fold)
    z, y, w, kind = expand(x(fold.x)), fold.y, fold.w / fold.w.mean(), _kind(task)
    model = RidgeCV(PENALTIES).fit(z, y, sample_weight=w)
    if kind != "linear":  # on the scale of the link, the same penalty is alpha times the variance
        variance = max(np.average((y - model.predict(z)) ** 2, weights=w), y.var() / 100)
        penalty, steps = model.alpha_ * min(variance, y.mean()), {"solver": "newton-cholesky"}
        if kind == "binary":
            renamed = "alpha" in LogisticRegression().get_params()  # from scikit-learn 1.10
            size = {"alpha": penalty} if renamed else {"C": 1 / penalty}
            model = LogisticRegression(**size, **steps)
        else:
            model = PoissonRegressor(alpha=penalty / len(y), **steps)
        with warnings.catch_warnings():  # a member is judged by its predictions alone
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", RuntimeWarning)
            model.fit(z, y, sample_weight=w)
    return lambda rows: _mean(task, model, expand(x(rows)))


def _mean(task: Task, model: Any, x: Array) -> Array:
    if hasattr(model, "predict_proba"):
        return model.predict_proba(x)[:, 1]
    is_share = task.design.spec.family.name == "binomial"  # and so was fitted by least squares
    return np.clip(model.predict(x), 0, 1) if is_share else model.predict(x)
