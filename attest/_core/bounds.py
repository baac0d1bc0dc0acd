"""Shu and Tan's three efficiency bounds, evaluated at the fitted models."""

from __future__ import annotations

import numpy as np

from attest._core.classical import aipw
from attest._core.covariance import sandwich
from attest._core.families import LINEAR
from attest._core.fits import Fits
from attest._core.sample import Sample
from attest._core.stage import Stage
from attest._core.tape import Array


def efficiency_bounds(sample: Sample, groups: Array | None) -> Array:
    """Return standard errors when the score is unknown, from a right model, or known."""
    with np.errstate(all="ignore"):
        fit = Fits(sample)
        w, t, y, p, o, m0, m1 = fit.w, fit.t, fit.y, fit.p, fit.odds, fit.m0, fit.m1
        ey1, ey0, _ = aipw(fit)
        unknown = t * (y - ey1) - o * (y - m0) - t * (m0 - ey0)
        # What knowing the score removes: the noise in who happened to be treated.
        e = (t - p) * (m1 - m0 - (ey1 - ey0))

        # Estimating the score's coefficients puts back the projection of e on its score.
        score, rows = fit.propensity, fit.propensity.rows
        z = sample.f.take(rows.positions).scaled((rows.t - score.p) * score.rho)
        stage = Stage("projection on the score", LINEAR, z, rows.w, offset=-rows.narrow(e))
        projection = rows.widen(z.times(stage.solve()))

        phi = np.column_stack([unknown, unknown - e + projection, unknown - e])
        phi -= np.average(phi, axis=0, weights=w)
        return np.linalg.norm(sandwich(phi * w[:, None] / fit.n1, groups), axis=0)
