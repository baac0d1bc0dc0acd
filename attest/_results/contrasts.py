"""Ratios of EY1 to EY0, worked on the log scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._formula.scales import Scale, scale_of
from attest._inference import rare
from attest._inference.rare import RareEvents
from attest._messages import choose, fraction, warn
from attest._report.numbers import BELOW, shared_spec
from attest._report.summary import Panel, Summary
from attest._results.estimates import NOTHING, About
from attest._solve.tape import Array
from attest.exceptions import DataError

_INSTEAD = {
    Scale.LOG: "With natural logs, 100 * (exp(effect) - 1) is the percentage change in the "
    "geometric mean. For that in the mean, model the outcome itself with family='poisson'.",
    Scale.CHANGE: "Report the effect itself, which is a difference, or set it against the mean "
    "level of the outcome.",
}


_FIGURES = ["estimate", "log_std_err", "lower", "upper", "pvalue"]
_TITLES = {
    "ratio": "The ratio of EY1 to EY0",
    "odds_ratio": "The odds ratio of EY1 to EY0",
    "percent": "The percentage by which EY1 exceeds EY0",
}


class ContrastSeries(pd.Series):  # type: ignore[type-arg]
    """A contrast's figures. It prints as a table, and whatever is made of it is a plain Series."""

    _metadata = ["_name", "_alpha", "_about"]  # noqa: RUF012
    _alpha = 0.05
    _about = NOTHING

    def _summary(self) -> Summary | None:
        if list(self.index) != _FIGURES or self.name not in _TITLES:
            return None
        frame = pd.DataFrame([self], [self.name])
        spec = shared_spec([(self["upper"] - self["lower"]) / 4], self[["lower", "upper"]])
        columns = {"estimate": ("estimate", spec), "log_std_err": ("std err of log", ".4f")}
        columns["lower"] = f"[{self._alpha / 2:g}", spec
        columns["upper"] = f"{1 - self._alpha / 2:g}]", spec
        columns["pvalue"] = (
            "p-value",
            BELOW if 0 < self["pvalue"] <= self._about.least_pvalue else ".3f",
        )
        notes = [*self._about.left_out, *self._about.on_intervals]
        return Summary(_TITLES[str(self.name)], [], frame, [Panel(columns)], notes)

    def __repr__(self) -> str:
        summary = self._summary()
        return summary.as_text() if summary else super().__repr__()

    def _repr_html_(self) -> str | None:
        summary = self._summary()
        return summary.as_html() if summary else None


@dataclass(frozen=True)
class Contrast:
    """h(EY1) - h(EY0), where h is the log or the log odds."""

    name: str

    @classmethod
    def read(cls, name: str, design: Design, means: Array) -> Contrast:
        contrast = cls(choose("contrast", name, ["ratio", "odds_ratio", "percent"], "contrast"))
        outcome = design.y
        if name == "odds_ratio" and (outcome.min() < 0 or outcome.max() > 1):
            raise DataError("An odds ratio needs an outcome between 0 and 1. Use 'ratio'.")
        if not contrast.defined(means, 1e-13 * np.abs(outcome).max()):
            raise DataError(
                f"The {name} needs EY1 and EY0 {contrast.domain}, but they are "
                f"{means[0]:.6g} and {means[1]:.6g}. Report the difference itself."
            )
        if scale := scale_of(design.outcome_name, design.frame.columns, design.spec.scope.used):
            warn(
                f"The outcome {design.outcome_name} is {scale.value}, so this contrast depends on "
                f"where its zero happens to lie. {_INSTEAD[scale]}"
            )
        return contrast

    @property
    def domain(self) -> str:
        return "strictly between 0 and 1" if self.name == "odds_ratio" else "above 0"

    def defined(self, means: Array, margin: float) -> Array:
        high = 1 if self.name == "odds_ratio" else np.inf
        return np.asarray(((means > margin) & (means < high - margin)).all(axis=-1))

    def log(self, means: Array) -> Array:
        """Evaluate at (EY1, EY0), which run along the last axis."""
        h = np.log(means / (1 - means) if self.name == "odds_ratio" else means)
        return h[..., 0] - h[..., 1]

    def slopes(self, means: Array) -> Array:
        """Return the derivatives in (the effect, EY1, EY0), along the last axis."""
        slopes = np.array([1, -1]) / (means * (1 - means) if self.name == "odds_ratio" else means)
        return np.insert(slopes, 0, 0, axis=-1)

    def of_rare_events(
        self, events: RareEvents, estimate: float, alpha: float
    ) -> tuple[Array, float]:
        """Return the limits on the log scale, and the p-value."""
        margins = partial(events.log_ratio_margins, self.name == "odds_ratio")
        return estimate + margins(fraction("alpha", alpha)) * [-1, 1], rare.pvalue(
            margins, estimate
        )

    def report(
        self,
        estimate: float,
        error: float,
        limits: Array,
        pvalue: float,
        alpha: float,
        about: About,
    ) -> pd.Series:
        """Take the estimate and the limits back from the log scale."""
        logs = np.array([estimate, *limits])
        with np.errstate(over="ignore"):
            value, lower, upper = 100 * np.expm1(logs) if self.name == "percent" else np.exp(logs)
        series = ContrastSeries([value, error, lower, upper, pvalue], _FIGURES, name=self.name)
        series._alpha, series._about = alpha, about
        return series
