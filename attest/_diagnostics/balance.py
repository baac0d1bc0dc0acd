"""Compare the covariates between the arms, before and after weighting, as R's cobalt does."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._design.formula.matrices import Matrix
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


def standardised_difference(x: Array, weighting: Weighting, before: Weighting) -> float:
    """Divide the difference in means by the standard deviation of the treated."""
    variance = before.variance(x, 0)
    if variance > 0 and _is_binary(x):
        mean = before.means(x)[0]
        variance = (mean - x.min()) * (x.max() - mean)
    treated, control = weighting.means(x)
    return float((treated - control) / np.sqrt(variance)) if variance > 0 else np.nan


def statistics(x: Array, before: Weighting, after: Weighting) -> list[float]:
    """Return the figures that `COLUMNS` names."""

    def ratio(weighting: Weighting) -> float:
        control = np.nan if _is_binary(x) else weighting.variance(x, 1)
        return weighting.variance(x, 0) / control if control > 0 else np.nan

    both, order = (before, after), np.argsort(x)
    return [
        *before.means(x),
        *after.means(x),
        *(standardised_difference(x, weighting, before) for weighting in both),
        *(ratio(weighting) for weighting in both),
        *(weighting.distance(x, order) for weighting in both),
    ]


def covariates(matrices: Iterable[Matrix]) -> Iterator[tuple[str, Array]]:
    """Yield each regressor once, and every level of a category, the reference too."""
    seen = set()
    for matrix in dict.fromkeys(matrices):
        for name, x, kind in list(zip(matrix.names, matrix.values, matrix.kinds, strict=True))[1:]:
            if kind != "level" and name not in seen and (matrix.intercept or np.ptp(x) > 0):
                seen.add(name)
                yield name, x
        for name, (codes, levels) in matrix.categories.items():
            if name not in seen:
                seen.add(name)
                yield from ((f"{name}[{x}]", 1.0 * (codes == j)) for j, x in enumerate(levels))


def covariate_table(design: Design, weights: Array, extra: list[Matrix]) -> pd.DataFrame:
    before, after = (Weighting(w, design.n_control) for w in (design.w, weights))
    matrices = [*design.matrices.values(), *extra]
    rows = {name: statistics(x, before, after) for name, x in covariates(matrices)}
    index = pd.Index(list(rows), name="covariate")
    return pd.DataFrame(list(rows.values()), index, COLUMNS, dtype=float)


@dataclass(frozen=True)
class Imbalance:
    """The largest standardised difference after weighting, and those that have no size."""

    size: float
    where: str
    #: The treated and control means of covariates that differ, but have no standardised
    #: difference because they do not vary among the treated.
    undefined: dict[str, list[float]]


def worst_imbalance(design: Design, weights: Array) -> Imbalance | None:
    before, after = (Weighting(w, design.n_control) for w in (design.w, weights))
    sizes, undefined = {}, {}
    for name, x in covariates(design.matrices.values()):
        size, means = abs(standardised_difference(x, after, before)), after.means(x)
        if not np.isnan(size):
            sizes[name] = size
        elif not abs(means[0] - means[1]) <= 1e-7 * np.ptp(x):
            undefined[name] = means
    if not (sizes or undefined):
        return None
    where = max(sizes, key=sizes.__getitem__, default="")
    return Imbalance(sizes.get(where, 0.0), where, undefined)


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
