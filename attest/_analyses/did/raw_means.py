"""The raw means by cohort and period, which a paper shows first."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.data.periods import spell
from attest._analyses.did.data.study import Study
from attest._analyses.did.event_plots import label_times
from attest._report import plots
from attest._report.facts import Facts
from attest._report.numbers import shared_spec, show


def _controls(study: Study) -> str:
    """Name the last row, which is a late cohort if nobody is never treated."""
    late = any(x.kind == "last_cohort_as_controls" for x in study.notes)
    return "not yet" if late else "never"


def means(study: Study) -> pd.DataFrame:
    weights = np.ones(len(study.y)) if study.weights is None else study.weights
    rows = pd.DataFrame({"sum": weights * study.y, "weight": weights})
    sums = rows.groupby([study.first[study.units], study.places]).sum()
    table, label = (sums["sum"] / sums["weight"]).unstack(), study.calendar.label
    cohorts = [label(x) if np.isfinite(x) else _controls(study) for x in table.index]
    table = table.set_axis(pd.Index(cohorts, dtype=object, name="cohort"))
    return table.set_axis(pd.Index(list(map(label, study.periods)), name="time"), axis=1)


def two_by_two(study: Study) -> Facts:
    """Set out the four means of two periods, and their differences."""
    table = means(study).to_numpy()
    table = np.vstack([table, table[0] - table[1]])
    table = np.column_stack([table, table[:, 1] - table[:, 0]])
    spec = shared_spec([study.y.std() / 20], table.ravel())
    lines = (
        f"{who}: {show(before, spec)} before, {show(after, spec)} after, change "
        f"{show(change, spec)}"
        for who, (before, after, change) in zip(("treated", "controls", "gap"), table, strict=True)
    )
    whole = [("", "before overlap='drop' leaves out any rows")] * study.spec.drop_incomparable
    return [*zip(("Raw means", "", ""), lines, strict=True), *whole]


def plot(study: Study, ax: Any) -> Any:
    """Draw a line for each cohort, with its treated periods filled in."""
    ax, table, calendar = plots.axes(ax), means(study), study.calendar
    numeric = table.columns.dtype.kind in "iuf" and not calendar.counted
    x = table.columns.to_numpy(float) if numeric else study.periods
    for j, (first, (_, y)) in enumerate(
        zip([*study.cohorts, np.inf], table.iterrows(), strict=False)
    ):
        color = plots.COLORS[j % len(plots.COLORS)] if np.isfinite(first) else plots.GREY
        name = (
            f"From {calendar.spell(first)}"
            if np.isfinite(first)
            else f"{_controls(study).capitalize()} treated"
        )
        line = ("-", "--", ":")[j // len(plots.COLORS) % 3] if np.isfinite(first) else "-"
        ax.plot(
            x,
            y,
            "o" + line,
            color=color,
            markerfacecolor="white",
            markersize=4.5,
            label=plots.literal(name),
        )
        ax.plot(
            x[study.periods >= first], y[study.periods >= first], "o", color=color, markersize=4.5
        )
    label_times(ax, x, table.columns if numeric else table.columns.map(spell), 12, numeric)
    ax.set(
        xlabel=plots.literal(f"{study.plan.time} (a filled point is treated)"),
        ylabel=plots.literal(f"Mean of {study.outcome_name}"),
    )
    plots.legend_above(ax, ncols=4, fontsize=9)
    return ax.figure
