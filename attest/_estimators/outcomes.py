"""The outcome models, and their predictions m0 and m1 for every row."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from attest._estimators.estimands import Words
from attest._estimators.sample import Sample, Support
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.calibration import check_span
from attest._solve.columns import Columns
from attest._solve.failures import Separated
from attest._solve.families import Family
from attest._solve.glm import GlmFit, Limit
from attest._solve.separation import involved
from attest._solve.stage import NeedsOwnBasis, Stage
from attest._solve.tape import Array, Rows, Value, apply, plain, total
from attest._solve.trace import requires, untraceable
from attest.exceptions import ConvergenceError, DataError


@dataclass(frozen=True)
class Prediction:
    """A predicted mean, held as origin + shifted, so that a large origin costs no digits."""

    #: As in "the predicted control outcome".
    whose: str
    shifted: Value
    origin: float = 0.0
    #: The regressors that it is a linear function of, if any.
    linear_in: Columns | None = None

    @cached_property
    def mean(self) -> Value:
        return self.shifted + self.origin if self.origin else self.shifted

    def appended_to(self, z: Columns, rows: Support) -> Columns:
        """Append the prediction to z, centred on the target."""
        column = rows.narrow(self.shifted)
        values = plain(column)
        low, high = values.min(), values.max()
        if high - low <= 1e-11 * max(high, -low):
            return z
        name = f"the predicted {self.whose} outcome"
        return z + Columns.single(column - values[rows.target.rows].mean(), name)

    def times(self, g: Columns, rows: Support) -> Columns:
        """Return each of some regressors times the prediction."""
        products = g.take(rows.positions).scaled(rows.narrow(self.mean))
        return products.named([f"{name} times the prediction" for name in g.names])


@dataclass
class OutcomeModel:
    """One fitted outcome model: of an arm (0 or 1), or of both (None)."""

    arm: int | None
    g: Columns
    #: The rows with any weight: those that it was fitted to, and those of each arm.
    rows: Rows
    by_arm: list[Rows]
    family: Family
    fitted: GlmFit
    origin: float
    words: Words
    #: For an arm with no events, or only events, the outcome that all its rows have.
    constant: dict[int, float] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    def _regressors(self, g: Columns, treatment: Array | int) -> Columns:
        """Return g, and for a pooled model the treatment beside it."""
        if self.arm is not None:
            return g
        return g + Columns.single(np.full(g.n_rows, treatment, dtype=float), "treatment")

    def index(self, treatment: Array) -> Value:
        """Return every row's linear predictor."""
        return self._regressors(self.g, treatment).times(self.fitted.coef) + self.origin

    def at_point(self, arm: int, g: Columns) -> Value:
        """Return a linear model's prediction for one row of regressors from elsewhere."""
        own = self.g.take(self.by_arm[arm])
        check_span(f"{self.words.arms[arm]} outcome model", self.g, own, g, np.ones(1))
        return total(self._regressors(g, arm).times(self.fitted.coef)) + self.origin

    def predict(self, arm: int) -> Prediction:
        z, whose = self._regressors(self.g, arm), self.words.arms[arm]
        if arm in self.constant:
            return Prediction(whose, np.full(z.n_rows, self.constant[arm]))
        index = z.times(self.fitted.coef)
        if self.family.equation.linear:
            return Prediction(whose, index, self.origin, self.g)
        limit = self.fitted.limit
        mean = self._mean(index) if limit is None else self._limiting_mean(z, index, limit)
        if not np.isfinite(plain(mean)).all():
            raise ConvergenceError(
                f"The {whose} outcome model predicts an infinite or undefined mean for "
                f"{count(int((~np.isfinite(plain(mean))).sum()), 'row')}. "
                "Try fewer regressors or another link."
            )
        return Prediction(whose, mean)

    def _mean(self, index: Value) -> Value:
        return apply(index, self.family.mean, self.family.slope)

    def _limiting_mean(self, z: Columns, index: Value, limit: Limit) -> Value:
        """Predict from a separated fit: the bound of the range wherever the index diverges."""
        along = z.times(limit.direction)
        finite = np.abs(along) <= limit.rounding
        if np.abs(np.abs(along[~finite]) - 1).max(initial=0) > 1e-6:
            untraceable(index)
            text = (
                f"An outcome model is separated by {listing(limit.columns)}, and not just in "
                "whole levels. The data do not settle which of the other arm's rows get each "
                "limiting prediction. Use fewer regressors, or family='gaussian'."
            )
            self.notes.append(Note("undetermined_predictions", text, Topic.WARNING))
        edge = np.where(along > 0, self.family.edges[1], self.family.edges[0])
        return self._mean(index * finite) * finite + np.where(finite, 0, edge)


