"""Compare the covariates between the arms, before and after weighting, as R's cobalt does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._estimators.estimands import Words
from attest._formula.matrix import Matrix
from attest._solve.tape import Array

MEANS = ["mean_treated_before", "mean_control_before", "mean_treated_after", "mean_control_after"]
GAPS = ["smd_before", "smd_after", "var_ratio_before", "var_ratio_after", "ks_before", "ks_after"]
#: For the ATE: the whole sample's mean, and how far from it each weighted arm is.
OVERALL = ["mean_overall", "smd_treated_overall", "smd_control_overall"]
#: A smaller standardised difference is the solver's rounding, whose sign depends on the machine.
EXACT = 1e-8

#: Figures by their column in the table: numbers, or for a category a vector with one per level.
Figures = dict[str, Any]


class Weighted:
    """The sample under weights that are scaled to sum to 1 in each arm."""

    def __init__(self, design: Design, weights: Array) -> None:
        self._arms, self._weights = design.arms, weights
        self._w = [weights[arm] / weights[arm].sum() for arm in design.arms]

    def mean(self, x: Array, levels: list[str] | None, arm: int) -> Any:
        if levels:
            return self._shares(x, len(levels), self._arms[arm])
        return x[0] + self._w[arm] @ (x[self._arms[arm]] - x[0])

    def overall(self, x: Array, levels: list[str] | None) -> Any:
        if levels:
            return self._shares(x, len(levels), slice(None))
        return x[0] + np.average(x - x[0], weights=self._weights)

    def _shares(self, codes: Array, size: int, rows: slice) -> Array:
        """Return the mean of every level's dummy, without writing the dummies out."""
        sums = np.bincount(codes[rows], self._weights[rows], size)
        return sums / sums.sum()

    def variance(self, x: Array, arm: int) -> float:
        """Return an arm's variance; NaN if it is negative."""
        w, values = self._w[arm], x[self._arms[arm]]
        values = values - values[0]
        spread, size = w @ np.square(values - w @ values), 1 - w @ w
        return float(spread / size) if spread >= 0 and size > 0 else np.nan

    def variance_ratio(self, x: Array) -> float:
        control = np.nan if _is_binary(x) else self.variance(x, 0)
        return self.variance(x, 1) / control if control > 0 else np.nan

    def distance(self, x: Array, order: Array) -> float:
        """Return the largest gap between the two distribution functions."""
        gap = np.cumsum(np.concatenate([-self._w[0], self._w[1]])[order])
        return float(np.abs(gap[:-1][np.diff(x[order]) > 0]).max(initial=0))


def _is_binary(x: Array) -> bool:
    return bool(((x == x.min()) | (x == x.max())).all())


class BeforeAndAfter:
    """Measures a covariate under the sampling weights, and under a method's weights."""

    def __init__(self, design: Design, weights: Array) -> None:
        self._design = design
        self._before, self._after = Weighted(design, design.w), Weighted(design, weights)

    def differences(self, x: Array, levels: list[str] | None) -> Figures:
        """Return the means and the standardised differences of a column, or of every level.

        Their unit is from before weighting: the root of the target arms' mean variance.
        """
        estimand = self._design.estimand
        before, after = (
            [sample.mean(x, levels, arm) for arm in (0, 1)]
            for sample in (self._before, self._after)
        )
        variances = [
            before[arm] * (1 - before[arm]) if levels else self._variance(x, arm, before[arm])
            for arm in estimand.targets
        ]
        variance = np.mean(variances, axis=0)
        unit = np.sqrt(np.where(variance > 0, variance, np.nan))
        figures = dict(zip(MEANS, [before[1], before[0], after[1], after[0]], strict=True))
        figures["smd_before"] = (before[1] - before[0]) / unit
        figures["smd_after"] = (after[1] - after[0]) / unit
        if estimand.everyone:
            population = self._after if estimand.tilted else self._before
            figures["mean_overall"] = overall = population.overall(x, levels)
            figures["smd_treated_overall"] = (after[1] - overall) / unit
            figures["smd_control_overall"] = (after[0] - overall) / unit
        return figures

    def against(self, x: Array, mean: float) -> list[float]:
        """Set arm 0 beside a known mean. The unit is that arm's own standard deviation."""
        before, after = (sample.mean(x, None, 0) for sample in (self._before, self._after))
        unit = np.sqrt(self._variance(x, 0, before) or np.nan)
        return [mean, before, after, (mean - before) / unit, (mean - after) / unit]

    def _variance(self, x: Array, arm: int, mean: float) -> float:
        """That of a binary column is p (1 - p), in the column's own units."""
        variance = self._before.variance(x, arm)
        return (mean - x.min()) * (x.max() - mean) if variance > 0 and _is_binary(x) else variance

    def figures(self, x: Array, levels: list[str] | None) -> Figures:
        """Add the variance ratios and the Kolmogorov-Smirnov distances to the `differences`."""
        figures, order = self.differences(x, levels), None if levels else np.argsort(x)
        for when, sample in (("before", self._before), ("after", self._after)):
            if order is None:  # a dummy has no ratio, and its distance is the gap in its means
                gap = figures[f"mean_treated_{when}"] - figures[f"mean_control_{when}"]
                shape: tuple[Any, Any] = np.full(len(gap), np.nan), np.abs(gap)
            else:
                shape = sample.variance_ratio(x), sample.distance(x, order)
            figures[f"var_ratio_{when}"], figures[f"ks_{when}"] = shape
        return figures


