"""Two-sample instrumental variables, after Shu and Tan (2020).

The primary sample has y, the auxiliary one has the regressor x, and both have U: the other
regressors and the instruments. With m the first stage's fit in the auxiliary sample, and W the
method's weights that carry that sample to the primary one (T = 1),

    pi = S[T U U']^-1 S[U {W (x - m) + T m}]

is the regression of x on U that the primary sample would have shown. The coefficients are those of
least squares of y on U'pi and the other regressors, in the primary sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from attest._analyses.effect_model.projection import Projection, entries
from attest._solve.columns import Columns
from attest._solve.families import LINEAR
from attest._solve.stage import Stage
from attest._solve.statistic import RowWeights
from attest._solve.tape import Value
from attest.exceptions import DataError


@dataclass(frozen=True)
class TwoSampleRegression(Projection):
    """The coefficient of x, those of the other regressors, pi, and the reduced form.

    `z` is U, with the other regressors first. The reduced form is that of the last instrument. The
    domain's outcome is x in the auxiliary sample, and y in the primary one.
    """

    others: Columns

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return "x", *self.others.names, *self.z.names, "reduced form"

    def __call__(self, w: RowWeights) -> list[Value]:
        fit, (_, pi) = self.effect.domain.fit(w), self.regression(w)
        u, others = (fit.target.regressors(z.take(fit.kept)) for z in (self.z, self.others))
        regressors = others + Columns.single(u.times(pi), "the fitted regressor")
        if regressors.basis.rank < len(regressors):
            raise DataError("The first stage is 0: the instruments do not move the regressor.")
        y = fit.y[fit.target.rows]
        unit = float(np.abs(fit.sample.y[fit.target.rows]).max()) or 1
        stage = Stage("second stage", LINEAR, regressors, fit.target.w, offset=-y / unit)
        *rest, beta = entries(unit * stage.solve())
        first_stage = entries(pi)
        return [beta, *rest, *first_stage, beta * first_stage[-1]]
