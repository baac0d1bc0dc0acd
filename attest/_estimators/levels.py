"""The estimators for three or more levels. Each carries one level's mean to the population.

R marks the level, p is its score and m its prediction. G marks the population, or for the ATO
weights it. h is the mean of G given the regressors: 1 for the ATE, the treated level's score for
the ATT, and 1 / sum(1 / p) for the ATO. The propensity weights are v = R h / p.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from attest._estimators.estimands import ATE, ATO, ATT
from attest._estimators.level_fits import Level, LevelFits, LevelSample
from attest._estimators.means import weighted_mean
from attest._estimators.methods import METHODS, RAW, Method, Trait
from attest._estimators.nuisances import Nuisance
from attest._solve.calibration import EXPONENTIAL, RECIPROCAL, check_span, solve_weights
from attest._solve.columns import Columns
from attest._solve.failures import OfALevel, Unbalanceable
from attest._solve.stage import Stage
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Rows, Value, exp, gradients, plain, scatter


class Mean(NamedTuple):
    value: Value
    #: The level's rows' weights, w included, if they give the value.
    weights: Value = None


def _weighted(level: Level, multipliers: Value) -> Mean:
    weights = level.w[level.rows] * multipliers
    return Mean(weighted_mean(weights, level.y[level.rows])[0], weights)


def raw(level: Level) -> Mean:
    return _weighted(level, 1.0)


def outcome_regression(level: Level) -> Mean:
    """S[G m] / S[G]."""
    return Mean(level.target.mean(level.prediction().mean))


def ipwra(level: Level) -> Mean:
    """The same, with m fitted under the weights w v."""
    return Mean(level.target.mean(level.prediction(weighted=True).mean))


def ipw_ratio(level: Level) -> Mean:
    """S[v Y] / S[v]."""
    return _weighted(level, level.v)


def _augmented(level: Level, divisor: Value) -> Mean:
    rows, weights, m = level.rows, level.w[level.rows] * level.v, level.prediction().mean
    return Mean(level.target.mean(m) + weighted_mean(weights, level.y[rows] - m[rows], divisor)[0])


def aipw(level: Level) -> Mean:
    """S[G m + v (Y - m)] / S[G]."""
    return _augmented(level, level.target.size)


def aipw_ratio(level: Level) -> Mean:
    """S[G m] / S[G] + S[v (Y - m)] / S[v]."""
    return _augmented(level, None)


def _calibrated(level: Level, stage: Stage, rows: Rows, start: Array | None = None) -> Value:
    """Give some of the level's rows the population's sums of z. The stage has z for all rows."""
    own, onto = stage.z.take(rows), level.target.regressors(stage.z)
    check_span(stage.name, stage.z, own, onto, level.target.w)
    return solve_weights(replace(stage, z=own, target=onto.total(level.target.w)), start)


def _on(level: Level, rows: Rows, multipliers: Value) -> Mean:
    return _weighted(level, scatter(multipliers, rows, level.size)[level.rows])


def hir(level: Level) -> Mean:
    """S[r Y] / S[r], where r = R exp(b'f) has S[(r - G) f] = 0."""

    def balanced(rows: Rows) -> Mean:
        f, name = level.fits.sample.whole.f, f"balancing of the {level.words.rows[0]}"
        start = np.zeros(len(f))
        start[0] = np.log(plain(level.w)[rows].sum() / plain(level.target.size))
        stage = Stage(name, EXPONENTIAL, f, level.w[rows])
        return _on(level, rows, exp(-_calibrated(level, stage, rows, start)))

    with suppress(Unbalanceable):
        return balanced(level.with_weight(level.w))
    # Rows unlike any of the population's put it on the edge of what the weights can reach.
    return balanced(level.with_weight(level.w * level.fits.h))


def likelihood(level: Level) -> Mean:
    """S[W Y] / S[W], where W = R / (p / h + s d'c), c = (1, m), and d solves S[(W - G) c] = 0.

    s is 1 - p for the ATE, and h / (h + p) for the ATT.
    """
    fits, rows = level.fits, level.with_weight(level.w * level.fits.h)
    p, h = fits.p(level.k)[rows], fits.h[rows]
    s = 1 - p if fits.estimand.everyone else h / (h + p)
    c = level.prediction().appended_to(Columns.constant(level.size), level)
    name = f"calibration of the {level.words.rows[0]}"
    stage = Stage(name, RECIPROCAL, c, level.w[rows], offset=p / h, scale=s)
    return _on(level, rows, 1 / _calibrated(level, stage, rows))


_P, _M = Nuisance.PROPENSITY, Nuisance.CONTROL_OUTCOME
_ESTIMATORS: dict[str, tuple[Callable[[Level], Mean], Nuisance]] = {
    "raw": (raw, Nuisance.NONE),
    "or": (outcome_regression, _M),
    "ipw_ratio": (ipw_ratio, _P),
    "ipwra": (ipwra, _P | Nuisance.WEIGHTED_CONTROL_OUTCOME),
    "aipw": (aipw, _P | _M),
    "aipw_ratio": (aipw_ratio, _P | _M),
    "hir": (hir, Nuisance.ENTROPY_WEIGHTS),
    "lik2": (likelihood, _P | _M),
}
#: Each estimand's methods, by name. They keep their titles and traits from two levels.
OF_LEVELS = {
    estimand: {
        name: replace({RAW.name: RAW, **METHODS[estimand]}[name], nuisances=uses)
        for name, (_, uses) in _ESTIMATORS.items()
        if name in (RAW.name, *METHODS[estimand])
    }
    for estimand in (ATE, ATT, ATO)
}


def mean_at(fits: LevelFits, k: int, method: Method) -> Mean:
    level = fits.level(k)
    try:
        return raw(level) if level.is_target else _ESTIMATORS[method.name][0](level)
    except OfALevel as error:
        raise error.at_level(k) from None


@dataclass(frozen=True)
class LevelMeans(Statistic):
    """The population's mean outcome at each level, by one method."""

    sample: LevelSample
    method: Method

    @property
    def names(self) -> list[str]:  # type: ignore[override]
        return list(self.sample.labels)

    def __call__(self, w: RowWeights) -> list[Value]:
        return [mean.value for mean in self._means(w)]

    def fits(self, w: RowWeights) -> LevelFits:
        return w.once(self.sample, lambda: LevelFits(self.sample, w.value))

    def _means(self, w: RowWeights) -> list[Mean]:
        return w.once(
            self, lambda: [mean_at(self.fits(w), k, self.method) for k in range(len(self.names))]
        )

    @property
    def magnitude(self) -> float:
        return float(np.abs(self.sample.whole.y).max())

    @property
    def exact_weights(self) -> bool:
        """Whether the means are weighted ones."""
        linear = self.sample.whole.family.equation.linear and self.sample.predictions is None
        return linear or not self.method.has(Trait.IMPLIED)

    def weights(self, w: RowWeights) -> Array | None:
        """Return each row's weight in its level's mean, or else its propensity weight, if any."""
        return w.once((self, "weights"), lambda: self._weights(w))

    def _weights(self, w: RowWeights) -> Array | None:
        fits, means, weights = self.fits(w), self._means(w), np.empty(len(self.sample.codes))
        if not self.exact_weights:
            if not self.method.uses(_P):
                return None
            weights = plain(fits.w) * plain(fits.propensity_weights)
        elif self.method.has(Trait.IMPLIED):  # each mean is linear in its level's outcomes
            weights = gradients([sum(mean.value for mean in means)], fits.y)[0]
        else:
            for rows, mean in zip(self.sample.rows, means, strict=True):
                weights[rows] = plain(mean.weights)
        size, codes = plain(fits.w)[self.sample.target].sum(), self.sample.codes
        return np.asarray(weights * (size / np.bincount(codes, weights))[codes])

    def arm_shares(self, w: RowWeights) -> Array:
        weights, codes = self.weights(w), self.sample.codes
        weights = self.sample.whole.w if weights is None else np.abs(weights)
        shares = weights / np.bincount(codes, weights)[codes]
        return np.asarray((shares * (codes == np.arange(len(self.names))[:, None])).T)

    def leverages(self, weights: Array) -> list[Array]:
        whole, values = self.sample.whole, np.empty(len(weights))
        z = whole.f + whole.g[0] if self.method.predicts(0) else whole.f
        for rows in self.sample.rows:
            values[rows] = z.take(rows).scaled(np.sqrt(weights[rows])).leverage()
        return [values]
