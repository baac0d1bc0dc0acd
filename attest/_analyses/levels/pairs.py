"""Find two levels that are set apart from each other.

The multinomial logit can miss that, if a third level occurs everywhere. So each pair has a logit of
its own, as it would if it were analysed alone.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from attest._estimators.level_fits import LevelSample
from attest._solve.failures import Separated
from attest._solve.families import binomial
from attest._solve.glm import GlmFit, fit_glm
from attest._solve.links import LOGIT
from attest._solve.stage import Stage
from attest._solve.tape import Array
from attest.exceptions import OverlapError

#: If so many rows of each level overlap in every direction, then all their rows do.
ENOUGH_ROWS = 1000


@np.errstate(all="ignore")
def _logit(sample: LevelSample, pair: tuple[int, int], most: int) -> tuple[Array, int, GlmFit]:
    """Return the rows, the rank of their regressors, and the fit."""
    each = (np.arange(sample.rows[k].start, sample.rows[k].stop) for k in pair)
    rows = np.concatenate([own[:: 1 + len(own) // most] for own in each])
    z, family, y = sample.f.take(rows), binomial(LOGIT), 1.0 * (sample.codes[rows] == pair[1])
    stage = Stage("propensity model", family.equation, z, np.ones(len(rows)), y)
    return rows, z.basis.rank, fit_glm(stage, family)


def require_pairs(sample: LevelSample) -> None:
    estimand = sample.whole.estimand
    for pair in combinations(range(len(sample.labels)), 2):
        if not (estimand.everyone or sample.reference in pair):
            continue
        rows, rank, fitted = _logit(sample, pair, ENOUGH_ROWS)
        if fitted.limit or rank < sample.f.basis.rank:
            rows, _, fitted = _logit(sample, pair, len(sample.codes))
        if fitted.limit is None or fitted.separated is None:
            continue
        for own, other in (pair, pair[::-1]):
            apart = fitted.separated[sample.codes[rows] == own]
            if estimand.tilted and apart.all():
                raise OverlapError(
                    f"No rows at {sample.labels[own]!r} are like any at {sample.labels[other]!r}, "
                    "so there is no overlap of all the levels. Leave one of them out, with "
                    "subset=."
                )
            if (
                apart.any()
                and not estimand.tilted
                and (estimand.everyone or own == sample.reference)
            ):
                lost = rows[sample.codes[rows] == own][apart]
                raise Separated("propensity model", lost, fitted.limit.columns).at_level(other)
