"""The overlap of several levels."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from attest._report import plots
from attest._solve.tape import Array


def overlap(scores: pd.DataFrame, codes: Array, treatment: str, ax: Any) -> Any:
    """For each level's score, draw its range and its quartiles among the rows of every level."""
    labels, size = list(scores.columns), scores.shape[1]
    ax = plots.axes(ax, 1.6 + 0.2 * size * (size + 1))
    with np.errstate(divide="ignore"):
        x = np.log(scores.to_numpy()) - np.log1p(-scores.to_numpy())
    finite = x[np.isfinite(x)] if np.isfinite(x).any() else np.zeros(1)
    low, high = finite.min() - 0.2, finite.max() + 0.2
    for k, (label, color) in enumerate(zip(labels, cycle(plots.COLORS), strict=False)):
        spread = np.quantile(np.clip(x[codes == k], low, high), [0, 0.25, 0.5, 0.75, 1], axis=0)
        at, name = np.arange(size) * (size + 1) + k, f"{label} ({(codes == k).sum():,})"
        ax.hlines(at, spread[0], spread[4], color=color, linewidth=1)
        ax.hlines(at, spread[1], spread[3], color=color, linewidth=7, label=plots.literal(name))
        ax.plot(spread[2], at, "|", color="white", markersize=7)
    middles = np.arange(size) * (size + 1) + (size - 1) / 2
    ax.set_yticks(middles, [plots.literal(label) for label in labels])
    ax.invert_yaxis()
    plots.probability_ticks(ax, low, high)
    ax.set(xlabel="Score (log-odds scale): its range, quartiles and median", ylabel="The score of")
    plots.legend_above(
        ax, ncols=min(size, 4), title=plots.literal(f"Among the rows where {treatment} is")
    )
    return ax.figure