def fit_outcome(
    sample: Sample,
    support: Support,
    outcome: Value,
    arm: int | None,
    weight: Value,
    solve: Callable[[Stage, Family], GlmFit],
) -> OutcomeModel:
    """Fit Y on g in one arm, or on g and T in both, using the rows with any weight.

    `outcome` is the sample's y, which least squares takes with its history.
    """
    g, family, words = sample.g[arm or 0], sample.family, support.words
    name = "pooled outcome model" if arm is None else f"{words.arms[arm]} outcome model"
    z = g + Columns.single(support.treatment, "treatment") if arm is None else g
    _check_size(sample, arm, z, name)
    for t in (0, 1) if arm is None else (arm,):
        requires(weight, support.arms[t], min(sample.sizes[t], len(z) + 1))

    by_arm = [_rows_with_weight(weight, part) for part in support.arms]
    rows = _rows_with_weight(weight, slice(0, support.size)) if arm is None else by_arm[arm]
    z = z.take(rows)
    for source in (t for t in sample.estimand.reweighted if arm in (t, None)):
        own = g.take(by_arm[source]) if arm is None else z
        lost, columns = unsupported(g, own, support.arms[1 - source])
        if len(lost) and len(lost := support.that_count(lost)):
            raise Separated("outcome model", lost, columns)

    origin, y = 0.0, sample.y[rows]
    if family.equation.linear:
        # An origin just below the data keeps the predictions clear of zero, so that
        # `appended_to` can tell a constant from a small effect.
        origin = float(2 * y.min() - y.max())
        stage = Stage(name, family.equation, z, weight[rows], offset=origin - outcome[rows])
    else:
        stage = Stage(name, family.equation, z, weight[rows], y)

    fitted = solve(stage, family)
    model = OutcomeModel(arm, g, rows, by_arm, family, fitted, origin, words)
    if z.basis.rank < len(z):
        left_out = listing(z.names[j] for j in z.basis.dropped)
        text = f"Left out of the {name} (constant or redundant there): {left_out}."
        model.notes.append(Note("redundant_in_arm", text))
    if fitted.separated is not None:  # its limit stays the same while all those rows do
        requires(stage.weight, fitted.separated, int(fitted.separated.sum()))
        _record_separation(model, name, sample.y)
    return model


def _record_separation(model: OutcomeModel, name: str, outcome: Array) -> None:
    """Mark each arm that has no events or only events, and say which rows are separated."""
    limit, separated, y = model.fitted.limit, model.fitted.separated, outcome[model.rows]
    assert limit is not None and separated is not None
    for arm, values in enumerate(outcome[rows] for rows in model.by_arm):
        if model.arm in (arm, None) and np.ptp(values) == 0 and values[0] in model.family.edges:
            model.constant[arm] = values[0]
    where = "" if np.ptp(y) == 0 else f" (set apart by {listing(_separating_terms(limit))})"
    text = (
        f"In the {name}, {count(int(separated.sum()), 'row')}{where} had no events or only "
        "events. The fit is separated there, and predicts its limit: exactly "
        f"{' or '.join(f'{edge:g}' for edge in np.unique(y[separated]))}."
    )
    model.notes.append(Note("outcome_separation", text))


def _separating_terms(limit: Limit) -> list[str]:
    """Name the separating columns, or their category if its reference level is among the rows."""
    if abs(limit.direction[0]) <= 1e-6 * np.abs(limit.direction).max():
        return limit.columns
    return list(dict.fromkeys(re.sub(r"\[T\..*?\]", "", name) for name in limit.columns))


def unsupported(g: Columns, within_arm: Columns, other: slice) -> tuple[Array, list[str]]:
    """Find the other arm's rows where a combination of g that is 0 within one arm is not."""
    basis = within_arm.basis
    if basis.rank == len(g):
        return np.zeros(0, dtype=int), []
    departs = abs(g.take(other).departures(basis))
    n_nulls, n_rows = departs.shape
    nulls = (
        basis.null @ np.eye(1, n_nulls, j)[0]
        for j in np.flatnonzero(departs @ np.ones(n_rows)).tolist()
    )
    names = [name for null in nulls for name in involved(g, null)]
    return other.start + np.flatnonzero(np.ones(n_nulls) @ departs), list(dict.fromkeys(names))


def _rows_with_weight(weight: Value, rows: slice) -> Rows:
    counted = plain(weight)[rows] != 0  # a survey's replicate weights can be negative
    return rows if counted.all() else rows.start + np.flatnonzero(counted)


def _check_size(sample: Sample, arm: int | None, z: Columns, name: str) -> None:
    size = sum(sample.sizes) if arm is None else sample.sizes[arm]
    if size < len(z) and size < z.basis.rank:
        if z.borrowed:  # on these rows, some columns may be redundant
            raise NeedsOwnBasis
        words = sample.estimand.words
        rows = count(size, "row" if arm is None else f"{words.arms[arm]} row")
        other = ""
        if arm is not None and arm not in sample.estimand.reweighted:
            other = f", pooled=True, or a method that needs no model for the {words.group[arm]}"
            other += ", such as 'aipw'"
        raise DataError(
            f"The {name} has {z.basis.rank} columns but only {rows}. Use fewer regressors{other}."
        )
