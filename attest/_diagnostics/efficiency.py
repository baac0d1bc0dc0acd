"""Shu and Tan's three efficiency bounds, evaluated at the fitted models."""

from __future__ import annotations

import numpy as np

from attest._design.spec import MODELS
from attest._diagnostics.explanations import explained
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.classical import aipw
from attest._estimators.nuisances import Nuisances
from attest._inference.variance import Sandwich, Variance
from attest._learners.splits import samples
from attest._solve.families import LINEAR
from attest._solve.stage import Stage
from attest._solve.tape import Array
from attest.exceptions import DataError


def efficiency_bounds(first_stages: FirstStages, variance: Variance) -> Array:
    """Return standard errors when the score is unknown, from a right model, or known."""
    if first_stages.design.observed:
        raise DataError("The efficiency bounds are for complete outcomes, and not for observed=.")
    by_split, measure = [], first_stages.design.survey or Sandwich(variance.clusters)
    with explained(first_stages.design, MODELS):
        for sample in samples(first_stages.design, MODELS):
            with first_stages.fitted(sample) as fit:
                influence = _of_the_ate if fit.estimand.everyone else _of_the_att
                d = measure.deviations(influence(fit))
            by_split.append(np.linalg.norm(d, axis=0))
    return np.median(by_split, axis=0)


def _of_the_ate(fit: Nuisances) -> Array:
    """Knowing the score is of no help with the ATE, so its three bounds are one."""
    t, m0, m1 = fit.t, fit.m0, fit.m1
    phi = m1 - m0 + fit.propensity_weights * (t * (fit.y - m1) - (1 - t) * (fit.y - m0))
    phi = (phi - np.average(phi, weights=fit.w)) * fit.w / fit.n_target
    return np.column_stack([phi, phi, phi])


def _of_the_att(fit: Nuisances) -> Array:
    w, t, y, p, o, m0, m1 = fit.w, fit.t, fit.y, fit.p, fit.odds, fit.m0, fit.m1
    ey1, ey0, *_ = aipw(fit)
    unknown = t * (y - ey1) - o * (y - m0) - t * (m0 - ey0)
    # What knowing the score removes: the noise in who happened to be treated.
    e = (t - p) * (m1 - m0 - (ey1 - ey0))

    # Estimating the score's coefficients puts back the projection of e on its score.
    score, rows = fit.propensity, fit.propensity.rows
    z = fit.sample.f.take(rows.positions).scaled((rows.t - score.p) * score.rho)
    stage = Stage("projection on the score", LINEAR, z, rows.w, offset=-rows.narrow(e))
    projection = rows.widen(z.times(stage.solve()))

    phi = np.column_stack([unknown, unknown - e + projection, unknown - e])
    phi -= np.average(phi, axis=0, weights=w)
    return phi * w[:, None] / fit.n_target
