"""The plots of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from attest._report.plots import CONTROL, GREY, TREATED, axes, legend_above, literal
from attest._solve.tape import Array


def contours(
    bound: Callable[[Array, Array], Array],
    null: float,
    rv: float,
    benchmarks: pd.DataFrame,
    title: str,
    ax: Any,
) -> Any:
    """Draw a bound against both strengths. Points are named in the legend, so none can collide."""
    ax = axes(ax, 5)
    marked = benchmarks[(benchmarks[["cy", "cd"]] < 1).all(axis=1)]
    ends = [min(0.99, max(2 * rv, 1.25 * np.max([0, *marked[c]]), 0.02)) for c in ("cd", "cy")]
    cd, cy = np.meshgrid(*(np.linspace(0, 1, 201) ** 2 * end for end in ends))
    values = bound(cy, cd)
    levels = _levels(values, null)
    x, y = 100 * cd, 100 * cy
    lines = ax.contour(x, y, values, levels, colors=GREY, linewidths=0.7, linestyles="-")
    # Labels go along the diagonal, where the lines are furthest apart.
    ray = np.argmin(np.abs(values.diagonal()[:, None] - levels), axis=0)
    ax.clabel(lines, fontsize=8, fmt="%g", manual=[(x[j, j], y[j, j]) for j in ray])
    if values.min() < null < values.max():
        ax.contour(x, y, values, [null], colors=TREATED, linewidths=2.2, linestyles="-")
    ax.plot([], [], color=TREATED, linewidth=2.2, label=f"Bound of {null:g}")
    point = {"linestyle": "none", "clip_on": False, "zorder": 3}
    ax.plot(100 * rv, 100 * rv, "o", color=TREATED, label=f"Robustness value, {rv:.1%}", **point)
    for (name, row), marker in zip(benchmarks.iterrows(), cycle("^sDvP*X<>"), strict=False):
        if name in marked.index:
            at = 100 * row["cd"], 100 * row["cy"]
            ax.plot(*at, marker, color=CONTROL, fillstyle="none", label=literal(name), **point)
        else:
            ax.plot([], [], " ", label=f"{literal(name)}: off the chart")
    ax.set(xlim=(0, 100 * ends[0]), ylim=(0, 100 * ends[1]))
    ax.set(xlabel="Share of the weights explained (cd, %)")
    ax.set(ylabel="Share of the outcome's residual variance explained (cy, %)")
    ax.set_title(literal(title), fontsize=10)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9)
    return ax.figure


def _levels(values: Array, null: float) -> Array:
    """Choose round values along the diagonal, away from the corners and from the null."""
    from matplotlib.ticker import MaxNLocator

    low, high = sorted(values.diagonal()[[70, 190]])
    ticks = np.asarray(MaxNLocator(6).tick_values(low, high))
    apart = np.abs(ticks - null) > 0.4 * (ticks[1] - ticks[0])
    return ticks[(ticks >= low) & (ticks <= high) & apart]


def odds(table: pd.DataFrame, null: float, level: str, ylabel: str, ax: Any) -> Any:
    ax = axes(ax)
    x, style = table.index.to_numpy(), {"color": CONTROL, "linewidth": 0}
    label = f"Confidence bounds, each one-sided at {level}"
    ax.fill_between(x, table["ci_lower"], table["ci_upper"], alpha=0.15, label=label, **style)
    ax.fill_between(x, table["lower"], table["upper"], alpha=0.4, label="Bounds", **style)
    ax.axhline(null, color=TREATED, linewidth=1.5)
    ax.set(xlabel="Factor by which the odds of treatment may be off (Λ)", ylabel=literal(ylabel))
    ax.set_xlim(x[0], x[-1])
    legend_above(ax, ncols=2)
    return ax.figure
