"""Compare the covariates between the arms, before and after weighting, as R's cobalt does."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._formula.matrix import Matrix
from attest._solve.tape import Array

COLUMNS = [
    "mean_treated_before",
    "mean_control_before",
    "mean_treated_after",
    "mean_control_after",
    "smd_before",
    "smd_after",
    "var_ratio_before",
    "var_ratio_after",
    "ks_before",
    "ks_after",
]
#: For the ATE: the whole sample's mean, and how far from it each weighted arm is.
OVERALL = ["mean_overall", "smd_treated_overall", "smd_control_overall"]
#: A smaller standardised difference is the solver's rounding, whose sign depends on the machine.
EXACT = 1e-8


class Weighting:
    """Weights scaled to sum to 1 in each arm."""

    def __init__(self, weights: Array, n_control: int) -> None:
        self._arms = slice(n_control, None), slice(0, n_control)
        self._shares = [weights[arm] / weights[arm].sum() for arm in self._arms]

    def means(self, x: Array) -> list[float]:
        """Return the treated mean and the control mean."""
        return [x[0] + w @ (x[arm] - x[0]) for arm, w in zip(self._arms, self._shares, strict=True)]

    def variance(self, x: Array, arm: int) -> float:
        """Return the variance of the treated (0) or controls (1); NaN if it is negative."""
        w, values = self._shares[arm], x[self._arms[arm]]
        values = values - values[0]
        spread, size = w @ np.square(values - w @ values), 1 - w @ w
        return float(spread / size) if spread >= 0 and size > 0 else np.nan

    def distance(self, x: Array, order: Array) -> float:
        """Return the largest gap between the two distribution functions."""
        gap = np.cumsum(np.concatenate([-self._shares[1], self._shares[0]])[order])
        return float(np.abs(gap[:-1][np.diff(x[order]) > 0]).max(initial=0))


def _is_binary(x: Array) -> bool:
    return bool(((x == x.min()) | (x == x.max())).all())


class Yardstick:
    """The sample before weighting, whose standard deviations measure every difference."""

    def __init__(self, design: Design) -> None:
        self.before, self._design = Weighting(design.w, design.n_control), design

    def deviation(self, x: Array) -> float:
        """Return that of the target arm, or the root of both arms' mean variance; NaN for 0."""
        variance = np.mean([self._variance(x, 1 - arm) for arm in self._design.estimand.targets])
        return float(np.sqrt(variance)) if variance > 0 else np.nan

    def _variance(self, x: Array, place: int) -> float:
        variance = self.before.variance(x, place)
        if variance > 0 and _is_binary(x):
            mean = self.before.means(x)[place]
            return float((mean - x.min()) * (x.max() - mean))
        return variance

    def overall(self, x: Array) -> float:
        return float(x[0] + np.average(x - x[0], weights=self._design.w))

    def gaps(self, x: Array, weighting: Weighting) -> list[float]:
        """Return treated less controls, and for the ATE each less the whole sample too."""
        treated, control = weighting.means(x)
        if not self._design.estimand.everyone:
            return [treated - control]
        return [treated - control, treated - self.overall(x), control - self.overall(x)]


def statistics(x: Array, yardstick: Yardstick, after: Weighting) -> list[float]:
    """Return the figures that `COLUMNS` names, and for the ATE those of `OVERALL` too."""

    def ratio(weighting: Weighting) -> float:
        control = np.nan if _is_binary(x) else weighting.variance(x, 1)
        return weighting.variance(x, 0) / control if control > 0 else np.nan

    both, order, unit = (yardstick.before, after), np.argsort(x), yardstick.deviation(x)
    before, (difference, *overall) = yardstick.gaps(x, both[0])[0], yardstick.gaps(x, after)
    return [
        *both[0].means(x),
        *after.means(x),
        before / unit,
        difference / unit,
        *(ratio(weighting) for weighting in both),
        *(weighting.distance(x, order) for weighting in both),
        *([yardstick.overall(x), *(gap / unit for gap in overall)] if overall else []),
    ]


