"""Kaplan and Meier's curve under the weights W, and Cox's equation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from attest._solve.columns import Columns
from attest._solve.families import binomial
from attest._solve.links import LOGIT
from attest._solve.running import gather, running_product, tail_sums
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, apply, dot, join, plain, total
from attest._solve.trace import requires
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Followed:
    """One arm's rows in order of time. At a tie, the events come before the censored."""

    rows: Array
    times: Array
    events: Array

    @classmethod
    def of(cls, rows: Array, times: Array, events: Array) -> Followed:
        rows = rows[np.lexsort((~events[rows], times[rows]))]
        return cls(rows, times[rows], events[rows])

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The times at which there are events, and how many."""
        return np.unique(self.times[self.events], return_counts=True)

    def steps(self, until: float) -> Array:
        return np.asarray(self._steps[0][self._steps[0] <= until])

    def n_at_risk(self, times: Array) -> Array:
        return np.asarray(len(self.times) - np.searchsorted(self.times, times))

    def at_risk(self, weights: Value, times: Array) -> Value:
        """Return the weight of the rows that are followed to each of some times."""
        return gather(tail_sums(weights[self.rows]), np.searchsorted(self.times, times))

    def curve(self, weights: Value, until: float) -> Value:
        """Return the share that survives at the start, and after each step up to a time."""
        followed = self.rows[self.times >= until]
        requires(weights, followed, 1)
        if not plain(weights)[followed].any():
            raise DataError(f"No row of an arm is followed as far as {until:g}.")
        tails, first = tail_sums(weights[self.rows]), np.searchsorted(self.times, self.steps(until))
        survivors = gather(tails, np.append(0, first + self._steps[1][: len(first)]))
        return running_product(survivors / gather(tails, np.append(0, first)))

    def risk(self, weights: Value, time: float) -> Value:
        return 1 - total(self.curve(weights, time)[-1:])

    def restricted_mean(self, weights: Value, time: float) -> Value:
        """Return the area under the curve."""
        return dot(self.curve(weights, time), np.diff([0, *self.steps(time), time]))

    def masses(self, weights: Array, time: float) -> Array:
        """Pass each censored row's weight on to those who outlast it, up to a time (Efron 1967).

        The risk and the restricted mean are plain weighted means under what is left. It is in the
        order of `rows`.
        """
        own, lost = weights[self.rows], ~self.events & (self.times < time)
        tails = tail_sums(own)
        growth = np.where(lost, tails[:-1] / np.where(lost, tails[1:], 1), 1)
        return np.asarray(own * ~lost * np.cumprod(growth))

    def median(self, weights: Array) -> float:
        """Return the first time at which the curve is down to a half, if it gets there."""
        reached = self.curve(weights, self.times[-1])[1:] <= 0.5 + 1e-9
        return float(self._steps[0][reached.argmax()]) if reached.any() else np.nan


def shared_events(arms: list[Followed], weights: Array) -> list[Array]:
    """Mark each arm's events at which both arms have rows at risk. Cox's model has no others."""
    last = min(arm.times[weights[arm.rows] != 0].max() for arm in arms)
    return [arm.events & (arm.times <= last) & (weights[arm.rows] != 0) for arm in arms]


def log_hazard_ratio(arms: list[Followed], weights: Value) -> Value:
    """Solve Cox's equation for the treatment alone, with Breslow's ties.

    It is that of a logit: given an event, its odds of being a treated row's are exp(b) times the
    ratio of the arms' weights at risk.
    """
    marks = shared_events(arms, plain(weights))
    rows = [arm.rows[own] for arm, own in zip(arms, marks, strict=True)]
    if not all(map(len, rows)):
        raise DataError(
            "An arm has no events while both are followed, so there is no hazard ratio."
        )
    for own in rows:
        requires(weights, own, 1)
    times = np.concatenate([arm.times[own] for arm, own in zip(arms, marks, strict=True)])
    odds = arms[1].at_risk(weights, times) / arms[0].at_risk(weights, times)
    stage = Stage(
        "hazard ratio",
        binomial(LOGIT).equation,
        Columns.constant(len(times)),
        join(*(weights[own] for own in rows)),
        y=np.repeat([0.0, 1.0], list(map(len, rows))),
        offset=apply(odds, np.log, np.reciprocal),
    )
    return total(stage.solve())
