"""Match the rows and clusters of several fits to one frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._data.frames import column
from attest._data.values import distinct_values
from attest._inference.clusters import Clusters
from attest._inference.replicates import BesideReplicates, ReplicateWeights
from attest._inference.strata import Linearisation
from attest._inference.variance import SurveyVariance, Variance
from attest._results.sampling import Sampling
from attest._solve.tape import Array
from attest.exceptions import DataError


def joined(parts: Sequence[Sampling]) -> Sampling:
    """Return the sampling of all the rows that any of some fits to one frame has."""
    for j, part in enumerate(parts):
        for other in parts[:j]:
            _require_one_frame(other, part)
    whole = max(parts, key=lambda x: len(x.ids))
    if len(more := np.setdiff1d(np.concatenate([x.ids for x in parts]), whole.ids)):
        ids = np.concatenate([whole.ids, more])
        units, frame = ids.argsort().argsort(), _all_rows(parts)
        whole = replace(whole, ids=ids, units=units, frame=frame, design=None)
    places = [whole.places(x.ids) for x in parts]
    treated = _gathered([x.treated for x in parts], places)
    if isinstance(whole.variance, SurveyVariance):
        survey = _survey(whole.variance, [x.variance for x in parts], places)
        return replace(whole, variance=survey, clusters=survey.clusters, treated=treated)
    clusters = _clusters(whole, parts, places)
    variance = whole.variance
    if variance.clusters and clusters is not whole.clusters:  # they now have more rows
        variance = replace(variance, clusters=clusters)
    return replace(whole, variance=variance, clusters=clusters, treated=treated)


def _all_rows(parts: Sequence[Sampling]) -> pd.DataFrame:
    """Gather the rows of all the parts, with the columns that they share."""
    names = [x for x in parts[0].frame if all(list(part.frame).count(x) == 1 for part in parts)]
    first = np.unique(np.concatenate([np.sort(x.ids) for x in parts]), return_index=True)[1]
    return pd.concat([part.frame[names] for part in parts]).iloc[first]


def _require_one_frame(one: Sampling, two: Sampling) -> None:
    """The rows are matched by position, so the labels and the shared columns must bear that out."""
    advice = "Fit them all to the same frame, with subset= for any rows to leave out."
    if (one.n_given, one.noun) != (two.n_given, two.noun):
        sizes = " and ".join(f"{x.n_given:,} {x.noun}s" for x in (one, two))
        raise DataError(f"The fits are to different data, of {sizes}. {advice}")
    _, *rows = np.intersect1d(np.sort(one.ids), np.sort(two.ids), True, True)
    first, second = one.frame.iloc[rows[0]], two.frame.iloc[rows[1]]
    if not first.index.equals(second.index):
        raise DataError(f"The fits' frames have other rows, or in another order. {advice}")
    ours, theirs = (set(x.columns.drop_duplicates(keep=False)) for x in (first, second))
    shared = ours & theirs
    for name in (x for x in first if x in shared - one.outcomes - two.outcomes):
        if not _alike(first[name], second[name]):
            raise DataError(f"The fits' frames differ in {name}, so their rows may too. {advice}")


def _alike(one: pd.Series, two: pd.Series) -> bool:
    """Compare by value, since a file need not keep a column's type."""
    return one.equals(two) or one.astype(str).equals(two.astype(str))


def _gathered(values: Sequence[Array | None], places: Sequence[Array]) -> Array | None:
    """Join the parts' values for each row, or return None if they lack them or disagree."""
    known = [x for x in values if x is not None]
    if len(known) < len(values) or len({x.shape[:-1] for x in known}) > 1:
        return None
    whole = np.empty((*known[0].shape[:-1], max(x.max() for x in places) + 1), known[0].dtype)
    for own, rows in zip(known, places, strict=True):
        whole[..., rows] = own
    pairs = zip(known, places, strict=True)
    agree = (np.allclose(whole[..., rows], own, rtol=1e-9) for own, rows in pairs)
    return whole if all(agree) else None


def _survey(whole: SurveyVariance, parts: Sequence[Any], places: Sequence[Array]) -> Variance:
    if isinstance(whole, ReplicateWeights):
        same = all(np.array_equal(x.scales, whole.scales) and x.mse == whole.mse for x in parts)
        if same and (factors := _gathered([x.factors for x in parts], places)) is not None:
            if not isinstance(whole, BesideReplicates):
                return replace(whole, factors=factors)
            if (units := _gathered([x.units for x in parts], places)) is not None:
                return replace(whole, factors=factors, units=units)
    elif isinstance(whole, Linearisation):
        same = all(x.strata.same_as(whole.strata) for x in parts)
        if same and (psus := _gathered([x.psus for x in parts], places)) is not None:
            clusters = whole.clusters and Clusters(pd.factorize(psus)[0], whole.clusters.name)
            return replace(whole, psus=psus, clusters=clusters)
    raise DataError("The fits have different survey designs, so they have no joint covariance.")


def _clusters(
    whole: Sampling, parts: Sequence[Sampling], places: Sequence[Array]
) -> Clusters | None:
    """Number the clusters of all the rows, and check that each part has those same clusters."""
    given, clusters = [x.clusters for x in parts if x.clusters], whole.clusters
    if not given:
        return None
    if clusters is None or len(given) < len(parts):
        raise DataError("Only some of the fits have clusters. Give them all the same groups=.")
    if len(clusters.codes) < len(whole.ids):
        if clusters.name not in whole.frame:
            raise DataError("The fits have different rows, so give groups= as a column's name.")
        codes = distinct_values(column(whole.frame, clusters.name), clusters.name)[0]
        clusters = Clusters(codes[whole.units], clusters.name)
    for own, rows in zip(given, places, strict=True):
        if not np.array_equal(pd.factorize(own.codes)[0], pd.factorize(clusters.codes[rows])[0]):
            raise DataError("The fits have different clusters. Give them all the same groups=.")
    return clusters
