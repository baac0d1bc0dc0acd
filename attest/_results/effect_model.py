"""How an effect varies with some modifiers."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.effect_model.coefficients import Coefficients
from attest._data.frames import column as read_column
from attest._design.design import Design
from attest._design.terms import Terms
from attest._inference.rare import Margins
from attest._messages import listing
from attest._report import plots
from attest._report.numbers import shared_spec
from attest._report.summary import Panel, Summary
from attest._results import describe, hypotheses, risks
from attest._results.estimates import About, Estimates, estimate_panel
from attest._results.findings import Findings
from attest._solve.tape import Array
from attest.exceptions import DataError

_TOO_RARE = (
    "An arm has too few events, or non-events, for these coefficients to have standard errors. "
    "Use model.fit_by, whose intervals allow for rare events."
)


class EffectModel(Estimates):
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

    def __init__(
        self,
        found: Findings,
        terms: Terms,
        constant: Array,
        design: Design,
        model: Any,
        notes: list[str],
        learner_notes: Callable[[], list[str]],
        skewed: Margins | None,
    ) -> None:
        """`skewed` has the average effect's margins, if its events are rare."""
        # The findings start with the average effect, and then have the coefficients.
        self._average, *values = found.estimate.values
        params = pd.Series(values, terms.matrix.names[-len(values) :])
        self._coefficients = _covariance(found, design, terms.matrix.values[-len(values) :].T)
        super().__init__(params, self._coefficients, found.variance.cov_type, found.use_t, design.y)
        # A coefficient's rounding depends on the units of its column too.
        self._negligible /= max(1, np.abs(terms.matrix.values).max())
        self._found, self._terms, self._constant, self._design = found, terms, constant, design
        self.model, self.nobs, self._notes = model, sum(design.counts), notes
        self._of_learners, self._of_rare_events = learner_notes, skewed
        self._no_error = found.no_error or (_TOO_RARE if skewed and len(params) > 1 else "")
        self._withhold(self._has_no_error(np.eye(len(params))))

    def _has_no_error(self, contrasts: Array) -> Array:
        return self._coefficients.rests_on_one_unit(contrasts) | bool(self._no_error)

    def _skewed(self, contrast: Array) -> Margins | None:
        if self._no_error or not self._of_rare_events:
            return None
        return partial(risks.scaled, self._of_rare_events, contrast.item() * self._constant.item())

    @property
    def _on_intervals(self) -> list[str]:
        if self._no_error:
            return [self._no_error]
        if not (lone := list(self._params.index[np.isnan(self._bse)])):
            return [risks.NOTE] if self._of_rare_events else []
        return [
            f"There is no standard error for {listing(lone)}, which cannot be estimated without "
            f"one particular {self._found.variance.unit}. Merge rare levels of the modifiers."
        ]

    def _learner_notes(self) -> list[str]:
        return self._of_learners()

    def _about(self) -> About:
        about = describe.about(self._design, [self._found.method], self._found.variance)
        return about._replace(on_intervals=tuple(self._on_intervals))

    def predict(self, frame: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fitted effect for new rows, with splines and levels as they were fitted.

        Parameters
        ----------
        frame : DataFrame or dict
            Values of the modifiers.
        alpha : float
            One less the confidence level. Each interval is for its own row alone.

        Examples
        --------
        >>> import attest
        >>> data = attest.simulate.qin_zhang(seed=1)
        >>> result = attest.att("y ~ x1 + x2", "t ~ x1 + x2", data).fit()
        >>> result.effect_model("x1").predict({"x1": [-1, 1]}).round(1)
           estimate  std_err  lower  upper
        0       1.9      0.2    1.6    2.2
        1       2.0      0.3    1.5    2.5
        """
        values, index = self._terms.on(frame)
        z = values[-len(self._params) :].T
        estimate = z @ self._params.to_numpy()
        error = np.sqrt(np.abs(np.sum((z @ self._cov) * z, axis=1)))
        error[self._has_no_error(z)] = np.nan
        half = error * self._critical(alpha, z)
        below, above = skewed(alpha) if (skewed := self._skewed(self._constant)) else (half, half)
        table = {"estimate": estimate, "std_err": error}
        return pd.DataFrame({**table, "lower": estimate - below, "upper": estimate + above}, index)

    def test_constant(self) -> Any:
        """Test that the effect does not vary with the modifiers, by a Wald test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import attest
        >>> data = attest.simulate.qin_zhang(seed=1)
        >>> result = attest.att("y ~ x1 + x2", "t ~ x1 + x2", data).fit()
        >>> print(result.effect_model("x1 + x2").test_constant().pvalue.round(2))
        0.84
        """
        if len(self._params) == 1:
            raise DataError("The effect model has no modifier, so there is nothing to test.")
        # A constant effect has coefficients in proportion to those that give a constant.
        unit, pivot = np.eye(len(self._params)), int(np.abs(self._constant).argmax())
        r = unit - np.outer(self._constant / self._constant[pivot], unit[pivot])
        return self.wald_test(np.delete(r, pivot, axis=0))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`.

        Examples
        --------
        >>> import attest
        >>> data = attest.simulate.qin_zhang(seed=1)
        >>> result = attest.att("y ~ x1 + x2", "t ~ x1 + x2", data).fit()
        >>> print(result.effect_model("x1").summary())
        How the effect varies among the treated
        ...
        Constant effect: F(1, ...
        """
        design, found, frame = self._design, self._found, self.summary_frame(alpha)
        facts = [
            ("Effect model", describe.shortened(self._terms.formula.text)),
            *describe.method_fact(found.method),
        ]
        facts += describe.model_facts(design, [found.method]) + describe.sample_facts(design)
        facts += describe.covariance_fact(found.variance, found.root.n_refits)
        if len(frame) > 1:
            facts.append(("Constant effect", hypotheses.verdict(self.test_constant)))
        meaning = (
            "These are the coefficients of the least-squares fit of the effect on these terms, "
            f"among {design.whom}. They say for whom the effect is large, and not "
            "that changing a modifier would change it."
        )
        notes = [
            *self._on_intervals,
            *self._learner_notes(),
            *found.caveats.overlap_warnings,
            *found.caveats.warnings,
            *self._notes,
            *describe.model_notes(design, [found.method], found.variance),
            describe.reading(design, meaning),
        ]
        # Each coefficient has the units of its own column, and so its own digits.
        specs = [shared_spec([x["std_err"]], x[["lower", "upper"]]) for _, x in frame.iterrows()]
        columns = dict(estimate_panel(frame, alpha, "t" if self.use_t else "z").columns)
        for name in ("estimate", "std_err", "lower", "upper"):
            columns[name] = columns[name][0], specs
        title = f"How the effect varies among {design.whom}"
        return Summary(title, facts, frame, [Panel(columns)], notes)

    def plot(self, column: Hashable | None = None, ax: Any = None, alpha: float = 0.05) -> Any:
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

        Examples
        --------
        >>> import attest
        >>> data = attest.simulate.qin_zhang(seed=1)
        >>> result = attest.att("y ~ x1 + x2", "t ~ x1 + x2", data).fit()
        >>> figure = result.effect_model("bs(x1, df=4)").plot()
        """
        design, names = self._design, self._terms.columns
        if not names:
            raise DataError("The effect model has no modifier, so there is nothing to plot.")
        if (column := names[0] if column is None else column) not in names:
            raise DataError(f"{column!r} is not a modifier. They are {listing(map(repr, names))}.")
        rows = np.sort(design.order[design.target])
        values = {name: read_column(design.frame, name).iloc[rows].dropna() for name in names}
        x = _grid(values.pop(column))
        held = {name: _typical(other) for name, other in values.items()}
        table = self.predict(pd.DataFrame({column: x, **held}), alpha)
        where = ", ".join(f"{name} = {_show(value)}" for name, value in held.items())
        labels = [
            f"Effect on {design.outcome_name}, with {100 * (1 - alpha):g}% interval",
            design.estimand.name,
            f"Among {design.whom}" + (f", at {where}" if held else ""),
        ]
        return plots.effect_curve(x, table, self._average, _is_quantity(x), labels, ax)

    def __repr__(self) -> str:
        return (
            f"<EffectModel of {self._terms.formula.text}: see .summary(), .predict() and .plot()>"
        )


def _covariance(found: Findings, design: Design, z: Array) -> Coefficients:
    weights = design.w if found.weights is None else np.abs(found.weights)
    shares = np.column_stack([weights * ~design.treated, weights * design.treated])
    target = np.zeros(design.nobs)
    target[design.target] = design.w[design.target]
    root = found.root.columns(slice(1, None))
    return Coefficients(root, found.variance, *map(design.widen, (z, shares, target)))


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


def _show(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
