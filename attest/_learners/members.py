"""The members of the mixture behind "auto". Each is trained on a fold, and predicts a mean."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from attest._estimators.nuisances import Nuisance
from attest._learners import terms
from attest._learners.kernel import CENTRES, ROUNDS, Bumps
from attest._learners.prepared import Prepared, Standard
from attest._learners.ridge import Link, Ridge
from attest._learners.stepwise import Search
from attest._learners.task import Task
from attest._learners.training import Fold, Predict
from attest._solve.columns import Columns
from attest._solve.families import binomial
from attest._solve.glm import fit_glm
from attest._solve.links import LINKS
from attest._solve.stage import Stage
from attest._solve.tape import Array

#: So many columns, those most related to y, are given more than a line by each member.
MOST_SPLINES, MOST_IN_RULES, MOST_IN_SURFACE = 25, 100, 15
KNOTS = 8
#: The surface's bumps are scaled by this, so that its straight part is shrunk more than they are.
BUMP_SCALE = 30
#: The surface finds its directions in at most so many rows.
DIRECTION_ROWS = 3000


def constant(task: Task, fold: Fold) -> Predict:
    return lambda rows: np.full(len(rows), np.average(fold.y, weights=fold.w))


def glm(task: Task, fold: Fold) -> Predict:
    """The formula's own model. Where it is separated, it predicts its limit."""
    spec, x = task.design.spec, Standard(fold)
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


def splines(task: Task, fold: Fold) -> Predict:
    """An additive model, whose curves are penalised towards straight lines."""
    data = Prepared(task, fold)
    places = np.linspace(0, 1, KNOTS)
    knots = [(j, np.unique(np.quantile(data.z[:, j], places))) for j in data.strongest()]
    curves = {j: _curve(at) for j, at in [x for x in knots if len(x[1]) > 3][:MOST_SPLINES]}

    def expand(z: Array) -> tuple[Array, Array]:
        arms, lines = data.linear(z)
        return arms, np.hstack([lines, *(f(z[:, j]) for j, f in curves.items())])

    return data.train(expand)


def rules(task: Task, fold: Fold) -> Predict:
    """A linear model, and the products of steps, hinges and lines that a search adds to it."""
    data = Prepared(task, fold)
    pilot = Ridge.fit(*data.linear(data.z), data.y, data.w, data.link)
    y, w = _working_response(data, pilot)
    chosen = data.chosen(MOST_IN_RULES)
    coef, penalties = (np.roll(x[1:], -data.n_arms) for x in (pilot.coef, pilot.penalties))
    y = y - np.delete(data.z, chosen, axis=1) @ np.delete(coef, chosen)
    inside, omitted = _within(data.z, 0), _omitted_levels(data)

    def searched(z: Array) -> Array:
        return np.hstack([inside(z)[:, chosen], omitted(z)])

    z = searched(data.z)
    penalties = np.r_[0, penalties[chosen], [pilot.penalties.max()] * (z.shape[1] - len(chosen))]
    found = Search(z, y, w, penalties).run() if z.shape[1] and np.ptp(y) else []
    sizes = np.array([np.sqrt(np.mean(x[x != 0] ** 2)) for x in terms.columns(found, z).T])

    def expand(z: Array) -> tuple[Array, Array]:
        arms, lines = data.linear(z)
        return np.hstack([arms, terms.columns(found, searched(z)) / sizes]), lines

    return data.train(expand)


def surface(task: Task, fold: Fold) -> Predict:
    """A linear model, and a smooth surface in the directions along which y bends."""
    data = Prepared(task, fold)
    chosen, inside = data.chosen(MOST_IN_SURFACE), _within(data.z, 0.005)
    seen, y, w = (x[:DIRECTION_ROWS] for x in (data.z, data.y, data.w))
    z, stretch, (arms, lines) = inside(seen)[:, chosen], np.eye(len(chosen)), data.linear(seen)
    tried: list[tuple[float, Bumps]] = []
    while len(tried) < ROUNDS and np.ptp(z @ stretch, axis=0).any():
        bumps = Bumps.around(z, z[:CENTRES], stretch)
        shrunk = np.hstack([lines, BUMP_SCALE * bumps.columns(z)])
        model = Ridge.fit(arms, shrunk, y, w, Link.IDENTITY)
        tried.append((model.error, bumps))
        stretch = bumps.bends(z, model.coef[1 + seen.shape[1] :])
    if not tried:
        return data.train(data.linear)
    best = min(tried, key=lambda pair: pair[0])[1]

    def expand(z: Array) -> tuple[Array, Array]:
        arms, lines = data.linear(z)
        return arms, np.hstack([lines, BUMP_SCALE * best.columns(inside(z)[:, chosen])])

    return data.train(expand)


def _working_response(data: Prepared, pilot: Ridge) -> tuple[Array, Array]:
    """Return y on the scale of the link, and its weights. A noisier arm counts for less."""
    arms, lines = data.linear(data.z)
    index = pilot.index(arms, lines)
    mean = data.link.mean(index)
    variance = data.link.variance(mean)
    variance = np.maximum(variance, variance.mean() / 20)
    arm = np.unique(arms, axis=0, return_inverse=True)[1].ravel()
    noise = np.bincount(arm, data.w * (data.y - mean) ** 2 / variance) / np.bincount(arm, data.w)
    noise = np.maximum(noise / noise.max(), 0.05) if noise.any() else noise + 1
    return index + (data.y - mean) / variance, data.w * variance / noise[arm]


def _within(z: Array, tail: float) -> Callable[[Array], Array]:
    """Hold columns within the training rows' range. Beyond it, only the straight part goes on."""
    low, high = np.quantile(z, [tail, 1 - tail], axis=0)
    return lambda z: np.clip(z, low, high)


def _omitted_levels(data: Prepared) -> Callable[[Array], Array]:
    """Mark the level that each category's dummies leave out, so that a rule can name it."""
    families: dict[str, list[int]] = {}
    for j, name in enumerate(data.names):
        if "[T." in name and ":" not in name.partition("[T.")[0] and "]:" not in name:
            families.setdefault(name.partition("[T.")[0], []).append(j)
    kept = [x for x in families.values() if len(x) > 1 and (data.z[:, x] < 0).all(axis=1).any()]
    return lambda z: 1.0 * np.reshape([(z[:, x] < 0).all(axis=1) for x in kept], (-1, len(z))).T


def _curve(knots: Array) -> Callable[[Array], Array]:
    """Return cubic splines, recast so that a ridge penalises their second differences."""
    from sklearn.preprocessing import SplineTransformer

    basis = SplineTransformer(knots=knots[:, None]).fit(knots[:, None]).bsplines_[0]
    differences = np.diff(np.eye(len(knots) + 2), 2, axis=0)
    recast = np.linalg.solve(differences @ differences.T, differences).T
    return lambda x: basis(np.clip(x, knots[0], knots[-1])) @ recast
