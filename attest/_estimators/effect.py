"""The statistic that a method makes of a domain: the effect, and the two means behind it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from attest._estimators.augmentation import as_column, step_zero
from attest._estimators.domain import Domain
from attest._estimators.means import Means
from attest._estimators.methods import Method, Trait
from attest._estimators.nuisances import CALIBRATIONS, Nuisance
from attest._estimators.sample import Span
from attest._notes import Note
from attest._solve.statistic import RowWeights, Statistic
from attest._solve.tape import Array, Value, dot, gradients, plain
from attest.exceptions import DataError


@dataclass(frozen=True)
class ByProducts:
    """What a method gives besides its estimate."""

    #: Row weights, or None where the method has none.
    weights: Array | None
    #: Whether the effect is the weighted difference that `weights` gives.
    exact_weights: bool
    notes: list[Note]
    without_step_one: Array | None


@dataclass(frozen=True)
class Effect(Statistic):
    """The effect, EY1 and EY0 of one domain, by one method. A carried mean is just EY0."""

    domain: Domain
    method: Method

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.domain.sample.estimand.names

    def __call__(self, w: RowWeights) -> tuple[Value, ...]:
        return self._values(*self.means(w)[:2])

    def _values(self, ey1: Value, ey0: Value) -> tuple[Value, ...]:
        return (ey0,) if self.domain.sample.estimand.carries else (ey1 - ey0, ey1, ey0)

    def means(self, w: RowWeights) -> Means:
        fit = self.domain.fit(w)
        if fit.sample.sizes[0] < 2 or fit.sample.sizes[1] < fit.sample.fewest_treated:
            raise DataError(f"Each {fit.words.side} needs at least 2 rows.")
        means = fit.once(self.method.name, lambda: self.method.function(fit))
        return means._replace(ey1=means.ey0, ey0=means.ey1) if fit.exchanged else means

    def fixed_span(self) -> FixedSpan | None:
        return None if self.method.variant is None else FixedSpan(self.domain, self.method)

    def is_fragile(self, w: RowWeights) -> bool:
        """Rounding swamps the derivative if k is far nearer to singular than the regressors are."""
        if self.method.variant is None:
            return False
        k, sample = step_zero(self.domain.fit(w), self.method.variant).k, self.domain.sample
        regressors = (sample.f, *sample.g, *sample.c)
        return all(k.basis.independence < 1e-4 * z.basis.independence for z in regressors)

    def starting_from(self, starts: Mapping[Nuisance, Array]) -> Effect:
        return replace(self, domain=replace(self.domain, starts=starts))

    def forget(self, w: RowWeights) -> None:
        """Free this method's own stages. Those that it shares with others stay."""
        self.domain.fit(w).computed.pop(self.method.name, None)

    @property
    def magnitude(self) -> float:
        y = self.domain.sample.y
        return float(max(y.max(), -y.min()))

    def by_products(self, w: RowWeights) -> ByProducts:
        """Describe the fit at tracked weights."""
        fit = self.domain.fit(w)
        exact = self._is_linear or not self.method.has(Trait.IMPLIED)
        skipped = self.means(w).without_step_one
        weights = self._weights(w)
        by_nuisance = fit.weighting.notes | fit.notes
        notes = [note for key, own in by_nuisance.items() if self.method.uses(key) for note in own]
        return ByProducts(weights, exact, notes, skipped)

    @property
    def _is_linear(self) -> bool:
        sample = self.domain.sample
        return sample.family.equation.linear and all(m is None for m in sample.predictions)

    def _weights(self, w: RowWeights) -> Array | None:
        """Return each row's weight in the effect, as the method gives or implies it."""
        fit, means = self.domain.fit(w), self.means(w)

        def implied() -> Array:  # the effect is linear in Y, and its slopes are the weights
            weights = gradients([means.ey1 - means.ey0], fit.y)[0] * plain(fit.n_target)
            weights[fit.arms[0]] *= -1
            return weights

        if self.method.has(Trait.IMPLIED) and self._is_linear:
            weights = fit.once((self.method.name, "weights"), implied)
        elif means.weights is None:
            return None
        else:
            weights = plain(fit.w) * plain(means.weights())
        if fit.estimand.carries:  # the target has no outcome to weight
            weights[fit.treated] = plain(fit.w)[fit.treated]
        return np.asarray(weights)

    def arm_shares(self, w: RowWeights) -> Array:
        sample, weights = self.domain.sample, self._weights(w)
        weights = sample.w if weights is None else np.abs(weights)
        treated = np.arange(len(weights)) >= sample.n_control
        periods = [True] if sample.current is None else [sample.current, ~sample.current]
        columns = [weights * (arm & period) for period in periods for arm in (~treated, treated)]
        shares = np.array([self.domain.placed(x / x.sum(), len(plain(w.value))) for x in columns]).T
        return shares if sample.current is None else shares.reshape(-1, 2, 2)

    @property
    def of_plain_means(self) -> bool:
        sample = self.domain.sample
        fixed = (self.domain.missingness, sample.score, *sample.predictions)
        widths = map(len, (sample.f, *sample.g, *sample.c))
        return all(x is None for x in fixed) and max(widths) == 1

    def leverages(self, weights: Array) -> list[Array]:
        own = weights if self.domain.rows is None else weights[self.domain.rows]
        return [self.domain.placed(self._leverage(own), len(weights))]

    def _leverage(self, weights: Array) -> Array:
        """Return hat values within each arm, of a weighted regression on the regressors in use."""
        sample, parts = self.domain.sample, []
        for t, arm in enumerate((slice(0, sample.n_control), slice(sample.n_control, None))):
            z = sample.f
            if self.method.predicts(t):
                z = z + sample.g[t]
            elif self.method.uses(CALIBRATIONS[t]):
                z = z + sample.c[t]
            parts.append(z.take(arm).scaled(np.sqrt(weights[arm])).leverage())
        return np.concatenate(parts)


