"""Differences in differences from the rows of two periods, after Sant'Anna and Zhao (2020).

M[z | v] = S[v z] / S[v]. One score is fitted to the rows of both periods, and o is its odds.
With s marking a period, m0 and m1 are linear models of that period's controls and treated.
Each function gives h, the gap between the arms in one period. The effect is the change in h.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from attest._estimators.estimands import ATT
from attest._estimators.means import Means
from attest._estimators.methods import METHODS, Method, Trait
from attest._estimators.nuisances import OUTCOMES, Nuisance, Nuisances
from attest._estimators.outcomes import unsupported
from attest._messages import count, listing
from attest._solve.failures import Separated
from attest._solve.families import LINEAR
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, plain
from attest.exceptions import DataError


def _mean(fit: Nuisances, z: Value, v: Value) -> Value:
    return fit.S(v * z) / fit.S(v)


def _predict(fit: Nuisances, y: Array, arm: int, v: Value) -> Value:
    """Fit y to an arm's regressors under the weights w v, and predict for every row."""
    g, rows = fit.sample.g[arm], np.flatnonzero(plain(v) > 0)
    own = g.take(rows)
    lost, columns = unsupported(g, own, fit.treated)
    if len(lost) and arm == 0:
        raise Separated("outcome model of one period", lost, columns)
    if len(lost):
        raise DataError(
            f"One period has {count(len(rows), 'treated row')}, from which the effect of "
            f"{listing(columns)} on the outcome cannot be told. Use fewer regressors, or a method "
            "that needs no model for the treated: 'ipw_ratio' or 'or'."
        )
    stage = Stage("outcome model", LINEAR, own, (fit.w * v)[rows], offset=-y[rows])
    return g.times(stage.solve())


def ipw_ratio(fit: Nuisances, y: Array, s: Array, o: Value) -> Value:
    """h = M[Y | T s] - M[Y | o s]."""
    return _mean(fit, y, fit.t * s) - _mean(fit, y, o * s)


def outcome_regression(fit: Nuisances, y: Array, s: Array, o: Value) -> Value:
    """h = M[Y | T s] - M[m0 | T]."""
    m0 = _predict(fit, y, 0, (1 - fit.t) * s)
    return _mean(fit, y, fit.t * s) - _mean(fit, m0, fit.t)


def augmented(fit: Nuisances, y: Array, s: Array, o: Value, weighted: bool = False) -> Value:
    """h = M[Y - m0 | T s] - M[Y - m0 | o s] + M[m1 - m0 | T] - M[m1 - m0 | T s]."""
    m0 = _predict(fit, y, 0, (o if weighted else 1 - fit.t) * s)
    m1 = _predict(fit, y, 1, fit.t * s)
    residuals = _mean(fit, y - m0, fit.t * s) - _mean(fit, y - m0, o * s)
    return residuals + _mean(fit, m1 - m0, fit.t) - _mean(fit, m1 - m0, fit.t * s)


def _change(fit: Nuisances, h: Callable[..., Value], weights: Nuisance) -> Means:
    """Return the change in the mean of the treated, and what it would have been untreated."""
    now, y = fit.sample.current, fit.sample.y - fit.sample.y.mean()
    assert now is not None
    o = 1 - fit.t
    if weights:
        o = fit.odds if weights is Nuisance.PROPENSITY else fit.entropy_weights - fit.t
    if not all((plain(v) * s).any() for v in (fit.t, o) for s in (now, ~now)):
        raise DataError("Each period needs treated rows, and controls that are like them.")
    ey1 = _mean(fit, y, fit.t * now) - _mean(fit, y, fit.t * ~now)
    effect = h(fit, y, now, o) - h(fit, y, ~now, o)
    return Means(ey1, ey1 - effect, (lambda: fit.t + o) if weights else None)


def _method(name: str, h: Callable[..., Value], weights: Nuisance, models: Nuisance) -> Method:
    function = partial(_change, h=h, weights=weights)
    return replace(
        METHODS[ATT][name], function=function, nuisances=weights | models, traits=Trait.NONE
    )


_BOTH = OUTCOMES[0] | OUTCOMES[1]
CROSS_SECTION_METHODS = {
    method.name: method
    for method in (
        _method("aipw_ratio", augmented, Nuisance.PROPENSITY, _BOTH),
        _method("hir", partial(augmented, weighted=True), Nuisance.ENTROPY_WEIGHTS, _BOTH),
        _method("ipw_ratio", ipw_ratio, Nuisance.PROPENSITY, Nuisance.NONE),
        _method("or", outcome_regression, Nuisance.NONE, OUTCOMES[0]),
    )
}
