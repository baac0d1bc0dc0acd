"""The plot of two survival curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.survival.curves import Followed
from attest._analyses.survival.measures import RISK, FollowUp, Measured
from attest._report import plots
from attest._solve.tape import Array

#: The intervals are computed at so many times, half of them even in time and half in events.
N_TIMES = 20


def _times(arm: Followed, end: float) -> Array:
    shares, steps = np.linspace(0, 1, N_TIMES // 2), np.append(0, arm.steps(end))
    return np.sort([*end * shares, *np.quantile(steps, shares, method="lower")])


def _margins(follow_up: FollowUp, alpha: float) -> tuple[Array, Array]:
    """Return some times, and how far an interval reaches below its curve there and above.

    Each has a column for the treated, and one for the controls.
    """
    times = np.column_stack([_times(arm, follow_up.last_time(arm)) for arm in follow_up.arms])
    estimates = (Measured.of(follow_up, RISK, pair).estimate for pair in times)
    margins = [np.abs(x.limits(alpha) - x.values[:, None])[1:, ::-1] for x in estimates]
    return times[:, ::-1], np.array(margins)


def curves(follow_up: FollowUp, table: pd.DataFrame, alpha: float, ax: Any) -> Any:
    ax, (times, margins) = plots.axes(ax, 4.8), _margins(follow_up, alpha)
    colors = {"treated": plots.TREATED, "control": plots.CONTROL}
    for j, (name, label) in enumerate({"treated": "With treatment", "control": "Without"}.items()):
        curve = table[name].dropna()
        ax.step(curve.index, curve, where="post", color=colors[name], label=label)
        at = np.union1d(times[:, j], curve.index[curve.index <= times[-1, j]])
        shares = curve.reindex(at, method="ffill").to_numpy()
        below, above = (np.interp(at, times[:, j], side) for side in margins[:, j].T)
        limits = np.clip([shares - below, shares + above], 0, 1)
        ax.fill_between(at, *limits, step="post", color=colors[name], alpha=0.18, linewidth=0)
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
