"""The plots of a difference in differences."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._report.plots import (
    CONTROL,
    GREY,
    TREATED,
    axes,
    facets,
    legend_above,
    legend_handles,
    literal,
)


class Labels(NamedTuple):
    y: str
    x: str
    level: float


def effects(points: pd.DataFrame, labels: Labels, ax: Any) -> Any:
    """Draw estimates against their index, which is numbers or text.

    Besides the limits, `points` says which are ``after`` treatment, and which are a ``base``.
    """
    ax = axes(ax)
    _draw(points, labels.level, ax)
    ax.set(xlabel=literal(labels.x), ylabel=literal(labels.y))
    handles = _handles([ax])
    legend_above(ax, handles.values(), handles, ncols=2 if len(handles) == 4 else 3, fontsize=9)
    return ax.figure


def by_cohort(panels: Mapping[str, pd.DataFrame], labels: Labels, ax: Any) -> Any:
    if len(panels) == 1:
        ((title, points),) = panels.items()
        return effects(points, labels._replace(x=f"{labels.x} ({title[0].lower()}{title[1:]})"), ax)
    n_columns = 2 if len(panels) in (2, 4) else 3
    fig = facets(list(panels), n_columns, size=(3.1, 2.3), margin=(1.4, 1.1))
    for points, panel in zip(panels.values(), fig.axes, strict=True):
        _draw(points, labels.level, panel, most_ticks=5)
    fig.supxlabel(literal(labels.x), fontsize=10)
    fig.supylabel(literal(labels.y), fontsize=10)
    handles = _handles(fig.axes)
    fig.legend(
        handles.values(), handles, loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return fig


def _draw(points: pd.DataFrame, level: float, ax: Any, most_ticks: int = 16) -> None:
    numeric = points.index.dtype.kind in "iuf"
    x = points.index.to_numpy(dtype=float) if numeric else np.arange(len(points), dtype=float)
    after, base = points["after"].to_numpy(bool), points["base"].to_numpy(bool)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if after.any() and not after.all():
        ax.axvline((x[after][0] + x[~after][-1]) / 2, color=GREY, linewidth=0.8, linestyle=":")
    for rows, when, marker, color in (
        (~after, "Before", "s", CONTROL),
        (after, "During", "o", TREATED),
    ):
        rows = rows & points["lower"].notna().to_numpy()
        own, label = points[rows], f"{when} treatment" if not after.all() else "Estimate"
        if rows.any():
            ax.vlines(x[rows], own["band_lower"], own["band_upper"], color=color, linewidth=0.8)
            ax.vlines(x[rows], own["lower"], own["upper"], color=color, linewidth=2.6)
            ax.plot(x[rows], own["estimate"], marker, color=color, markersize=5.5, label=label)
    if (bare := (points["estimate"].notna() & points["lower"].isna()).to_numpy()).any():
        ax.plot(x[bare], points["estimate"][bare], "x", color=GREY, label="No standard error")
    if base.any():
        ax.plot(x[base], 0 * x[base], "s", color=GREY, markerfacecolor="white", label="Base period")
    if points["lower"].notna().any():
        ax.plot([], [], color=GREY, linewidth=2.6, label=f"{100 * level:g}% interval")
    if points["band_lower"].count() > 1:
        ax.plot([], [], color=GREY, linewidth=0.8, label=f"{100 * level:g}% simultaneous band")
    _label_times(ax, x, points.index, most_ticks, numeric)
    ax.spines[["top", "right"]].set_visible(False)


def _label_times(ax: Any, x: Any, index: pd.Index, most: int, numeric: bool) -> None:
    texts = [f"{at:.6g}" if numeric else literal(label) for at, label in zip(x, index, strict=True)]
    longest = max(map(len, texts))
    every = -(-len(x) // (most if longest <= 4 else max(most * 4 // longest, 3)))
    start = texts.index("0") % every if "0" in texts else 0
    ax.set_xticks(x[start::every], texts[start::every])
    margin = np.diff(x).min() / 2 if len(x) > 1 else 1
    ax.set_xlim(x[0] - margin, x[-1] + margin)


def _handles(all_axes: list[Any]) -> dict[str, Any]:
    """Return the legend's entries, with the points before the lines."""
    return dict(sorted(legend_handles(all_axes).items(), key=lambda item: "%" in item[0]))
