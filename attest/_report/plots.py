"""Plots. matplotlib is imported on first use, and its global style is left alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain, cycle
from typing import Any

import numpy as np
import pandas as pd

from attest._messages import count
from attest._solve.tape import Array
from attest.exceptions import DataError

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
TREATED, CONTROL, GREY = "#D55E00", "#0072B2", "#666666"
_OTHERS = (CONTROL, "#009E73", "#CC79A7", "#000000", "#56B4E9", "#E69F00")
COLORS = (CONTROL, TREATED, *_OTHERS[1:])
#: A Love plot of more covariates than this shows the worst.
MOST_ROWS = 100


def figure(*shape: int, **options: Any) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. In attest's checkout, run: pip install '.[plot]'"
        ) from None
    return plt.subplots(*shape, layout="constrained", **options)  # type: ignore[call-overload]


def axes(ax: Any, height: float = 4.2) -> Any:
    return figure(figsize=(7, height))[1] if ax is None else ax


def panels(ax: Any, size: int) -> list[Any]:
    """Return so many axes: the user's, or those of a new figure, one above another."""
    if ax is None:
        return list(figure(size, figsize=(7, 1 + 3.2 * size), squeeze=False)[1].flat)
    if np.size(ax) != size:
        raise DataError(f"This plot has {count(size, 'panel')}, so ax must have as many axes.")
    return list(np.ravel(ax))


def literal(label: object) -> str:
    """Keep dollar signs from starting mathematics."""
    return str(label).replace("$", r"\$")


def facets(
    titles: Sequence[str], n_columns: int, size: tuple[float, float], margin: tuple[float, float]
) -> Any:
    """Make a figure with a panel of `size` inches for each title, on a common y axis."""
    n_rows = -(-len(titles) // n_columns)
    inches = (margin[0] + size[0] * n_columns, margin[1] + size[1] * n_rows)
    fig, grid = figure(n_rows, n_columns, figsize=inches, sharey=True, squeeze=False)
    for ax, title in zip(grid.flat, titles, strict=False):
        ax.set_title(literal(title), fontsize=10)
    for ax in grid.flat[len(titles) :]:
        ax.remove()
    return fig


def legend_above(ax: Any, *entries: Any, **style: Any) -> None:
    ax.legend(*entries, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, **style)


def legend_handles(all_axes: Sequence[Any]) -> dict[str, Any]:
    """Collect each label of the legend once."""
    return {k: x for ax in all_axes for x, k in zip(*ax.get_legend_handles_labels(), strict=True)}


def _label_rows(ax: Any, values: pd.Series, if_missing: str) -> None:
    labels = [f"{name} ({if_missing})" if pd.isna(x) else name for name, x in values.items()]
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)


