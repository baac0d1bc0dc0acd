"""What is measured on two weighted curves: as statistics, and as finished estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from attest._analyses.fitting.caveats import on_variance
from attest._analyses.fitting.deriving import derive
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.reweighting import Reweighted
from attest._analyses.survival.curves import Followed, log_hazard_ratio, shared_events
from attest._diagnostics.cautions import no_error
from attest._estimators.effect import Effect
from attest._inference.estimate import Fitted
from attest._inference.rare import RareEvents
from attest._inference.replicates import ReplicateWeights
from attest._inference.splits import median_factor
from attest._inference.two_means import TwoMeans
from attest._inference.variance import CovarianceFactor, Variance
from attest._notes import Note
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array, Value, plain
from attest._storage.codec import saved

RISK, RESTRICTED_MEAN, HAZARD_RATIO = "risk", "restricted mean", "log hazard ratio"


@saved("follow-up")
@dataclass(frozen=True, eq=False)
class FollowUp:
    """Weights, and the times of their rows."""

    fit: Fit
    variance: Variance
    use_t: bool
    #: In the design's row order; and the names of the two.
    times: Array
    events: Array
    names: tuple[str, str]
    notes: list[Note]

    @cached_property
    def arms(self) -> list[Followed]:
        """The controls and the treated that have any weight."""
        counted, treated = self.fit.balance_weights > 0, self.fit.design.treated
        rows = (np.flatnonzero(counted & own) for own in (~treated, treated))
        return [Followed.of(own, self.times, self.events) for own in rows]

    def last_time(self, arm: Followed) -> float:
        """Return an arm's last time at which it has a variance: every replicate must reach it."""
        if not isinstance(self.variance, ReplicateWeights):
            return float(arm.times[-1])
        return float(min(arm.times[x[arm.rows] > 0].max(initial=0) for x in self.variance.factors))


@dataclass(frozen=True)
class _OfCurves(Reweighted):
    arms: list[Followed]
    measure: str
    #: The controls' time, and the treated's.
    times: Array

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (HAZARD_RATIO,) if self.measure == HAZARD_RATIO else self.effect.names

    def __call__(self, w: RowWeights) -> list[Value]:
        weights = self.weights(w)
        if self.measure == HAZARD_RATIO:
            return [log_hazard_ratio(self.arms, weights)]
        of = Followed.risk if self.measure == RISK else Followed.restricted_mean
        ey0, ey1 = (of(arm, weights, t) for arm, t in zip(self.arms, self.times, strict=True))
        return [ey1 - ey0, ey1, ey0]

    @property
    def magnitude(self) -> float:
        return float(self.times[0]) if self.measure == RESTRICTED_MEAN else 1.0

    @property
    def of_plain_means(self) -> bool:
        return False

    def arm_shares(self, w: RowWeights) -> Array:
        """Censoring leaves fewer rows to carry an arm. A hazard ratio rests on the events."""
        weights = plain(self.weights(w))
        shares, events = np.zeros((len(weights), 2)), shared_events(self.arms, weights)
        for t, arm in enumerate(self.arms):
            by_events = self.measure == HAZARD_RATIO
            own = weights[arm.rows] * events[t] if by_events else arm.masses(weights, self.times[t])
            shares[arm.rows, t] = own / own.sum()
        return shares


@saved("survival measure")
@dataclass(frozen=True, eq=False)
class Measured:
    follow_up: FollowUp
    measure: str
    #: One time; or for a plot, one for each arm.
    time: float | Array
    values: Array
    factor: CovarianceFactor
    influence: Array
    notes: list[Note]

    columns: ClassVar[slice] = slice(None)

    @classmethod
    def of(cls, follow_up: FollowUp, measure: str, time: float | Array = 0.0) -> Measured:
        def make(effect: Effect, _: RowWeights) -> _OfCurves:
            return _OfCurves(effect, follow_up.arms, measure, np.broadcast_to(time, 2))

        fit, variance = follow_up.fit, follow_up.variance
        found = derive(fit.statistics(), make, variance)
        factor, at = median_factor(found.factors), found.estimate
        notes = no_error(fit.design, variance, factor.arms[0]) or on_variance(found, variance)
        return cls(follow_up, measure, time, at.values, factor, at.influence, notes)

    @property
    def ids(self) -> Array:
        return self.follow_up.fit.ids

    def statistics(self) -> list[_OfCurves]:
        arms, effects = self.follow_up.arms, self.follow_up.fit.statistics()
        return [
            _OfCurves(effect, arms, self.measure, np.broadcast_to(self.time, 2))
            for effect in effects
        ]

    @property
    def estimate(self) -> Fitted:
        follow_up, times = self.follow_up, np.broadcast_to(self.time, 2)
        fitted = Fitted(
            values=self.values,
            use_t=follow_up.use_t,
            negligible=np.full(
                len(self.values), 1e-12 * (times[0] if self.measure == RESTRICTED_MEAN else 1)
            ),
            source=self,
            factor=self.factor,
            variance=follow_up.variance,
            no_error=any(x.kind == "one_unit" for x in self.notes),
        )
        if self.measure == HAZARD_RATIO:
            return fitted
        outcomes, weights = [], []
        for arm, time in zip(follow_up.arms, times, strict=True):
            masses = arm.masses(follow_up.fit.balance_weights, time)
            ended = 1.0 * (arm.events & (arm.times <= time))
            outcomes.append(
                (ended if self.measure == RISK else np.minimum(arm.times, time))[masses > 0]
            )
            weights.append(masses[masses > 0])
        kind = TwoMeans if self.measure == RISK else _RestrictedMeans
        return kind(**vars(fitted), outcomes=tuple(outcomes), weights=tuple(weights))


class _RestrictedMeans(TwoMeans):
    """Here an event lowers the outcome from its most, so rare events are sought in its negative."""

    def _rare_events(self, means: Array, cov: Array, df: float) -> RareEvents | None:
        if np.ptp(lived := np.concatenate(self.outcomes)) == 0:
            # With no event at all, its cost is unknown. It could be the whole time.
            whole, lost = float(lived[0]), [0 * y for y in self.outcomes]
            events = RareEvents.of(lost, self.weights, 0 * means, cov, df)
            return events and replace(events, origin=whole, step=-whole)
        events = RareEvents.of([-y for y in self.outcomes], self.weights, -means, cov, df)
        return events and replace(events, origin=-events.origin, step=-events.step)
