"""Arrange a study's estimates for its plots."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did import event_plots
from attest._analyses.did.cells import StudyFit
from attest._analyses.did.data.periods import spell
from attest._analyses.did.entries import Entries, base_cells, place_of
from attest._results.estimates import Estimates
from attest.exceptions import DataError


def plot(
    result: Estimates,
    fit: StudyFit,
    entries: Entries,
    ax: Any,
    cohort: Any,
    style: event_plots.Style,
) -> Any:
    study, by, points = fit.study, entries.by, _points(result, style.alpha, style.band)
    labels = event_plots.Labels(f"Effect on {study.outcome_name}", study.plan.time, style)
    if by == "cell":
        return event_plots.by_cohort(_panels(fit, points, cohort, ax), labels, ax)
    if cohort is not None:
        raise DataError("cohort= picks cells, so it does not apply to an aggregate.")
    if by != "event":
        x = {"time": study.plan.time, "cohort": "Cohort (first treated period)", "overall": ""}
        points = points.assign(after=True).set_axis(list(map(spell, points.index)))
        return event_plots.effects(points, labels._replace(x=x[by]), ax)
    points = points.reindex(sorted([*points.index, *entries.references]))
    points["after"], points["base"] = points.index >= 0, points["estimate"].isna()
    points["anticipating"] = ~points["after"] & (
        points.index >= -study.calendar.length(study.plan.lead)
    )
    unit = "periods" if study.calendar.counted else study.plan.time
    labels = labels._replace(x=f"Time since treatment began ({unit})")
    return event_plots.effects(points, labels, ax)


def _points(result: Estimates, alpha: float, with_band: bool) -> pd.DataFrame:
    limits = result.conf_int(alpha)
    try:
        band = result.conf_int(alpha, simultaneous=True) if with_band else limits * np.nan
    except DataError:  # the plot then has none, and its legend names none
        band = limits * np.nan
    columns = [result.params.to_frame(), limits, band]
    names = ["estimate", "lower", "upper", "band_lower", "band_upper"]
    return pd.concat(columns, axis=1).set_axis(names, axis=1).assign(base=False, anticipating=False)


def _panels(fit: StudyFit, points: pd.DataFrame, cohort: Any, ax: Any) -> dict[str, pd.DataFrame]:
    study, calendar, panels = fit.study, fit.study.calendar, {}
    cohorts = study.cohorts.tolist() if cohort is None else [place_of(study, cohort, "cohort")]
    if ax is not None and len(cohorts) > 1:
        raise DataError("The cohorts get a panel each. To draw on ax, choose one with cohort=.")
    cells, bases = list(fit.cells), {x.cohort: x.time for x in base_cells(study)}
    for place in cohorts:
        own = points[[x.cohort == place for x in cells]]
        own = own.set_axis([x.time for x in cells if x.cohort == place]).reindex(study.periods)
        own["after"], own["base"] = study.periods >= place, study.periods == bases.get(place)
        own["anticipating"] = ~own["after"] & (study.periods >= place - study.plan.lead)
        times = [calendar.label(x) for x in study.periods]
        title = f"First treated in {calendar.spell(place)}"
        panels[title] = own.set_axis(list(map(spell, times)) if calendar.counted else times)
    return panels
