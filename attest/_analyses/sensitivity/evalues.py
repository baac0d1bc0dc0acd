"""VanderWeele and Ding's E-value: the risk ratio that a confounder would need."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._messages import fraction
from attest._notes import Note
from attest._report.printable import Printable
from attest._report.summary import Summary
from attest._solve.tape import Array
from attest.exceptions import DataError


def read_value(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise DataError(f"value must be a number, not {value!r}.")
    return float(value)


def evalues(ratio: float, lower: float, upper: float) -> pd.Series:
    """Return the E-values of a risk ratio, and of its interval."""
    nearest = np.clip(1, lower, upper)
    ratios = np.exp(np.abs(np.log([ratio, nearest])))
    return pd.Series(ratios + np.sqrt(ratios * (ratios - 1)), ["estimate", "limit"])


def of_effect(design: Design, means: Array, value: float, ratio: Callable[[], Any]) -> pd.Series:
    """Return the E-values for moving an effect to `value`. `ratio` gives its contrast."""
    counts = design.spec.family.name in ("binomial", "poisson", "negativebinomial")
    if not (counts or np.isin(design.y, (0, 1)).all()):
        raise DataError(
            "An E-value needs a binary outcome, or a count with family='poisson'. For "
            f"{design.outcome_name}, use rv or odds_bounds(2)."
        )
    return evalues(*ratio()[["estimate", "lower", "upper"]] / _null_ratio(design, means, value))


def _null_ratio(design: Design, means: Array, value: float) -> float:
    """Return the ratio at which the effect is `value`. A mean that is observed stays."""
    ey1, ey0 = means
    if 0 in design.estimand.targets:
        ey1 = ey0 + value
    else:
        ey0 = ey1 - value
    most = 1 if design.y.max() <= 1 else np.inf
    if value and not (min(ey1, ey0) > 0 and max(ey1, ey0) <= most):
        raise DataError(
            f"There is no E-value for an effect of {value:g}: EY1 and EY0 would be {ey1:.3g} "
            f"and {ey0:.3g}, which this outcome cannot have."
        )
    return float(ey1 / ey0)


def in_words(evalue: pd.Series, value: float) -> Note:
    estimate, limit = evalue
    also = "" if np.isnan(limit) else f", and {limit:.2f} for the confidence limit"
    aim = f", to move the effect to {value:g}" if value else ""
    return Note(
        "evalue",
        f"The E-value is {estimate:.2f}{also}: the risk ratio that a confounder would need with "
        f"both the treatment and the outcome{aim}.",
    )


class PooledSensitivity(Printable):
    """The E-value of a pooled effect. Bounds are for each fit alone, in its ``.results``."""

    def __init__(self, pooled: Any, value: float, alpha: float) -> None:
        self._pooled, self._value, self._alpha = pooled, read_value(value), fraction("alpha", alpha)

    def evalue(self) -> pd.Series:
        """Return the E-values of the pooled ratio, and of its confidence limit nearer the null."""
        pooled, design = self._pooled, self._pooled.model._design
        means = pooled.params.to_numpy()[1:]
        return of_effect(design, means, self._value, lambda: pooled.contrast("ratio", self._alpha))

    def summary(self) -> Summary:
        """Return a report that says in words what a confounder would take."""
        try:
            said = in_words(self.evalue(), self._value)
        except DataError as error:
            said = Note("no_evalue", str(error))
        others = "Bounds and robustness values are for each fit: see .results[0].sensitivity()."
        facts = [("Imputations", str(len(self._pooled.results)))]
        estimand = self._pooled.params.index[0]
        title = f"Sensitivity of the pooled {estimand} to unmeasured confounding"
        return Summary(title, facts, pd.DataFrame(), [], [said, Note("reading", others)])

    def __repr__(self) -> str:
        return "<Sensitivity of a pooled effect: see .evalue()>"