def covariates(matrices: Iterable[Matrix]) -> Iterator[tuple[str, Array, list[str] | None]]:
    """Yield each variable and regressor once. A category comes as codes, with its levels' names."""
    seen = set()
    for matrix in dict.fromkeys(matrices):
        for name, x in matrix.variables.items():
            if name not in seen:
                seen.add(name)
                yield name, x, None
        for name, x, kind in list(zip(matrix.names, matrix.values, matrix.kinds, strict=True))[1:]:
            if kind != "level" and name not in seen and (matrix.intercept or np.ptp(x) > 0):
                seen.add(name)
                yield name, x, None
        for name, (codes, levels) in matrix.categories.items():
            if name not in seen:
                seen.add(name)
                yield name, codes, [f"{name}[{level}]" for level in levels]


def level_statistics(codes: Array, size: int, design: Design, weights: Array) -> Array:
    """Return the `statistics` of every level's dummy, the reference too, with a row for each."""

    def shares(w: Array, rows: slice) -> Array:
        sums = np.bincount(codes[rows], w[rows], size)
        return np.asarray(sums / sums.sum())

    before, after = ([shares(w, design.arms[arm]) for arm in (1, 0)] for w in (design.w, weights))
    targets = design.estimand.targets
    variance = np.mean([before[1 - arm] * (1 - before[1 - arm]) for arm in targets], axis=0)
    unit, undefined = np.sqrt(np.where(variance > 0, variance, np.nan)), np.full(size, np.nan)
    gaps = [treated - control for treated, control in (before, after)]
    figures = [*before, *after, *(gap / unit for gap in gaps), undefined, undefined, *np.abs(gaps)]
    if design.estimand.everyone:
        overall = shares(design.w, slice(None))
        figures += [overall, *((arm - overall) / unit for arm in after)]
    return np.column_stack(figures)


def covariate_table(design: Design, weights: Array, extra: list[Matrix]) -> pd.DataFrame:
    yardstick, after = Yardstick(design), Weighting(weights, design.n_control)
    rows: dict[str, Any] = {}
    just_terms = [replace(matrix, variables={}) for matrix in extra]
    for name, x, levels in covariates([*design.matrices.values(), *just_terms]):
        if levels is None:
            rows[name] = statistics(x, yardstick, after)
        else:
            rows.update(
                zip(levels, level_statistics(x, len(levels), design, weights).tolist(), strict=True)
            )
    index = pd.Index(list(rows), name="covariate")
    columns = COLUMNS + OVERALL if design.estimand.everyone else COLUMNS
    table = pd.DataFrame(list(rows.values()), index, columns, dtype=float)
    differences = [name for name in columns if name.startswith("smd")]
    table[differences] = table[differences].mask(table[differences].abs() < EXACT, 0.0)
    return table


def effective_size(weights: Array) -> float:
    """Return Kish's (sum w)^2 / sum w^2."""
    shares = weights / np.abs(weights).max()
    return float(shares.sum() ** 2 / (shares @ shares))


def concentration(weights: Array) -> tuple[float, float]:
    """Return the effective number of rows, and the largest share of the weight."""
    return effective_size(weights), float(np.abs(weights).max() / abs(weights.sum()))


def arm_table(design: Design, weights: Array) -> pd.DataFrame:
    arms = {"treated": slice(design.n_control, None), "control": slice(0, design.n_control)}
    rows = [_describe_arm(design.w[arm], weights[arm]) for arm in arms.values()]
    return pd.DataFrame(rows, list(arms))


def _describe_arm(before: Array, after: Array) -> dict[str, float]:
    size, share = concentration(after)
    return {
        "rows": len(after),
        "ess_before": concentration(before)[0],
        "ess_after": size,
        "largest_weight": np.abs(after).max(),
        "largest_share": share,
        "negative": int((after < -1e-12 * after.max()).sum()),
    }
