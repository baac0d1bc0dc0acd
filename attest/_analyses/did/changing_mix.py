"""Differences in differences for two periods whose mix changes (Sant'Anna and Xu 2023).

A cell is four levels, by arm and period. Each is carried to the treated of the cell's own period t,
as for the ATT of several levels. With b the base period,

    ATT = EY[treated, t] - EY[treated, b] - EY[controls, t] + EY[controls, b].
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from attest._estimators.estimands import ATT
from attest._estimators.level_fits import LevelFits, LevelSample
from attest._estimators.levels import OF_LEVELS, Mean, mean_at
from attest._estimators.means import Means
from attest._estimators.methods import RAW, Method, Trait
from attest._estimators.nuisances import OUTCOMES, Nuisance, Nuisances
from attest._solve.columns import Columns
from attest._solve.failures import Separated
from attest._solve.tape import Array, plain
from attest.exceptions import DataError

_LEVELS = ["base-period control", "control", "base-period treated", "treated"]
_LACKING = ["controls in the base period", "controls", "rows of their cohort in the base period"]


def _as_levels(fit: Nuisances) -> LevelFits:
    """Within each arm, the rows are in order of period."""
    sample = fit.sample
    codes = 2 * fit.treatment.astype(int) + sample.current
    found, starts, sizes = np.unique(codes, return_index=True, return_counts=True)
    if len(found) < 4:
        raise DataError("Each period needs treated rows, and controls that are like them.")
    rows = list(map(slice, starts.tolist(), (starts + sizes).tolist()))
    f = Columns.of(sample.f.values(), sample.f.names) if sample.f.coded else sample.f
    whole, g = replace(sample, w=np.ones(fit.size)), [sample.g[k // 2] for k in range(4)]
    scores, (m0, m1) = None if sample.score is None else sample.score.T, sample.predictions
    m = None if m0 is None or m1 is None else np.vstack([m0.T[:2], m1.T[2:]])
    return LevelFits(LevelSample(whole, f, codes, rows, _LEVELS, 3, scores, m, g, fewest=1), fit.w)


def _multipliers(fits: LevelFits, means: list[Mean]) -> Array:
    """Give each level half of the treated's total, under its own weights or else the score's."""
    w, sample = plain(fits.w), fits.sample
    weights = np.empty(len(w))
    for rows, mean in zip(sample.rows, means, strict=True):
        own = (
            w[rows] * plain(fits.propensity_weights)[rows]
            if mean.weights is None
            else plain(mean.weights)
        )
        weights[rows] = own / own.sum() * w[sample.codes >= 2].sum() / 2
    return np.asarray(weights / w)


def _change(fit: Nuisances, method: Method) -> Means:
    fits = fit.once(LevelFits, lambda: _as_levels(fit))
    try:
        means = [mean_at(fits, k, method) for k in range(4)]
    except Separated as error:
        error.lacking = _LACKING[error.level or 0]
        raise
    weights = None if method.name == "or" else partial(_multipliers, fits, means)
    return Means(means[3].value - means[2].value, means[1].value - means[0].value, weights)


CHANGING_MIX_METHODS = {
    name: replace(
        method,
        function=partial(_change, method=method),
        nuisances=method.nuisances | (OUTCOMES[1] if method.predicts(0) else Nuisance.NONE),
        traits=method.traits & Trait.LEARNERS,
    )
    for name, method in OF_LEVELS[ATT].items()
    if method != RAW
}
