"""The effect's least-squares projection on some modifiers z."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from attest._estimators.effect import Derived
from attest._estimators.nuisances import WEIGHTED_OUTCOMES, Nuisances
from attest._solve.columns import Columns
from attest._solve.families import LINEAR
from attest._solve.stage import Stage
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array, Value, plain, scatter, total
from attest.exceptions import DataError


def entries(vector: Value) -> list[Value]:
    return [total(vector[j : j + 1]) for j in range(len(plain(vector)))]


@dataclass(frozen=True)
class Projection(Derived):
    """The average effect, and then the coefficients beta = S[I z z']^-1 S[z psi].

    I marks the target rows. With W the method's weights on its residuals e = Y - mT,

        psi = (2T - 1) W e + I (m1 - m0),

    whose mean given z is that of the effect among the target rows, if either model is right.
    """

    #: On the rows of the effect's domain.
    z: Columns

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.effect.names[0], *self.z.names

    def __call__(self, w: RowWeights) -> list[Value]:
        average, beta = self.regression(w)
        return [average, *entries(beta)]

    def regression(self, w: RowWeights) -> tuple[Value, Value]:
        """Return the mean of psi among the target rows, and beta."""
        fit = self.effect.domain.fit(w)
        psi = self._psi_of_a_mean(fit, w) if fit.estimand.carries else self._psi(fit, w)
        parts, z = fit.w * psi, self.z.take(fit.kept)
        among_target = fit.target.regressors(z)
        if among_target.basis.rank < len(z):
            raise DataError("The modifiers do not all vary among the target rows.")
        outcomes = fit.sample.y[fit.control if fit.estimand.carries else slice(None)]
        unit = float(np.abs(outcomes).max()) or 1  # the solver's tolerances are for numbers near 1
        goal = -z.total(parts) / unit
        beta = Stage("effect model", LINEAR, among_target, fit.target.w, target=goal).solve()
        return total(parts) / fit.n_target, unit * beta

    def _psi_of_a_mean(self, fit: Nuisances, w: RowWeights) -> Value:
        """psi = (1 - T) W (Y - m) + T m, where m is 0 if the method has no outcome model."""
        means, method, m = self.effect.means(w), self.effect.method, np.zeros(fit.size)
        if method.predicts(0):
            m = fit.outcome(0, method.uses(WEIGHTED_OUTCOMES[0])).mean
        weights = means.on_residuals or means.weights
        return fit.t * m + (weights() * (fit.y - m) * (1 - fit.t) if weights else 0)

    def _psi(self, fit: Nuisances, w: RowWeights) -> Value:
        means, method = self.effect.means(w), self.effect.method
        # An arm without a model has W = 1 and is the whole target, so its m would cancel.
        m0, m1 = (fit.outcome(t).mean if method.predicts(t) else np.zeros(fit.size) for t in (0, 1))
        psi = scatter((m1 - m0)[fit.target.rows], fit.target.rows, fit.size)
        if (weights := means.on_residuals or means.weights) is None:
            return psi
        t = fit.treatment
        return psi + weights() * ((fit.y - m1) * t - (fit.y - m0) * (1 - t))

    def leverages(self, weights: Array) -> list[Array]:
        if len(self.z) == 1:
            return super().leverages(weights)
        far_out = self.effect.domain.placed(self.z.leverage(), len(weights))
        return [*super().leverages(weights), far_out * weights]

    @property
    def own_leverage(self) -> float:
        n_control = self.effect.domain.sample.n_control
        arms = (slice(0, n_control), slice(n_control, None)) if len(self.z) > 1 else ()
        return max((float(self.z.take(arm).leverage().max()) for arm in arms), default=0.0)

    @property
    def of_plain_means(self) -> bool:
        return len(self.z) == 1 and super().of_plain_means
