"""Evaluate estimators at given weights, and differentiate them in the weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from attest._core.fits import Fits
from attest._core.means import Means
from attest._core.registry import Method
from attest._core.sample import Sample
from attest._core.stage import NeedsOwnBasis
from attest._core.tape import Array, gradient, plain
from attest.exceptions import AttestError, ConvergenceError, DataError

#: Turns (EY1, EY0) into (ATT, EY1, EY0).
EXPAND = np.array([[1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]])


@dataclass(frozen=True)
class Estimate:
    """One method on one sample."""

    #: ATT, EY1 and EY0.
    params: Array
    #: w times the derivative of (EY1, EY0) in w: each row's influence over n.
    influence: Array
    #: Row weights, or None where the method has none.
    weights: Array | None
    #: Whether the ATT is the weighted difference that `weights` gives.
    exact_weights: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    #: Solutions of the first stages, from which refits start.
    starts: dict[str, Array]


def point_estimates(
    sample: Sample, methods: Sequence[Method], starts: dict[str, Array] | None = None
) -> list[Array | AttestError]:
    """Return (ATT, EY1, EY0) for each method, or the reason why there is none."""
    results: list[Array | AttestError] = []
    with np.errstate(all="ignore"):  # trial steps may overflow; results are checked
        fit = Fits(sample, starts=starts)
        for method in methods:
            try:
                results.append(_params(_means(fit, method)))
            except AttestError as error:
                results.append(error.with_traceback(None))
        fit.release()
    return results


def refit(
    sample: Sample, times: Array, methods: Sequence[Method], starts: dict[str, Array]
) -> list[Array | AttestError]:
    """Return the point estimates with each row's weight multiplied by `times`."""
    try:
        return point_estimates(sample.reweighted(times, borrow=True), methods, starts)
    except NeedsOwnBasis:
        return point_estimates(sample.reweighted(times), methods, starts)


def estimates(
    sample: Sample, methods: Sequence[Method], starts: dict[str, Array] | None = None
) -> list[Estimate | AttestError]:
    """Like `point_estimates`, with influence values, weights and notes."""
    linear = sample.family.equation.linear and sample.predictions[0] is None
    implied = linear and any(method.has("implied") for method in methods)
    results: list[Estimate | AttestError] = []
    with np.errstate(all="ignore"):
        fit = Fits(sample, "wy" if implied else "w", starts)
        for method in methods:
            try:
                results.append(_estimate(fit, method, linear))
            except AttestError as error:
                results.append(error.with_traceback(None))
        fit.release()
    return results


def _means(fit: Fits, method: Method) -> Means:
    if min(fit.sample.sizes) < 2:
        raise DataError("Each arm needs at least 2 rows.")
    return method.function(fit)


def _params(means: Means) -> Array:
    return _finite(np.array([plain(means.ey1), plain(means.ey0)]) @ EXPAND)


def _finite(values: Array) -> Array:
    if not np.isfinite(np.vdot(values, values)):
        raise ConvergenceError(
            "The estimate or its variance is too large for floating point. Rescale the "
            "outcome, or look for propensity scores that are 1 to the last digit."
        )
    return values


def _check_precision(influence: Array, y: Array) -> None:
    """Influence values sum to zero. What is left is the estimate's numerical error."""
    allowed = 1e-6 * np.linalg.norm(influence) + 1e-10 * max(y.max(), -y.min())
    if np.abs(influence.sum(axis=1)).max() > allowed:
        raise ConvergenceError(
            "This method's equations are too nearly singular on these data to be solved "
            "accurately. Try fewer regressors, or another method."
        )


def _estimate(fit: Fits, method: Method, linear: bool) -> Estimate:
    means, w = _means(fit, method), fit.sample.w
    params = _params(means)
    weights = None if means.weights is None else w * means.weights
    implied = method.has("implied") and linear
    sources = (fit.w, fit.y) if implied else (fit.w,)
    of_ey1, of_ey0 = gradient(means.ey1, *sources), gradient(means.ey0, *sources)
    if implied:  # the ATT is then linear in Y, and its slopes in Y are the weights
        weights = (of_ey1[1] - of_ey0[1]) * plain(fit.n1)
        weights[fit.control] *= -1
    influence = np.stack([of_ey1[0], of_ey0[0]])
    influence *= w
    _check_precision(_finite(influence), fit.sample.y)

    def said(remarks: dict[str, list[str]]) -> tuple[str, ...]:
        used = (text for stage, texts in remarks.items() if method.uses(stage) for text in texts)
        return tuple(dict.fromkeys(used))

    exact = implied or not method.has("implied")
    notes, warnings = said(fit.notes), said(fit.warnings)
    return Estimate(params, influence.T, weights, exact, notes, warnings, fit.solutions)
