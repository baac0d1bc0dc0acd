"""Ratios of two means, worked on the log scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._inference.estimate import Estimate
from attest._inference.transformed import UNDEFINED
from attest._inference.two_means import LogOfRatio, LogRatio
from attest._messages import choose, count, warn
from attest._notes import Note, Topic, on
from attest._report.numbers import BELOW, PVALUE, shared_spec, show
from attest._report.summary import Panel, Summary, row_labels
from attest._results.description import NOTHING, About
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError

FIGURES = ["estimate", "log_std_err", "lower", "upper", "pvalue"]
_TITLES = {
    "ratio": "The ratio of {} to {}",
    "odds_ratio": "The odds ratio of {} to {}",
    "percent": "The percentage by which {} exceeds {}",
}


class LogRatios(NamedTuple):
    """Each row's log ratio, or why it has none. A single pair of means has no `index`."""

    rows: list[Estimate | AttestError]
    labels: pd.Index | None = None

    def map(self, function: Callable[[Any], Estimate]) -> LogRatios:
        rows = [x if isinstance(x, AttestError) else function(x) for x in self.rows]
        return LogRatios(rows, self.labels)


def read_name(name: Any) -> str:
    return choose("contrast", name, _TITLES, "contrast")


def _domain(name: str) -> str:
    return "strictly between 0 and 1" if name == "odds_ratio" else "above 0"


def log_ratio(
    base: Estimate, places: list[int], name: str, compared: tuple[str, str] = NOTHING.compared
) -> Estimate | AttestError:
    """Compare the two values at some places, which usually are EY1 and EY0."""
    function = LogOfRatio(name == "odds_ratio", places, 10 * base.negligible[places].max())
    if np.isnan(function(base.values)).any():
        ey1, ey0 = base.values[places]
        return DataError(
            f"The {name} needs {' and '.join(compared)} {_domain(name)}, but they are {ey1:.6g} "
            f"and {ey0:.6g}. Report the difference itself."
        )
    return LogRatio.of(base, function, negligible=np.full(1, 1e-14))


def _figures(ratio: Estimate, name: str, alpha: float, kind: str) -> Array:
    """Take the estimate and the limits back from the log scale."""
    error = ratio.errors[0]
    if isinstance(ratio, LogRatio) and ratio.by_wilson and kind == "t":
        error = ratio.delta_error  # some replicates may have no events at all
    elif ratio.draws and (undefined := int((ratio.draws.causes == UNDEFINED).sum())):
        raise DataError(
            f"The {name} is undefined in {count(undefined, 'replicate')}, where EY1 or EY0 is "
            f"not {_domain(name)}. Report the difference, or try scheme='bayesian'."
        )
    logs = np.append(ratio.values, ratio.limits(alpha, kind))
    with np.errstate(over="ignore"):
        value, lower, upper = 100 * np.expm1(logs) if name == "percent" else np.exp(logs)
    return np.array([value, error, lower, upper, ratio.pvalues(kind)[0]])


def in_one_line(ratio: Estimate, alpha: float) -> str:
    value, _, lower, upper, _ = _figures(ratio, "ratio", alpha, "t")
    limits = f", {100 * (1 - alpha):g}% interval {show(lower, '.3f')} to {show(upper, '.3f')}"
    return show(value, ".3f") + limits * (not np.isnan(lower))


def _attempt(
    ratio: Estimate | AttestError, name: str, alpha: float, kind: str
) -> Array | AttestError:
    try:
        return ratio if isinstance(ratio, AttestError) else _figures(ratio, name, alpha, kind)
    except DataError as error:
        return error


def report(ratios: LogRatios, name: str, alpha: float, kind: str, about: About) -> Any:
    rows = [_attempt(ratio, name, alpha, kind) for ratio in ratios.rows]
    errors = {j: x for j, x in enumerate(rows) if isinstance(x, AttestError)}
    if len(errors) == len(rows):
        raise errors[0]
    if kind != "t":
        sizes = (x.drawn[~np.isnan(x.drawn)].size for x in ratios.rows if isinstance(x, Estimate))
        notes = on(about.notes, Topic.POPULATION)
        about = about._replace(least_pvalue=2 / (max(sizes) + 1), notes=notes)
    if ratios.labels is None:
        shown: Any = ContrastSeries(rows[0], FIGURES, name=name)
    else:
        values = [np.full(5, np.nan) if j in errors else x for j, x in enumerate(rows)]
        shown = ContrastFrame(values, ratios.labels.copy(), FIGURES)
        names = row_labels(shown)
        lacking = [f"{names[j]} has no {name}. {error}" for j, error in errors.items()]
        about = about._replace(notes=about.notes + [Note("no_ratio", x) for x in lacking])
        for text in lacking[:1]:
            warn(text)
    about = about._replace(labels=_row_labels(shown._rows(), name, about))
    shown._kind, shown._alpha, shown._about = name, alpha, about
    return shown


def _row_labels(rows: pd.DataFrame, name: str, about: About) -> dict[str, str]:
    """In a table, each row says what kind of contrast it is."""
    ratio = about.ratio or ("Risk ratio" if about.binary else "Ratio")
    word = {"ratio": ratio, "odds_ratio": "Odds ratio", "percent": "Percentage change"}[name]
    if list(rows.index) == [name]:
        return {name: word}
    by = "" if rows.index.name in (None, "method") else f"{rows.index.name} "
    return {x: f"{word}, {by}{about.labels.get(x, x)}" for x in row_labels(rows)}


class Contrast:
    """A contrast's figures. It prints as a table, and whatever is made of it is plain pandas."""

    _metadata = ["_name", "_kind", "_alpha", "_about"]  # noqa: RUF012
    _kind, _alpha, _about = "", 0.05, NOTHING

    def _rows(self) -> pd.DataFrame:
        raise NotImplementedError

    def _summary(self) -> Summary | None:
        frame, alpha = self._rows(), self._alpha
        if list(frame) != FIGURES or self._kind not in _TITLES:
            return None
        limits = frame[["lower", "upper"]].to_numpy().ravel()
        spec = shared_spec((frame["upper"] - frame["lower"]) / 4, limits)
        floors = [BELOW if 0 < x <= self._about.least_pvalue else PVALUE for x in frame["pvalue"]]
        columns: dict[str, tuple[str, Any]] = {"estimate": ("estimate", spec)}
        columns["log_std_err"] = "std err of log", ".4f"
        columns |= {"lower": (f"[{alpha / 2:g}", spec), "upper": (f"{1 - alpha / 2:g}]", spec)}
        panel = Panel({**columns, "pvalue": ("p-value", floors)})
        about = self._about
        title = _TITLES[self._kind].format(*about.compared)
        if about.binary and self._kind == "ratio":
            title = title.replace("ratio", "risk ratio", 1)
        said = about.outcome, about.treatment, about.estimand, about.method
        facts = zip(("Outcome", "Treatment", "Estimand", "Method"), said, strict=True)
        return Summary(title, [x for x in facts if x[1]], frame, [panel], about.notes)

    def __repr__(self) -> str:
        summary = self._summary()
        return summary.as_text() if summary else super().__repr__()

    def _repr_html_(self) -> str | None:
        summary = self._summary()
        return summary.as_html() if summary else None


class ContrastSeries(Contrast, pd.Series):  # type: ignore[type-arg]
    def _rows(self) -> pd.DataFrame:
        return pd.DataFrame([self], [self.name])


class ContrastFrame(Contrast, pd.DataFrame):
    _metadata = ["_kind", "_alpha", "_about"]  # noqa: RUF012

    def _rows(self) -> pd.DataFrame:
        return pd.DataFrame(self)
