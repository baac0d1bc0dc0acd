"""The plots of a difference in differences."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._report.plots import (
    COLORS,
    CONTROL,
    GREY,
    TREATED,
    axes,
    facets,
    legend_above,
    legend_handles,
    literal,
)


class Style(NamedTuple):
    """The arguments of `plot` that say how to draw."""

    alpha: float
    label: str | None
    offset: float
    band: bool


class Labels(NamedTuple):
    y: str
    x: str
    style: Style


def effects(points: pd.DataFrame, labels: Labels, ax: Any) -> Any:
    """Draw estimates against their index, which is numbers or text.

    Besides the limits, `points` says which are ``after`` treatment, which are ``anticipating`` it,
    and which are a ``base``.
    """
    ax = axes(ax)
    _draw(points, labels.style, ax)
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
        _draw(points, labels.style, panel, most_ticks=5)
    beyond = ". Lines that reach the edge go beyond it" * _hold_the_axis(panels, fig.axes[0])
    fig.supxlabel(literal(labels.x + beyond), fontsize=10)
    fig.supylabel(literal(labels.y), fontsize=10)
    handles = _handles(fig.axes)
    fig.legend(
        handles.values(), handles, loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return fig


def _hold_the_axis(panels: Mapping[str, pd.DataFrame], ax: Any) -> bool:
    """Keep a small cohort's long intervals from flattening the others. Say whether any is cut."""
    sizes = [x[["lower", "upper", "band_lower", "band_upper"]].abs() for x in panels.values()]
    reaches = pd.Series([x.max().max() for x in sizes]).dropna()
    largest = pd.concat(panels.values())["estimate"].abs().max()
    reach = max(2 * reaches.quantile(0.5, "lower"), 1.1 * largest)
    if cut := bool(reaches.max() > reach):
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, -reach), min(high, reach))
    return cut


def _series(points: pd.DataFrame, style: Style, ax: Any) -> list[tuple[Any, str, str, str]]:
    """Return the rows, the name, the marker and the colour of each kind of point."""
    after, anticipating = points["after"].to_numpy(bool), points["anticipating"].to_numpy(bool)
    if style.label is not None:
        number = sum(line.get_gid() == "result" for line in ax.lines)
        return [
            (
                after | ~after,
                literal(style.label),
                "osD^vP"[number % 6],
                COLORS[number % len(COLORS)],
            )
        ]
    return [
        (~after & ~anticipating, "Before treatment", "s", CONTROL),
        (anticipating, "Anticipation", "D", COLORS[2]),
        (after, "Estimate" if after.all() else "During treatment", "o", TREATED),
    ]


def _draw(points: pd.DataFrame, style: Style, ax: Any, most_ticks: int = 16) -> None:
    numeric, earlier = points.index.dtype.kind in "iuf", ax.get_xlim() if ax.lines else ()
    at = points.index.to_numpy(dtype=float) if numeric else np.arange(len(points), dtype=float)
    x, after, base = (
        at + style.offset,
        points["after"].to_numpy(bool),
        points["base"].to_numpy(bool),
    )
    ax.axhline(0, color=GREY, linewidth=0.8)
    if after.any() and not after.all():
        ax.axvline((at[after][0] + at[~after][-1]) / 2, color=GREY, linewidth=0.8, linestyle=":")
    for rows, label, marker, color in _series(points, style, ax):
        if (rows := rows & points["lower"].notna().to_numpy()).any():
            own = points[rows]
            ax.vlines(x[rows], own["band_lower"], own["band_upper"], color=color, linewidth=0.8)
            ax.vlines(x[rows], own["lower"], own["upper"], color=color, linewidth=2.6)
            ax.plot(
                x[rows],
                own["estimate"],
                marker,
                color=color,
                markersize=5.5,
                label=label,
                gid="result",
            )
    if (bare := (points["estimate"].notna() & points["lower"].isna()).to_numpy()).any():
        ax.plot(x[bare], points["estimate"][bare], "x", color=GREY, label="No standard error")
    if base.any():
        ax.plot(x[base], 0 * x[base], "s", color=GREY, markerfacecolor="white", label="Base period")
    level = f"{100 * (1 - style.alpha):g}%"
    if points["lower"].notna().any():
        ax.plot([], [], color=GREY, linewidth=2.6, label=f"{level} interval")
    if points["band_lower"].count() > 1:
        ax.plot([], [], color=GREY, linewidth=0.8, label=f"{level} simultaneous band")
    if earlier and numeric:  # the axis must still hold the results that are on it
        at = np.union1d(at, [tick for tick in ax.get_xticks() if earlier[0] < tick < earlier[1]])
    label_times(ax, at, pd.Index(at) if numeric else points.index, most_ticks, numeric)
    if earlier:
        ax.set_xlim(min(earlier[0], ax.get_xlim()[0]), max(earlier[1], ax.get_xlim()[1]))
    ax.spines[["top", "right"]].set_visible(False)


def label_times(ax: Any, x: Any, index: pd.Index, most: int, numeric: bool) -> None:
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