def love(table: pd.DataFrame, difference: str, ax: Any) -> Any:
    """Draw standardised differences. The first column is before weighting, and sets the order."""
    label = "Covariate"
    if len(table) > MOST_ROWS:
        worst = table.iloc[:, 1:].abs().max(axis=1).fillna(0)
        label += f": the {MOST_ROWS // 2} of {len(table):,} that are least balanced after weighting"
        table = table.loc[worst.nlargest(MOST_ROWS // 2).index]
    table = table.sort_values(str(table.columns[0]), key=np.abs, ascending=False)
    before, after, rows = table.iloc[:, 0], table.iloc[:, 1:], np.arange(len(table))
    ax = axes(ax, max(2.6, 1.5 + (0.17 + 0.03 * after.shape[1]) * len(table)))
    ax.axvspan(-0.1, 0.1, color="0.92", label="Within 0.1")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, table.min(axis=1), table.max(axis=1), color="0.75", linewidth=0.8)
    ax.plot(before, rows, "o", color=TREATED, fillstyle="none", label=str(before.name).capitalize())
    spread = np.linspace(-0.28, 0.28, after.shape[1]) * (after.shape[1] > 1)
    for (name, values), shift, marker, color in zip(
        after.items(), spread, cycle("Ds^vP*X"), cycle(_OTHERS), strict=False
    ):
        ax.plot(values, rows + shift, marker, color=color, markersize=4.5, label=literal(name))
    _label_rows(ax, before, "undefined")
    ax.tick_params(axis="y", labelsize=8 if len(table) > 25 else None)
    ax.set(xlabel=literal(f"Standardised difference ({difference})"), ylabel=label)
    legend_above(ax, ncols=3)
    return ax.figure


def overlap(
    score: Array,
    treated: Array,
    before: Array,
    after: Array | None,
    targets: Sequence[int],
    names: Sequence[str],
    labels: tuple[str, str],
    ax: Any,
) -> Any:
    """Draw each arm's scores on the log-odds scale, where tiny scores spread out.

    `targets` has the arms that the effect is averaged over. The axis is cut short beyond them.
    """
    ax = axes(ax)
    with np.errstate(divide="ignore"):
        x = np.log(score) - np.log1p(-score)
    low, high = _overlap_limits(x, np.isin(treated, targets))
    edges = np.linspace(low, high, 37)

    def shares(rows: Array, weights: Array) -> Array:
        counts = np.histogram(np.clip(x[rows], low, high), edges, weights=weights[rows])[0]
        return 100 * counts / counts.sum()

    tallest, end_bars = 0.0, []
    for arm, color, alpha in ((1, TREATED, 0.8), (0, CONTROL, 0.6)):
        rows, sign, name = treated == arm, 2 * arm - 1, literal(names[arm])
        heights, label = shares(rows, before), f"{name} ({rows.sum():,})"
        ax.stairs(sign * heights, edges, fill=True, color=color, alpha=alpha, label=label)
        if arm not in targets:  # its rows may pile up at their end of the axis
            beyond = int((x[rows] > high).sum() if arm else (x[rows] < low).sum())
            end_bars.append((arm, name.lower(), heights[-arm], beyond))
            heights = np.delete(heights, -arm)
        tallest = max(tallest, heights.max())
    if after is not None:
        for arm in (1 - target for target in targets):
            heights = shares(treated == arm, after)
            whose = "After" if len(targets) == 2 else f"{literal(names[arm])} after"
            ax.stairs((2 * arm - 1) * heights, edges, color="black", label=f"{whose} weighting")
            tallest = max(tallest, np.abs(heights).max())
    ax.axhline(0, color=GREY, linewidth=0.8)
    for arm, name, share, beyond in end_bars:
        if beyond or share > 1.25 * tallest:
            _annotate_end_bar(ax, arm, name, share, beyond)
    ax.set_ylim(-1.35 * tallest, 1.35 * tallest)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    probability_ticks(ax, low, high)
    ax.set(xlabel=f"{labels[0]} (log-odds scale)", ylabel=f"{labels[1]} (%)")
    handles = legend_handles([ax])
    legend_above(ax, handles.values(), handles, ncols=3)
    return ax.figure


def _overlap_limits(log_odds: Array, in_target: Array) -> tuple[float, float]:
    is_finite = np.isfinite(log_odds)
    finite = log_odds[is_finite] if is_finite.any() else np.zeros(1)
    target = log_odds[in_target & is_finite]
    low = max(finite.min(), target.min(initial=finite.max()) - 3) - 0.05
    high = min(finite.max(), target.max(initial=finite.min()) + 3) + 0.05
    return low, high


def _annotate_end_bar(ax: Any, arm: int, name: str, share: float, beyond: int) -> None:
    text = f"The {('first', 'last')[arm]} bar holds {share:.0f}% of {name}"
    text += f",\nincluding {beyond:,} rows beyond the axis" if beyond else ""
    at, ha, va = ((0.94, 0.98), "right", "top") if arm else ((0.06, 0.02), "left", "bottom")
    ax.text(*at, text, transform=ax.transAxes, fontsize=8, ha=ha, va=va)


def probability_ticks(ax: Any, low: float, high: float) -> None:
    tails = 10.0 ** -np.arange(1, 13)
    wide = np.concatenate([tails[::-1], [0.5], 1 - tails[:6]])
    narrow = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35])
    even = np.array([float(f"{p:.3g}") for p in 1 / (1 + np.exp(-np.linspace(low, high, 7)))])
    for ticks in (wide, np.concatenate([narrow, [0.5], 1 - narrow[::-1]]), even[even < 1]):
        at = np.log(ticks) - np.log1p(-ticks)
        shown = (at >= low) & (at <= high)
        if shown.sum() >= 5:
            break
    every = 1 + shown.sum() // 9
    ax.set_xticks(at[shown][::every], [f"{tick:g}" for tick in ticks[shown][::every]])
    ax.set_xlim(low, high)