def covariates(matrices: Iterable[Matrix]) -> dict[str, tuple[Array, list[str] | None]]:
    """Name each variable and regressor once. A category comes as codes, with its levels' names."""
    found: dict[str, tuple[Array, list[str] | None]] = {}
    for matrix in dict.fromkeys(matrices):
        for name, x in matrix.variables.items():
            found.setdefault(name, (x, None))
        for name, x, kind in list(zip(matrix.names, matrix.values, matrix.kinds, strict=True))[1:]:
            if kind != "level" and (matrix.intercept or np.ptp(x) > 0):
                found.setdefault(name, (x, None))
        for name, (codes, levels) in matrix.categories.items():
            found.setdefault(name, (codes, [f"{name}[{level}]" for level in levels]))
    return found


def covariate_table(design: Design, weights: Array, extra: list[Matrix]) -> pd.DataFrame:
    measure = BeforeAndAfter(design, weights)
    columns = MEANS + GAPS + OVERALL if design.estimand.everyone else MEANS + GAPS
    just_terms = [replace(matrix, variables={}) for matrix in extra]
    rows: dict[str, list[float]] = {}
    for name, (x, levels) in covariates([*design.matrices.values(), *just_terms]).items():
        figures = measure.figures(x, levels)
        values = np.column_stack([figures[column] for column in columns])
        rows.update(zip(levels or [name], values.tolist(), strict=True))
    return _table(rows, columns, design.words)


def against_means(
    means: Mapping[str, float], x: Mapping[str, Array], design: Design, weights: Array
) -> pd.DataFrame:
    """`x` has the values of each variable whose mean in the target is known."""
    measure, columns = BeforeAndAfter(design, weights), [*MEANS[:2], MEANS[3], *GAPS[:2]]
    return _table(
        {k: measure.against(x[k], mean) for k, mean in means.items()}, columns, design.words
    )


def _table(rows: Mapping[str, list[float]], columns: list[str], words: Words) -> pd.DataFrame:
    table = pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="covariate"), columns, float
    )
    differences = [name for name in columns if name.startswith("smd")]
    table[differences] = table[differences].mask(table[differences].abs() < EXACT, 0.0)
    means = [
        f"{words.column('mean', arm)}_{when}" for when in ("before", "after") for arm in (1, 0)
    ]
    return table.rename(columns=dict(zip(MEANS, means, strict=True)))


def effective_size(weights: Array) -> float:
    """Return Kish's (sum w)^2 / sum w^2."""
    shares = weights / np.abs(weights).max()
    return float(shares.sum() ** 2 / (shares @ shares))


def concentration(weights: Array) -> tuple[float, float]:
    """Return the effective number of rows, and the largest share of the weight."""
    return effective_size(weights), float(np.abs(weights).max() / abs(weights.sum()))


def arm_table(design: Design, weights: Array) -> pd.DataFrame:
    arms = {design.words.arms[t]: design.arms[t] for t in (1, 0) if design.sizes[t]}
    arms = design.levels.rows if design.levels else arms
    return pd.DataFrame([_describe_arm(design.w[x], weights[x]) for x in arms.values()], list(arms))


def _describe_arm(before: Array, after: Array) -> dict[str, float]:
    size, share = concentration(after)
    return {
        "rows": len(after),
        "ess_before": effective_size(before),
        "ess_after": size,
        "largest_weight": np.abs(after).max(),
        "largest_share": share,
        "negative": int((after < -1e-12 * after.max()).sum()),
    }
