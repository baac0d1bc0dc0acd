"""The weights, the clusters and the survey design of two samples, as those of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from attest._analyses.combination.data.frame import Frame, naming
from attest._data import values as read
from attest._design.arguments import labels_of
from attest._design.rows import RowArguments
from attest._design.spec import Given
from attest._inference.clusters import Clusters
from attest._inference.replicates import BesideReplicates, ReplicateWeights
from attest._inference.strata import Linearisation
from attest._inference.variance import SurveyVariance
from attest._notes import Note
from attest._solve.tape import Array


def joined(
    frames: Sequence[Frame], each: Sequence[RowArguments], used: Sequence[Array], notes: list[Note]
) -> tuple[RowArguments, dict[Given, str]]:
    """Return the arguments for the rows that are used, and what to call each vector."""
    given: dict[Given, pd.Series] = {}
    labels: dict[Given, str] = {}
    names = [labels_of(frame.options) for frame in frames]
    for key in ("weights", "groups"):
        own = {
            x.name: labels[key] for x, labels in zip(frames, names, strict=True) if key in labels
        }
        if own:
            labels[key] = _label(own, len(frames))
            notes += [_only_one(key, own, x.name) for x in frames if x.name not in own]
    if "weights" in labels:
        weights = map(_weights, frames, each, used)
        given["weights"] = pd.Series(np.concatenate(list(weights)))
    everyone, survey = np.concatenate(used), each[-1].survey
    units = _units(frames, each, names, notes) if "groups" in labels else np.arange(len(everyone))
    if survey:
        rows = np.flatnonzero(everyone)
        survey = _with_source(survey, units[: len(used[0])], labels.get("groups"))
        survey, _ = survey.take(rows, np.arange(len(rows)))
        notes[:] = [x for x in notes if x.kind != "groups_of_one_frame"]
    elif "groups" in labels:
        given["groups"] = pd.Series(units[everyone])
    return RowArguments(given, np.ones(everyone.sum(), dtype=bool), each[0].missing, survey), labels


def _label(own: dict[str, str], n_frames: int) -> str:
    if len(own) == n_frames and len(set(own.values())) == 1:
        return next(iter(own.values()))
    return " and ".join(f"{label} in the {frame}" for frame, label in own.items())


def _only_one(key: str, own: dict[str, str], lacking: str) -> Note:
    ((frame, label),) = own.items()
    rows = "count equally" if key == "weights" else "are taken to be independent"
    text = f"Only the {frame} has {key}, {label}. The rows of the {lacking} {rows}."
    return Note(f"{key}_of_one_frame", text)


def _weights(frame: Frame, arguments: RowArguments, used: Array) -> Array:
    if "weights" not in arguments.given:
        return np.ones(used.sum())
    with naming(frame.name):
        return read.as_weights(
            arguments.given["weights"][used], labels_of(frame.options)["weights"], []
        )


def _units(
    frames: Sequence[Frame], each: Sequence[RowArguments], names: Sequence[dict], notes: list[Note]
) -> Array:
    """Number every row's cluster. A row that has none is a cluster of its own.

    An id is the same cluster in both frames, unless their columns have different names.
    """
    numbers: dict[tuple[str, object], int] = {}
    codes = []
    for frame, arguments, labels in zip(frames, each, names, strict=True):
        own = np.full(len(frame.data), -1)
        if (values := arguments.given.get("groups")) is not None:
            own, ids = read.as_groups(values, labels["groups"], notes)
            keys = ((labels["groups"], _id(x)) for x in ids)
            own = np.array([*(numbers.setdefault(key, len(numbers)) for key in keys), -1])[own]
        codes.append(own)
    units = np.concatenate(codes)
    return np.where(units < 0, len(numbers) + np.arange(len(units)), units)


def _id(value: object) -> str:
    """Spell an id so that 7, 7.0 and "7" agree."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _with_source(survey: SurveyVariance, units: Array, groups: str | None) -> SurveyVariance:
    """Add the source, which comes first, as a stratum of its own with these units."""
    units = pd.factorize(units)[0]
    n_units = int(units.max()) + 1
    if isinstance(survey, ReplicateWeights):
        return BesideReplicates.of(survey, units)
    assert isinstance(survey, Linearisation)
    old, psus = survey.strata, np.append(len(survey.strata.codes) + units, survey.psus)
    strata = replace(
        old,
        codes=np.append(old.codes, np.full(n_units, len(old.labels))),
        labels=[*old.labels, "the source"],
        fractions=np.append(old.fractions, 0),
        beside_sample=True,
    )
    name = survey.clusters.name if survey.clusters else groups
    clusters = Clusters(pd.factorize(psus)[0], name) if name else None
    return Linearisation(clusters, strata=strata, psus=psus)


def without_source(survey: SurveyVariance, target: slice) -> SurveyVariance:
    """Return the target's own design."""
    if isinstance(survey, BesideReplicates):
        return survey.replicates
    assert isinstance(survey, Linearisation)
    both = survey.strata
    codes = both.codes[both.codes < len(both.labels) - 1]
    strata = replace(both, codes=codes, labels=both.labels[:-1], fractions=both.fractions[:-1])
    return Linearisation(strata=strata, psus=survey.psus[target])