def weights(arms: Mapping[str, Array], ess: pd.Series, xlabel: str, ax: Any) -> Any:
    """Draw the first arm's weights filled, and the others' in outline."""
    ax, rounding = axes(ax), 1e-12 * max(x.max() for x in arms.values())
    arms = {name: np.where(np.abs(x) < rounding, 0, x) for name, x in arms.items()}  # no sign
    values = np.concatenate(list(arms.values()))
    edges = np.linspace(1.01 * min(values.min(), 0), 1.01 * values.max(), 51)
    outlines = (
        {"color": x, "histtype": "step", "linewidth": 1.8} for x in cycle([TREATED, *_OTHERS[1:]])
    )
    styles = chain([{"color": CONTROL, "alpha": 0.6}], outlines)
    for (name, x), style in zip(arms.items(), styles, strict=False):
        label = f"{name[:1].upper()}{name[1:]}: {len(x):,} rows, effectively {ess[name]:,.0f}"
        ax.hist(x, edges, log=True, label=literal(label), **style)
    if values.min() < 0:
        ax.axvline(0, color=GREY, linestyle="--", label=f"{(values < 0).sum():,} are negative")
    else:
        ax.set_xlim(left=0)
    ax.set_ylim(0.6, max(ax.get_ylim()[1], 10) ** 1.3)  # room for the legend
    ax.set(xlabel=xlabel, ylabel="Rows (log scale)")
    ax.legend(loc="upper right", frameon=False)
    return ax.figure


def influence(change: pd.Series, treated: Array, ax: Any) -> Any:
    """Draw each row's influence on the estimate, and label the five largest."""
    ax = axes(ax)
    values = change.to_numpy()
    position = np.empty(len(values))
    for rows, start, marker, color in ((treated, 0, "^", TREATED), (~treated, 1.15, "o", CONTROL)):
        position[rows] = start + np.linspace(0, 1, rows.sum())
        many = rows.sum() > 5000
        ax.plot(position[rows], values[rows], marker, color=color, markersize=3, rasterized=many)
    leading = np.argsort(-np.abs(values))[:5]
    for rank, row in enumerate(leading[np.argsort(position[leading])]):
        ax.annotate(
            literal(change.index[row]),
            (position[row], values[row]),
            (0, np.sign(values[row]) * (11 + 10 * (rank % 2))),  # staggered, and outwards
            textcoords="offset points",
            arrowprops={"arrowstyle": "-", "color": GREY, "shrinkA": 0},
            ha="center",
            va="center",
            fontsize=8,
        )
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.margins(0.07, 0.15)
    ax.set_xticks([0.5, 1.65], ["Treated", "Controls"])
    ax.set(
        xlabel="Rows of each arm, in the data's order", ylabel=f"Contribution to the {change.name}"
    )
    return ax.figure


def forest(table: pd.DataFrame, xlabel: str, ylabel: str, ax: Any) -> Any:
    """Draw estimates with their intervals."""
    ax = axes(ax, max(2.4, 1.1 + 0.35 * len(table)))
    rows = np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    ax.hlines(rows, table["lower"], table["upper"], color=CONTROL, linewidth=2)
    for row in rows[np.isinf(table["upper"])]:
        ax.axhline(row, color=CONTROL, linewidth=2, linestyle=":")
    ax.plot(table["estimate"], rows, "o", color=CONTROL)
    names = [f"{name} (unbounded)" if np.isinf(x) else name for name, x in table["upper"].items()]
    _label_rows(ax, table["estimate"].set_axis(names), "no estimate")
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    return ax.figure