class FixedSpan(Effect):
    """The effect by a `reg` or `lik` method, with the span of k held where the full fit has it.

    Those methods depend on k only through its span. When a model is nearly flat, one
    direction of that span is noise, and turns quickly with the weights: the estimate hardly
    varies, but its derivative is huge. This holds k, and m0 and m1 wherever they serve as
    columns. It refits the rest, which gives the weights W, and ends with

        EYt = S[W (Y - mt)] / S[W] + the target's mean of mt,

    in which mt is refitted. At the full fit it equals the estimate, because W is calibrated.
    """

    def __call__(self, w: RowWeights) -> tuple[Value, ...]:
        fit, means = self.domain.fit(w), self.means(w)
        ey1, ey0 = means.ey1, means.ey0
        if self.method.predicts(0) and self.method.has(Trait.ROBUST):
            assert means.weights is not None
            weight = fit.w * means.weights()

            def imbalance(arm: int) -> Value:
                m, rows = fit.outcome(arm).shifted, fit.arms[arm]
                return fit.target.mean(m) - dot(weight[rows], m[rows]) / fit.n_target

            ey1, ey0 = ey1 + imbalance(1), ey0 + imbalance(0)
        return self._values(ey1, ey0)

    def fixed_span(self) -> None:
        return None

    def held_at(self, w: RowWeights) -> FixedSpan:
        """Take the span from the full fit, so that refits at other weights can hold it."""
        assert self.method.variant is not None
        fit = self.domain.fit(w)
        step = step_zero(fit, self.method.variant)
        k = step.k.placed(step.score.rows.positions, fit.size)
        arms = (0, 1) if self.method.predicts(0) else ()
        span = Span(k, tuple(plain(as_column(fit, arm)) for arm in arms))
        sample = replace(self.domain.sample, span=span)
        return replace(self, domain=replace(self.domain, sample=sample))


@dataclass(frozen=True)
class Derived(Statistic):
    """A further statistic of an effect's nuisances. Its first value is that effect.

    It then takes the same median split as the effect, and the fixed span when the effect does.
    """

    effect: Effect

    @property
    def magnitude(self) -> float:
        return self.effect.magnitude

    def fixed_span(self) -> Derived | None:
        fixed_span = self.effect.fixed_span()
        return None if fixed_span is None else replace(self, effect=fixed_span)

    def is_fragile(self, w: RowWeights) -> bool:
        return self.effect.is_fragile(w)

    def arm_shares(self, w: RowWeights) -> Array:
        return self.effect.arm_shares(w)

    def leverages(self, weights: Array) -> list[Array]:
        return self.effect.leverages(weights)

    @property
    def of_plain_means(self) -> bool:
        return self.effect.of_plain_means
