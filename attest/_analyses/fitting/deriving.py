"""Put a further statistic of a fitted effect through that fit's variance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from attest._estimators.effect import Derived, Effect, FixedSpan
from attest._inference.evaluation import linearise
from attest._inference.splits import Combined, combine
from attest._inference.variance import Variance
from attest._limits import enough_memory
from attest._solve.statistic import RowWeights


@enough_memory()
def derive(
    splits: Sequence[Effect], make: Callable[[Effect, RowWeights], Derived], variance: Variance
) -> Combined:
    """Return the values and the covariance of the statistic from `make`."""
    statistics, estimates = [], []
    for effect in splits:
        with RowWeights.tracked(effect.domain.n_rows) as w:
            statistic = make(effect, w)
            estimates.append(linearise(statistic, w))
            if estimates[-1].span_is_fixed and variance.uses_influence:
                held = FixedSpan(effect.domain, effect.method).held_at(w)
                statistic = replace(statistic, effect=held)
        statistics.append(statistic)
    return combine(statistics, estimates, variance)