def effect_curve(
    x: pd.Series,
    table: pd.DataFrame,
    average: float,
    continuous: bool,
    labels: Sequence[str],
    ax: Any,
) -> Any:
    """Draw an effect against one modifier. `labels` are the y axis's, the average's and a title."""
    ax = axes(ax)
    if continuous:
        ax.fill_between(x, table["lower"], table["upper"], color=CONTROL, alpha=0.2, linewidth=0)
        ax.plot(x, table["estimate"], color=CONTROL)
    else:
        at = np.arange(len(x))
        ax.vlines(at, table["lower"], table["upper"], color=CONTROL, linewidth=2)
        ax.plot(at, table["estimate"], "o", color=CONTROL)
        ax.set_xticks(at, [literal(level) for level in x], rotation=35 if len(x) > 8 else 0)
        ax.set_xlim(-0.5, len(x) - 0.5)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axhline(average, color=TREATED, linewidth=1, linestyle="--", label=labels[1])
    ax.set(xlabel=literal(x.name), ylabel=literal(labels[0]))
    ax.set_title(literal(labels[2]), fontsize=9, wrap=True, pad=24)
    legend_above(ax)
    return ax.figure


def distribution(draws: Array, estimate: float, limits: Array, xlabel: str, ax: Any) -> Any:
    ax = axes(ax)
    ax.hist(draws, bins=int(np.clip(np.sqrt(len(draws)), 10, 60)), color=CONTROL, alpha=0.6)
    ax.axvline(estimate, color="black", label="Estimate")
    name = "95% interval" if np.isfinite(limits).all() else "95% interval: unbounded"
    for limit, label in zip(limits, (name, None), strict=True):
        ax.axvline(limit, color=TREATED, linestyle="--", label=label)
    ax.set(xlabel=literal(xlabel), ylabel="Replicates")
    legend_above(ax, ncols=2)
    return ax.figure


def box_limits(draws: pd.DataFrame, reference: float) -> tuple[float, float]:
    """Return an axis that holds every column's whiskers, and the reference line."""
    q1, q3 = draws.quantile(0.25), draws.quantile(0.75)
    low = min(np.maximum(q1 - 1.5 * (q3 - q1), draws.min()).min(), reference)
    high = max(np.minimum(q3 + 1.5 * (q3 - q1), draws.max()).max(), reference)
    margin = (high - low) / 20 or 1
    return low - margin, high + margin


def boxes(
    draws: pd.DataFrame,
    reference: float,
    limits: tuple[float, float] | None,
    ylabel: str,
    ax: Any,
    xlabel: str = "Method",
) -> Any:
    """Draw a box for each column. Values beyond the axis are counted at its ends."""
    ax = axes(ax)
    low, high = limits or box_limits(draws, reference)
    columns = [values.dropna().to_numpy() for _, values in draws.items()]
    ax.axhline(reference, color=TREATED, linewidth=1, linestyle="--")
    ax.boxplot(
        columns,
        medianprops={"color": CONTROL, "linewidth": 2},
        flierprops={"markersize": 2, "markeredgecolor": GREY},
    )
    for at, values in enumerate(columns, 1):
        for beyond, end, side in ((values < low, low, "bottom"), (values > high, high, "top")):
            if beyond.any():
                ax.text(at + 0.08, end, f"{beyond.sum():,}", va=side, fontsize=8, color=TREATED)
    labels = [literal(name) for name in draws.columns]
    ax.set_xticks(range(1, len(labels) + 1), labels, rotation=35, ha="right")
    ax.set(ylim=(low, high), xlabel=literal(xlabel), ylabel=literal(ylabel))
    return ax.figure
