"""What a study needs of its units for a survey's design, for learners and for subgroups."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.data.cohorts import Units
from attest._analyses.did.data.study import Study
from attest._data import values as read
from attest._data.frames import column, vector
from attest._design.survey import Survey, survey_variance
from attest._inference.clusters import Clusters
from attest._inference.variance import SurveyVariance
from attest._learners.folds import assign_folds
from attest._messages import count
from attest._notes import Note, announce
from attest._solve.tape import Array
from attest.exceptions import DataError


def survey_of(
    survey: Survey, study: Study, frame: pd.DataFrame, rows: Array, units: pd.Series | None
) -> tuple[SurveyVariance, Clusters | None]:
    """Return the design over a study's members, and its units' PSUs.

    In a panel it is units that were drawn, so the design has one row of each, used or not.
    """
    members, drawn = rows[: len(study.members)], frame
    if units is not None:
        if not all(isinstance(x, str | None) for x in (survey.weights, survey.strata, survey.psu)):
            raise DataError("For a panel, give the Survey the names of columns, and not arrays.")
        own = Units(study.units, study.labels, study.plan.unit)
        for name in filter(None, (survey.strata, survey.psu)):
            codes = read.distinct_values(column(frame, name).iloc[rows], name)[0]
            own.constant(codes, name, "Each unit must lie within one PSU.")
        codes = read.distinct_values(units, study.plan.unit)[0]
        ranked = np.concatenate([rows, np.flatnonzero(codes >= 0)])  # a row in use comes first
        members, drawn = codes[members], frame.iloc[ranked[np.unique(codes[ranked], True)[1]]]
    design = survey_variance(survey, drawn, study.spec.has_index)
    design, _ = design.take(members, np.arange(len(members)))
    design.check()
    firsts, psus = np.unique(study.members, return_index=True)[1], design.clusters
    return design, psus and Clusters(psus.codes[firsts], psus.name)


def folds_of(study: Study, folds: int, seed: int) -> Array:
    """Give each unit a fold, evenly within the cohorts. Cross-sections are even by period too."""
    periods = study.places if study.structure == "cross_sections" else np.zeros(len(study.first))
    strata = np.unique(np.column_stack([study.first, periods]), axis=0, return_inverse=True)[
        1
    ].ravel()
    groups = study.groups.codes if study.groups else None
    if np.bincount(strata).max() < folds or (groups is not None and groups.max() < folds - 1):
        raise DataError(f"{folds} folds are too many for these units or clusters. Lower folds=.")
    with warnings.catch_warnings():  # a cohort with fewer units than folds fails in its own cells
        warnings.filterwarnings("ignore", "The least populated class")
        return assign_folds(strata, groups, folds, seed, 0)


def subgroups_of(study: Study, frame: pd.DataFrame, rows: Array, by: Any) -> tuple[pd.Index, Array]:
    """Return the levels of a column, and each unit's level."""
    values = vector(by, frame, "column", study.spec.has_index).iloc[rows]
    name, notes = "group" if values.name in (None, "method") else values.name, list[Note]()
    if gaps := int(read.missing(values, name).sum()):
        raise DataError(
            f"{name} is missing in {count(gaps, 'row')}. Fill it, or leave those out with subset=."
        )
    levels = read.as_categories(values, name, notes)
    if not 2 <= len(levels.categories) <= len(study.first) / 4:
        raise DataError(
            f"{name} has {count(len(levels.categories), 'level')} in "
            f"{count(len(study.first), study.noun)}. Subgroups need at least 2 levels, each with "
            "treated and controls. Bin a continuous column first."
        )
    announce(notes)
    units = Units(study.units, study.labels, study.plan.unit)
    codes = units.constant(levels.codes.astype(int), str(name), "A unit must stay in one subgroup.")
    return pd.Index(list(levels.categories), name=name, tupleize_cols=False), codes
