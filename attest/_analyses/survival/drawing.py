"""The plot of two survival curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.survival.measures import RISK, FollowUp, Measured
from attest._report import plots
from attest._solve.tape import Array

#: The intervals are computed at so many times, half of them even in time and half in events.
N_TIMES = 20


def _margins(follow_up: FollowUp, end: float, alpha: float) -> tuple[Array, Array]:
    """Return some times, and how far each arm's interval reaches below its curve and above."""
    events, shares = (
        follow_up.times[follow_up.events & (follow_up.times <= end)],
        np.linspace(0, 1, N_TIMES // 2),
    )
    times = np.unique(
        [*end * shares, *(np.quantile(events, shares, method="lower") if len(events) else ())]
    )
    estimates = (Measured.of(follow_up, RISK, time).estimate for time in times)
    return times, np.array(
        [np.abs(x.limits(alpha) - x.values[:, None])[1:, ::-1] for x in estimates]
    )


def curves(follow_up: FollowUp, table: pd.DataFrame, alpha: float, ax: Any) -> Any:
    ax, end = plots.axes(ax, 4.8), min(arm.times[-1] for arm in follow_up.arms)
    times, margins = _margins(follow_up, end, alpha)
    colors = {"treated": plots.TREATED, "control": plots.CONTROL}
    for j, (name, label) in enumerate({"treated": "With treatment", "control": "Without"}.items()):
        ax.step(table.index, table[name], where="post", color=colors[name], label=label)
        shares = table[name][table.index <= end]
        below, above = (np.interp(shares.index, times, side) for side in margins[:, j].T)
        limits = np.clip([shares - below, shares + above], 0, 1)
        ax.fill_between(
            shares.index, *limits, step="post", color=colors[name], alpha=0.18, linewidth=0
        )
    last, (time, event) = table.index[-1], map(plots.literal, follow_up.names)
    ax.set(xlim=(0, last or 1), ylim=(max(ax.get_ylim()[0], -0.02), 1.02), xlabel=time)
    ax.set_ylabel(f"Share without the event ({event}),\nwith {100 * (1 - alpha):g}% intervals")
    ticks = np.array([x for x in ax.get_xticks() if 0 <= x <= last])
    for line, (arm, name) in enumerate(zip(follow_up.arms[::-1], colors, strict=True)):
        style = {
            "xycoords": ("data", "axes fraction"),
            "textcoords": "offset points",
            "fontsize": 9,
        }
        style |= {"color": colors[name], "annotation_clip": False}
        down = -46 - 13 * line
        ax.annotate(("Treated", "Controls")[line], (0, 0), (-22, down), ha="right", **style)
        for at, size in zip(ticks, arm.n_at_risk(ticks), strict=True):
            ax.annotate(f"{size:,}", (at, 0), (0, down), ha="center", **style)
    ax.annotate("At risk", (0, 0), (-22, -33), ha="right", **style | {"color": "black"})
    plots.legend_above(ax, ncols=2)
    return ax.figure
