"""Step 0 of Shu and Tan's estimators: the augmented score a, and the vector k.

The paper's h is a k. Working with k means that nothing is divided by a small score.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from attest._estimators.nuisances import Nuisance, Nuisances
from attest._estimators.outcomes import Prediction
from attest._estimators.sample import Support
from attest._estimators.scores import Score, augment
from attest._estimators.weighting import zero_weight_notes
from attest._solve.columns import Columns
from attest._solve.links import LOGIT
from attest._solve.tape import Value, holdable


@dataclass(frozen=True)
class Augmented:
    """The score a, the columns c0 and c1 that each arm is calibrated on, and k."""

    score: Score
    c0: Columns
    c1: Columns
    k: Columns


def as_column(fit: Nuisances, arm: int) -> Value:
    """Return m0 or m1 for use as a column. Only in a product does its origin matter."""
    prediction = fit.prediction(arm)
    return prediction.mean if fit.estimand.products else prediction.shifted


def _with_predictions(fit: Nuisances, z: Columns, rows: Support, *arms: int) -> Columns:
    """Append m0 or m1, which the fixed-span statistic holds still.

    For a first stage that is carried to another sample, U m0 takes the place of m0.
    """
    span = fit.sample.span
    for arm in arms:
        values = span.predictions[arm] if span else holdable(as_column(fit, arm))
        m = Prediction(fit.words.arms[fit.arm_of(arm)], values)
        products = fit.estimand.products and arm == 0
        z = z + m.times(fit.sample.g[0], rows) if products else m.appended_to(z, rows)
    return z


def _calibrated_on_predictions(fit: Nuisances, score: Score, within: Columns) -> Augmented:
    """Take ct = (1, mt), and k = {(1 - a) within, a c0}."""
    one = Columns.constant(score.rows.size)
    c0, c1 = (_with_predictions(fit, one, score.rows, arm) for arm in (0, 1))
    return Augmented(score, c0, c1, within.scaled(score.q) + c0.scaled(score.p))


def _offset_logit(fit: Nuisances, stage: Nuisance, z: Columns) -> Score:
    """Fit a logit of T on z, with the propensity score's log odds as an offset."""
    score = augment(fit.propensity, z, LOGIT, fit.propensity.log_odds)
    fit.notes[stage] = zero_weight_notes("augmented score", fit.propensity.rows, score.rows)
    return score


def full(fit: Nuisances) -> Augmented:
    """Refit the propensity model with m0 and m1 among its regressors.

    With z = (f, m0, m1), k is {(1 - a) z, a c0}. Another link than the logit
    has z = (rho f, 1, m0, m1) and a = link(index + z'b / rho).
    """
    p = fit.propensity
    f = fit.sample.f.take(p.rows.positions)
    if p.link.name == LOGIT.name:
        new = [arm for arm in (0, 1) if fit.prediction(arm).linear_in is not fit.sample.f]
        z = _with_predictions(fit, f, p.rows, *([0] if fit.estimand.products else new))
        if z.basis.rank == f.basis.rank:  # m0 and m1 add nothing, so a = p
            return _calibrated_on_predictions(fit, p, f)
        score = augment(p, z, p.link, p.index)
    else:
        z = _with_predictions(fit, f.scaled(p.rho) + Columns.constant(f.n_rows), p.rows, 0, 1)
        score = augment(p, z, p.link, p.index, 1 / p.rho)
    fit.notes[Nuisance.FULL_SCORE] = zero_weight_notes("augmented score", p.rows, score.rows)
    return _calibrated_on_predictions(fit, score, z.take(score.rows.within(p.rows)))


def simplified(fit: Nuisances) -> Augmented:
    """Adjust the fitted log odds by (1, m0, m1) alone. k is {(1 - a) c1, a c0}."""
    rows = fit.propensity.rows
    z = _with_predictions(fit, Columns.constant(rows.size), rows, 0, 1)
    score = _offset_logit(fit, Nuisance.SIMPLIFIED_SCORE, z)
    c1 = _with_predictions(fit, Columns.constant(score.rows.size), score.rows, 1)
    return _calibrated_on_predictions(fit, score, c1)


def on_regressors(fit: Nuisances) -> Augmented:
    """As `simplified`, with the calibration regressors in place of the predictions."""
    c0, c1 = fit.calibration_regressors(0), fit.calibration_regressors(1)
    z = (c0 + c1).take(fit.propensity.rows.positions)
    score = _offset_logit(fit, Nuisance.REGRESSOR_SCORE, z)
    c0, c1 = c0.take(score.rows.positions), c1.take(score.rows.positions)
    return Augmented(score, c0, c1, c1.scaled(score.q) + c0.scaled(score.p))


def for_the_ate(fit: Nuisances, variant: Nuisance) -> Augmented:
    """Tan's estimators do not augment the score. k is his h = {(1 - p) c1, p c0, Pi' f}.

    Pi' is the derivative of p in its index. Only the full variant has that last block.
    """
    score, one = fit.propensity, Columns.constant(fit.size)
    if variant is Nuisance.REGRESSOR_SCORE:
        c0, c1 = fit.calibration_regressors(0), fit.calibration_regressors(1)
    else:
        c0, c1 = (_with_predictions(fit, one, fit, arm) for arm in (0, 1))
    h = c1.scaled(score.q) + c0.scaled(score.p)
    if variant is Nuisance.FULL_SCORE:
        h = h + fit.sample.f.scaled(score.p * score.q * score.rho)
    return Augmented(score, c0, c1, h)


_VARIANTS = {
    Nuisance.FULL_SCORE: full,
    Nuisance.SIMPLIFIED_SCORE: simplified,
    Nuisance.REGRESSOR_SCORE: on_regressors,
}


def step_zero(fit: Nuisances, variant: Nuisance) -> Augmented:
    """Return one of the three variants, fitted once for all the estimators that use it."""

    def solve() -> Augmented:
        step = for_the_ate(fit, variant) if fit.estimand.everyone else _VARIANTS[variant](fit)
        span = fit.sample.span
        return replace(
            step, k=span.k.take(step.score.rows.positions) if span else step.k.holdable()
        )

    return fit.once(variant, solve)
