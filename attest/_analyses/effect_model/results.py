"""How an effect varies with some modifiers."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.effect_model.coefficients import Coefficients
from attest._analyses.effect_model.modifiers import Projected, constant_of
from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.caveats import warnings_of
from attest._analyses.fitting.fit import RARE, Fit
from attest._data.frames import column as read_column
from attest._design.terms import Terms
from attest._diagnostics.characteristics import read_labels
from attest._formula.formulas import parse
from attest._inference.estimate import Estimate
from attest._messages import fraction, listing
from attest._notes import Note, Topic, on
from attest._report import facts, plots, remarks
from attest._report.summary import Panel, Summary
from attest._results import hypotheses
from attest._results.description import About, Description, panel_by_row
from attest._results.result import Result
from attest._results.sampling import Sampling
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError

#: Values of a modifier, the effect at each, and where the other modifiers are held.
_Curve = tuple[pd.Series, pd.DataFrame, dict[Hashable, Any]]

#: How a coefficient's name spells a level from pandas' cut or qcut.
_INTERVAL = re.compile(r"\[(?:T\.)?Interval\(([^,]+), ([^,]+), closed='\w+'\)\]")

_TOO_RARE = Note(
    "too_rare",
    "An arm has too few events, or non-events, for these coefficients to have standard errors. "
    "Use model.fit_by, whose intervals allow for rare events.",
    Topic.INTERVALS,
)


def on_coefficients(fit: Fit, estimate: Coefficients, names: pd.Index) -> list[Note]:
    """Say why an interval is missing or unusual."""
    if estimate.no_error or estimate.too_rare:
        return fit.why_no_error(estimate) or [_TOO_RARE]
    if not (lone := list(names[estimate.has_no_error(estimate.each)])):
        return [RARE] if estimate.average.events else []
    text = (
        f"There is no standard error for {listing(lone)}, which cannot be estimated without "
        f"one particular {fit.variance.unit}. Merge rare levels of the modifiers."
    )
    return [Note("one_unit", text, Topic.INTERVALS)]


@saved("effect model")
class EffectModel(Result):
    """The least-squares fit of the effect on some modifiers, among the target rows.

    Returned by `EffectResults.effect_model`. The estimates are its coefficients.

    Examples
    --------
    The true effect here is 2 whatever x1 is.

    >>> import attest
    >>> data = attest.simulate.qin_zhang(seed=1)
    >>> result = attest.att("y ~ x1 + x2", "t ~ x1 + x2", data).fit()
    >>> result.effect_model("x1").params.round(1).to_dict()
    {'Intercept': 1.9, 'x1': 0.1}
    """

    #: What is fitted on the terms.
    _what = "effect"

    def __init__(self, projected: Projected) -> None:
        fit, self._projected = projected.fit, projected
        self._start(
            projected.estimate(),
            projected.terms,
            fit.model,
            fit.variance.cov_type,
            projected.values[0],
        )
        self._fit = fit

    def _start(
        self, estimate: Estimate, terms: Terms, model: Any, cov_type: str, average: float
    ) -> None:
        names = pd.Index(terms.matrix.names[-len(estimate.values) :])
        super().__init__(estimate, names, [model], cov_type)
        self._terms, self._average, self._constant = terms, average, constant_of(terms)

    def _sampling(self) -> Sampling:
        return Sampling.of(self._fit.design, self._fit.variance)

    def _columns(self) -> list[Hashable]:
        return self._fit.columns_named + self._terms.columns

    def _about(self) -> About:
        about = About.of(self._fit.design, [self._fit.method], self._fit.variance)
        return about._replace(labels={x: _INTERVAL.sub(r": \1 to \2", x) for x in self._names})

    def _on_intervals(self, estimate: Coefficients) -> list[Note]:
        return on_coefficients(self._fit, estimate, self._index)

    def _describe(self) -> Description:
        fit, design, methods = self._fit, self._fit.design, [self._fit.method]
        lines = [("Effect model", facts.shortened(self._terms.text))]
        lines += facts.method_fact(fit.method)
        meaning = (
            "These are the coefficients of the least-squares fit of the effect on these terms, "
            f"among {design.whom}. They say for whom the effect is large, and not "
            "that changing a modifier would change it."
        )
        return Description(
            subject="the effect model",
            facts=lines + facts.model_facts(design, methods) + facts.sample_facts(design),
            variance=facts.covariance_fact(fit.variance, self._projected.factor.n_refits),
            remarks=[
                *learner_bias.notes(fit),
                *on(fit.notes, Topic.OVERLAP),
                *warnings_of(fit.notes),
                *self._projected.notes,
                *remarks.model_notes(design, methods, fit.variance),
                remarks.reading(design, meaning),
            ],
        )

    def _layout(self, frame: pd.DataFrame, alpha: float, statistic: str | None) -> Panel:
        return panel_by_row(frame, alpha, statistic)

    def predict(self, frame: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fitted effect for new rows, with splines and levels as they were fitted.

        Parameters
        ----------
        frame : DataFrame or dict
            Values of the modifiers.
        alpha : float
            One less the confidence level. Each interval is for its own row alone.
        """
        return self._at(*self._terms.on(frame), alpha)

    def _at(self, values: Array, index: pd.Index, alpha: float) -> pd.DataFrame:
        own = self._estimate
        z, alpha = values[-len(own.values) :].T, fraction("alpha", alpha)
        estimate = z @ own.values
        error = np.sqrt(np.abs(np.sum((z @ own.covariance.matrix) * z, axis=1)))
        error[own.has_no_error(z)] = np.nan
        half = error * own.critical(alpha, z)
        below, above = skewed(alpha) if (skewed := own.skewed(self._constant)) else (half, half)
        table = {"estimate": estimate, "std_err": error}
        return pd.DataFrame({**table, "lower": estimate - below, "upper": estimate + above}, index)

    def test_constant(self) -> Any:
        """Test that the effect does not vary with the modifiers, by a Wald test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        constant, unit = self._constant, self._estimate.each
        if len(constant) == 1:
            raise DataError("The effect model has no modifier, so there is nothing to test.")
        # A constant effect has coefficients in proportion to those that give a constant.
        pivot = int(np.abs(constant).argmax())
        r = unit - np.outer(constant / constant[pivot], unit[pivot])
        return self.wald_test(np.delete(r, pivot, axis=0))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        varies = len(self._index) > 1
        more = (
            [(f"Constant {self._what}", hypotheses.verdict(self.test_constant))] if varies else []
        )
        return self._summary(
            f"How the {self._what} varies among {self._terms.design.whom}", alpha, *more
        )

    def plot(
        self,
        column: Hashable | None = None,
        ax: Any = None,
        alpha: float = 0.05,
        labels: Any = None,
    ) -> Any:
        """Draw the effect against a modifier, with its pointwise band, and return the figure.

        A quantity runs over the middle 98% of the target rows. Any other modifiers are held at
        their medians, or their most common levels.

        Parameters
        ----------
        column : str, optional
            The modifier. The default is the first.
        ax : matplotlib.axes.Axes, optional
        alpha : float
            One less the confidence level.
        labels : dict, optional
            Names for the modifier, its levels and the outcome, as in `attest.table`.
        """
        design, names = self._terms.design, self._terms.columns
        if not names:
            raise DataError("The effect model has no modifier, so there is nothing to plot.")
        if (column := names[0] if column is None else column) not in names:
            raise DataError(f"{column!r} is not a modifier. They are {listing(map(repr, names))}.")
        x, table, held = self._by_level(column, alpha) or self._along(column, alpha)
        given, continuous = read_labels(labels), _is_quantity(x)
        if not continuous:
            x = pd.Series([given.get(f"{column}[{level}]", _plain(level)) for level in x])
        where = ", ".join(f"{given.get(str(k), k)} = {_show(value)}" for k, value in held.items())
        what = (
            "Mean of" if self._what != "effect" else "Effect on" + " the risk of" * design.is_binary
        )
        outcome = given.get(design.outcome_name, design.outcome_name)
        texts = [
            f"{what} {outcome}, with {100 * (1 - alpha):g}% interval",
            self._about().estimand,
            f"Among {design.whom}" + (f", at {where}" if held else ""),
        ]
        x = x.rename(given.get(str(column), column))
        return plots.effect_curve(x, table, self._average, continuous, texts, ax)

    def _by_level(self, column: Hashable, alpha: float) -> _Curve | None:
        """Return the effect at each level, if the one term is a category cut from the column."""
        matrix, factors = self._terms.matrix, parse(self._terms.text, "terms", False).factors
        if len(factors) > 1 or not matrix.categories or self._terms.columns != [column]:
            return None
        ((codes, levels),) = matrix.categories.values()
        firsts = np.unique(codes, return_index=True)[1]
        return pd.Series(levels), self._at(matrix.values[:, firsts], pd.Index(levels), alpha), {}

    def _along(self, column: Hashable, alpha: float) -> _Curve:
        design, names = self._terms.design, self._terms.columns
        rows = np.sort(design.order[design.target])
        values = {name: read_column(design.frame, name).iloc[rows].dropna() for name in names}
        x = _grid(values.pop(column))
        held = {name: _typical(other) for name, other in values.items()}
        return x, self.predict(pd.DataFrame({column: x, **held}), alpha), held

    def __repr__(self) -> str:
        return f"<EffectModel of {self._terms.text}: see .summary(), .predict() and .plot()>"


def _is_quantity(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" and values.nunique() > 10


def _grid(values: pd.Series) -> pd.Series:
    """Choose values to draw at. They all occur, so that they are fit for C() too."""
    distinct = values.drop_duplicates().sort_values(ignore_index=True)
    if not _is_quantity(values):
        return distinct
    low, high = values.quantile([0.01, 0.99])
    places = np.searchsorted(distinct.to_numpy(float), np.linspace(low, high, 200))
    return distinct.iloc[np.unique(places)].reset_index(drop=True)


def _typical(values: pd.Series) -> Any:
    return values.quantile(0.5, "lower") if _is_quantity(values) else values.mode().iloc[0]


def _plain(level: Any) -> str:
    """Write a range from pandas' cut or qcut as "10 to 25"."""
    if not (ends := re.fullmatch(r"[(\[](-?[\d.]+|-inf), (-?[\d.]+|inf)[)\]]", str(level))):
        return str(level)
    low, high = (f"{float(f'{float(x):.6g}'):,.10g}" for x in ends.groups())
    if "inf" in low + high:
        return f"up to {high}" if "inf" in low else f"over {low}"
    return f"{low} to {high}"


def _show(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
