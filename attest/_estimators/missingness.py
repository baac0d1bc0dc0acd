"""Outcomes that are missing at random: weight each row that has one by 1 / P(it has one)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from attest._solve.columns import Columns
from attest._solve.failures import Separated
from attest._solve.families import binomial
from attest._solve.glm import fit_glm
from attest._solve.links import LOGIT
from attest._solve.stage import Stage
from attest._solve.tape import Array, Value, exp, plain, scatter

NAME = "model of which outcomes are observed"


@dataclass(frozen=True, eq=False)
class MissingnessModel:
    """A logit of R, which says whether the outcome is present, on all the rows."""

    z: Columns
    w: Array
    present: Array

    def multipliers(self, times: Value) -> Value:
        """Return R / rho for every row, where rho is fitted at these row weights."""
        rows, family = np.flatnonzero(plain(times)), binomial(LOGIT)
        z, present = self.z.take(rows), self.present[rows]
        fitted = fit_glm(
            Stage(NAME, family.equation, z, (self.w * times)[rows], 1.0 * present), family
        )
        uncertain = present
        if fitted.limit and fitted.separated is not None:
            if (lost := fitted.separated & ~present).any():
                raise Separated(NAME, rows[lost], fitted.limit.columns)
            uncertain = present & ~fitted.separated  # the others have rho = 1
        odds = exp(-(z.times(fitted.coef) * uncertain)) * uncertain
        return scatter(present + odds, rows, len(self.w))
